"""Warns of a run that has nothing to learn from, or whose reward has fallen."""

from collections import deque
from statistics import fmean

from .... import checks
from ....core.trend import Window, has_risen

# Steps in a row with no advantage that earn a warning.
_IDLE_STEPS = 8
# The mean reward of this many first steps is compared with that of as many latest ones.
_SPAN = 10
# A fall counts only from this many standard errors, since every step tests it again.
_STANDARD_ERRORS = 5


class Monitor:
    """Watches one call of `train`. Each warning is given once."""

    def __init__(self) -> None:
        self._steps, self._idle, self._warned = 0, 0, set[str]()
        self._first, self._latest = list[float](), deque[float](maxlen=_SPAN)

    def note(self, reward: float | None, idle: bool) -> None:
        """Record a step's mean reward, if it had any, and whether all its advantages were zero."""
        self._steps, self._idle = self._steps + 1, self._idle + 1 if idle else 0
        if reward is not None:
            (self._first if len(self._first) < _SPAN else self._latest).append(reward)
        if self._idle == _IDLE_STEPS:
            self._warn_of_idleness()
        if len(self._latest) == _SPAN:
            first, latest = fmean(self._first), fmean(self._latest)
            before, now = (
                Window.of(-reward for reward in each) for each in (self._first, self._latest)
            )
            if has_risen(before, now, margin=1e-6 * abs(first), errors=_STANDARD_ERRORS):
                self._warn(
                    "fall",
                    f"The mean reward has fallen from {first:.3g} to {latest:.3g}, so the steps "
                    "are doing harm. Go back to an earlier checkpoint, and lower step_kl or raise "
                    "beta.",
                )

    def finish(self) -> None:
        """Warn of a run that learned nothing, if it was too short for `note` to do so."""
        if self._idle == self._steps > 0:
            self._warn_of_idleness()

    def _warn_of_idleness(self) -> None:
        rewards = [*self._first, *self._latest]
        self._warn(
            "idle",
            f"For {self._idle} steps, all completions of each prompt have had equal rewards "
            f"({f'lately {rewards[-1]:.3g} on average' if rewards else 'all are missing'}), so "
            "nothing was learned. Unless the task is solved: give partial credit, add easier "
            "prompts, or raise num_generations, temperature or max_completion_length.",
        )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            checks.warn(message)
