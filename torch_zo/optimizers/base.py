"""The step that all optimizers share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..closures import Batched, Closure
from ..curvature import Curvature, Hessian
from ..perturb.dense import DenseSpace
from ..perturb.space import UpdateOverflow
from ..probing import NonFiniteLoss, Prober
from ..step import Step
from . import averaging, health
from .bookkeeping import Bookkeeping

_NUMERICAL_FAILURES = NonFiniteLoss, UpdateOverflow, OverflowError, torch.linalg.LinAlgError


class ZerothOrderOptimizer(Bookkeeping):
    """The base of every optimizer here: for `isinstance` and annotations, not for subclassing.

    A method supplies `_advance`, which measures and plans an update, and `_fresh_state`.
    """

    # Makes a GradScaler hand over to `step`, whose error names the alternative.
    _step_supports_amp_scaling = True

    def _advance(self, step: Step) -> None:
        raise NotImplementedError

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Measure the loss with `closure` at a few points, and update the parameters once.

        Returns the loss at the starting point if the method measured it, else the mean of
        its probes, as a 0-d tensor.
        """
        if not callable(closure) and not isinstance(closure, Batched):
            raise TypeError(
                f"{self._method}.step needs a closure that computes the loss anew, as in "
                "opt.step(lambda: loss_fn(model(x), y)). Call it directly, not through a gradient "
                "scaler; for Trainer and Lightning, see torch_zo.integrations."
            )
        if self._averaged:
            raise RuntimeError("Cannot step inside `with opt.averaged():`; leave the block first.")
        space, groups, before = self._space_to_step(), self.param_groups, self._run
        if not before["steps"]:
            self._check_wrapper()
        probe = Prober(closure, space, self._options, groups[0]["maximize"], self._ranks)
        run, cause, grad_enabled = dict(before), "", torch.is_grad_enabled()
        torch.set_grad_enabled(False)
        try:
            space.begin(run["seed"], run["steps"] + run["skipped"], [g["bounds"] for g in groups])
            try:
                step = Step(probe, run, groups, self._directions)
                self._advance(step)
                self._conclude(step)
                health.succeeded(run, probe.losses, probe.sign)
                run["loss"] = loss = probe.sign * probe.loss
            except _NUMERICAL_FAILURES as error:
                if probe.measuring:  # The closure's own error.
                    raise
                cause = "the loss" if isinstance(error, NonFiniteLoss) else "the update"
                space.restore()
                run, loss = health.skipped(before), probe.sign * probe.loss
            run["queries"] += self._unsaved_queries + probe.queries
        except BaseException:
            space.restore()
            self._unsaved_queries += probe.queries
            raise
        else:
            try:
                self._commit(run)
            except KeyboardInterrupt:
                self._commit(run)
                raise
        finally:
            torch.set_grad_enabled(grad_enabled)
        if cause or run["flat_queries"]:
            health.report(before, run, cause)
        dtype = probe.dtype if probe.dtype == space.dtype else space.result_dtype
        return torch.scalar_tensor(loss, dtype=dtype, device=space.device)

    def _conclude(self, step: Step) -> None:
        """What follows any method's plan: blocking, then averaging."""
        tolerance = self._options["blocking"]
        if tolerance is not None:
            space = step.dense
            if step.probe.centre() + tolerance < step.probe.point(space.planned()):
                space.cancel()
        if self._options["averaging"]:
            averaging.extend(step)

    def _commit(self, run: dict[str, Any]) -> None:
        self._space.commit()
        self._run = self._home["shared"] = run
        self._unsaved_queries = 0

    @property
    def queries(self) -> int:
        """Losses measured so far, calibration and failed steps included."""
        return int(self._run["queries"]) + self._unsaved_queries

    @property
    def skipped(self) -> int:
        """Steps skipped because a loss or the update was not finite."""
        return int(self._run["skipped"])

    @property
    def last_loss(self) -> float | None:
        """What the latest applied step returned; None before the first."""
        return self._run["loss"]

    @property
    def last_lr(self) -> tuple[float, ...]:
        """Each group's gain in the latest step, after calibration and decay."""
        return tuple(self._run["lr"])

    @property
    def last_eps(self) -> tuple[float, ...]:
        """Each group's differencing size in the latest step."""
        return tuple(self._run["eps"])

    def average(self) -> list[Tensor]:
        """The mean iterate after the burn-in, one tensor for each parameter, in order."""
        if not self._options["averaging"]:
            raise RuntimeError(f"No average is kept. Construct {self._method}(averaging=True).")
        self._current_space()
        average = self._run["average"]
        return self._as_parameters(average["mean"] if average["count"] else None)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Swap the averaged parameters in for the block, and the iterate back after it."""
        params, outer = self._listed(), self._averaged
        values, saved = self.average(), [p.detach().clone() for p in params]
        try:
            self._averaged = True
            DenseSpace.assign(params, values)
            yield
        finally:
            DenseSpace.assign(params, saved)
            self._averaged = outer

    def _as_parameters(self, flat: Tensor | None) -> list[Tensor]:
        """Copies of all parameters, the trainable ones taken from `flat` if there is one."""
        space = self._space
        parts = {} if flat is None else dict(zip(space.params, flat.split(space.sizes)))
        return [
            parts.get(p, p).detach().reshape(p.shape).to(p.device, p.dtype, copy=True)
            for p in self._listed()
        ]

    def _as_hessian(self, estimate: Curvature) -> Hessian:
        sign = -1.0 if self.param_groups[0]["maximize"] else 1.0
        return Hessian(estimate, sign, self._space.result_dtype)
