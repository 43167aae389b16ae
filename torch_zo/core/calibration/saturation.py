"""Keeps probes short on a bounded, noisy loss, where long ones would see only noise."""

from dataclasses import replace
from statistics import fmean

from .probes import MOST_TRIALS, SIZE_FACTOR, Calibrator, Trial
from .scales import Scales

# Chosen: a loss has levelled off if three sizes in a row change it by amounts within a factor 3.
_LEVEL_TRIALS, _SPREAD = 3, 3.0
# Chosen: the search ends early if a probe changes the loss by this many times the noise, which
# leaves room enough. A thorough search goes one size further.
_UNBOUNDED = 40
# Chosen: far away, a loss is a plateau if opposite probes differ by less than the noise, or than
# this share of their change. Otherwise it has other basins there.
_UNEVEN = 0.1


def below_saturation(calibrator: Calibrator, first: Trial, thorough: bool) -> Scales | None:
    """Return scales below the size at which the loss levels off, or None if it never does."""
    seen, size = [first], calibrator.first_size
    enough = _UNBOUNDED * calibrator.noise * (SIZE_FACTOR**2 if thorough else 1)
    for _ in range(MOST_TRIALS):
        last, size = [trial.change for trial in seen[-_LEVEL_TRIALS:]], SIZE_FACTOR * size
        # Underestimated noise also seems level, so a low ceiling counts only far out.
        far = size > SIZE_FACTOR * SIZE_FACTOR * max(calibrator.typical, 1.0)
        level = max(last) < _SPREAD * min(last) and len(last) == _LEVEL_TRIALS
        if level and min(last) > calibrator.noise * (0.5 if far else SIZE_FACTOR):
            break
        if size > calibrator.most or last[-1] > enough:
            return None
        if not (trial := calibrator.wider(size)):
            return None
        seen.append(trial)
    else:
        return None
    ceiling, size = fmean(last), calibrator.first_size
    differences = fmean(trial.scales.slope * trial.scales.eps for trial in seen[-2:])
    multimodal = differences > max(calibrator.noise, _UNEVEN * ceiling)
    for _ in range(MOST_TRIALS):
        size /= SIZE_FACTOR
        if seen[0].change < max(ceiling / 2, calibrator.noise) or size < calibrator.least:
            break
        seen.insert(0, calibrator.at(size))
    eps = _half_way(seen[: 1 - _LEVEL_TRIALS], ceiling, calibrator.noise) / 2
    scales = calibrator.at(max(eps, calibrator.least)).scales
    return (
        replace(scales, most=scales.eps, levelled=True, multimodal=multimodal)
        if scales.eps
        else None
    )


def _half_way(trials: list[Trial], ceiling: float, noise: float) -> float:
    """Interpolate between two trials for the size that changes the loss by half the ceiling."""
    at = _first_above(trials, ceiling, noise)
    below, above = trials[at - 1].change if at else 0.0, trials[at].change
    excess = (above - ceiling / 2) / (above - below) if above > below else 0.0
    return trials[at].scales.eps / SIZE_FACTOR ** min(max(excess, 0.0), 1.0)


def _first_above(trials: list[Trial], ceiling: float, noise: float) -> int:
    """Return the first trial that is clearly half way up, or else where a step fits best."""
    for at, trial in enumerate(trials):
        if trial.change > max(ceiling / 2, _SPREAD * noise):
            return at
    excess = [min(trial.change, ceiling) - ceiling / 2 for trial in trials]
    return max(range(len(trials)), key=lambda first: sum(excess[first:]))
