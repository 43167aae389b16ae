"""Shares the rate and the passes between the queries and the other layers.

The queries' errors are noisy, and each probe costs a pass. Both pay if a task copies from its
prompt, and neither if it asks for a style. So now and then a trial pass runs the step's batch,
which no update has been fitted to yet, with the queries' weights as they were at the start. The
part of that loss which the tuned queries remove sets their `share`. The number of probes and the
queries' rate rise with it. The other layers' rate falls, since they would memorize the answers.
"""

from dataclasses import dataclass, replace
from typing import Self

# Chosen: the share at first, and the least, which still lets a later need for attention show.
_FIRST_SHARE, _LEAST_SHARE = 0.25, 1 / 32
# Chosen: the queries get their full share once they remove this part of the loss.
_FULL_GAIN = 0.25
# Chosen: the probes in a step, the queries' rate and the other layers' rate, at a full share. Most
# of the queries' measured curvature is the probes' noise, which a rate above 1 makes up for.
_PROBES, _QUERY_RATE, _OTHER_RATE = 2, 16.0, 0.25
# Chosen: the first trial follows this many steps with probes. Later gaps grow to four times that.
_FIRST_GAP, _LONGEST_GAP = 4, 16
# Chosen: the weight of a trial against the earlier ones.
_TRIAL_WEIGHT = 0.3


@dataclass(frozen=True)
class Balance:
    """The queries' share, from 0 to 1, and what it rests on."""

    share: float = _FIRST_SHARE
    owed: float = 1.0  # the probes that are due, with any fraction that earlier steps left over
    probed: int = 0  # the number of steps that have taken probes
    next_trial: int = _FIRST_GAP  # what that number must reach for the next trial
    gain: float = 0.0  # the running mean of the loss that the tuned queries remove
    loss: float = 0.0  # the running mean of the loss without them

    @property
    def probes(self) -> int:
        """The number of probes in this step."""
        return int(self.owed)

    @property
    def wants_trial(self) -> bool:
        """True if this step should take a trial."""
        return self.probed >= self.next_trial

    @property
    def query_rate(self) -> float:
        """The factor on the step size of the queries."""
        return _QUERY_RATE * self.share**0.5

    @property
    def other_rate(self) -> float:
        """The factor on the step size of all other layers."""
        return 1 - (1 - _OTHER_RATE) * self.share**2

    def after_step(self) -> Self:
        """Return the balance for the next step."""
        owed = self.owed - self.probes + _PROBES * self.share
        return replace(self, owed=owed, probed=self.probed + bool(self.probes))

    def after_trial(self, gain: float, loss: float) -> Self:
        """Return the balance after a trial, in which the tuned queries removed `gain` of `loss`."""
        gain, loss = (
            old + _TRIAL_WEIGHT * (new - old) for old, new in ((self.gain, gain), (self.loss, loss))
        )
        share = min(max(gain / loss / _FULL_GAIN, _LEAST_SHARE), 1.0) if loss else self.share
        next_trial = self.probed + min(max(self.probed // 2, _FIRST_GAP), _LONGEST_GAP)
        return replace(self, share=share, next_trial=next_trial, gain=gain, loss=loss)


# The balance if nothing but queries is tuned, which needs no trial.
ALONE = Balance(share=1.0, owed=_PROBES)
