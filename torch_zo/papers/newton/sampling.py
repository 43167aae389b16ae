"""From probes to curvatures, and from those to a sample of the Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...core.curvature.base import Metric, Terms
from ...core.probing import stencils
from ...core.probing.penalties import estimated_share
from ...core.probing.prober import Move
from ...core.probing.stencils import Stencil
from ...core.step import Sizes, Step
from ...directions.noise import SECOND


class Design(NamedTuple):
    """Which probes a step takes. The slope and the curvature share as many as they can."""

    slope: Stencil
    curvature: Stencil | None  # None takes two directions for each measurement
    slope_count: int
    curvature_count: int
    ratio: float  # the ratio of the second direction's size to the first's
    normalized: bool  # keep eps the root mean square of a probe's entries, whatever Σ's scale


class Sample(NamedTuple):
    """One step's second-order measurements, along Δ = Au for the factor A of `metric`."""

    gradient: Tensor
    probes: Terms  # the directions Δ and Δ̃, with the measured Δᵀ H Δ̃ as weights
    duals: Terms  # ΣΔ and ΣΔ̃
    metric: Metric
    size: float

    def hessian(self, step: Step) -> Terms:
        """Return the papers' estimate: the mean over samples of measurement times weight matrix."""
        left, right = self.duals.left, self.duals.right
        shares = self.probes.weights / len(left)
        if left is not right:  # Zhu's equation 16, and equation 4 of HARP
            return Terms(left, right, shares / step.directions.variance**2)
        outer, squares, identity = step.directions.hessian_weights(step.space.size)
        diagonal = squares * shares @ left.square() if squares else 0.0
        return self.metric.plus(
            Terms(left, left, outer * shares, diagonal), identity * shares.sum()
        )


def measure_curvature(step: Step, sizes: Sizes, metric: Metric, design: Design) -> Sample:
    """Probe along directions that `metric` shapes."""
    space, (size, widths) = step.dense, sizes
    slope, curvature, slope_count, count = design[:4]
    if min(widths) < 1:
        metric = metric.widened(torch.as_tensor(space.spread(widths)))
    whitened = space.draw(step.directions, max(count, slope_count))
    along, duals = metric.colour(whitened), metric.dual(whitened)
    if design.normalized:
        size *= float(vector_norm(space.widen(whitened, widths)) / vector_norm(along))
    if curvature is None:
        second = space.draw(step.directions, count, SECOND)
        probes = Terms(along, metric.colour(second), along)
        lines, mixed = _mixed_differences(step, probes, size, design)
        probes = probes._replace(weights=along.new_tensor(mixed))
        paired = Terms(duals, metric.dual(second), probes.weights)
    else:
        shared = min(count, slope_count)
        lines = step.probe.lines(along[:shared], size, stencils.offsets(slope, curvature))
        if len(along) > shared:
            rest = curvature if count > shared else slope
            lines += step.probe.lines(along[shared:], size, tuple(rest))
        measured = along.new_tensor(stencils.apply(curvature, lines[:count], size**2))
        probes, paired = (Terms(rows, rows, measured) for rows in (along[:count], duals[:count]))
    slopes = along.new_tensor(stencils.apply(slope, lines[:slope_count], size))
    if (known := step.probe.known_gradient()) is not None:
        theirs = along[:slope_count] @ known
        exact = 1 - estimated_share(step, slopes - theirs, theirs)
        slopes, known = slopes - exact * theirs, exact * known
    gradient = slopes @ duals[:slope_count] / (slope_count * step.directions.variance)
    gradient = gradient if known is None else gradient + known
    return Sample(gradient, probes, paired, metric, size)


def _mixed_differences(
    step: Step, probes: Terms, size: float, design: Design
) -> tuple[list[dict[float, float]], list[float]]:
    """Measure Spall's four points: θ ± cΔ, each with and without a further c̃Δ̃."""
    ratio = design.ratio
    moves: list[Move] = []
    for first, second in zip(probes.left, ratio * probes.right):
        moves += [(first, size), (first, -size), (second + first, size), (second - first, size)]
    centre, losses = step.probe.around(moves, 0 in design.slope)
    fours = [losses[at : at + 4] for at in range(0, len(losses), 4)]
    lines: list[dict[float, float]] = [{0: centre, 1: f[0], -1: f[1]} for f in fours]
    return lines, [(f[2] - f[0] - f[3] + f[1]) / (2 * ratio * size**2) for f in fours]
