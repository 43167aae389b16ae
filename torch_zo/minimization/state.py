"""What a search remembers, and what it reports."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..blackbox.cmaes.strategy import CMAES
from ..core.state.records import later, omitted


@dataclass
class Result:
    """Where `minimize` stands.

    Attributes:
        x: The best point that it can vouch for, shaped like `x0`; in a callback, the iterate.
        loss: The loss measured there; in a callback, the latest step's.
        queries: Calls of the function so far.
        history: (queries, loss) after each step.
        reason: "target", "stalled", "budget", "callback", "interrupted", "failed" or "infeasible".
        algorithms: Those that took a step, as `opt.algorithm` names them, in order of first use.
        violation: The largest of any constraint at `x`.
    """

    x: Tensor
    loss: float = math.nan
    queries: int = 0
    history: list[tuple[int, float]] = field(default_factory=list, repr=False)
    reason: str = ""
    algorithms: list[str] = field(default_factory=list)
    violation: float = 0.0


@dataclass(eq=False, kw_only=True)
class State:
    """What a search remembers.

    Losses are negated when maximizing. Assign to fields, and change nothing in place.
    """

    x: Tensor  # the iterate
    loss: float = math.nan  # the loss of the latest step
    queries: int = 0
    dtype: torch.dtype = torch.float64  # the dtype of the function's results
    first: Tensor  # the first feasible point that had a loss
    first_loss: float = math.inf
    best: Tensor  # the feasible point with the lowest loss
    best_loss: float = math.inf
    noisy: bool = False  # True if `first` or `best` gave two different losses
    repeated_at: int = 0  # the queries when either was last measured again
    settled_at: int = 0  # the number of queries when a step's loss last changed
    settled_loss: float = math.inf  # the loss after that change
    recalled: bool = omitted(False)  # True if the latest loss came from `best_loss`, with no call
    algorithms: tuple[str, ...] = omitted(())  # the algorithms that have taken a step
    unasked: Tensor | None = later()  # rows of a point and its loss, for the surrogate to learn
    # With constraints:
    best_violation: float = omitted(0.0)
    closest: Tensor | None = later()  # the infeasible point with the least violation
    closest_loss: float = omitted(math.inf)
    closest_violation: float = omitted(math.inf)
    # For restarts:
    restarts: int = 0
    begun_at: int = 0  # the queries when the optimizer last started
    champion: Tensor  # in noise, the best end point of an earlier run
    champion_loss: float = math.inf  # the champion's mean loss
    converged: bool = True  # True if that run converged, and False if it was left for being slow
    strategy: CMAES | None = later(key="evolution")  # the search for another basin, while it runs

    @classmethod
    def at(cls, start: Tensor) -> "State":
        """Return the state of a new search."""
        return cls(x=start, first=start, best=start, champion=start)
