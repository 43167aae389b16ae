"""Updates the size and the shape of the trust region."""

import math
from statistics import median

import torch
from torch import Tensor

from ...core.curvature import linalg
from ..sampler import Sampler
from .state import Region

# Published: a trial is unsuccessful if the actual decrease is under 0.1 of the predicted one, and
# very successful above 0.7 (Powell's NEWUOA).
POOR, _GOOD = 0.1, 0.7
# Chosen: the factor after an unsuccessful trial that poor geometry may explain.
_MILD_SHRINKING = 0.9
# Chosen: in noise, points at the region's edge should differ from the centre by this many times
# the noise.
_SIGNAL = 4.0
# Chosen: a bounded loss may never do that, so along no element may the region exceed this many
# first steps, nor two in the geometric mean.
_LONGEST = 30.0
# Chosen: in noise, an iteration applies this power of the wanted factor.
_NOISY_RATE = 0.2
# Chosen: an iteration moves the shape toward H^(−½) by the power 0.1, or by 0.7/d if that is less,
# since with many elements it learns less of H.
_RESHAPING, _RESHAPING_PER_ELEMENT = 0.1, 0.7
# Chosen: for that, eigenvalues are clipped to within this factor of their geometric mean.
_CONTRAST = 50.0
# Guard: keeps a logarithm finite.
_FLATTEST = 1e-16


def factor_after_trial(ratio: float, length: float, poor_geometry: bool) -> float:
    """Apply NEWUOA's rule for the radius, given the decrease's ratio and the trial's ‖u‖."""
    if ratio < POOR:
        return _MILD_SHRINKING if poor_geometry else 0.5
    return max(0.5, 2 * length if ratio > _GOOD else length)


def factor_in_noise(region: Region, losses: list[float], noise: float) -> float:
    """Return the factor that keeps the losses at the region's edge well clear of the noise."""
    signal = median(abs(loss - region.loss) for loss in losses)
    extents = region.shape.norm(dim=1) / region.sizes
    widest = min(2 / float(extents.log().mean().exp()), _LONGEST / float(extents.max()))
    factor = min(_SIGNAL * noise / (signal or noise), widest)
    return min(max(factor, 0.5), 2) ** _NOISY_RATE


def reshape(region: Region, factor: float, noise: float) -> None:
    """Scale the region by `factor`, and stretch it a little toward a level set of the surrogate."""
    values, vectors = linalg.eigh(region.hessian)
    stretch = factor * stretches(values.abs() + noise)
    region.shrinkage = min(region.shrinkage * factor, 1.0)
    region.shape = region.shape @ (vectors * stretch)
    region.inverse = (vectors / stretch).T @ region.inverse
    region.hessian = torch.diag(values * stretch.square())


def stretches(curvatures: Tensor) -> Tensor:
    """Return one iteration's factor along each axis, for axes with these curvatures."""
    logs = (curvatures / curvatures.max()).nan_to_num(1.0).clamp(min=_FLATTEST).log()
    logs = logs.clamp(min=logs.mean() - math.log(_CONTRAST))
    logs = (logs - logs.mean()).clamp(max=math.log(_CONTRAST))
    return (-min(_RESHAPING, _RESHAPING_PER_ELEMENT / len(logs)) / 2 * logs).exp()


def resolved_steps(sampler: Sampler, region: Region) -> float:
    """Return the most floating-point steps that the region spans along any element."""
    resolution = sampler.space.resolution
    spacing = resolution * (region.centre.abs() + resolution * region.sizes)
    return float((region.shape.norm(dim=1) / spacing).max())
