"""The search behind `minimize` and `AskTell`: steps, restarts, and the choice of what to return."""

import math
from contextlib import suppress
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.handle import Handle
from ..core.optimizer import ZerothOrderOptimizer
from ..core.perturb.dense import DenseSpace
from ..core.probing.closures import Closure, Rounds
from ..core.selection import log_hand_over
from ..core.state.records import draft, from_plain, move, to_plain
from . import restarts
from .callers import Caller
from .function import Function, Value
from .ledger import BudgetSpent, Ledger
from .state import State

# Chosen: in noise, a point's loss is the mean of this many before it counts as meeting the target.
_REPEATS = 4
# Guard: a projection that moves a point by less than this share only rounded it.
_UNMOVED = 1e-7


class Limits(NamedTuple):
    """When to stop, and how to call."""

    budget: int
    target: float | None
    patience: int
    restarts: int
    tolerance: float  # the largest violation of a constraint that counts as none
    stacked: bool  # True if independent points go to the caller together
    width: int  # the points that a round should hold


class Found(NamedTuple):
    """A point, its loss, which is infinite if it has none, and its violation of the constraints."""

    x: Tensor
    loss: float
    violation: float = 0.0


class Search:
    """The search's state and its moves.

    A loop calls `verdict`, `step` and `settle` in turn, and a checkpoint holds the latest settled
    state.
    """

    def __init__(
        self, function: Function, caller: Caller, opt: ZerothOrderOptimizer, limits: Limits
    ) -> None:
        (group,), self.opt, self.limits = opt.param_groups, opt, limits
        (self.x,), self.sign = group["params"], -1.0 if group["maximize"] else 1.0
        self.tuned, self.handle = not (group["auto_lr"] or group["auto_eps"]), Handle(opt)
        self.box, self.start = self.handle.box(), self.x.detach().clone()
        if self.handle.engine.options.probe_inside:
            self.start = self.start.clamp(*self.box)
        self.state = State.at(self.start)
        self.ledger = Ledger(
            function, caller, self.state, self.sign, self._feasible, limits.tolerance
        )
        self.history: list[tuple[int, float]] = []
        DenseSpace.assign([self.x], [self.start])
        self.settle()

    def verdict(self) -> str:
        """Return the reason to stop, if there is one. It may take a few queries to be sure."""
        state, limits = self.state, self.limits
        due = 0 < 2 * limits.width * state.repeated_at < state.queries
        if due and not (self.tuned or state.noisy):
            self._mean(state.best, 1)  # Noise that takes few values may have hidden so far.
            state.repeated_at = state.queries
        if limits.target is not None and self._meets(self.sign * limits.target):
            return "target"
        if state.strategy is None and state.restarts < limits.restarts:
            if restarts.run_is_over(state, self.history, limits.budget, self.opt.algorithm):
                self._leave_basin()
        elif state.strategy is None and state.queries - state.settled_at >= limits.patience:
            return "stalled"
        return ""

    def step(self) -> None:
        """Take one step of the optimizer, or one generation of CMA-ES."""
        state = self.state
        if searching := state.strategy is not None:
            self._generation()
        else:
            state.loss = self.sign * float(self.opt.step(self._closure()))
            state.x, rounding = self.x.detach().clone(), 4 * torch.finfo(self.x.dtype).eps
            if state.unasked is not None:
                rows, state.unasked = state.unasked, None
                self.handle.add_samples(rows[:, :-1], rows[:, -1].tolist())
            unchanged = math.isclose(state.loss, state.settled_loss, rel_tol=rounding)
            if not unchanged or self.handle.is_searching:
                state.settled_at, state.settled_loss = state.queries, state.loss
        algorithm = "cmaes" if searching else self.opt.algorithm
        if algorithm is not None and algorithm not in state.algorithms:
            state.algorithms += (algorithm,)
        self.history.append((state.queries, self.sign * state.loss))

    def settle(self) -> None:
        """Mark the point from which a resumed run would go on."""
        self._settled, self._steps, self.ledger.calls = draft(self.state), len(self.history), []

    def rewind(self) -> None:
        """Go back to the latest `settle`.

        The calls made since then will be answered from the record.
        """
        self.state = self.ledger.state = draft(self._settled)
        self.ledger.calls, self.ledger.recorded = [], self.ledger.calls + self.ledger.recorded
        self.handle.uncount_failed_steps()

    def has_begun(self) -> bool:
        """True if any call has been answered."""
        return bool(self._settled.queries or self.ledger.calls or self.ledger.recorded)

    def adopt(self, calls: list[tuple[Tensor, float, torch.dtype]], move: bool) -> None:
        """After `rewind`, take in calls that no step asked for.

        With `move`, start from the best of them.
        """
        state = self.state
        for point, loss, dtype in calls:
            self.ledger.note((point, loss, dtype))
            row = restarts.hosted(point).flatten()
            row = torch.cat([row, row.new_tensor([self.sign * loss])])[None]
            state.unasked = row if state.unasked is None else torch.cat([row, state.unasked])
        if move and state.best_loss < math.inf:
            state.x = state.first = state.best
            state.loss = state.first_loss = state.best_loss
            state.repeated_at = 0
            DenseSpace.assign([self.x], [state.x])
        self._settled = draft(state)

    def violation(self) -> float:
        """Return the largest violation of any constraint at the iterate."""
        return 0.0

    def centre_value(self) -> Value | None:
        """Return the residuals and constraints at the iterate, if there are any known."""
        return None

    def answer(self, reason: str) -> Found:
        """Return the best point that can be vouched for.

        The lowest loss seen is luck in noise, so there the iterate is measured anew.
        """
        if reason == "target":
            return self._vouched
        state, exact = self.state, not (self.tuned or self.state.noisy)
        x, loss, _ = self._measured_last(reason)
        best, first = Found(state.best, state.best_loss), Found(state.first, state.first_loss)
        if exact and not state.noisy:
            return Found(x, loss) if loss <= best.loss else best
        if reason == "interrupted" or (loss == math.inf and state.noisy and reason != "failed"):
            loss = state.loss
        if state.champion_loss < loss:
            return Found(state.champion, state.champion_loss)
        if loss <= 2 * first.loss - best.loss or first.loss == math.inf:
            return Found(x, loss)
        return first if state.noisy else best

    def problem(self) -> dict[str, Any]:
        """Return what a saved run must agree on to be resumed."""
        start, function = (self.start.tolist(), self.start.dtype), self.ledger.function
        own = {
            "x0": start,
            "bounds": [side.tolist() for side in self.box],
            "maximize": self.sign < 0,
        }
        limits = [(each.lb.tolist(), each.ub.tolist()) for each in function.constraints]
        kinds = {"kind of function": function.squares, "set of constraints": limits}
        return own | {name: kind for name, kind in kinds.items() if kind}

    def saved(self) -> dict[str, Any]:
        """Return the search's state as tensors and plain values."""
        return {
            "state": to_plain(self._settled),
            "optimizer": self.opt.state_dict(),
            "history": self.history[: self._steps],
            "calls": self.ledger.calls + self.ledger.recorded,
        }

    def resume(self, saved: dict[str, Any]) -> None:
        """Go on from what `saved` returned. If that does not fit, nothing changes."""
        state = from_plain(saved["state"], State.at(self.start))
        self.opt.load_state_dict(saved["optimizer"])
        self.state = self.ledger.state = state
        strategy, self.state.strategy = self.state.strategy, None
        unasked, self.state.unasked = self.state.unasked, None
        move(self.state, self.x.device)  # Those two are in float64, and stay on the CPU.
        self.state.strategy, self.state.unasked = strategy, unasked
        DenseSpace.assign([self.x], [self.state.x])
        self.history[:] = saved["history"]
        self.ledger.recorded = [(x.to(self.x.device), *rest) for x, *rest in saved["calls"]]
        self.settle()

    def _closure(self) -> Closure:
        return Rounds(self._losses, self.limits.width) if self.limits.stacked else self._loss

    def _loss(self) -> Any:
        (loss,) = self.ledger.measure([self.x.detach().clone()], self.limits.budget - 1)
        dtype = self.state.dtype
        return loss if dtype == torch.float64 else torch.tensor(loss, dtype=dtype)

    def _losses(self, points: Tensor) -> Tensor:
        state = self.state
        # A step begins at its origin, which would take a whole round for a loss that is known.
        fixed = self.limits.width > 1 and not (self.tuned or state.noisy) and state.repeated_at
        due = fixed and state.queries == self._settled.queries and not state.recalled
        state.recalled = bool(due) and len(points) == 1 and torch.equal(points[0], state.best)
        if state.recalled:
            return torch.tensor([self.sign * state.best_loss], dtype=state.dtype)
        losses = self.ledger.measure([each.clone() for each in points], self.limits.budget - 1)
        return torch.tensor(losses, dtype=state.dtype)

    def _measured_last(self, reason: str) -> Found:
        """Measure the iterate with the budget's last query, if the function may be called again."""
        found = Found(self.state.x, math.inf)
        if reason not in ("interrupted", "failed") and self._feasible(found.x):
            with suppress(BudgetSpent):
                found = self._mean(found.x, 1, last=True)
        self.ledger.count_recorded()
        return found

    def _mean(self, x: Tensor, count: int, last: bool = False) -> Found:
        """Measure x `count` times, and return the mean of the finite losses.

        It is infinite if x violates a constraint.
        """
        values = self.ledger.measure([x] * count, self.limits.budget - (not last))
        pairs = [self.ledger.function.summary(value) for value in values]
        finite = [pair for pair in pairs if math.isfinite(pair[0])] or [(math.nan, math.inf)]
        loss, violation = map(fmean, zip(*finite))
        feasible = violation <= self.limits.tolerance
        return Found(x, self.sign * loss if feasible else math.inf, violation)

    def _meets(self, target: float) -> bool:
        """True if a point that seemed to meet the target does so when it is measured again."""
        state, exact = self.state, not (self.tuned or self.state.noisy)
        x, seen = (state.best, state.best_loss) if exact else (state.x, state.loss)
        if not (seen <= target and self._feasible(x)):
            return False
        self._vouched = self._mean(x, _REPEATS if state.noisy and not self.tuned else 1)
        return self._vouched.loss <= target and not (exact and state.noisy)

    def _feasible(self, x: Tensor) -> bool:
        if self.handle.project is None:
            return torch.equal(x, x.clamp(*self.box))
        slack = max(_UNMOVED, 2 * torch.finfo(x.dtype).eps)
        return torch.allclose(self._confined(x), x, slack, 0) or x is self.state.x

    def _confined(self, x: Tensor) -> Tensor:
        if self.handle.project is not None:
            flat = x.flatten().to(self.handle.engine.space.dtype).to(self.x.device, copy=True)
            projected = self.handle.project(flat)
            x = flat if projected is None else projected
        return x.reshape(self.x.shape).to(self.x.dtype).to(self.x.device).clamp(*self.box)

    def _leave_basin(self) -> None:
        state = self.state
        if state.noisy and (loss := self._mean(state.x, _REPEATS).loss) < state.champion_loss:
            state.champion, state.champion_loss = state.x, loss
        seed, state.converged = self.handle.seed, restarts.has_converged(state)
        state.strategy = restarts.distribution(state, self.start, self.box, seed, self.limits.width)
        state.restarts += 1
        reason = "the run has converged" if state.converged else "the run is slow"
        log_hand_over("minimize", self.opt.algorithm, "cmaes", state.queries, reason)

    def _generation(self) -> None:
        """Take one generation of CMA-ES.

        Once that has finished, the optimizer starts from what it found.
        """
        state, budget = self.state, self.limits.budget
        assert state.strategy is not None
        left = budget - state.queries - state.strategy.count
        if not (closing := left < restarts.polish(state, budget)):
            points = torch.stack([self._confined(point) for point in state.strategy.points()])
            values = self.ledger.measure(points.unbind(), budget)
            found = [self.ledger.function.summary(value)[0] for value in values]
            losses = self.sign * state.strategy.mean.new_tensor(found)
            losses = losses.where(losses.isfinite(), math.inf)
            state.strategy = state.strategy.after(
                restarts.hosted(points).reshape(len(points), -1), losses
            )
            state.x, state.loss = points[int(losses.argmin())], float(losses.min())
        if closing or restarts.is_finished(state, state.strategy):
            basin = state.strategy.mean if state.noisy else state.strategy.best
            lost = state.strategy.best_loss == math.inf or (closing and not state.noisy)
            self._start_from(state.best if lost else self._confined(basin))
            reason = "the budget is nearly spent" if closing else "CMA-ES has found a basin"
            log_hand_over("minimize", "cmaes", type(self.opt).__name__, state.queries, reason)

    def _start_from(self, x: Tensor) -> None:
        state = self.state
        state.x, state.strategy = x, None
        state.begun_at = state.settled_at = state.queries
        DenseSpace.assign([self.x], [x])
        self.opt.reset()
