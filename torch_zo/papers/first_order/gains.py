"""What the first-order recursions share: slopes, and a gain that calibrates itself."""

from ...core.calibration import kinks
from ...core.calibration.tracking import Calibration, probe_sizes, track
from ...core.probing.slopes import Slopes, measure_slopes
from ...core.probing.stencils import Stencil
from ...core.step import Step


def calibrated_slopes(
    step: Step, state: Calibration, stencil: Stencil, count: int, memory: float | None = None
) -> tuple[Slopes, float] | None:
    """Return the slopes, and the curvature whose inverse is the gain. None while the loss is flat.

    A method with a gain sequence of its own gives the `memory` of its calibration. For the
    others, the curvature allows for the share of a step that progress has justified.
    """
    calibrating, share, decays = step.auto_lr or step.auto_eps, 1.0, memory is not None
    earlier = state.scales
    if calibrating:
        if memory is None:
            memory, share = state.progress.memory, state.progress.share
        if not track(step, state, memory, samples=count * (step.auto_lr and not decays)):
            return None
        ready, state.scales = kinks.is_ready(step, state.scales)
        if not ready:
            return None
        share = kinks.safe_share(state.scales, share)
    slopes = measure_slopes(step, probe_sizes(step, state), stencil, count)
    if not calibrating:
        return slopes, 1.0
    slope, least = slopes.square**0.5, 0.0
    if step.auto_lr and not decays:
        state.scales = kinks.retested(step, state.scales, earlier, slope)
        if state.scales.expected is not None:
            return None
        state.scales, least = kinks.least_curvature(state.scales, slopes.square, count)
    return slopes, max(state.scales.curvature(share * count, slope, kinks=decays), least)


def descent_rates(
    step: Step, state: Calibration, slopes: Slopes, curvature: float, factor: float
) -> list[float]:
    """Return each group's gain. A calibrated one is `factor` times that of plain SGD."""
    if not step.auto_lr:
        return step.rates(0.0)
    rates = step.rates(factor / curvature)
    fastest = max([abs(rate) for rate, g in zip(rates, step.groups) if g["auto_lr"]])
    predicted = fastest * slopes.square / factor if factor else 0.0
    state.progress = state.progress.after(step.probe.loss, predicted)
    return rates
