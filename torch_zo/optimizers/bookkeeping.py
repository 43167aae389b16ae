"""Keeps an optimizer's state in line with its groups, its ranks and its checkpoints."""

import copy
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..directions import Directions, registry
from ..distributed import Ranks
from ..integrations import _accelerate
from ..perturb import noise, shards
from ..perturb.dense import DenseSpace
from ..perturb.space import SMALL, Space
from ..perturb.streamed import StreamedSpace
from . import averaging, checkpoint, health
from .options import Common, Params, plain_options, settle_group

_COUNTERS = ("seed", "steps", "queries", "loss", *health.fresh())


class Bookkeeping(torch.optim.Optimizer):
    """Everything but the step. `_run` is the shared state; `_space` views the parameters."""

    _method: str
    _default_directions = "rademacher"
    _adopted = False
    _space: Space
    _directions: Directions

    def __init__(
        self, params: Params, defaults: dict[str, Any], options: dict[str, Any], common: Common
    ) -> None:
        self._options = {**plain_options(self._method, common), **options}
        self._project, self._group = common.get("project"), common.get("process_group")
        self._run: dict[str, Any] = {}
        self._unsaved_queries = 0
        self._averaged = False
        seed = common.get("seed")
        if seed is not None:
            seed = noise.signed(checks.integer("seed", seed, -(2**63)))
        shared = {"bounds": common.get("bounds"), "maximize": common.get("maximize", False)}
        super().__init__(params, {**defaults, **shared})
        self._arrange()
        self._connect(int(torch.randint(2**63 - 1, (), device="cpu")) if seed is None else seed)

    def _fresh_state(self, space: Space) -> dict[str, Any]:
        raise NotImplementedError

    def _make_space(self, params: list[Tensor], owners: list[int]) -> Space:
        """The method's view of the parameters; the place to refuse what it cannot do."""
        if any(map(shards.is_sharded, params)):
            raise ValueError(
                f"{self._method} with these options keeps state that cannot be sharded. With "
                "FSDP2 use ZOSGD or HARP(hessian='diagonal'), without project, probe_inside, "
                "blocking or averaging."
            )
        return DenseSpace(params, owners, self._project)

    def _can_stream(self) -> bool:
        """Whether no option needs the parameters as one flat vector."""
        options = self._options
        flat = options["probe_inside"] or options["averaging"] or options["blocking"] is not None
        return self._directions.streams and self._project is None and not flat

    def _streamed(self, params: list[Tensor], owners: list[int]) -> Space:
        return StreamedSpace(params, owners, self._options["restore"] == "exact")

    @staticmethod
    def _is_large(params: list[Tensor]) -> bool:
        return sum(p.numel() for p in params) > SMALL or any(map(shards.is_sharded, params))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. Calibration, curvature and averages start again; counters go on."""
        super().add_param_group(dict(param_group) if type(param_group) is dict else param_group)
        try:
            settle_group(self.param_groups[-1], self.defaults)
            if self._run:
                self._arrange()
        except Exception:
            self.param_groups.pop()
            if self._run:
                self._arrange()
            raise

    def _listed(self) -> list[Tensor]:
        return list(dict.fromkeys(p for group in self.param_groups for p in group["params"]))

    def _signature(self) -> list[Any]:
        return [
            (p.requires_grad, id(p), p.dtype, p.device, p.shape)
            for group in self.param_groups
            for p in group["params"]
        ]

    def _space_to_step(self) -> Space:
        if self._signature() != self._arranged_for:
            self._arrange()
        return self._space

    def _current_space(self) -> Space:
        """For reading results, which merely freezing the model afterwards must not discard."""
        if [e[1:] for e in self._signature()] != [e[1:] for e in self._arranged_for]:
            self._arrange()
        return self._space

    def _connect(self, seed: int | None = None) -> None:
        """Find the ranks. With a `seed` this is collective, and the first rank's one wins."""
        group = self._group
        if self._space.sharded:
            if self._options["parallel"] != "data":
                raise ValueError("Sharded ranks run each forward together; use parallel='data'.")
            group = torch.distributed.group.WORLD if group is None else group
        self._ranks = None if group is None else Ranks(group, self._space.params)
        if seed is not None:
            self._run["seed"] = self._ranks.agree(seed, self._listed()) if self._ranks else seed

    def _adopt(self) -> None:
        """Called by our integrations: join their processes, and trust their accumulation."""
        dist, self._adopted = torch.distributed, True
        if self._ranks is None and dist.is_available() and dist.is_initialized():
            self._group = dist.group.WORLD
            self._connect(self._run["seed"])

    def _check_wrapper(self) -> None:
        if not self._adopted:
            _accelerate.check_wrapper(self._ranks is not None)

    def _arrange(self, saved: dict[str, Any] | None = None) -> None:
        """Fit the space and the state to the groups, after any change to their parameters."""
        owners = {p: i for i, group in enumerate(self.param_groups) for p in group["params"]}
        params = [p for p in owners if p.requires_grad]
        if not sum(p.numel() for p in params):
            raise ValueError(
                "No parameter is trainable. Call requires_grad_() on those to optimize; no "
                "gradient will be computed."
            )
        described = self._options["directions"] or (self._default_directions,)
        self._directions = registry.build(described)
        space = self._make_space(params, [owners[p] for p in params])
        self._directions.check(space.size, self._options["samples"] or 1)
        shapes = tuple(tuple(p.shape) if p.requires_grad else None for p in owners)
        run: dict[str, Any] = {
            "format": checkpoint.FORMAT,
            "method": self._method,
            "options": self._options,
        }
        run |= {"seed": 0, "steps": 0, "queries": 0, "loss": None, "lr": (), "eps": ()}
        run |= {"shapes": shapes, **health.fresh(), **self._fresh_state(space)}
        if self._options["averaging"]:
            run["average"] = averaging.fresh(space)
        if saved is not None or (self._run and self._run["shapes"] == shapes):
            run = checkpoint.conform(saved or self._run, run)
        elif self._run:
            run |= {key: self._run[key] for key in _COUNTERS}
        self._space, self._run, self._options = space, run, run["options"]
        self._arranged_for = self._signature()
        self._house_state(list(owners))

    def _house_state(self, params: list[Tensor]) -> None:
        """Give every parameter an entry. One that replaced another inherits its entry."""
        old = list(self.state.items())
        entries = [self.state.get(p) for p in params]
        self.state.clear()
        for i, (p, entry) in enumerate(zip(params, entries)):
            if entry is None and i < len(old) and old[i][0].shape == p.shape:
                entry = old[i][1]
            self.state[p] = {"elements": p.numel()}
            if entry and "momentum_buffer" in entry:
                buffer = checkpoint.conform(entry["momentum_buffer"], _buffer_like(p))
                self.state[p]["momentum_buffer"] = buffer
        self._home = self.state[self._space.params[0]]
        self._home["shared"] = self._run
        self._momentum_buffers()

    def _momentum_buffers(self) -> list[Tensor | None]:
        """Each trainable parameter's buffer, made when its group first has momentum."""
        for p, owner in zip(self._space.params, self._space.owners):
            if self.param_groups[owner].get("momentum") and "momentum_buffer" not in self.state[p]:
                self.state[p]["momentum_buffer"] = _buffer_like(p)
        return [self.state[p].get("momentum_buffer") for p in self._space.params]

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in tensors and plain values, loadable with `weights_only=True`."""
        self._current_space()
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
        self._space_to_step()
        loading: dict[str, Any] = {}

        # torch.optim would cast the state to the parameters' dtype, so it gets only the groups.
        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            loading["shared"] = checkpoint.shared_state(saved, self._run)
            keys = [key for group in saved["param_groups"] for key in group["params"]]
            params = [p for group in self.param_groups for p in group["params"]]
            loading["state"] = {p: saved["state"].get(key) for p, key in zip(params, keys)}
            return {"state": {}, "param_groups": saved["param_groups"]}

        def install(_: Any) -> None:
            self.state.update(loading["state"])
            self._options = dict(loading["shared"]["options"])
            self._arrange(loading["shared"])
            self._unsaved_queries = 0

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
        self._current_space()
        kept = {key: getattr(self, key) for key in ("_run", "_project", "_unsaved_queries")}
        return {**super().__getstate__(), **kept, "_group": self._group is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_run" in state:
            self._group = torch.distributed.group.WORLD if state["_group"] else None
            self._options, self._averaged = self._run["options"], False
            self._arrange()
            self._connect()


def _buffer_like(p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    with torch.inference_mode(False):
        return torch.zeros_like(p, dtype=dtype, memory_format=torch.contiguous_format)
