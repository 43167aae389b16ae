"""From probes to slopes and curvatures, and from those to gradients and Hessians."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import calibration, stencils
from .calibration import Scales
from .curvature import Metric, Terms
from .perturb.noise import SECOND
from .probing import Move
from .stencils import Stencil
from .step import Step


def probe_sizes(step: Step, scales: Scales | None) -> tuple[float, list[float]]:
    """The differencing size and the groups' shares of it."""
    if scales is not None:
        return step.sizes(scales.eps / step.directions.variance**0.5, scales.least)
    if not step.options["eps_decay"]:
        return step.sizes(0.0)
    # The floor needs a pass over the weights, so it is refreshed only now and then.
    if step.run["steps"] % 64 == 0:
        least = calibration.smallest_size(step, calibration.typical_size(step))
        least = max(least, step.space.resolution**0.5 * max(g["eps"] for g in step.groups))
        step.run["scales"] = {**step.run["scales"], "least": least}
    return step.sizes(0.0, step.run["scales"]["least"])


class Slopes(NamedTuple):
    """The gradient estimate Σ weights[j] · directions[j] / width."""

    directions: Any
    weights: list[float]
    widths: list[float]
    square: float  # the mean squared slope, which estimates ‖g‖²

    def gradient(self, step: Step) -> Tensor:
        """The estimate as a flat vector."""
        weights = self.directions.new_tensor(self.weights)
        return weights @ self.directions / step.dense.spread(self.widths)


def measure_slopes(step: Step, scales: Scales | None, stencil: Stencil, count: int) -> Slopes:
    """Difference the loss along `count` directions."""
    size, widths = probe_sizes(step, scales)
    directions = step.space.draw(step.directions, count)
    probes = step.space.widen(directions, widths) if len(widths) > 1 else directions
    slopes = step.probe.differences(probes, size, stencil)
    share, weights, square = 1 / (count * step.directions.variance), [], 0.0
    for slope in slopes:
        weights.append(share * slope)
        square += share * slope * slope
    return Slopes(directions, weights, widths, square)


class Sample(NamedTuple):
    """One step's second-order measurements, along Δ = Au for the factor A of `metric`."""

    gradient: Tensor
    probes: Terms  # the directions Δ and Δ̃, with the measured Δᵀ H Δ̃ as weights
    duals: Terms  # ΣΔ and ΣΔ̃
    metric: Metric
    size: float

    def hessian(self, step: Step) -> Terms:
        """The papers' estimate: the mean over samples of measurement times weight matrix."""
        left, right = self.duals.left, self.duals.right
        shares = self.probes.weights / len(left)
        if left is not right:  # Zhu's equation 16, and equation 4 of HARP
            return Terms(left, right, shares / step.directions.variance**2)
        outer, squares, identity = step.directions.hessian_weights(step.space.size)
        diagonal = squares * shares @ left.square() if squares else 0.0
        return self.metric.plus(
            Terms(left, left, outer * shares, diagonal), identity * shares.sum()
        )


def measure_curvature(
    step: Step,
    scales: Scales | None,
    metric: Metric,
    slope: Stencil,
    curvature: Stencil | None,
    count: int,
    slopes_from: int | None = None,
) -> Sample:
    """Probe along `count` directions. Without a `curvature` stencil, use two directions each.

    With `slopes_from`, that many directions give the gradient, whether more or fewer.
    """
    space, slope_count = step.dense, slopes_from or count
    size, widths = probe_sizes(step, scales)
    if min(widths) < 1:
        metric = metric.widened(torch.as_tensor(space.spread(widths)))
    whitened = space.draw(step.directions, max(count, slope_count))
    along, duals = metric.colour(whitened), metric.dual(whitened)
    if step.options.get("recursion") == "adaptive":
        # Keep eps the root mean square of a probe's entries, whatever the scale of Σ.
        size *= float(space.widen(whitened, widths).norm() / along.norm())
    if curvature is None:
        second = space.draw(step.directions, count, SECOND)
        probes = Terms(along, metric.colour(second), along)
        lines, mixed = _mixed_differences(step, probes, size, slope)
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
    gradient = slopes @ duals[:slope_count] / (slope_count * step.directions.variance)
    return Sample(gradient, probes, paired, metric, size)


def _mixed_differences(
    step: Step, probes: Terms, size: float, slope: Stencil
) -> tuple[list[dict[float, float]], list[float]]:
    """Spall's four points: θ ± cΔ, each with and without a further c̃Δ̃."""
    ratio = step.options["eps_ratio"]
    moves: list[Move] = []
    for first, second in zip(probes.left, ratio * probes.right):
        moves += [(first, size), (first, -size), (second + first, size), (second - first, size)]
    centre, losses = step.probe.around(moves, 0 in slope)
    fours = [losses[at : at + 4] for at in range(0, len(losses), 4)]
    lines: list[dict[float, float]] = [{0: centre, 1: f[0], -1: f[1]} for f in fours]
    return lines, [(f[2] - f[0] - f[3] + f[1]) / (2 * ratio * size**2) for f in fours]
