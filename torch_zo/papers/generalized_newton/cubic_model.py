"""The global minimiser of a cubic-regularized quadratic model."""

import math

from torch import Tensor

from ...core.curvature import linalg


def cubic_step(gradient: Tensor, hessian: Tensor, alpha: float) -> Tensor:
    """Return argmin gᵀs + ½sᵀHs + (α/6)‖s‖³, for any symmetric H (Nesterov and Polyak).

    The minimiser solves (H + μI)s = −g with μ = α‖s‖/2 and H + μI semi-definite. The search is
    over the gap between μ and its least value, which keeps nearly hard cases accurate.
    """
    eigenvalues, vectors = linalg.eigh(hessian)
    values, parts = eigenvalues.tolist(), (gradient @ vectors).tolist()
    least = max(0.0, -values[0])
    shifted = [value + least for value in values]

    def solution(gap: float) -> list[float]:
        return [-part / (value + gap) for part, value in zip(parts, shifted)]

    def too_long(gap: float) -> bool:
        return math.hypot(*solution(gap)) > 2 * (least + gap) / alpha

    high = math.sqrt(alpha / 2) * math.sqrt(math.hypot(*parts))
    low = max(high * 1e-100, 1e-300)
    if too_long(low):
        for _ in range(64):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if too_long(middle) else (low, middle)
        step = solution(high)
    else:  # The hard case: the lowest eigenvector makes up the missing length.
        step = solution(low)
        radius, rest = 2 * least / alpha, math.hypot(*step[1:])
        if least:
            step[0] = math.copysign(math.sqrt(max((radius - rest) * (radius + rest), 0.0)), step[0])
    return vectors @ vectors.new_tensor(step)
