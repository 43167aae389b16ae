"""A problem's scales, and the gain that they allow.

All rules compare losses with losses and lengths with lengths, so rescaling either changes
nothing. Along a Gaussian direction the slope s has E[s²] = ‖g‖² and the curvature q has
E[q] = tr H.
"""

import math
from dataclasses import dataclass

from ..state.records import omitted
from ..step import Step
from .limits import rounding_floor

# Chosen: a probe is this share of the Newton step s/q. That shows curvature, but hardly biases the
# slope.
PROBE_SHARE = 0.1
# Chosen: the least curvature, as a share of slope/eps. On a nearly linear loss, a step then spans
# at most some 30 probe lengths.
LINEAR_CURVATURE = 0.03
# Chosen: the same for the present step's slope, which may be far above the recent ones: 100 probe
# lengths.
_SUDDEN_CURVATURE = 0.01
# Chosen: a second difference is readable from this many times the noise. Its own error is √6 times
# the noise.
_ABOVE_NOISE = 8
# Chosen: halving a probe doubles q at a kink. The gain allows for a kink from this factor on.
_SURE_KINK = 1.6
# Chosen: a step at a kink then spans about three probe lengths.
_KINK_CURVATURE = 3 * PROBE_SHARE
# Derived: halving a probe multiplies q by 1 if the loss is smooth, 2 at a kink, and 4 where only
# rounding or noise shows. These are the geometric midpoints.
KINKED, ROUGH = 1.4, 2.8
# Chosen: among kinks, a step spans at most about three strides on the recent slopes, and ten on its
# own.
_LEAST_RISE, _SUDDEN_RISE = 0.3, 0.1
# Chosen: among kinks, the largest eigenvalue is taken to be this share of the trace.
_STEEPEST_SHARE = 0.1


@dataclass(frozen=True)
class Scales:
    """Running measurements; `eps` is zero until a probe has changed the loss."""

    eps: float = 0.0
    least: float = 0.0  # the smallest eps that the parameters' dtype resolves
    noise: float = 0.0  # standard deviation between repeats at one point
    slope: float = 0.0  # mean |s|
    trace: float = 0.0  # mean |q|
    square: float = 0.0  # mean q²
    full: float = 0.0  # the recent mean |q| at the size in use
    half: float = 0.0  # the recent mean |q| at half that size
    count: int = 0  # measurements so far
    due: int = 0  # the step of the next one
    most: float = omitted(math.inf)  # the largest eps that noise or roughness may call for
    # True if the loss is bounded and noisy, so nothing is known beyond a probe.
    levelled: bool = omitted(False)
    # True if it levels off into other basins instead of a plateau.
    multimodal: bool = omitted(False)
    width: float = omitted(math.inf)  # the usual distance between bounds
    stride: float = omitted(0.0)  # about the size of a whole step, once kinks have shown
    rise: float = omitted(0.0)  # the mean |q| at `stride`, times `stride`
    expected: float | None = omitted()  # the loss where the run stands still, which tests `fixed`
    fixed: bool | None = omitted()  # True if the closure is the same at every step
    # The parameters' largest size since the closure was found to change.
    extent: float = omitted(0.0)
    steps: int = omitted(0)  # the number of steps that AdaGrad's gain has limited
    mean_square: float = omitted(0.0)  # the recent mean ĝ² of those steps, for one element

    def curvature(self, samples: float, slope: float, kinks: bool = False) -> float:
        """Return the inverse of the best gain for a noise-free step along `samples` directions.

        In noise a direction counts as less than one. Where the loss is nearly linear, slopes bound
        the step. With `kinks`, what looks like one is taken to have no curvature. Rounding on top
        of real curvature looks the same, so that is only for a gain that decays whatever happens.
        """
        if self.stride:
            rise = max(self.rise, _LEAST_RISE * self.slope, _SUDDEN_RISE * slope)
            return rise / self.stride * (1 / samples + _STEEPEST_SHARE) if rise else math.inf
        trace = self.trace
        if kinks and self.half > _SURE_KINK * self.full and not self.noise:
            trace = min(trace, _KINK_CURVATURE * self.slope / self.eps) or trace
        trace = max(
            trace, LINEAR_CURVATURE * self.slope / self.eps, _SUDDEN_CURVATURE * slope / self.eps
        )
        return trace / samples + min(self.steepest, trace) if trace else math.inf

    @property
    def steepest(self) -> float:
        """About the largest eigenvalue of one batch's Hessian, from the variance of q."""
        return math.sqrt(max(self.square - self.trace**2, 0.0) / 2)


def readable_difference(step: Step, noise: float, loss: float) -> float:
    """Return the smallest second difference that stands clear of noise and rounding."""
    return _ABOVE_NOISE * noise + rounding_floor(step, loss)
