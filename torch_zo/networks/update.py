"""What an estimator returns, and the plainer of the two rules that make a step of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from ..core.state.records import omitted
from ..core.step import Step
from .kinds import Layer
from .products import Product, ProductSpace


class LayerUpdate(NamedTuple):
    """A proposal to subtract rate · leftᵀ · right / unit from one layer's [weight, bias]."""

    layer: Layer
    left: Tensor
    right: Tensor
    rate: float  # the calibrated rate, which a given lr replaces
    longest: float = math.inf  # the limit on either rate
    unit: float = 1.0


Update = list[LayerUpdate]


@dataclass(eq=False)
class RuleState:
    """What a step rule remembers."""

    # The latest step's length, as a multiple of the estimator's proposal.
    length: float = omitted(1.0)


class StepRule(Protocol):
    """Decides how far to move along an estimator's update."""

    natural: bool  # True if it wants the gradient preconditioned by the Kronecker factors

    def plan(self, step: Step, update: Update, state: RuleState) -> None:
        """Plan the change of the weights. It may empty `update`."""


class NaturalGradient:
    """Takes the preconditioned update as it is, at the calibrated or the given rate."""

    natural = True

    def plan(self, step: Step, update: Update, state: RuleState) -> None:
        assert isinstance(step.space, ProductSpace)
        step.space.plan(products_of(step, update))


def products_of(step: Step, update: Update) -> list[Product]:
    """Apply each group's gain. This empties `update`, to free each layer's tensors early."""
    space, products, fastest = step.space, list[Product](), 0.0
    assert isinstance(space, ProductSpace)
    while update:
        layer, left, right, rate, longest, unit = update.pop(0)
        fastest = max(fastest, min(rate, longest))
        # A given lr has the same limit. A calibrated one has it before a scheduler scales it.
        rates = [
            each if group["auto_lr"] else min(max(each, -longest), longest)
            for each, group in zip(step.rates(min(rate, longest)), step.groups)
        ]
        own = {p: rates[space.owner(p)] / unit for p in layer.params}
        products += layer.products(left, right, own)
    if products:
        step.rates(fastest)  # For `last_lr`.
    return products
