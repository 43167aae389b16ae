"""The step that all engines share, which enforces the guarantees."""

import traceback
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ambient, checks
from . import health, rise, selection, undefined
from .arrangement import Shapes
from .calibration import diagnosis
from .engine import Engine
from .perturb.dense import DenseSpace
from .perturb.space import Space, UpdateOverflow
from .probing.closures import Closure
from .probing.prober import NonFiniteLoss, Prober
from .probing.ranks import Ranks
from .state.groups import Group
from .state.options import Options
from .state.records import draft
from .state.run import Average, Run
from .step import Buffers, Step

_NUMERICAL_FAILURES = NonFiniteLoss, UpdateOverflow, OverflowError, torch.linalg.LinAlgError
_AVERAGE_LOST = (
    "The loss changed abruptly, so calibration and the average have started again. Call "
    "opt.reset() when you change the objective, or give lr to keep them regardless."
)


class Attempt(NamedTuple):
    """What committing a step would bring."""

    run: Run
    state: Any
    loss: float
    cause: str  # what was not finite, if the step is skipped
    stale: bool  # True if the objective jumped, so that the state starts again
    reason: str  # why this algorithm took the step


class Runner:
    """An engine, with all that is remembered of its steps. A new one starts a new run."""

    def __init__(self, method: str, engine: Engine[Options, Any], shapes: Shapes) -> None:
        self.method, self.engine, self.shapes = method, engine, shapes
        self.state = self._fresh()
        self.run = Run(average=Average.empty(engine.space) if engine.options.averaging else None)
        # Those of failed steps, which may leave no trace in `run`.
        self.unsaved_queries = 0

    def step(
        self, closure: Closure, groups: list[Group], ranks: Ranks | None, buffers: Buffers
    ) -> Tensor:
        """Apply one step whole, skip it if something is not finite, or raise with no trace."""
        probe = self.engine.prober(closure, groups[0]["maximize"], ranks)
        before, earlier, space = self.run, self.state, probe.space
        probe.autocasts = ambient.autocasting(space.accelerators)
        with torch.set_grad_enabled(False):
            try:
                ambient.set_autocast(probe.autocasts, False)
                run, state, loss, cause, stale, reason = self._attempt(probe, groups, buffers)
                dtype = probe.dtype if probe.dtype == space.dtype else space.result_dtype
                result = torch.scalar_tensor(loss, dtype=dtype, device=space.device)
                space.stage()
            except BaseException as error:
                self.unsaved_queries += probe.queries
                _abandon(space, error)
                raise
            else:
                try:
                    self._commit(space, run, state)
                except KeyboardInterrupt:
                    self._commit(space, run, state)
                    raise
            finally:
                ambient.set_autocast(probe.autocasts, True)
        if run.algorithm != before.algorithm:
            selection.log_hand_over(
                self.method, before.algorithm, run.algorithm, before.queries, reason
            )
        if cause or run.flat_queries or probe.failures or run.risen:
            health.report(before, run, cause)
        if concern := self.engine.concern(earlier, state):
            checks.warn(concern)
        if stale and run.average is not None:
            checks.warn(_AVERAGE_LOST)
        return result

    def _attempt(self, probe: Prober, groups: list[Group], buffers: Buffers) -> Attempt:
        """Measure and plan, on drafts of the run and the state."""
        engine, before, space = self.engine, self.run, probe.space
        run, state, cause, stale = draft(before), draft(self.state), "", False
        space.begin(run.seed, run.steps + run.skipped, [g["bounds"] for g in groups])
        if run.units is not None and isinstance(space, DenseSpace):
            space.rescale(run.units)
        step = Step(probe, run, groups, engine.directions, buffers)
        run.algorithm, step.reason = engine.algorithm, engine.reason
        try:
            engine.advance(step, state)
            if probe.tolerant and not engine.lands_safely:
                undefined.check_landing(step)
            _block_and_average(step)
            engine.conclude(step, state)
            if step.comparable:
                rise.watch(step)
            health.succeeded(run, probe, step.comparable)
            run.loss = loss = probe.sign * probe.loss
            watched = step.auto_lr and before.backoff == 1 and engine.can_go_stale(state)
            if stale := watched and diagnosis.has_jumped(step):
                run, state = self.restarted(run)
        except _NUMERICAL_FAILURES as error:
            if probe.measuring:  # The closure's own error.
                raise
            cause = "the loss" if isinstance(error, NonFiniteLoss) else "the update"
            given = error.args if isinstance(error, NonFiniteLoss) else ()
            space.restore()
            state, loss = self.state, probe.sign * (given[0] if given else probe.loss)
            run = health.skipped(before, not undefined.recover(step, before.last_finite))
        run.failed += probe.failures
        run.queries += self.unsaved_queries + probe.queries
        return Attempt(run, state, loss, cause, stale, step.reason)

    def restarted(self, run: Run) -> tuple[Run, Any]:
        """Return the run with only its counters and units, and a new state for the engine."""
        average = run.average and Average.empty(self.engine.space)
        forgotten = replace(
            run, levels=(), spreads=(), curvatures=(), last_finite=None, backoff=1.0, flat_queries=0
        )
        return replace(forgotten, average=average, opposition=()), self._fresh()

    def _fresh(self) -> Any:
        with ambient.without_autocast(self.engine.space.device):
            return self.engine.fresh()

    def _commit(self, space: Space, run: Run, state: Any) -> None:
        space.commit()
        self.run, self.state, self.unsaved_queries = run, state, 0


def _abandon(space: Space, error: BaseException) -> None:
    try:
        space.restore()
    except (RuntimeError, MemoryError):
        # Some kernels take a little memory inside. The traceback holds the closure's.
        traceback.clear_frames(error.__traceback__)
        space.restore()


def _block_and_average(step: Step) -> None:
    """Drop a plan that raises the loss too much, and add where the step ends to the average."""
    tolerance, run = step.options.blocking, step.run
    if tolerance is not None:
        space = step.dense
        if step.probe.centre() + tolerance < step.probe.point(space.planned()):
            space.cancel()
    if run.average is not None and run.steps >= (step.options.burn_in or 0):
        run.average = run.average.extended(step.dense.unscaled(step.dense.planned()))
