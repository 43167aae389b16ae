"""Finds the probe size at which a bounded loss levels off, so that probes can stay short of it."""

from dataclasses import replace
from statistics import fmean

from .calibration_probes import MOST_TRIALS, SIZE_FACTOR, Calibrator, Trial
from .scales import Scales

# Chosen: a loss has levelled off if this many sizes in a row change it within this factor, ...
_LEVEL_TRIALS, _SPREAD = 3, 3.0
# Chosen: ... but one that changes by this many times the noise leaves room enough below that.
_UNBOUNDED = 40
# Chosen: probes are then this share of the size at which it levels off.
_SHARE_OF_EDGE = 0.3


def below_saturation(calibrator: Calibrator, first: Trial) -> Scales | None:
    """If the loss is bounded, and wider probes soon change it no more: scales short of that."""
    seen, size = [first], calibrator.first_size
    for _ in range(MOST_TRIALS):
        last, size = [trial.change for trial in seen[-_LEVEL_TRIALS:]], SIZE_FACTOR * size
        # Noise that was underrated also seen level, so a low ceiling counts only far out.
        far = size > SIZE_FACTOR * SIZE_FACTOR * max(calibrator.typical, 1.0)
        level = max(last) < _SPREAD * min(last) and len(last) == _LEVEL_TRIALS
        if level and min(last) > calibrator.noise * (0.5 if far else SIZE_FACTOR):
            break
        if size > calibrator.most or last[-1] > _UNBOUNDED * (calibrator.noise or first.change):
            return None
        if not (trial := calibrator.wider(size)):
            return None
        seen.append(trial)
    else:
        return None
    ceiling, size = fmean(last), calibrator.first_size
    for _ in range(MOST_TRIALS):
        size /= SIZE_FACTOR
        if seen[0].change < max(ceiling / 2, calibrator.noise) or size < calibrator.least:
            break
        seen.insert(0, calibrator.at(size))
    edge = _edge(seen[: 1 - _LEVEL_TRIALS], ceiling, calibrator.noise)
    eps = edge.scales.eps * _SHARE_OF_EDGE * ceiling / max(edge.change, ceiling / 2)
    scales = calibrator.at(max(eps, calibrator.least)).scales
    return replace(scales, most=scales.eps, levelled=bool(calibrator.noise)) if scales.eps else None


def _edge(calibrator: list[Trial], ceiling: float, noise: float) -> Trial:
    """The first that is clearly half way up, or else where a step up fits them best."""
    for trial in calibrator:
        if trial.change > max(ceiling / 2, _SPREAD * noise):
            return trial
    excess = [min(trial.change, ceiling) - ceiling / 2 for trial in calibrator]
    return calibrator[max(range(len(calibrator)), key=lambda first: sum(excess[first:]))]
