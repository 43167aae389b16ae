"""What an engine is, and what it is built from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from ..directions import Directions
from .curvature import Curvature
from .perturb import shards, ties
from .perturb.dense import DenseSpace, Projection
from .perturb.space import Space
from .perturb.streamed import StreamedSpace
from .probing.closures import Batched, Closure
from .probing.known import InformedProber, Penalty, check_penalty
from .probing.prober import Prober
from .probing.ranks import Ranks
from .state.groups import Group, check_loaded, check_trainable
from .state.options import Options
from .step import Step

Settings = TypeVar("Settings", bound=Options, covariant=True)
State = TypeVar("State")


class Model(NamedTuple):
    """The network, for a method that sees its layers."""

    module: nn.Module
    open: bool  # True if the choice of layers was left to the optimizer


@dataclass(frozen=True, eq=False)
class Setup(Generic[Settings]):
    """One optimizer's method, options and trainable parameters. `owners` index `groups`."""

    method: str
    options: Settings
    directions: Directions
    groups: list[Group]
    params: list[Tensor]
    owners: list[int]
    project: Projection | None
    model: Model | None
    penalty: Penalty | None

    @classmethod
    def of(
        cls,
        method: str,
        options: Options,
        groups: list[Group],
        project: Projection | None,
        model: Model | None,
        penalty: Penalty | None,
        keep_aliased: bool = False,
    ) -> "Setup[Options]":
        """Return the set-up of these groups as they are now.

        An aliased parameter, which lies in another's memory, moves with that one and is left out.
        """
        owners = {p: i for i, g in enumerate(groups) for p in g["params"] if p.requires_grad}
        if model is None:  # A bare skeleton of a model can still show which layers are picked.
            check_loaded(owners)
        for p in owners:
            check_trainable(p)
        aliased = ties.aliased([*owners])
        owners = {p: owners[p] for i, p in enumerate(owners) if keep_aliased or i not in aliased}
        size = sum(p.numel() for p in owners)
        if not size:
            raise ValueError(
                "No parameter is trainable. Call requires_grad_() on the floating-point ones to "
                "optimize; no gradient will be computed."
            )
        directions = options.distribution(size)
        directions.check_shapes([p.shape for p in owners])
        if penalty is not None:
            check_penalty(penalty, len(owners))
        informed = penalty is not None or options.floor is not None
        if informed and len({group["maximize"] for group in groups}) > 1:
            raise ValueError("penalty and floor need the same maximize in every group.")
        params, indices = [*owners], [*owners.values()]
        return Setup(method, options, directions, groups, params, indices, project, model, penalty)

    @property
    def size(self) -> int:
        """The number of trainable elements."""
        return sum(p.numel() for p in self.params)

    @property
    def sharded(self) -> bool:
        """True if any parameter is spread over ranks."""
        return any(map(shards.is_sharded, self.params))

    @property
    def needs_flat(self) -> list[str]:
        """The options given that need the parameters as one flat vector."""
        given = {
            "project": self.project is not None,
            "penalty": self.penalty is not None,
            "probe_inside": self.options.probe_inside,
            "averaging": self.options.averaging,
            "blocking": self.options.blocking is not None,
            "directions": not self.directions.streams,
        }
        return [name for name, needs in given.items() if needs]

    def dense(self, gather: bool = False) -> DenseSpace:
        """Return the parameters as one flat vector.

        Sharded ones are refused, unless to `gather`.
        """
        if self.sharded and not gather:
            raise ValueError(
                f"{self.method} with these options keeps state that cannot be sharded. With "
                "FSDP2 use ZOSGD or HARP(hessian='diagonal'), without project, penalty, "
                "probe_inside, blocking or averaging."
            )
        return DenseSpace(self.params, self.owners, self.project)

    def streamed(self) -> StreamedSpace:
        """Return the parameters as they lie, with no copy."""
        return StreamedSpace(self.params, self.owners, self.options.restore == "exact")


class Engine(ABC, Generic[Settings, State]):
    """One way of taking a step.

    It is built anew whenever the parameters or options change, and holds nothing that a step
    changes. All that it remembers is in its `State`, a dataclass.
    """

    name: str  # the name that `opt.engine` reports; core/selection.py sets it
    algorithm: str  # the name that `opt.algorithm` reports, unless a step sets another
    reason = ""  # why it was picked, for the log
    lands_safely = False  # True if every update goes to a point whose loss the step has measured

    def __init__(self, setup: Setup[Settings]) -> None:
        self.options, self.directions = setup.options, setup.directions
        self.penalty = setup.penalty
        self.space = self.make_space(setup)

    def make_space(self, setup: Setup[Settings]) -> Space:
        """Return the engine's view of the parameters."""
        return setup.dense()

    @property
    def batch_space(self) -> Space:
        """The view for a `Batched` closure, which only a dense one can serve."""
        return self.space

    def prober(self, closure: Closure, maximize: bool, ranks: Ranks | None) -> Prober:
        """Return the object that calls the closure during one step."""
        space = self.batch_space if isinstance(closure, Batched) else self.space
        if self.penalty is None and self.options.floor is None:
            return Prober(closure, space, self.options, maximize, ranks)
        probe = InformedProber(closure, space, self.options, maximize, ranks)
        probe.penalty = self.penalty
        return probe

    @abstractmethod
    def fresh(self) -> State:
        """Return the state of a new run. Its tensors keep their shapes throughout."""

    @abstractmethod
    def advance(self, step: Step, state: State) -> None:
        """Measure through `step.probe`, and plan at most one update in `step.space`.

        `state` is a shallow draft, kept only if the step succeeds. Assign to its fields, and
        change nothing that they hold in place.
        """

    def conclude(self, step: Step, state: State) -> None:
        """Take note of where the step ends, now that blocking and averaging have had their turn."""

    def with_samples(self, state: State, points: Tensor, losses: list[float]) -> State:
        """Return the state with losses that were measured elsewhere, if the engine can use them."""
        return state

    def concern(self, before: State, after: State) -> str:
        """Return a warning to give once the step between these states is applied, or ""."""
        return ""

    def can_go_stale(self, state: State) -> bool:
        """True if the state rests on scales that it would be slow to measure anew."""
        return True

    def is_searching(self, state: State) -> bool:
        """True if a search is under way in which an unchanged loss is no sign of convergence."""
        return False

    def hessian(self, state: State) -> Curvature:
        """Return the estimate of the Hessian, for an engine that keeps one."""
        raise NotImplementedError
