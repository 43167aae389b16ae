"""What this package's own loops may ask of an optimizer, beyond its public interface."""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from . import health
from .engine import Engine
from .optimizer import ZerothOrderOptimizer
from .perturb.dense import DenseSpace, Projection
from .state.options import Common


class Handle:
    """The interface of `minimize` and the trainers. No code above `core` reads private names."""

    def __init__(self, opt: ZerothOrderOptimizer) -> None:
        self._opt = opt

    @staticmethod
    def keywords_of(kind: type[ZerothOrderOptimizer]) -> set[str]:
        """Return the keywords that this class takes beyond those in its signature."""
        return {*Common.__annotations__, *(each.name for each in fields(kind._options_type))}

    @property
    def engine(self) -> Engine[Any, Any]:
        """The engine that takes the steps. It is replaced when the parameters change."""
        return self._opt._runner.engine

    @property
    def state(self) -> Any:
        """That engine's state, which must not be changed."""
        return self._opt._runner.state

    @property
    def seed(self) -> int:
        """The seed of the optimizer's own random stream."""
        return self._opt._runner.run.seed

    @property
    def project(self) -> Projection | None:
        """The projection that was given, if there was one."""
        return self._opt._project

    @property
    def takes_batches(self) -> bool:
        """True if a closure may be `Batched`."""
        return isinstance(self.engine.batch_space, DenseSpace)

    @property
    def is_searching(self) -> bool:
        """True while an unchanged loss is no sign of convergence."""
        return self.engine.is_searching(self.state)

    @property
    def has_given_up(self) -> bool:
        """True if too many steps in a row had no finite loss."""
        return health.gave_up(self._opt._runner.run)

    def box(self) -> tuple[Tensor, Tensor]:
        """Return the first parameter's bounds, in its shape and rounded inward to its dtype."""
        space = self.engine.space
        space.bounds, x = [group["bounds"] for group in self._opt.param_groups], space.params[0]
        ends = zip(space.limits(0), (-math.inf, math.inf))
        low, high = (torch.as_tensor(far if end is None else end).to(x) for end, far in ends)
        return low.expand_as(x), high.expand_as(x)

    def add_samples(self, points: Tensor, losses: list[float]) -> None:
        """Between steps, offer flat points whose losses were measured elsewhere."""
        runner = self._opt._runner
        if runner.run.units is None:
            runner.state = runner.engine.with_samples(runner.state, points, losses)

    def uncount_failed_steps(self) -> None:
        """Take the queries of abandoned steps out of `opt.queries`, before they are replayed."""
        self._opt._runner.unsaved_queries = 0

    def join_framework(self) -> None:
        """Keep step with a framework's other processes, and trust how it accumulates batches."""
        self._opt._adopt()
