"""Mirrored probes along the columns of the metric's factor, a block of them each step.

In whitened coordinates the columns are orthonormal and the estimated curvature is 1, so a
probe of radius c should raise the loss by c²/2. After each sweep through all columns, the
measured curvatures and one secant pair correct the estimate.
"""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from .. import calibration
from ..curvature import Curvature, Metric
from ..gains import Progress
from ..perturb import noise
from ..perturb.space import Space, UpdateOverflow
from ..probing import CENTRE, Move
from ..step import Step
from . import moves

T: Any = dict(cap=1.0, ctl=1, gamma=0.1, lo=0.3, hi=3.0, eta=2.0, t0=0.1, neg=0.0, wmax=0.2, first=0.1, K=1.0, block=8, beta=1.0, z=2.0, gb=1.0, tol=0.2, pw=1.0, mem=1.0, minr=6.0)
# Up to this size a step is a whole sweep, so successive gradients form a secant pair.
_WHOLE_SWEEP = 128


@dataclass
class Sweep:
    """The state between steps. Tensors are flat; `ratios`, `path` and `mixed` are whitened."""

    order: Tensor  # the columns, in the order of this sweep
    ratios: Tensor  # measured over estimated curvature, column by column
    mixed: Tensor  # this sweep's Hessian-vector product
    path: Tensor  # recent gradients, summed with decay
    position: Tensor  # where the previous whole gradient was measured ...
    gradient: Tensor  # ... and that gradient, if `paired`
    paired: bool = False
    cursor: int = 0
    sweeps: int = 0
    averaged: int = 0  # sweeps whose curvatures were noisy
    product_due: int = 0  # the next sweep to measure a Hessian-vector product
    product_key: int = 0
    radius: float = 0.0  # zero until calibrated
    clearance: float = 20.0  # radius² over the noise, where noise sets the radius
    span: float = 0.0  # no probe or step changes an element by much more than this
    noise: float = 0.0
    expected: float = 0.0  # the loss at the origin if the closure has not changed
    unsettled: int = 1  # steps until the closure counts as one fixed function
    gain: float = 0.0
    square: float = 0.0  # recent mean squared slope
    length: float = 1.0  # what the latest line search found


def fresh(space: Space) -> dict[str, Any]:
    """The state of a new run."""
    ones, *zeros = (space.zeros(space.size) + start for start in (1, 0, 0, 0, 0))
    return {"progress": vars(Progress(0.1)), "sweep": vars(Sweep(torch.arange(space.size, device=space.device), ones, *zeros))}


def advance(step: Step, structure: type[Curvature]) -> None:
    """One step: probe a block of columns, learn if the sweep is complete, and move."""
    state, space = Sweep(**step.run["sweep"]), step.dense
    if not state.radius and not _start(step, state, structure):
        return
    loss = _check_closure(step, state)
    metric = structure.metric_type(step.run["metric"])
    count = step.options["samples"] or (space.size if space.size <= _WHOLE_SWEEP and not state.unsettled else T["block"])
    blocks = math.ceil((space.size - state.cursor) / count)
    if not state.cursor:  # Neighbouring elements tend to be redundant, so the order is random.
        state.order = noise.fold_range(space.key(noise.SELECTION), 0, space.size, space.device).argsort()
    block = state.order[state.cursor :][: math.ceil((space.size - state.cursor) / blocks)]
    columns = metric.columns(block, space.origin)
    whole = len(columns) == space.size

    rounding = 4 * step.probe.resolution * abs(loss)
    radii = _radii(step, state, columns, loss)
    probes = columns * radii.unsqueeze(1)
    lines = step.probe.lines(probes, 1.0, (0, 1, -1))
    centre, plus, minus = radii.new_tensor([[line[k] for line in lines] for k in (0, 1, -1)])
    if state.noise and not step.options["probe_inside"]:
        centre = torch.full_like(centre, loss)
    slopes = (plus - minus) / (2 * radii)
    bends = plus + minus - 2 * centre
    square = float(slopes.square().mean())
    if not math.isfinite(square):
        raise UpdateOverflow
    # Exact: the closure is one fixed function, and its slopes stand well clear of its noise.
    blur = state.noise**2 * float(radii.pow(-2).mean()) / 2
    exact = not state.unsettled and square >= 10 * blur and len(columns) * square >= 20 * state.noise

    least = (radii * columns.abs().amax(1) / state.span).square() * 4
    ratios = _trusted(state, bends / radii.square(), radii, space.size)
    ratios = torch.maximum(ratios, torch.maximum(rounding / radii.square(), least * (state.radius / radii) ** 2).clamp(max=2))
    state.ratios = state.ratios.index_copy(0, block, ratios)
    if count < space.size and state.sweeps >= state.product_due:
        _measure_product(step, state, metric, block, probes, radii, plus, exact, structure)
    if state.noise and not exact:
        _adjust_clearance(step, state, probes, plus, minus, centre)

    whitened = space.zeros(space.size).index_copy(0, block, slopes)
    gradient = metric.dual(whitened)
    _adjust_gain(state, metric, block, slopes, gradient, square, exact)
    state.cursor = (state.cursor + len(block)) % space.size
    step_metric, scaled = metric, whitened / state.ratios
    if not state.cursor:
        estimate = _learn(step, state, structure, metric, gradient if whole and exact else None)
        refined = estimate.refine(metric, space.key(noise.ROTATION))
        step.run["hessian"], step.run["metric"] = estimate.state, refined.state
        if whole and exact:
            step_metric, scaled = refined, refined.whiten(gradient)

    candidates = moves.candidates(step, step_metric, scaled, gradient, whole, state.span)
    if exact:
        tolerance = T["tol"] if whole else 0.5
        first = 1.0 if whole else min(1.0, 2 * state.length)
        length, state.expected = moves.search(step, candidates, gradient, loss, first, tolerance)
        state.length = math.sqrt(state.length * length) if length else state.length
    else:
        progress = Progress(**step.run["progress"])
        if state.unsettled:
            state.gain = min(state.gain, T["cap"] * progress.share) if T["ctl"] else T["cap"] * progress.share
        length, state.expected = moves.damped(step, candidates[-1], loss, state.gain, 4 * state.noise)
        promise = -float(gradient @ (space.planned() - space.origin))
        step.run["progress"] = vars(progress.after(loss, promise, 1.0))
    step.rates(length)
    size = float(scaled.norm()) / math.sqrt(len(columns))
    wanted = T["gamma"] * min(length, 1.0) * size if exact else T["gb"] * math.sqrt(state.square)
    share = len(columns) / space.size if not whole else 1.0
    state.radius *= min(max(wanted / state.radius, 0.05), 4.0) ** max(share, 0.1)
    state.radius = max(state.radius, 1e-100)
    state.span = max(state.span, float(space.planned().abs().max()))
    step.run["sweep"] = vars(state)
    if T.get("v") and not state.cursor and state.sweeps % T["v"] == 0:
        D = structure(step.run["hessian"]).diagonal()
        print(state.sweeps, f"loss {loss:.3g} exact {exact} len {length:.2g} gain {state.gain:.2g} rad {state.radius:.2g} eps {step.run['eps'][0]:.2g} span {state.span:.2g} |x| {space.origin.norm():.3g} clr {state.clearance:.3g}", D.quantile(D.new_tensor([0,.1,.5,.9,1])).numpy().round(5))


def _start(step: Step, state: Sweep, structure: type[Curvature]) -> bool:
    """Calibrate, and begin from a multiple of I. False while the loss is flat."""
    scales, space = calibration.search(step), step.space
    if not scales.eps:
        return False
    trace = scales.curvature(1)
    trace = max(scales.trace, 0.03 * scales.slope / scales.eps)
    estimate = structure.from_diagonal(space.zeros(space.size) + trace / space.size, step.options["rank"])
    step.run["hessian"], step.run["metric"] = estimate.state, estimate.metric(torch.abs).state
    state.radius, state.noise = scales.eps * math.sqrt(trace), scales.noise
    state.span = max(float(step.dense.origin.abs().max()), 30 * scales.eps * space.size**0.5)
    state.expected, state.unsettled = step.probe.centre(), 2
    state.gain = T["t0"]
    return True


def _check_closure(step: Step, state: Sweep) -> float:
    """The loss at the origin. Also measures noise, and notices when the batch has changed."""
    repeats = [step.probe.centre()]
    changed = repeats[0] != state.expected
    if state.noise or (changed and step.run["steps"] % 8 == 0):
        repeats += step.probe.at([CENTRE] * (1 + min(step.space.size, _WHOLE_SWEEP) // 16 % 8))
        mean = fmean(repeats)
        variance = sum((loss - mean) ** 2 for loss in repeats) / (len(repeats) - 1)
        state.noise = math.sqrt(0.8 * state.noise**2 + 0.2 * variance)
    loss = fmean(repeats)
    slack = 7 * state.noise + 64 * step.probe.resolution * abs(loss)
    if abs(loss - state.expected) > slack:
        state.unsettled = min(2 * state.unsettled + 3, 200)
    else:
        state.unsettled = max(state.unsettled - 1, 0)
    return loss


def _radii(step: Step, state: Sweep, columns: Tensor, loss: float) -> Tensor:
    """How far to probe along each column, in whitened units."""
    space, lengths = step.dense, columns.square().mean(1).sqrt()
    floor = state.clearance * state.noise + 4 * calibration.rounding_floor(step, loss)
    state.radius = max(state.radius, math.sqrt(floor))
    # Long enough that rounding the parameters does not bend the probe.
    grain = (columns.abs() @ space.origin.abs()) / columns.square().sum(1)
    reach = min(state.span, 3 * calibration.largest_size(step)) / columns.abs().amax(1)
    radii = torch.minimum(reach, (calibration.smallest_size(step, 4.0) * grain).clamp(min=state.radius))
    typical = float((radii * lengths).mean())
    size, widths = step.sizes(typical)
    if all(group["auto_eps"] for group in step.groups):
        return radii * (size / typical)
    # A given eps is a limit: the root mean square of each probe, group by group.
    return size / (columns / space.spread(widths)).square().mean(1).sqrt()


def _trusted(state: Sweep, ratios: Tensor, radii: Tensor, size: int) -> Tensor:
    """Curvature ratios, pulled toward 1 as far as noise and the loss's own shape require."""
    blur = math.sqrt(6) * state.noise / radii.square()
    if not state.sweeps:
        floor = ratios.abs().mean() * T["first"] if state.unsettled > 1 else 1e-8
        return torch.maximum(ratios.abs(), blur).clamp(min=floor)
    if not state.unsettled and not state.noise:
        return ratios.abs().clamp(min=T["lo"] ** (1 if state.sweeps > 1 else 4)) ** T["pw"]
    weight = min(T["wmax"], T["K"] * size / (1 + state.averaged))
    if not state.unsettled:
        weight = max(weight, min(1.0, 0.1 / (size * float(blur.square().mean()))))
    return (1 + weight * (ratios.clamp(min=T["neg"]) - 1)).clamp(min=T["lo"])


def _adjust_gain(
    state: Sweep, metric: Metric, block: Tensor, slopes: Tensor, gradient: Tensor, square: float, exact: bool
) -> None:
    """Raise the gain while gradients agree with recent ones, and lower it while they oppose them.

    At the best gain, as in a Kalman filter, each gradient is uncorrelated with those before.
    """
    share = len(slopes) / len(gradient)
    state.square = square if not state.square else state.square + max(share, 0.1) * 0.3 * (square - state.square)
    if exact:
        state.gain, state.path = max(state.gain, 0.5 * min(state.length, 1.0)), torch.zeros_like(gradient)
        return
    past = metric.whiten(state.path)
    scale = max(state.square, square)
    agreement = float(past[block] @ slopes) / (len(gradient) * scale) if scale else 0.0
    change = T["eta"] * state.gain * agreement
    state.gain = min(1.0, state.gain * math.exp(min(max(change, -0.5), 0.5)))
    faded = torch.zeros_like(past).index_copy(0, block, past[block])
    state.path = state.path - metric.dual(T["mem"] * state.gain * faded) + gradient


def _adjust_clearance(
    step: Step, state: Sweep, probes: Tensor, plus: Tensor, minus: Tensor, centre: Tensor
) -> None:
    """Widen the probes, which drowns noise, until wider ones show the loss is not quadratic.

    The test reaches further as the gain falls, because averaging removes noise but not bias.
    """
    count, wide = 1 + len(probes) // 12, math.sqrt(1 + 1 / (T["beta"] * math.sqrt(state.gain)))
    lines = step.probe.lines(probes[:count], wide, (1, -1))
    far_plus, far_minus = plus.new_tensor([[line[k] for line in lines] for k in (1, -1)])
    odd = (far_plus - far_minus) / wide - (plus - minus)[:count]
    near = (plus + minus - 2 * centre)[:count]
    even = (far_plus + far_minus - 2 * centre[:count]) / wide**2 - near
    cubic = float(odd.square().mean()) > T["z"] * 2 * (1 + wide**-2) * state.noise**2
    quartic = float(even.abs().mean()) > 0.5 * float(near.abs().mean()) + 4 * state.noise
    state.clearance = min(max(state.clearance * (0.7 if cubic or quartic else 1.25), T["minr"]), 1e8)
    state.radius = min(state.radius, math.sqrt(state.clearance * state.noise)) if not state.unsettled else state.radius


def _product_direction(state: Sweep, like: Tensor) -> Tensor:
    size = len(like)
    return noise.values(state.product_key, 0, size, None, like.device).to(like) / math.sqrt(size)


def _measure_product(
    step: Step, state: Sweep, metric: Metric, block: Tensor, probes: Tensor, radii: Tensor, plus: Tensor, exact: bool, structure: Any
) -> None:
    """This block's entries of H·p for a random p, by one more query for each column."""
    if not exact and (state.sweeps + state.cursor or step.space.size <= _WHOLE_SWEEP) or structure.__name__ == "Diagonal" or step.options["probe_inside"]:
        state.product_due = state.sweeps + 1
        return
    if not state.cursor:
        state.product_key = step.space.key(noise.SECOND)
    across = metric.colour(_product_direction(state, step.dense.origin)) * state.radius
    shifted: list[Move] = [(across, 1.0), *((probe + across, 1.0) for probe in probes)]
    centre, (base, *losses) = step.probe.around(shifted, True)
    mixed = (plus.new_tensor(losses) - plus - base + centre) / (radii * state.radius)
    state.mixed = state.mixed.index_copy(0, block, mixed)


def _learn(
    step: Step, state: Sweep, structure: type[Curvature], metric: Metric, gradient: Tensor | None
) -> Curvature:
    """The estimate after a sweep. `gradient` is the whole, exact one if there is such."""
    origin = step.dense.origin
    estimate = structure(step.run["hessian"]).stretch(metric, state.ratios)
    if gradient is not None and state.paired:
        estimate = estimate.secant(origin - state.position, gradient - state.gradient)
    elif state.product_key and state.sweeps >= state.product_due:
        whitened = _product_direction(state, origin)
        across, product = metric.colour(whitened), metric.dual(state.mixed)
        surprise = (state.mixed / state.ratios - whitened).norm()
        estimate = estimate.secant(across, product)
        state.product_due = state.sweeps + (1 if surprise > 2 else 4)
    state.paired = gradient is not None
    if gradient is not None:
        state.position, state.gradient = origin.clone(), gradient
    else:
        state.averaged += 1
    if not estimate.diagonal().isfinite().all():
        raise UpdateOverflow
    state.sweeps, state.ratios = state.sweeps + 1, torch.ones_like(state.ratios)
    return estimate
