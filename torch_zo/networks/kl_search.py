"""Policy-gradient steps, sized by the KL divergence that they are measured to cause.

The closure's losses are those of sampled tokens, weighted by advantages. The direction is their
plain gradient, as guided steps estimate it. A reward is a noisy signal, and what it teaches lies in
the few directions that all tokens share, which a natural gradient would shorten the most.

The length comes from a line search, as in Schulman et al., "Trust Region Policy Optimization". A
trial runs the model as if the step had been taken. For short steps the divergence grows with the
square of the length, so the next length is

    length · √(target / divergence).

Rounding adds a divergence of its own, which hardly falls with the length. In 16 bits it can exceed
the target. There a trial is trusted only if a shorter one shows that square law. If not, trials
grow until they rise clear of the rounding, and the law gives the step's length from there.

Some layers saturate, such as attention's queries, so that no length may reach the target. A step
therefore ends once every layer has moved beyond the estimator's own limit for it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from ..core.perturb.space import UpdateOverflow
from ..core.step import Step
from .products import ProductSpace
from .rows import RowProber
from .update import RuleState, Update, products_of

# Chosen: a trial within this factor of the right length is corrected, and not repeated.
_NEAR = 2.0
# Chosen: the largest factor by which one trial changes the length, and the most trials in a step.
_FARTHEST, _MOST_TRIALS = 10.0, 8
# Chosen: the square law holds if a trial at a quarter of the length has a sixteenth of the
# divergence, within a factor of 2. Rounding then makes up less than 7% of it.
_SHORTER = 4.0
# Chosen: beyond this many nats the divergence grows more slowly than the square, so trials stop.
_LONG = 0.25
# Guard: a step ends at this multiple of the layers' limits.
_MOST_LIMITS = 2.0


class Policy(ABC):
    """The closure of a step on rewards."""

    divergence = 0.0  # the KL divergence of the step that was planned
    coarse = False  # True if the model computes in less than float32

    @abstractmethod
    def __call__(self) -> Tensor:
        """Return the weighted losses. The first call is at the weights that drew the samples."""

    @abstractmethod
    def target(self) -> float:
        """Return the divergence to aim for, in nats a token. All ranks must give the same."""

    @abstractmethod
    def divergences(self) -> Tensor:
        """Return the KL divergence from the first call's policy, at some sampled positions."""

    @abstractmethod
    def before_changing(self, params: list[Tensor]) -> None:
        """Take note that the step is about to write to these parameters."""


class KLSearch:
    """The step rule for a closure that is a `Policy`."""

    natural = False

    def plan(self, step: Step, update: Update, state: RuleState) -> None:
        probe, policy, space = step.probe, step.probe.closure, step.space
        assert isinstance(probe, RowProber) and isinstance(policy, Policy)
        assert isinstance(space, ProductSpace)
        rooms = (max(each.longest / each.rate, 1.0) for each in update if each.rate)
        longest = _MOST_LIMITS * max(rooms, default=math.inf)
        if not (products := space.effective(products_of(step, update))):
            return
        # A scheduler's multiplier has scaled the products already.
        target = policy.target() * float(step.groups[0]["lr"]) ** 2

        def trial(length: float) -> float:
            with space.previewed(probe.network.model, [each.times(length) for each in products]):
                return _divergence(probe, policy)

        length, divergence = _search(trial, state.length, target, policy.coarse)
        if length > longest:
            length, divergence = longest, trial(longest)
        if divergence:
            state.length, policy.divergence = length, divergence
            policy.before_changing([product.param for product in products])
            space.plan([product.times(length) for product in products])


def _search(
    trial: Callable[[float], float], length: float, target: float, coarse: bool
) -> tuple[float, float]:
    """Search for the length whose divergence is `target`.

    Returns that length, and its divergence.
    """
    short, long, found = 0.0, math.inf, 0.0
    for _ in range(_MOST_TRIALS):
        divergence = trial(length)
        factor = (target / divergence) ** 0.5 if divergence else math.inf
        if coarse and factor <= _NEAR and divergence < _LONG:
            shorter = trial(length / _SHORTER)
            if not _obey_law(shorter, divergence):
                return _beyond_rounding(trial, length, [shorter, divergence], target)
        if 1 / _NEAR <= factor <= _NEAR:
            return length * factor, target
        if factor > 1:
            short, found = length, divergence
        else:
            long = length
        length *= min(max(factor, 1 / _FARTHEST), _FARTHEST)
        if not short < length < long:  # The square law has failed, so bisect.
            length = (short * long) ** 0.5
    if not short:
        raise UpdateOverflow
    return short, found


def _beyond_rounding(
    trial: Callable[[float], float], length: float, found: list[float], target: float
) -> tuple[float, float]:
    """Search on, after the divergences `found` at two lengths have broken the square law.

    Rounding cancels in the difference of two trials, so any two that differ clearly give a length.
    """
    while len(found) < _MOST_TRIALS and found[-1] < _LONG and not _obey_law(*found[-2:]):
        found.append(trial(length * _SHORTER ** (len(found) - 1)))
    pairs = [(at, a, b) for at, (a, b) in enumerate(itertools.pairwise(found)) if a < b < math.inf]
    if not pairs:
        raise UpdateOverflow
    # If the law never held, the longer trials have passed the range in which it does.
    lawful = [each for each in pairs if _obey_law(*each[1:])]
    at, a, b = next(iter(lawful or [p for p in pairs if p[2] >= _NEAR * p[1]]), pairs[-1])
    own = (b - a) / (1 - _SHORTER**-2)
    factor = min((target / own) ** 0.5, _NEAR)
    return length * _SHORTER**at * factor, own * factor**2


def _obey_law(shorter: float, longer: float) -> bool:
    return _SHORTER**2 * shorter / _NEAR <= longer <= _SHORTER**2 * shorter * _NEAR


def _divergence(probe: RowProber, policy: Policy) -> float:
    """Measure the mean divergence, for one query."""
    probe.queries += 1
    return float(probe.gather(policy.divergences).mean().nan_to_num(math.inf, math.inf).clamp(0))
