"""Calls a user's classifier, and reads what it returns as logits."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .problem import LARGEST_BATCH

KINDS = ("logits", "probabilities")
# Probabilities that were rounded, or computed in 16 bits, add up to 1 only this closely.
_SUM_TOLERANCE = 1e-2
# Keeps the logarithm of a probability finite.
_LEAST_PROBABILITY = 1e-37


class AmbiguousScores(ValueError):
    """The classifier's one output could be a logit or a probability."""


class Scorer:
    """A `Model` made of a function from images in [0, 1] to scores. It counts the images scored.

    Probabilities level off where their logarithms go on showing the way, so it takes those.
    """

    def __init__(self, classifier: Callable[[Tensor], Any], kind: str | None = None) -> None:
        self.classifier, self.kind, self.queries = classifier, kind, 0

    def __call__(self, images: Tensor) -> Tensor:
        return self.logits(self.outputs(images + 0.5))

    def outputs(self, pixels: Tensor) -> Tensor:
        """Return the classifier's own scores, a row for each image."""
        self.queries += len(pixels)
        batches = pixels.split(LARGEST_BATCH)
        rows = [as_rows(self.classifier(batch), len(batch)) for batch in batches]
        return torch.cat(rows).to(pixels.device)

    def logits(self, outputs: Tensor) -> Tensor:
        """Return logits with a column for each class.

        A single output scores the second of two classes.
        """
        probabilities = self.kind == "probabilities"
        if outputs.shape[1] == 1:
            outputs = torch.cat([1 - outputs if probabilities else 0 * outputs, outputs], 1)
        return outputs.clamp(min=_LEAST_PROBABILITY).log() if probabilities else outputs

    def identify(self, pixels: Tensor) -> Tensor:
        """Settle `kind` from the scores of these images, and return their logits."""
        outputs = self.outputs(pixels)
        if not outputs.isfinite().all():
            raise ValueError("The classifier returns NaN or infinity for pixels in [0, 1].")
        low, high = outputs.aminmax()
        within = bool(low >= 0 and high <= 1)
        if self.kind == "probabilities" and not within:
            raise ValueError(
                f"The classifier's scores run from {low:.3g} to {high:.3g}, so they are not "
                "probabilities. Read them as logits."
            )
        if self.kind is None:
            self.kind = (
                "probabilities" if within and self._normalised(pixels, outputs) else "logits"
            )
        return self.logits(outputs)

    def _normalised(self, pixels: Tensor, outputs: Tensor) -> bool:
        """True if outputs that lie in [0, 1] are probabilities."""
        if outputs.shape[1] > 1:
            return bool(((outputs.sum(1) - 1).abs() <= _SUM_TOLERANCE).all())
        with _SigmoidWatch() as watch:
            score = float(self.outputs(pixels[:1]))
        if not any((values.float() == score).any() for values in watch.results):
            raise AmbiguousScores(
                "The classifier returns one score an image, and all lie in [0, 1], so it could be "
                "a logit or a probability."
            )
        return True


class _SigmoidWatch(TorchDispatchMode):
    """Keeps the result of the latest sigmoid or softmax that torch computed."""

    results: tuple[Tensor, ...] = ()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **kwargs or {})
        if op.__name__.partition(".")[0].strip("_") in ("sigmoid", "softmax"):
            self.results = (result.clone(),)
        return result


def as_rows(output: Any, count: int) -> Tensor:
    """Return the scores in a classifier's output for `count` images, as a matrix in float32."""
    if isinstance(output, Mapping) and output:
        output = output.get("logits", next(iter(output.values())))
    elif isinstance(output, tuple | list) and output and _is_batch(output[0], len(output), count):
        output = output[0]
    wanted = f"It must return a row of scores for each image, here {count}."
    try:
        scores = _copied(output)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The classifier returns {type(output).__name__}. {wanted}") from error
    if scores.shape == () and count == 1:
        scores = scores[None]
    axes = sum(size != 1 for size in scores.shape[1:])
    if scores.shape[:1] != (count,) or axes > 1 or not scores.numel():
        raise ValueError(f"The classifier returns the shape {tuple(scores.shape)}. {wanted}")
    if not axes and not scores.is_floating_point():
        raise ValueError(f"The classifier returns labels ({scores.dtype}). {wanted}")
    return scores.reshape(count, -1).float()


def _copied(scores: Any) -> Tensor:
    """Copy the scores, since a runtime may reuse or write-protect the array that it returns."""
    if isinstance(scores, tuple | list) and scores and hasattr(scores[0], "shape"):
        return torch.stack([_copied(row) for row in scores])
    return torch.asarray(scores, copy=True, requires_grad=False)


def _is_batch(first: Any, length: int, count: int) -> bool:
    """True if a sequence holds a model's outputs, with the scores first, and not rows of scores."""
    shape = getattr(first, "shape", ())
    return len(shape) > 1 or (shape == (count,) and (length != count or count == 1))
