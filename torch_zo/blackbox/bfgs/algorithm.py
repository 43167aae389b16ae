"""One iteration a step: a gradient, and a line search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.calibration.units import evened
from ...core.curvature.full import Full
from ...core.line_search import interpolate
from ...core.state.records import later
from ...core.step import Step
from .. import hidden_constraints, local
from ..algorithm import Algorithm
from ..sampler import Sampler
from ..subproblems.box import in_box
from . import differences, hessian
from .state import Iterate

# Chosen: the line search's tolerance. It is tight, since the gradient costs far more than a trial.
_TOLERANCE = 0.2
# Chosen: a loss stands for "undefined" if it rises by this many times the predicted decrease. A
# smooth one hardly does that in two line searches in a row.
_CLIFF = 1e4
# Chosen: a round with room for this many points first tries lengths over this range all at once.
_LEAST_GRID, _GRID_RANGE = 4, 16.0


@dataclass(eq=False)
class BFGSState:
    """The iterate, which is None before the first step."""

    search: Iterate | None = later()


class BFGS(Algorithm[BFGSState]):
    """BFGS as an `Algorithm`. Every query lies inside the bounds."""

    name, keeps_hessian = "bfgs", True

    def fresh(self) -> BFGSState:
        return BFGSState()

    def advance(self, step: Step, state: BFGSState) -> None:
        sampler = Sampler(step)
        iterate = state.search = state.search or prepared(sampler)
        if not sampler.size:
            return
        if iterate is None:
            raise ValueError(
                "engine='bfgs' needs a smooth loss, but near these parameters it is noisy, flat or "
                "coarsely rounded, as it is in 16 bits. Drop engine."
            )
        if iterate.age:
            _go_on(sampler, iterate)
        else:
            _start_afresh(sampler, iterate)
            _descend(sampler, iterate)
        local.end_step(sampler, iterate)

    def hessian(self, state: BFGSState) -> Full | None:
        return None if state.search is None else state.search.estimate()


def prepared(sampler: Sampler) -> Iterate | None:
    """Return the iterate for a first step, or None if the loss is too rough to difference."""
    probe, zeros = sampler.step.probe, torch.zeros_like(sampler.origin)
    inside = torch.equal(sampler.base, sampler.space.origin)
    loss = probe.centre() if inside else probe.at([(sampler.base, None)])[0]
    iterate = Iterate(
        **local.at_origin(sampler, loss),
        error=probe.resolution,
        curvatures=zeros,
        base=sampler.origin,
        gradient=zeros,
        moves=zeros[None][:0],
        changes=zeros[None][:0],
        diagonal=zeros,
    )
    iterate.sizes = evened(iterate.sizes)
    return iterate if sampler.size and differences.measure_error(sampler, iterate) else None


def _go_on(sampler: Sampler, iterate: Iterate) -> None:
    """Take a later step.

    A failure calls for central differences first, and then for a new start.
    """
    afresh = iterate.converged or (iterate.failed and iterate.central)
    if afresh or iterate.failed:
        differences.measure_error(sampler, iterate)
    iterate.central = not iterate.converged and (iterate.central or iterate.failed)
    if afresh:
        _start_afresh(sampler, iterate)
    else:
        hessian.remember(iterate, differences.gradient(sampler, iterate))
    _descend(sampler, iterate)
    iterate.converged |= afresh and iterate.failed


def _start_afresh(sampler: Sampler, iterate: Iterate) -> None:
    iterate.low, iterate.high, iterate.base = sampler.low, sampler.high, iterate.centre
    iterate.moves, iterate.changes = iterate.moves[:0], iterate.changes[:0]
    iterate.gradient, curvatures = differences.design(sampler, iterate)
    iterate.curvatures = hessian.completed(curvatures, iterate.gradient, iterate.scales())
    # An element that curves like the others has a size like theirs, however small it started.
    lengths = iterate.curvatures.rsqrt()
    likely = lengths * (iterate.sizes / lengths).median()
    iterate.sizes = iterate.sizes.maximum(likely.clamp(max=iterate.sizes.max()))


def _descend(sampler: Sampler, iterate: Iterate) -> None:
    """Move the centre along the quasi-Newton direction, or note the failure."""
    centre, before, matrix = iterate.centre, iterate.loss, hessian.estimate(iterate)
    if len(iterate.moves) or iterate.readable is None:
        iterate.readable = sampler.whole_matrix(matrix)
    iterate.diagonal = matrix.diagonal().abs()
    move = in_box(iterate.gradient, matrix, iterate.low - centre, iterate.high - centre)
    slope, repeated = float(iterate.gradient @ move), iterate.undefined and not iterate.converged
    iterate.undefined = slope < 0 and _line_search(sampler, iterate, move, slope)
    iterate.failed = not iterate.loss < before - 2 * iterate.error * abs(before)
    iterate.converged = False
    if iterate.undefined and repeated:
        ceiling = before - _CLIFF * slope
        iterate.converged = not _finds_bounds(sampler, iterate, centre + move, ceiling)
        iterate.undefined, iterate.failed = iterate.converged, False


def _line_search(sampler: Sampler, iterate: Iterate, move: Tensor, slope: float) -> bool:
    """Centre on the lowest point tried. Returns whether a trial crossed a hidden constraint."""
    centre, start, crossings = iterate.centre, iterate.loss, list[bool]()

    def losses_at(lengths: list[float]) -> list[float]:
        points = centre + move.new_tensor(lengths).outer(move)
        points, losses = local.measure(sampler, iterate, points)
        iterate.move_to_best(points, losses)
        crossings.extend(loss > start - _CLIFF * slope * t for t, loss in zip(lengths, losses))
        return losses

    first = 1.0
    if sampler.width >= _LEAST_GRID:
        lengths = centre.new_tensor(range(sampler.width)).sub(sampler.width // 2)
        lengths = _GRID_RANGE ** (lengths / sampler.width)
        losses = losses_at(lengths.tolist())
        if min(losses) < start and 0 < losses.index(min(losses)) < len(losses) - 1:
            return any(crossings)
        first = float(lengths[losses.index(min(losses))])
    interpolate(lambda length: losses_at([length])[0], start, slope, first, _TOLERANCE)
    return any(crossings)


def _finds_bounds(sampler: Sampler, iterate: Iterate, target: Tensor, ceiling: float) -> bool:
    """True if bounds explain why `target` is undefined. Any other edge is left to CMA-ES."""
    if not hidden_constraints.locate(sampler, iterate, target, ceiling):
        return False
    points, losses = local.measure(sampler, iterate, target[None])
    iterate.move_to_best(points, losses)
    return losses[0] < ceiling
