"""The papers' maps from a symmetric matrix to a positive-definite one, on its eigenvalues."""

from torch import Tensor

from ...core.curvature.base import PositiveMap

MAPS = ("sqrt", "shift")


def positive_map(name: str, damping: float) -> PositiveMap:
    """Return the map that makes a Hessian positive definite.

    "sqrt" is (H² + damping · I)^½, and "shift" is H + (damping − min(λ_min, 0)) · I.
    """

    def root(values: Tensor) -> Tensor:
        return values.hypot(values.new_tensor(damping**0.5))

    def shift(values: Tensor) -> Tensor:
        return values - values.min().clamp(max=0) + damping

    return root if name == "sqrt" else shift
