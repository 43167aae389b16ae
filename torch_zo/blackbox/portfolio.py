"""The engine of the black-box algorithms: one is active, and hand-overs change which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..core import curvature
from ..core.engine import Engine, Setup
from ..core.perturb.space import Space
from ..core.probing.closures import Closure
from ..core.probing.prober import Prober
from ..core.probing.ranks import Ranks
from ..core.step import Step
from ..papers.newton.options import FormOptions
from .algorithm import Algorithm
from .hand_overs import PortfolioState, Situation, hand_over


class Portfolio(Engine[FormOptions, PortfolioState]):
    """Runs `members`, beginning with the one called `first`. They share the first member's space.

    `reason` says why that one begins. `obstacle` says why quasi-Newton may not hand over.
    """

    def __init__(
        self,
        members: Sequence[type[Algorithm[Any]]],
        setup: Setup[FormOptions],
        first: str = "",
        reason: str = "",
        obstacle: str = "",
    ) -> None:
        self._main, self._obstacle = members[0], obstacle
        super().__init__(setup)
        self.members = {kind.name: kind(setup.options, self.space) for kind in members}
        self.algorithm, self.reason = first or self._main.name, reason
        self.lands_safely = all(kind.lands_safely for kind in members)

    def make_space(self, setup: Setup[FormOptions]) -> Space:
        return self._main.make_space(setup)

    def prober(self, closure: Closure, maximize: bool, ranks: Ranks | None) -> Prober:
        if self._main.prober is None:
            return super().prober(closure, maximize, ranks)
        return self._main.prober(closure, self.space, self.options, maximize, ranks)

    def fresh(self) -> PortfolioState:
        states = {name: member.fresh() for name, member in self.members.items()}
        return PortfolioState(self.algorithm, states)

    def advance(self, step: Step, state: PortfolioState) -> None:
        if not step.probe.settled():  # Otherwise the closure is at its floor, and nothing moves.
            situation = Situation(step, state, self.members, self._obstacle)
            step.reason = hand_over(situation) or step.reason
            self.members[state.active].advance(step, situation.state_of(state.active))
        step.run.algorithm = state.active

    def hessian(self, state: PortfolioState) -> curvature.Curvature[Any]:
        """Return the last member's estimate, since later members run only after earlier ones."""
        for name, member in reversed(self.members.items()):
            if (estimate := member.hessian(state.states[name])) is not None:
                return estimate
        if self._main.keeps_hessian:
            return curvature.identity("full", 0, self.space)
        raise RuntimeError(
            f"The engine {self.name!r} keeps no Hessian. For one, pass engine='quasi_newton', "
            "with the default directions."
        )

    def can_go_stale(self, state: PortfolioState) -> bool:
        return self.members[state.active].calibrated

    def is_searching(self, state: PortfolioState) -> bool:
        return self.members[state.active].is_searching(state.states[state.active])

    def with_samples(
        self, state: PortfolioState, points: Tensor, losses: list[float]
    ) -> PortfolioState:
        states = {
            name: member.with_samples(state.states[name], points, losses)
            for name, member in self.members.items()
        }
        return replace(state, states=states)
