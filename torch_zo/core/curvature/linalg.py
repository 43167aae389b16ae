"""Decompositions on any device. MPS lacks some, by torch version, so its matrices visit the CPU."""

import torch
from torch import Tensor

# Chosen: up to this order, a CPU finds eigenvectors sooner than a GPU, the copies included.
_SMALL = 256


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues in rising order, and the eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(matrix.cpu() if len(matrix) <= _SMALL else _hosted(matrix))
    return values.to(matrix.device), vectors.to(matrix.device)


def qr(matrix: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """Return Q and R of the matrix's QR decomposition."""
    q, r = torch.linalg.qr(_hosted(matrix), mode)
    return q.to(matrix.device), r.to(matrix.device)


def solve(matrix: Tensor, side: Tensor) -> Tensor:
    """Return matrix⁻¹ · side."""
    return torch.linalg.solve(_hosted(matrix), _hosted(side)).to(matrix.device)


def pinv(matrix: Tensor) -> Tensor:
    """Return the pseudoinverse."""
    return torch.linalg.pinv(_hosted(matrix)).to(matrix.device)


def _hosted(tensor: Tensor) -> Tensor:
    return tensor.cpu() if tensor.device.type == "mps" else tensor
