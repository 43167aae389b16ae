"""The step that all engines share, which enforces the guarantees."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..engines.base import Engine
from ..measure.closures import Closure
from ..measure.probing import NonFiniteLoss
from ..measure.ranks import Ranks
from ..measure.step import Buffers, Step
from ..perturb.dense import DenseSpace
from ..perturb.space import UpdateOverflow
from ..state.groups import Group
from ..state.options import Options
from ..state.records import draft
from ..state.run import Average, Run
from . import footing, health, staleness

_NUMERICAL_FAILURES = NonFiniteLoss, UpdateOverflow, OverflowError, torch.linalg.LinAlgError
# Each listed parameter's shape, or None if it is frozen.
Shapes = tuple[tuple[int, ...] | None, ...]


class Runner:
    """An engine, with all that is remembered of its steps. A new one starts a new run."""

    def __init__(self, method: str, engine: Engine[Options, Any], shapes: Shapes) -> None:
        self.method, self.engine, self.shapes = method, engine, shapes
        self.state = engine.fresh()
        self.run = Run(average=Average.empty(engine.space) if engine.options.averaging else None)
        # Those of failed steps, which may leave no trace in `run`.
        self.unsaved_queries = 0

    def step(
        self, closure: Closure, groups: list[Group], ranks: Ranks | None, buffers: Buffers
    ) -> Tensor:
        """Apply one step whole, skip it if something is not finite, or raise with no trace."""
        engine, before, space = self.engine, self.run, self.engine.space
        probe = engine.prober(closure, groups[0]["maximize"], ranks)
        run, state, cause, stale = draft(before), draft(self.state), "", False
        with torch.set_grad_enabled(False):
            try:
                space.begin(run.seed, run.steps + run.skipped, [g["bounds"] for g in groups])
                if run.units is not None and isinstance(space, DenseSpace):
                    space.rescale(run.units)
                step = Step(probe, run, groups, engine.directions, buffers)
                try:
                    engine.advance(step, state)
                    if probe.tolerant and not engine.lands_safely:
                        footing.secure(step)
                    _block_and_average(step)
                    engine.conclude(step, state)
                    health.succeeded(run, probe)
                    run.loss = loss = probe.sign * probe.loss
                    watched = step.auto_lr and before.caution == 1 and engine.can_go_stale(state)
                    if stale := watched and (step.stale or staleness.note(run, probe)):
                        run, state = self.restarted(run)
                except _NUMERICAL_FAILURES as error:
                    if probe.measuring:  # The closure's own error.
                        raise
                    cause = "the loss" if isinstance(error, NonFiniteLoss) else "the update"
                    given = error.args if isinstance(error, NonFiniteLoss) else ()
                    space.restore()
                    state, loss = self.state, probe.sign * (given[0] if given else probe.loss)
                    run = health.skipped(before, not footing.recover(step, before.haven))
                run.failed += probe.failures
                run.queries += self.unsaved_queries + probe.queries
            except BaseException:
                space.restore()
                self.unsaved_queries += probe.queries
                raise
            else:
                try:
                    self._commit(run, state)
                except KeyboardInterrupt:
                    self._commit(run, state)
                    raise
        if cause or run.flat_queries or probe.failures:
            health.report(before, run, cause)
        if stale and run.average is not None:
            staleness.report()
        dtype = probe.dtype if probe.dtype == space.dtype else space.result_dtype
        return torch.scalar_tensor(loss, dtype=dtype, device=space.device)

    def restarted(self, run: Run) -> tuple[Run, Any]:
        """That run with only its counters and units, and the engine's state for a new one."""
        average = run.average and Average.empty(self.engine.space)
        forgotten = replace(run, levels=(), spreads=(), haven=None, caution=1.0, flat_queries=0)
        return replace(forgotten, average=average), self.engine.fresh()

    def _commit(self, run: Run, state: Any) -> None:
        self.engine.space.commit()
        self.run, self.state, self.unsaved_queries = run, state, 0


def _block_and_average(step: Step) -> None:
    """Drop a plan that raises the loss too much, and add where the step ends to the average."""
    tolerance, run = step.options.blocking, step.run
    if tolerance is not None:
        space = step.dense
        if step.probe.centre() + tolerance < step.probe.point(space.planned()):
            space.cancel()
    if run.average is not None and run.steps >= (step.options.burn_in or 0):
        run.average = run.average.extended(step.dense.unscaled(step.dense.planned()))
