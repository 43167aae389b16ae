"""The loop behind `minimize`: steps, restarts, and the choice of what to return."""

import math
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.optimizer import ZerothOrderOptimizer
from ..engines.selection import log_hand_over
from ..measure.closures import Batched
from ..perturb.dense import DenseSpace
from ..state.records import draft, from_plain, move, to_plain
from . import restarts
from .ledger import BudgetSpent, Ledger
from .state import State

# Chosen: in noise, a point's loss is the mean of this many before it counts as meeting the target.
_REPEATS = 4
# Guard: a projection that moves a point by less than this share only rounded it.
_UNMOVED = 1e-7


class Limits(NamedTuple):
    """When to stop."""

    budget: int
    target: float | None
    patience: int
    restarts: int


class Search:
    """Each turn is `verdict`, then `step`, then `settle`; a checkpoint holds the latest settled."""

    def __init__(
        self,
        fn: Callable[[Tensor], Any],
        opt: ZerothOrderOptimizer,
        limits: Limits,
        executor: Executor | None,
    ) -> None:
        (group,), self.opt, self.limits = opt.param_groups, opt, limits
        (self.x,), self.sign = group["params"], -1.0 if group["maximize"] else 1.0
        self.tuned, space = not (group["auto_lr"] or group["auto_eps"]), opt._runner.engine.space
        if executor is not None and not isinstance(opt._runner.engine.batch_space, DenseSpace):
            raise ValueError(
                f"An executor needs a copy of x for each probe, and these {space.size:,} elements "
                "are streamed without one. Drop the executor."
            )
        space.bounds = [group["bounds"]]
        ends = zip(space.limits(0), (-math.inf, math.inf))
        low, high = (torch.as_tensor(far if end is None else end).to(self.x) for end, far in ends)
        self.box = low.expand_as(self.x), high.expand_as(self.x)
        self.start = self.x.detach().clone()
        if opt._runner.engine.options.probe_inside:
            self.start = self.start.clamp(*self.box)
        self.state = State(x=self.start, first=self.start, best=self.start, champion=self.start)
        self.ledger = Ledger(fn, self.state, self.sign, self._feasible, executor)
        self.history: list[tuple[int, float]] = []
        DenseSpace.assign([self.x], [self.start])
        self.settle()

    def verdict(self) -> str:
        """The reason to stop, if there is one. It may take a few queries to be sure."""
        state, limits = self.state, self.limits
        if not (self.tuned or state.noisy) and 0 < 2 * state.repeated_at < state.queries:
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
        """One of the optimizer, or one generation of CMA-ES."""
        state = self.state
        if searching := state.strategy is not None:
            self._generation()
        else:
            closure = (
                self._loss if self.ledger.executor is None else Batched(self._losses, sys.maxsize)
            )
            state.loss = self.sign * float(self.opt.step(closure))
            state.x, rounding = self.x.detach().clone(), 4 * torch.finfo(self.x.dtype).eps
            unchanged = math.isclose(state.loss, state.settled_loss, rel_tol=rounding)
            if not unchanged or self.opt._runner.engine.is_searching(self.opt._runner.state):
                state.settled_at, state.settled_loss = state.queries, state.loss
        algorithm = "cmaes" if searching else self.opt.algorithm
        if algorithm is not None and algorithm not in state.algorithms:
            state.algorithms += (algorithm,)
        self.history.append((state.queries, self.sign * state.loss))

    def settle(self) -> None:
        """Mark the point from which a resumed run would go on."""
        self._settled, self._steps, self.ledger.calls = draft(self.state), len(self.history), []

    def answer(self, reason: str) -> tuple[Tensor, float]:
        """The best point that can be vouched for, and its loss, which is infinite if none had one.

        The lowest loss seen is luck in noise, so there the iterate is measured anew.
        """
        state, exact = self.state, not (self.tuned or self.state.noisy)
        if reason == "target":
            return self._vouched
        x, loss = state.x, state.loss if reason == "interrupted" and not exact else math.inf
        if reason != "interrupted" and self._feasible(x):
            loss = self._mean(x, 1, last=True)
        if exact and not state.noisy:
            return (x, loss) if loss <= state.best_loss else (state.best, state.best_loss)
        if not math.isfinite(loss) and state.noisy and reason != "failed":
            loss = state.loss
        if state.champion_loss < loss:
            return state.champion, state.champion_loss
        if loss <= 2 * state.first_loss - state.best_loss or state.first_loss == math.inf:
            return x, loss
        return (state.first, state.first_loss) if state.noisy else (state.best, state.best_loss)

    def saved(self) -> dict[str, Any]:
        """In tensors and plain values."""
        return {
            "state": to_plain(self._settled),
            "optimizer": self.opt.state_dict(),
            "history": self.history[: self._steps],
            "calls": self.ledger.calls + self.ledger.recorded,
        }

    def resume(self, saved: dict[str, Any]) -> None:
        """Go on from what `saved` returned."""
        self.opt.load_state_dict(saved["optimizer"])
        self.state = self.ledger.state = from_plain(saved["state"], self.state)
        strategy, self.state.strategy = self.state.strategy, None
        move(self.state, self.x.device)
        self.state.strategy = strategy
        DenseSpace.assign([self.x], [self.state.x])
        self.history[:] = saved["history"]
        self.ledger.recorded = [(x.to(self.x.device), *rest) for x, *rest in saved["calls"]]
        self.settle()

    def _loss(self) -> Any:
        (loss,) = self.ledger.measure([self.x.detach().clone()], self.limits.budget - 1)
        dtype = self.state.dtype
        return loss if dtype == torch.float64 else torch.tensor(loss, dtype=dtype)

    def _losses(self, points: Tensor) -> Tensor:
        losses = self.ledger.measure([each.clone() for each in points], self.limits.budget - 1)
        return torch.tensor(losses, dtype=self.state.dtype)

    def _mean(self, x: Tensor, count: int, last: bool = False) -> float:
        """Of the finite losses among so many. Only the `last` may take the budget's last query."""
        try:
            values = self.ledger.measure([x] * count, self.limits.budget - (not last))
        except BudgetSpent:
            if not last:
                raise
            values = []
        return fmean([self.sign * value for value in values if math.isfinite(value)] or [math.inf])

    def _meets(self, target: float) -> bool:
        """Whether a point that seemed to meet the target does so when it is measured again."""
        state, exact = self.state, not (self.tuned or self.state.noisy)
        x, seen = (state.best, state.best_loss) if exact else (state.x, state.loss)
        if not (seen <= target and self._feasible(x)):
            return False
        self._vouched = x, self._mean(x, _REPEATS if state.noisy and not self.tuned else 1)
        return self._vouched[1] <= target and not (exact and state.noisy)

    def _feasible(self, x: Tensor) -> bool:
        if self.opt._project is None:
            return torch.equal(x, x.clamp(*self.box))
        slack = max(_UNMOVED, 2 * torch.finfo(x.dtype).eps)
        return torch.allclose(self._confined(x), x, slack, 0) or x is self.state.x

    def _confined(self, x: Tensor) -> Tensor:
        if self.opt._project is not None:
            flat = x.flatten().to(self.opt._runner.engine.space.dtype).to(self.x.device, copy=True)
            projected = self.opt._project(flat)
            x = flat if projected is None else projected
        return x.reshape(self.x.shape).to(self.x.dtype).to(self.x.device).clamp(*self.box)

    def _leave_basin(self) -> None:
        state = self.state
        if state.noisy and (loss := self._mean(state.x, _REPEATS)) < state.champion_loss:
            state.champion, state.champion_loss = state.x, loss
        seed, state.converged = self.opt._runner.run.seed, restarts.has_converged(state)
        state.strategy = restarts.distribution(state, self.start, self.box, seed)
        state.restarts += 1
        reason = "the run has converged" if state.converged else "the run is slow"
        log_hand_over("minimize", self.opt.algorithm, "cmaes", state.queries, reason)

    def _generation(self) -> None:
        """When CMA-ES has finished, the optimizer starts from what it found."""
        state, budget = self.state, self.limits.budget
        assert state.strategy is not None
        left = budget - state.queries - state.strategy.count
        if not (closing := left < restarts.polish(state, budget)):
            points = torch.stack([self._confined(point) for point in state.strategy.points()])
            losses = self.sign * state.strategy.mean.new_tensor(
                self.ledger.measure(points.unbind(), budget)
            )
            losses = losses.where(losses.isfinite(), math.inf)
            state.strategy = state.strategy.after(
                restarts.hosted(points).reshape(len(points), -1), losses
            )
            state.x, state.loss = points[int(losses.argmin())], float(losses.min())
        if closing or restarts.is_finished(state, state.strategy):
            found = state.strategy.mean if state.noisy else state.strategy.best
            lost = state.strategy.best_loss == math.inf or (closing and not state.noisy)
            state.x, state.strategy = state.best if lost else self._confined(found), None
            state.begun_at = state.settled_at = state.queries
            DenseSpace.assign([self.x], [state.x])
            self.opt.reset()
            reason = "the budget is nearly spent" if closing else "CMA-ES has found a basin"
            log_hand_over("minimize", "cmaes", self.opt._method, state.queries, reason)
