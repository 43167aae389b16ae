"""The `torch.optim.Optimizer` interface, over a runner that follows the groups."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import checks
from ..ambient import without_autocast
from ..directions import noise
from . import checkpoint, entries, migrations, multipliers, points, rise, selection, wrappers
from .arrangement import Arrangement, shapes
from .curvature import Hessian
from .engine import Model, Setup
from .migrations import Plain
from .probing.closures import Batched, Closure
from .probing.known import Penalty
from .probing.ranks import Ranks
from .runner import Runner
from .state.groups import Group, Params, listed, settle_group
from .state.options import Common, Options

_NOTHING = nullcontext()


class ZerothOrderOptimizer(torch.optim.Optimizer):
    """The base of every optimizer here: for `isinstance` and annotations, not for subclassing."""

    # A method names itself, its options and its engines, in order of preference.
    _method: ClassVar[str]
    _options_type: ClassVar[type[Options]]
    _engines: ClassVar[tuple[selection.Offer, ...]]
    # Makes a GradScaler hand over to `step`, whose error names the alternative.
    _step_supports_amp_scaling = True
    _adopted = _averaged = _unagreed = _has_stepped = False
    _model: torch.nn.Module | None = None
    _any_layer = False
    _penalty: Penalty | None = None
    _runner: Runner
    _arrangement: Arrangement
    param_groups: list[Group]  # type: ignore[assignment]

    def __init__(
        self, params: Params, defaults: dict[str, Any], options: Mapping[str, Any], common: Common
    ) -> None:
        parsed = self._options_type.parse(self._method, {**common, **options})
        self._project, self._group = common.get("project"), common.get("process_group")
        if self._project is not None and not callable(self._project):
            raise ValueError("project must be a function from a flat tensor to its projection.")
        self._penalty, seed = common.get("penalty"), common.get("seed")
        if seed is not None:
            seed = noise.signed(checks.integer("seed", seed, -(2**63)))
        shared = {"bounds": common.get("bounds"), "maximize": common.get("maximize", False)}
        self._stand_ins = multipliers.stand_ins(defaults)
        super().__init__(params, {**defaults, **shared, **self._stand_ins})
        self._arrange(parsed)
        self._connect(int(torch.randint(2**63 - 1, (), device="cpu")) if seed is None else seed)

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
        runner = self._runner_to_step()
        if not runner.run.steps:
            self._check_wrapper()
            multipliers.check_multipliers(self.param_groups)
        if self._unagreed:
            self._connect(runner.run.seed, now=True)
        unchecked = self._ranks is None and not self._has_stepped
        with wrappers.refusing_replicas(self.param_groups, self._model) if unchecked else _NOTHING:
            loss = runner.step(closure, self.param_groups, self._ranks, self._momentum_buffers)
        self._has_stepped = True
        return loss

    def reset(self) -> None:
        """Forget all that was measured, as before turning to another objective.

        Calibration, curvature, momentum and averages start again; counters and options go on.
        """
        runner = self._runner_to_step()
        runner.run, runner.state = runner.restarted(runner.run)
        runner.run = rise.forgotten(replace(runner.run, units=None, converged=False))
        with torch.no_grad():
            for buffer in self._momentum_buffers():
                if buffer is not None:
                    buffer.zero_()

    @property
    def engine(self) -> str:
        """The name of the engine that picks the algorithm; see docs/algorithms.md."""
        return self._runner.engine.name

    @property
    def algorithm(self) -> str | None:
        """The name of the method that took the latest step; None before the first."""
        return self._runner.run.algorithm

    @property
    def queries(self) -> int:
        """Losses measured so far, calibration and failed steps included."""
        return int(self._runner.run.queries) + self._runner.unsaved_queries

    @property
    def steps(self) -> int:
        """Steps applied so far. It changes together with the weights, even under Ctrl-C."""
        return int(self._runner.run.steps)

    @property
    def skipped(self) -> int:
        """Steps skipped because a loss or the update was not finite."""
        return int(self._runner.run.skipped)

    @property
    def failed(self) -> int:
        """Queries that returned NaN or infinity, in a run that calibrates a gain."""
        return int(self._runner.run.failed)

    @property
    def last_loss(self) -> float | None:
        """What the latest applied step returned; None before the first."""
        return self._runner.run.loss

    @property
    def last_lr(self) -> tuple[float, ...]:
        """Each group's gain in the latest step, after calibration and decay."""
        return tuple(self._runner.run.lr)

    @property
    def last_eps(self) -> tuple[float, ...]:
        """Each group's differencing size in the latest step."""
        return tuple(self._runner.run.eps)

    def __repr__(self) -> str:
        name, _, groups = super().__repr__().partition("\n")
        return f"{name}\nengine: {self.engine}\n{groups}"

    def average(self) -> list[Tensor]:
        """Return the mean iterate after the burn-in, one tensor for each parameter, in order."""
        return self._as_parameters(self._mean())

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Swap the averaged parameters in for the block, and the iterate back after it."""
        mean, outer = self._mean(), self._averaged
        try:
            self._averaged = True
            with points.swapped_in(self._runner.engine.space, mean):
                yield
        finally:
            self._averaged = outer

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. Calibration, curvature and averages start again; counters go on."""
        group = dict(param_group) if type(param_group) is dict else param_group
        late = hasattr(self, "_runner") and isinstance(group, dict)
        doubtful = late and not multipliers.interpret_late(group, self.param_groups[0])
        shown, own = self.defaults, multipliers.without(self.defaults, self._stand_ins)
        try:
            self.defaults = own
            super().add_param_group(group)
        finally:
            self.defaults = shown
        try:
            settle_group(self.param_groups[-1], own)
            if doubtful:
                checks.warn(multipliers.TAKEN_AS_A_RATE)
            if late:
                self._rearrange()
        except Exception:
            self.param_groups.pop()
            raise

    @property
    def state(self) -> entries.Entries:
        """The state as in a checkpoint, for tools that read it.

        Changes to "shared" have no effect.
        """
        if self._entries and (home := self._entries.get(self._runner.engine.space.params[0])):
            buffers = entries.count_buffers(self._entries.values())
            home["shared"] = checkpoint.packed(checkpoint.write(self._runner), buffers)
        return self._entries

    @state.setter
    def state(self, value: entries.Entries) -> None:
        self._entries = value

    def state_dict(self) -> dict[str, Any]:
        """Return a snapshot in tensors and plain values, loadable with `weights_only=True`."""
        self._runner_to_read()
        saved = super().state_dict()
        saved["state"] = {
            key: {**entry, "shared": copy.deepcopy(entry["shared"])}
            if "shared" in entry
            else dict(entry)
            for key, entry in saved["state"].items()
        }
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`, with its options. If it does not fit, nothing changes."""
        self._check_wrapper()
        current, loading = self._runner_to_step(), []

        # torch.optim would cast the state to the parameters' dtype, so it gets only the groups.
        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            loading.append((saved, *checkpoint.unpack(saved, current, shapes(self.param_groups))))
            return {"state": {}, "param_groups": saved["param_groups"]}

        def install(_: Any) -> None:
            saved, shared, options = loading[0]
            keys = [key for group in saved["param_groups"] for key in group["params"]]
            params = [p for group in self.param_groups for p in group["params"]]
            theirs = checkpoint.entries_of(saved)
            self._entries.update({p: theirs.get(str(key)) for p, key in zip(params, keys)})
            self._arrange(options, shared)
            if current.engine.options.engine not in ("auto", options.engine):
                checkpoint.require("engine", self.engine, current.engine.name)
                self._arrange(replace(options, engine=self.engine), shared)  # The choice stands.

        before = dict(self.__dict__)
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            try:
                super().load_state_dict(state_dict)
            except Exception:
                self.__dict__.update(before)
                raise

    def __getstate__(self) -> dict[str, Any]:
        # A process group cannot be pickled; a copy rejoins the default group.
        if self._group is not None and self._group is not torch.distributed.group.WORLD:
            raise TypeError("An optimizer on a subgroup cannot be copied; use state_dict().")
        runner = self._runner_to_read()
        return {
            **super().__getstate__(),
            "defaults": multipliers.without(self.defaults, self._stand_ins),
            "_unagreed": self._unagreed,
            "_run": checkpoint.write(runner),
            "_project": self._project,
            "_model": self._model,
            "_any_layer": self._any_layer,
            "_penalty": self._penalty,
            "_unsaved_queries": runner.unsaved_queries,
            "_group": self._group is not None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, or only entries and groups if torch's `load_state_dict` calls."""
        rest = dict(state)
        self._entries, shared = rest.pop("state"), rest.pop("_run", None)
        unsaved = rest.pop("_unsaved_queries", 0)
        if "defaults" in rest:
            self._stand_ins = multipliers.stand_ins(rest["defaults"])
            rest["defaults"] = {**rest["defaults"], **self._stand_ins}
        super().__setstate__(rest)
        if shared is not None:
            self._group = torch.distributed.group.WORLD if state["_group"] else None
            shared = migrations.migrate(shared)
            self._arrange(checkpoint.options_of(shared, self._options_type), shared)
            self._runner.unsaved_queries = unsaved
            self._connect()

    def _runner_to_step(self) -> Runner:
        if not self._arrangement.can_step(self.param_groups):
            self._rearrange()
        return self._runner

    def _runner_to_read(self) -> Runner:
        if not self._arrangement.can_read(self.param_groups):
            self._rearrange()
        return self._runner

    def _rearrange(self) -> None:
        old = self._runner
        self._arrange(old.engine.options, checkpoint.write(old))
        self._runner.unsaved_queries = old.unsaved_queries

    def _arrange(self, options: Options, shared: Plain | None = None) -> None:
        """Build a runner for the groups as they are now. If that fails, nothing changes."""
        groups, params = self.param_groups, listed(self.param_groups)
        untied = shared is not None and checkpoint.describes(shared, shapes(groups))
        model = None if self._model is None else Model(self._model, self._any_layer)
        given = self._project, model, self._penalty
        setup = Setup.of(self._method, options, groups, *given, untied)
        engine = selection.build(self._engines, setup)
        runner = Runner(self._method, engine, shapes(groups, engine.space))
        if shared is not None:
            checkpoint.read(shared, runner)
        self._entries = entries.rehoused(self._entries, params)
        self._runner, self._arrangement = runner, Arrangement(groups)
        self._momentum_buffers()

    def _momentum_buffers(self) -> list[Tensor | None]:
        if "momentum" in self._stand_ins:  # A scheduler may cycle it all the same.
            return []
        return entries.momentum_buffers(self._entries, self._runner.engine.space, self.param_groups)

    def _connect(self, seed: int | None = None, now: bool = False) -> None:
        """Find the ranks. With a `seed` this is collective, and the first rank's one wins.

        That waits for the first step if the model has yet to be moved to the group's devices.
        """
        engine = self._runner.engine
        self._ranks = Ranks.of(self._group, engine.space, engine.options.parallel)
        if seed is not None:
            ranks, params = self._ranks, listed(self.param_groups)
            params = params if self._model is None else list(self._model.parameters())
            waits = ranks is not None and not (now or ranks.reaches_parameters)
            self._runner.run.seed = ranks.agree(seed, params) if ranks and not waits else seed
            self._unagreed = waits

    def _adopt(self) -> None:
        """Join a framework's other processes, and trust how it accumulates batches."""
        dist = torch.distributed
        joined = dist.is_available() and dist.is_initialized()
        if joined and dist.get_world_size() > 1 and self._parallel == "directions":
            raise ValueError(wrappers.NO_DIRECTIONS)
        self._adopted = True
        if self._ranks is None and joined:
            self._group = dist.group.WORLD
            self._connect(self._runner.run.seed)

    @property
    def _parallel(self) -> str:
        return self._runner.engine.options.parallel

    def _check_wrapper(self) -> None:
        if not self._adopted:
            wrappers.check_wrapper(self._ranks is not None, self._parallel)

    def _mean(self) -> Tensor | None:
        average = self._runner_to_read().run.average
        if average is None:
            raise RuntimeError(f"No average is kept. Construct {self._method}(averaging=True).")
        return average.mean if average.count else None

    def _as_parameters(self, flat: Tensor | None) -> list[Tensor]:
        return points.as_parameters(listed(self.param_groups), self._runner.engine.space, flat)

    def _hessian(self) -> Hessian:
        runner, sign = self._runner_to_read(), -1.0 if self.param_groups[0]["maximize"] else 1.0
        space = runner.engine.space
        with without_autocast(space.device):
            return Hessian(
                runner.engine.hessian(runner.state), sign, space.result_dtype, runner.run.units
            )
