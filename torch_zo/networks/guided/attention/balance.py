"""Shares the rate and the passes between the queries and the other layers.

A probe of the queries costs a pass. That pays if a task copies from its prompt, and not if it asks
for a style. So now and then a trial pass runs the step's batch, which no update has been fitted to
yet, with the queries' weights as they were at the start. The part of that loss which the tuned
queries remove sets their `share`. The number of probes, the queries' rate and their longest move
rise with it. The other layers' rate falls, since they would memorize the answers.

A few steps of memorizing do lasting harm, and a few needless probes do little. So the share starts
full, and falls only as fast as several trials agree.

A classifier copies nothing, and its labels are noisy. Its other layers adapt to any large move of
the queries, which then looks useful in a trial. So it takes no trials, and probes in every step.
"""

from dataclasses import dataclass, replace
from typing import Self

from ....core.state.records import omitted

# Chosen: the least share, which still lets a later need for attention show.
_LEAST_SHARE = 1 / 32
# Chosen: the first share when tuning on a reward. That has no fixed answers to memorize, and each
# step's limited divergence is better spent on the other layers.
POLICY_SHARE = 0.25
# Chosen: a trial leaves at least this part of the share. One batch can mislead, and at a small
# share the queries learn too little for a later trial to correct it.
_STEEPEST_FALL = 0.5
# Chosen: the queries get their full share once they remove this part of the loss.
_FULL_GAIN = 0.25
# Chosen: from this share on, every step probes the queries.
_STEADY_SHARE = 0.5
# Chosen: the queries' rate and the other layers' rate, at a full share. Most of the queries'
# measured curvature is the probes' noise, which a rate above 1 makes up for.
_QUERY_RATE, _OTHER_RATE = 8.0, 0.25
# Chosen: a step may move a classifier's queries by this share of a probe.
_CLASSIFIER_REACH = 0.1
# Chosen: the first trial follows this many steps with probes, and later gaps grow to that many.
_FIRST_GAP, _LONGEST_GAP = 2, 16
# Chosen: the weight of a trial against the earlier ones.
_TRIAL_WEIGHT = 0.3


@dataclass(frozen=True)
class Balance:
    """The queries' share, from 0 to 1, and what it rests on."""

    share: float = 1.0
    owed: float = 1.0  # the fraction of a probe that is due
    probed: int = 0  # the number of steps that have taken probes
    next_trial: int = _FIRST_GAP  # what that number must reach for the next trial
    gain: float = 0.0  # the running mean of the loss that the tuned queries remove
    loss: float = 0.0  # the running mean of the loss without them
    classifies: bool = omitted(False)  # True if a tuned head gives one answer for each row

    @property
    def wants_probe(self) -> bool:
        """True if this step should probe the queries."""
        return self.owed >= 1

    @property
    def wants_trial(self) -> bool:
        """True if this step should take a trial."""
        return self.probed >= self.next_trial

    def rate(self, role: str) -> float:
        """Return the factor on the step size of the layers with this role in attention, or none."""
        if self.classifies:
            return 1.0
        return _QUERY_RATE * self.share if role else 1 - (1 - _OTHER_RATE) * self.share**2

    @property
    def reach(self) -> float:
        """How far a step may move the queries, as a share of a probe."""
        return _CLASSIFIER_REACH if self.classifies else self.share

    def after_step(self) -> Self:
        """Return the balance for the next step."""
        owed = self.owed % 1 + min(self.share / _STEADY_SHARE, 1.0)
        return replace(self, owed=owed, probed=self.probed + self.wants_probe)

    def after_trial(self, gain: float, loss: float) -> Self:
        """Return the balance after a trial, in which the tuned queries removed `gain` of `loss`."""
        gain, loss = (
            old + _TRIAL_WEIGHT * (new - old) for old, new in ((self.gain, gain), (self.loss, loss))
        )
        gain = max(gain, 0.0)  # A debt would outweigh later trials, whose losses are smaller.
        least = max(_STEEPEST_FALL * self.share, _LEAST_SHARE)
        share = min(max(gain / loss / _FULL_GAIN, least), 1.0) if loss else self.share
        next_trial = self.probed + min(max(self.probed // 2, _FIRST_GAP), _LONGEST_GAP)
        return replace(self, share=share, next_trial=next_trial, gain=gain, loss=loss)
