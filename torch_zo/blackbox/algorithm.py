"""The interface of a black-box algorithm."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor

from ..core.curvature import Curvature
from ..core.engine import Setup
from ..core.perturb.space import Space
from ..core.probing.prober import Prober
from ..core.step import Step
from ..papers.newton.options import FormOptions

State = TypeVar("State")


class Algorithm(ABC, Generic[State]):
    """One way to lower a black box's loss. It needs only `fresh` and `advance`.

    It knows nothing of the other algorithms, and keeps all that it remembers in its `State`.
    """

    name: ClassVar[str]  # the name that `opt.algorithm` reports
    # True if every update goes to a point that the step has measured.
    lands_safely: ClassVar[bool] = True
    # True if it rests on a calibration, which a jump in the loss would make stale.
    calibrated: ClassVar[bool] = False
    keeps_hessian: ClassVar[bool] = False
    # A special prober, if the closure returns more than a loss.
    prober: ClassVar[type[Prober] | None] = None

    def __init__(self, options: FormOptions, space: Space) -> None:
        self.options, self.space = options, space

    @staticmethod
    def make_space(setup: Setup[FormOptions]) -> Space:
        """Return the view of the parameters that it needs."""
        return setup.dense()

    @abstractmethod
    def fresh(self) -> State:
        """Return the state of a new run, a dataclass."""

    @abstractmethod
    def advance(self, step: Step, state: State) -> None:
        """Take one step, under the rules of `Engine.advance`."""

    def hessian(self, state: State) -> Curvature[Any] | None:
        """Return its estimate of the Hessian, or None if it has none yet."""
        return None

    def is_searching(self, state: State) -> bool:
        """True while an unchanged loss is no sign of convergence."""
        return False

    def with_samples(self, state: State, points: Tensor, losses: list[float]) -> State:
        """Return the state with losses that were measured elsewhere, if it can use them."""
        return state
