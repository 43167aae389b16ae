"""The probe size, and the loss's curvature with respect to the layers' outputs.

The ratio ‖δ‖²/tr H is the loss's linear range: about how much it can change before curvature
matters. It is near 1 for a cross-entropy, and twice the loss for a squared error.
"""

from dataclasses import replace

from torch import Tensor

from ...directions import noise
from .prober import LayerProber
from .shifts import Shifts, root_mean_square
from .state import Errors, Sizes

# Chosen: a probe changes a loss by this share of the linear range. That is well above 16-bit
# rounding, and biases a one-sided slope by under a tenth.
_PROBE_CHANGE = 0.1
# Chosen: a curvature probe changes it by this share, as a real step does. Rounding and kinks matter
# least there.
_CURVATURE_CHANGE = 0.5
# Chosen: the linear range is at least this share of the losses' spread, since rounding can pass for
# curvature.
_LEAST_RANGE = 0.2
# Chosen: a probe must change the loss of at least this share of the items.
_LEAST_MOVED = 0.2
# Chosen: the first probe and the longest, as shares of the outputs' size.
_FIRST_SIZE, _LONGEST = 0.05, 2.0
# Chosen: the first search takes at most this many probes, each changing the size by at most this.
_SEARCH_PROBES, _SEARCH_FACTOR = 6, 8.0
# Chosen: afterwards a step changes it by at most this, since one batch is a poor guide.
_ADJUSTMENT = 1.2
# Chosen: a curvature probe is at most this many times as long as the others.
_LONGEST_CURVATURE_PROBE = 4.0
# Chosen: the curvature is the mean second difference, but at least a quarter of their mean
# magnitude, since signs cancel in inner layers, and a twentieth of the first difference.
_UNCANCELLED, _STRAIGHT = 0.25, 0.05
# Chosen: the lengths of the running means of tr H and of ‖δ‖².
_TRACE_MEMORY, _ENERGY_MEMORY = 8, 10
# Chosen: the gain uses the highest recent curvature, which decays by half in 700 steps. Otherwise a
# loss that flattens as it is fitted would raise the gain just when noise matters most.
_PEAK_KEPT = 0.999
# Chosen: the bound on tr H from the losses is divided by this, since it is a ratio of noisy means.
_SLACK = 2
# Chosen: the gap between measurements, each of three queries, is half the run so far, up to this.
_LONGEST_GAP = 40


def output_sizes(probe: LayerProber) -> list[float]:
    """Return a typical entry of each layer's clean output, or zero if it was not called."""
    sums = probe.total([sum(call.size for call in calls) for calls in probe.calls])
    counts = probe.total([float(len(calls)) for calls in probe.calls])
    return [total / max(count, 1) for total, count in zip(sums, counts)]


def limits(shifts: Shifts, sizes: list[float]) -> tuple[float, float]:
    """Return the shortest probe that the outputs' dtype resolves, and the longest useful one."""
    probe = shifts.probe
    ratios = [size / scale for size, scale in zip(sizes, shifts.scales) if size] or [1.0]
    coarsest = max((call.resolution for calls in probe.calls for call in calls), default=0.0)
    typical = sum(ratios) / len(ratios)
    return probe.mean([coarsest])[0] ** 0.5 / 2 * typical, _LONGEST * typical


def first_size(shifts: Shifts, least: float, most: float) -> float:
    """Return a size that changes losses by a share of their spread. Zero if none changes any."""
    base, direction = shifts.probe.base, shifts.signs(noise.CALIBRATION)
    linear, size = (
        _spread(base) or float(base.abs().mean()),
        max(_FIRST_SIZE / _LONGEST * most, least),
    )
    for _ in range(_SEARCH_PROBES):
        changes = shifts.changes(direction, size)
        factor = _factor(root_mean_square(changes), share_moved(changes), linear, _SEARCH_FACTOR)
        size, before = min(max(size * factor, least), most), size
        if before / 2 < size < 2 * before:
            break
    return size if changes.any() else 0.0


def share_moved(changes: Tensor) -> float:
    """Return the share of items whose loss changed at all."""
    return int(changes.count_nonzero()) / changes.numel()


def remeasured(shifts: Shifts, old: Sizes, size: float, most: float) -> Sizes:
    """Update tr H from a second difference along one random direction."""
    length = min(_LONGEST_CURVATURE_PROBE * size, most)
    if old.trace and old.energy:
        length = min(
            length, _CURVATURE_CHANGE * _linear_range(old, shifts.probe.base) / old.energy**0.5
        )
    length = max(length, size)
    first, trace = _differences(shifts, shifts.signs(noise.SECOND), length)
    if not trace:
        return old
    trace = old.trace + (trace / length**2 - old.trace) / min(old.measurements + 1, _TRACE_MEMORY)
    return replace(
        old,
        trace=trace,
        measurements=old.measurements + 1,
        energy=old.energy or (first / length) ** 2,
    )


def remeasured_in_subspace(
    shifts: Shifts, old: Sizes, basis: Tensor, share: float, most: float
) -> Sizes:
    """Update the curvature within the gradient subspace, which holds this `share` of ‖δ‖².

    A likelihood is curved mostly within that subspace. A squared error is curved equally in all
    directions, and so far less there.
    """
    if not old.energy * share * old.trace > 0:
        return old
    length = _CURVATURE_CHANGE * _linear_range(old, shifts.probe.base) / (old.energy * share) ** 0.5
    length = min(
        length / min(old.subspace_curvature, 1.0), most * (shifts.size / len(basis)) ** 0.5
    )
    direction = shifts.signs(noise.SECOND)[:, : len(basis)] @ basis
    trace, expected = _differences(shifts, direction, length)[1], length**2 * old.trace * share
    if not (trace and expected):
        return old
    return replace(old, subspace_curvature=(old.subspace_curvature * (trace / expected)) ** 0.5)


def _differences(shifts: Shifts, direction: Tensor, length: float) -> tuple[float, float]:
    """Return the typical first and second differences of the losses."""
    plus, minus = (shifts.changes(direction, sign * length) for sign in (1, -1))
    first, second = root_mean_square(plus - minus) / 2, plus + minus
    uncancelled = _UNCANCELLED * float(second.abs().mean())
    return first, max(float(second.mean()), uncancelled, _STRAIGHT * first)


def next_measurement(steps: int) -> int:
    """Return the step at which to measure the curvature again."""
    return steps + min(1 + steps // 2, _LONGEST_GAP)


def adjusted(old: Sizes, errors: Errors, base: Tensor, least: float, most: float) -> Sizes:
    """Return the sizes after a step's probes."""
    energy = old.energy
    if errors.samples or len(errors.basis) == errors.basis.shape[1]:  # They saw all of δ.
        energy += (float(errors.energy.mean()) - energy) / _ENERGY_MEMORY
    new = replace(old, energy=energy)
    factor = _factor(old.eps * energy**0.5, errors.moved, _linear_range(new, base), _ADJUSTMENT)
    return replace(new, eps=min(max(old.eps * factor, least), most))


def _linear_range(sizes: Sizes, base: Tensor) -> float:
    return max(sizes.energy / sizes.trace if sizes.trace else 0.0, _LEAST_RANGE * _spread(base))


def _spread(losses: Tensor) -> float:
    return root_mean_square(losses - losses.mean())


def _factor(change: float, moved: float, linear: float, most: float) -> float:
    """Return the factor by which to lengthen a probe that changed the losses by `change`."""
    if moved < _LEAST_MOVED or not change:
        return min(most, _LEAST_MOVED / moved) if moved else most
    return min(max(_PROBE_CHANGE * linear / change, 1 / most, _LEAST_MOVED / moved), most)


def with_losses(sizes: Sizes, base: Tensor, ceiling: float) -> Sizes:
    """Return the sizes with a step's losses noted, and with tr H at no less than those imply.

    A loss f ≥ 0 that bends by at most h has ‖δ‖² ≤ 2hf. Curvature is measured only now and then, so
    it would miss the rare rows of great weight that this bound sees.
    """
    size = max(float(base.abs().mean()), _spread(base))
    level = sizes.level + (size - sizes.level) / (_ENERGY_MEMORY if sizes.level else 1)
    trace = (
        max(sizes.trace, sizes.energy / (_SLACK * 2 * level))
        if level and sizes.trace
        else sizes.trace
    )
    return replace(sizes, ceiling=ceiling, level=level, trace=trace)


def with_peak(sizes: Sizes, steepest: float) -> Sizes:
    """Return the sizes with this step's largest curvature noted."""
    return replace(sizes, peak=max(steepest, _PEAK_KEPT * sizes.peak))
