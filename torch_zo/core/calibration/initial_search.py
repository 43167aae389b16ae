"""The first measurement of a problem's scales: a search over probe sizes."""

from dataclasses import replace

from ..step import Step
from . import units
from .probes import MOST_TRIALS, SIZE_FACTOR, Calibrator, Trial
from .saturation import below_saturation
from .scales import KINKED, PROBE_SHARE, Scales

# Chosen: the search stops once second over first differences lie in this range.
_TOO_STRAIGHT, _TOO_CURVED = 0.3 * PROBE_SHARE, 5 * PROBE_SHARE
# Chosen: the most that a size grows in one round, and its growth while no curvature shows.
_MOST_GROWTH, _BLIND_GROWTH = 10.0, 5.0
# Chosen: another size counts as better if it cuts that ratio to this share. Less could be chance.
_IMPROVEMENT = 0.7
# Chosen: probes may grow to twice what the search found, or this share of the weights.
_LARGEST_SHARE = 0.25
# Chosen: second differences this many times the first ones mean that there is no slope.
_STATIONARY = 1e4
# Chosen: halving a probe doubles q at a kink. A factor just above that shows steps or rounding.
_STEPPED = 2.1


def initial_search(step: Step, thorough: bool = False) -> Scales:
    """Find a size at which curvature shows above noise but is small beside the slope.

    Slopes lead away from neither a saddle nor a plateau. There it plans a move to the lowest probe.
    A `thorough` search takes a few more queries to recognize a rough or a bounded loss.
    """
    step.probe.presuming = False  # Its probes grow until they meet something.
    units.settle(step)
    calibrator = Calibrator(step)
    first = calibrator.at(calibrator.first_size)
    if calibrator.noise and (scales := below_saturation(calibrator, first, thorough)):
        return scales
    best = (
        _longer(calibrator, first)
        if first.ratio < _TOO_STRAIGHT
        else _straighter(calibrator, first, thorough)
    )
    if best.ratio > _STATIONARY and calibrator.move(first):
        return Scales()
    if not first.scales.eps and best.lowest[0] < calibrator.loss and calibrator.move(best):
        return Scales()
    return replace(best.scales, most=max(2 * best.scales.eps, _LARGEST_SHARE * calibrator.typical))


def _longer(calibrator: Calibrator, first: Trial) -> Trial:
    """Grow the size until curvature shows. If it never does, the first size serves."""
    size, best = calibrator.first_size, first
    for _ in range(MOST_TRIALS):
        most = calibrator.most if best.scales.eps else calibrator.widest
        if best.ratio >= _TOO_STRAIGHT or size >= most:
            return best
        growth = min(_MOST_GROWTH, PROBE_SHARE / best.ratio) if best.ratio else _BLIND_GROWTH
        size = min(most, size * growth)
        if not (trial := calibrator.wider(size)):
            return best
        best = trial
    return best if best.ratio or not first.scales.eps else first


def _straighter(calibrator: Calibrator, first: Trial, thorough: bool) -> Trial:
    """Resize the probes of a loss that looks too curved: smaller if smooth, larger if rough.

    On a rough loss the ratio is mostly chance. What tells it apart is a q that keeps growing as
    the probes shrink. A `thorough` search tests for that even if the first ratio is fine.
    """
    best, smaller = _improved(calibrator, first, 1 / SIZE_FACTOR)
    if smaller is None and (thorough or _is_sharper(best, first)):
        smaller = calibrator.at(max(best.scales.eps / SIZE_FACTOR, calibrator.least))
    if smaller is not None and _is_sharper(smaller, best):
        rough = _is_sharper(smaller, best, _STEPPED) or _is_sharper(best, first, _STEPPED)
        best = first if _is_sharper(best, first) else best
        best = _above_roughness(calibrator, best) if rough else best
    return _improved(calibrator, best, SIZE_FACTOR)[0]


def _above_roughness(calibrator: Calibrator, best: Trial) -> Trial:
    """Grow the size while q falls faster than at a kink."""
    most = min(calibrator.most, _LARGEST_SHARE * (calibrator.typical or 1.0))
    while (size := SIZE_FACTOR * best.scales.eps) <= most:
        trial = calibrator.at(size)
        if not (trial.ratio and _is_sharper(best, trial, _STEPPED)):
            break
        best = trial
    return best


def _improved(calibrator: Calibrator, best: Trial, factor: float) -> tuple[Trial, Trial | None]:
    """Scale the size while that helps. Also returns the trial that did not, if there was one."""
    for _ in range(MOST_TRIALS):
        size = best.scales.eps * factor
        if best.ratio < _TOO_CURVED or not calibrator.least <= size <= calibrator.most:
            break
        trial = calibrator.at(size)
        # Higher terms may cancel a slope, and so spoil the ratio. A falling q is progress too.
        flatter = factor < 1 and trial.scales.trace < _IMPROVEMENT * best.scales.trace
        if not trial.ratio or not (flatter or trial.ratio < _IMPROVEMENT * best.ratio):
            return best, trial
        best = trial
    return best, None


def _is_sharper(shorter: Trial, longer: Trial, per_halving: float = KINKED) -> bool:
    """True if q is higher by this factor for each of the two halvings between sizes."""
    return bool(shorter.ratio) and shorter.scales.trace > per_halving**2 * longer.scales.trace
