"""Short digests of the data and the weights that a checkpoint belongs to."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# Elements of a weight to copy at a time.
_CHUNK = 1 << 22


def of_values(values: Iterable[Any]) -> str:
    """Return the SHA-256 of their list in JSON, which is never held whole."""
    digest = hashlib.sha256(b"[")
    for at, value in enumerate(values):
        digest.update(
            f"{', ' if at else ''}{json.dumps(value, sort_keys=True, default=str)}".encode()
        )
    digest.update(b"]")
    return digest.hexdigest()


def of_weights(weights: Iterable[Tensor]) -> str:
    """Return a digest of the weights.

    They are rounded to bfloat16 first, so that the dtype they were loaded in does not matter.
    """
    digest = hashlib.sha256()
    for weight in weights:
        if weight.is_meta:
            continue
        plain = weight.dequantize() if hasattr(weight, "__tensor_flatten__") else weight.data
        for chunk in plain.detach().reshape(-1).split(_CHUNK):
            digest.update(chunk.cpu().bfloat16().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
