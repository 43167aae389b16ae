"""Finite differences along each element, at intervals that suit the error of a loss."""

import torch
from torch import Tensor

from ...core.curvature import linalg
from ..local import measure
from ..sampler import Sampler
from .state import Iterate

# Derived: a second difference is most exact at an interval of error^¼ of the scale.
_DESIGN_POWER = 0.25
# Chosen: two steps of a design fit on one side within the bounds, with room to spare.
_SHARE_OF_BOUNDS = 0.1
# Chosen: a difference is readable from this many times the error.
_READABLE = 30
# Chosen: an interval that shows no curvature grows tenfold, up to 15 times.
_GROWTH, _TRIES = 10.0, 16
# Chosen: an interval keeps a third of the digits of its element.
_LEAST_POWER = 2 / 3
# Chosen: the error is what a polynomial of five terms leaves of eight losses, which lie about this
# share of the scale apart. A smooth loss leaves next to nothing.
_ORDER, _POINTS, _SPACING = 5, 8, 1e-3
# Chosen: a loss is smooth if it varies along those points by this many times its error.
_SMOOTH = 300


def measure_error(sampler: Sampler, iterate: Iterate) -> bool:
    """Update the error, after Moré and Wild, "Estimating computational noise". False if rough.

    Of two opposite rays the smoother one counts, since the other may cross a hidden constraint.
    """
    centre, steps = iterate.centre, sampler.normal(1)[0].sign() * _SPACING * iterate.scales()
    # Even spacing could alias a periodic error.
    counts = torch.linspace(1, _POINTS**0.5, _POINTS).to(centre).exp()
    counts = counts * (_POINTS / counts[-1])
    rays = [counts.outer(_inward(iterate, side * steps, _POINTS)) for side in (1, -1)]
    losses = centre.new_tensor(measure(sampler, iterate, centre + torch.cat(rays))[1]).view(2, -1)
    beyond = linalg.qr(counts[:, None] ** counts.new_tensor(range(_ORDER)), "complete")[0][
        :, _ORDER:
    ]
    errors = ((losses - losses[:, :1]) @ beyond).square().mean(1).sqrt()
    spans = losses.amax(1) - losses.amin(1)
    smooth = spans > _SMOOTH * errors
    if smooth.any():
        error = float(errors[smooth].min()) / float(losses[smooth].abs().mean())
        iterate.error = max(error, sampler.step.probe.resolution)
        return True
    blocked = losses[:, -1].isinf() | ((spans == 0) & (losses[:, 0] > iterate.loss))
    return bool(blocked.all())


def design(sampler: Sampler, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Return the gradient and the second derivatives, which are zero where the error hides them.

    An element may start small by chance. If it shows no curvature, its size grows to the others'.
    """
    floor, room = _READABLE * _error(iterate), _SHARE_OF_BOUNDS * (iterate.high - iterate.low)
    steps = first = _widest(iterate)
    slopes, curvatures = torch.zeros_like(steps), torch.zeros_like(steps)
    pending = torch.ones_like(steps, dtype=torch.bool)
    for tries in range(1, _TRIES + 1):
        slopes[pending], curvatures[pending] = _parabolas(sampler, iterate, steps, pending)
        hidden = curvatures.abs() * steps.square() <= floor
        pending = hidden & (_GROWTH * steps <= room.clamp(max=first.max()))
        if not pending.any() or tries == _TRIES:
            break
        steps = torch.where(pending, _GROWTH * steps, steps)
    iterate.sizes = iterate.sizes * steps / first
    return slopes, curvatures.abs() * ~hidden


def gradient(sampler: Sampler, iterate: Iterate) -> Tensor:
    """Measure the gradient by forward differences, or by central ones if those have failed."""
    least = sampler.space.resolution**_LEAST_POWER * iterate.scales()
    widest, best = _widest(iterate), 2 * (_error(iterate) / iterate.diagonal).sqrt()
    steps, every = best.clamp(least, widest), torch.ones_like(least, dtype=torch.bool)
    if iterate.central:  # Their bias is of a higher order, so they can be wider.
        return _parabolas(sampler, iterate, (steps * widest).sqrt(), every)[0]
    steps = _inward(iterate, steps, 1)
    slopes = _secants(sampler, iterate, steps[None], every)[1][0]
    if (lost := ~slopes.isfinite()).any():
        slopes[lost] = _secants(sampler, iterate, -steps[None], lost)[1][0]
    return slopes.nan_to_num(0.0, 0.0, 0.0)


def _error(iterate: Iterate) -> float:
    return iterate.error * abs(iterate.loss)


def _widest(iterate: Iterate) -> Tensor:
    steps = iterate.error**_DESIGN_POWER * iterate.scales()
    return steps.minimum(_SHARE_OF_BOUNDS * (iterate.bounds[1] - iterate.bounds[0]))


def _inward(iterate: Iterate, steps: Tensor, count: int) -> Tensor:
    """Reverse each step of which `count` in a row would cross a bound."""
    ends = iterate.centre + count * steps
    return steps.where(ends == ends.clamp(iterate.low, iterate.high), -steps)


def _parabolas(
    sampler: Sampler, iterate: Iterate, steps: Tensor, which: Tensor
) -> tuple[Tensor, Tensor]:
    """Measure first and second derivatives along `which` elements.

    Beside a bound, both steps lead away from it.
    """
    first, second = _inward(iterate, steps, 1), _inward(iterate, -steps, 1)
    steps = torch.stack([first, second.where(second != first, 2 * second)])
    (a, b), secants = _secants(sampler, iterate, steps, which)
    curvatures = (2 * (secants[0] - secants[1]) / (a - b)).nan_to_num(0.0, 0.0, 0.0)
    slopes = torch.where(secants[0].isfinite(), secants[0] - curvatures * a / 2, secants[1])
    return slopes.nan_to_num(0.0, 0.0, 0.0), curvatures


def _secants(
    sampler: Sampler, iterate: Iterate, steps: Tensor, which: Tensor
) -> tuple[Tensor, Tensor]:
    """Measure rows of steps along `which` elements.

    Returns the steps as rounded, and their slopes.
    """
    offsets = steps.diag_embed()[:, which].flatten(0, 1)
    points, losses = measure(sampler, iterate, iterate.centre + offsets)
    taken = (points - iterate.centre).sum(1).view(len(steps), -1)
    return taken, (taken.new_tensor(losses).view_as(taken) - iterate.loss) / taken
