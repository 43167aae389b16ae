"""The first samples of a region: two along each element, at a size that suits that element."""

import math

import torch
from torch import Tensor

from ...tuning.limits import rounding_floor
from ...tuning.units import hints
from .samples import Sampler, move_to_best
from .state import Noise, TrustRegionState

# Chosen: a first probe is this share of an element's size, so that it never changes the sign.
_SHARE_OF_SIZE = 0.4
# Derived: two probes of a quarter of the distance between bounds always fit on one side.
_SHARE_OF_BOUNDS = 0.25
# Chosen: a probe is too short if it changes the loss by less than this many times the noise, ...
_ABOVE_NOISE = 3
# Chosen: ... or by less than this share of the change from the median element.
_FEEBLE = 0.02
# Chosen: the factor by which such a probe grows, and by which one shrinks if it has no loss.
_GROWTH, _SHRINKING = 10.0, 4.0
# Chosen: tries for each element. They cover a start that is 1e-12 of its true scale.
_TRIES = 12
# Chosen: a probe shrinks this often at most, since the centre may lie on the edge of a gap.
_SHRINKS = 2


def new_state(sampler: Sampler, loss: float, noise: Noise) -> TrustRegionState:
    """A state with no samples yet, whose sizes come from the start and the bounds."""
    space, size = sampler.space, sampler.size
    sizes = _SHARE_OF_SIZE * hints(sampler.origin, sampler.low, sampler.high)
    return TrustRegionState(
        points=space.zeros(sampler.capacity, size),
        losses=space.zeros(sampler.capacity) + math.inf,
        centre=sampler.origin,
        frame=space.zeros(size, size),
        inverse=space.zeros(size, size),
        hessian=space.zeros(size, size),
        sizes=sizes,
        low=sampler.low,
        high=sampler.high,
        loss=loss,
        noise=noise,
    )


def sample(sampler: Sampler, state: TrustRegionState, sizes: Tensor) -> Tensor:
    """Forget the samples, and take new ones around the centre. Returns the sizes that served."""
    state.low, state.high = sampler.low, sampler.high
    state.losses = torch.full_like(state.losses, math.inf)
    sampler.keep(state, state.centre[None], [state.loss])
    widest, noise = _SHARE_OF_BOUNDS * (state.high - state.low), state.noise.at(state.loss)
    sizes = torch.minimum(sizes, widest)
    # A small start may be no sign of a small scale, but only the others' says how large it is.
    usual = widest.clamp(max=max(float(sizes.max()), _SHARE_OF_SIZE))
    floor = _ABOVE_NOISE * noise + rounding_floor(sampler.step, state.loss)
    changes, failures = torch.zeros_like(sizes), torch.zeros_like(sizes)
    again = torch.ones_like(sizes, dtype=torch.bool)
    for tries in range(1, _TRIES + 1):
        losses = _pairs(sampler, state, sizes, again)
        changes[again] = (losses - state.loss).abs().amax(0)
        failed = changes.isinf() & (failures < _SHRINKS)
        failures += failed
        short = changes <= floor + _FEEBLE * changes.nan_to_num(posinf=0.0).median()
        short &= (2 * sizes < usual) & (failures == 0)
        again = failed | short
        if not again.any() or tries == _TRIES:
            break
        sizes = torch.where(short, torch.minimum(_GROWTH * sizes, usual), sizes)
        sizes = torch.where(failed, sizes / _SHRINKING, sizes)
    state.frame, state.inverse = torch.diag(sizes), torch.diag(1 / sizes)
    state.hessian, state.missed, state.repairs = torch.zeros_like(state.frame), False, 0
    state.scale, state.kinked = 1.0, False
    move_to_best(state, state.points, state.losses.tolist(), _ABOVE_NOISE * noise)
    return sizes


def _pairs(sampler: Sampler, state: TrustRegionState, sizes: Tensor, which: Tensor) -> Tensor:
    """Losses, in two rows. Beside a bound, both probes go to the other side."""
    above = torch.where(state.centre + sizes > state.high, -2 * sizes, sizes)
    below = torch.where(state.centre - sizes < state.low, 2 * sizes, -sizes)
    offsets = torch.stack([above, below])
    _, losses = sampler.measure(state, state.centre + offsets.diag_embed()[:, which].flatten(0, 1))
    return sizes.new_tensor(losses).view(2, -1)
