"""The engine of `LayerHARP`: an estimator proposes an update, and a step rule applies it."""

from dataclasses import dataclass

from torch import Tensor

from ..core.curvature.lowrank import LowRank
from ..core.engine import Engine, Setup
from ..core.probing.closures import Batched, Closure
from ..core.probing.ranks import Ranks
from ..core.state.groups import check_loaded
from ..core.state.records import draft
from ..core.step import Step
from .guided.estimator import Guided, is_guidable
from .guided.passes import OTHER_LOSS
from .guided.state import Guide, GuidedState
from .kinds import Found, Layer, find_layers
from .kl_search import KLSearch, Policy
from .network import Network
from .options import LayerOptions
from .picking import WIDEST
from .probing.estimator import NodePerturbation
from .probing.prober import LayerProber
from .probing.state import ProbingState
from .products import ProductSpace
from .update import NaturalGradient, RuleState, StepRule, Update


@dataclass(eq=False)
class NetworkState:
    """The name of the estimator that took the latest step, and each part's own state."""

    active: str
    guided: GuidedState
    probing: ProbingState
    rule: RuleState


class NetworkEngine(Engine[LayerOptions, NetworkState]):
    """The engine "layers".

    Probes shift the layers' outputs, so only the update writes to the weights.
    """

    algorithm = NodePerturbation.name
    space: ProductSpace

    def __init__(self, setup: Setup[LayerOptions]) -> None:
        assert setup.model is not None
        if setup.sharded:
            raise ValueError(
                "LayerHARP cannot update sharded layers. With FSDP2 use HARP or ZOSGD."
            )
        self.found = find_layers(setup.model.module)
        self.network = Network(setup.model.module, _layers_of(self.found, set(setup.params)))
        super().__init__(setup)
        self._guided = Guided(self.found, self.network, self.space)
        self._probing = NodePerturbation(self.network, self.space)

    def make_space(self, setup: Setup[LayerOptions]) -> ProductSpace:
        """Build the space.

        If the choice of layers was left open, guided steps may tune some outside the groups.
        """
        assert setup.model is not None
        spares: list[Tensor] = []
        self._open = setup.model.open and len(setup.groups) == 1 and not setup.groups[0]["bounds"]
        if self._open:
            linear = [each for each in self.found.tunable.values() if is_guidable(each)]
            spares = [p for layer in linear if layer.width <= WIDEST for p in layer.params]
        return ProductSpace(setup.params, setup.owners, spares)

    def prober(self, closure: Closure, maximize: bool, ranks: Ranks | None) -> LayerProber:
        if isinstance(closure, Batched):
            raise ValueError("LayerHARP probes all rows at once already. Pass a plain closure.")
        check_loaded(self.space.params)
        probe = LayerProber(closure, self.space, self.options, maximize, ranks)
        probe.attach(self.network)
        return probe

    def fresh(self) -> NetworkState:
        return NetworkState(self.algorithm, GuidedState(), self._probing.fresh(), RuleState())

    def advance(self, step: Step, state: NetworkState) -> None:
        state.guided, state.probing = draft(state.guided), draft(state.probing)
        state.rule, step.comparable = draft(state.rule), not isinstance(step.probe.closure, Policy)
        rule: StepRule = NaturalGradient() if step.comparable else KLSearch()
        state.active, step.reason, update = self._estimate(step, state, rule.natural)
        step.run.algorithm = state.active
        rule.plan(step, update, state.rule)

    def _estimate(self, step: Step, state: NetworkState, natural: bool) -> tuple[str, str, Update]:
        """Choose the estimator. Returns its name, the reason for the choice, and its update.

        A guided step is tried if the last step was one, or if a clean pass shows a cross-entropy.
        """
        probe, guided, probing = step.probe, self._guided, self._probing
        assert isinstance(probe, LayerProber)
        trying = state.active == guided.name and not guided.gives_up(step, state.guided)
        probe.hears_torch = state.guided.torch_loss if trying else self._is_untuned_start(step)
        if not trying:
            probing.observe(probe, state.probing)
            if trying := probe.returns_cross_entropy() and step.run.steps >= state.guided.next_try:
                probe.forget()
        if trying:
            if (update := guided.update(step, probe, state.guided, natural)) is not None:
                return guided.name, "the closure returns a cross-entropy", update
            probing.observe(probe, state.probing)
        reason = state.guided.obstacle if probe.returns_cross_entropy() else OTHER_LOSS.reason
        probe.stop_hearing_torch()
        return probing.name, reason, probing.update(step, probe, state.probing)

    def _is_untuned_start(self, step: Step) -> bool:
        """True in a first step, if the user has made no choice that could be meant for probing."""
        gains = step.groups[0]["auto_lr"] and step.auto_eps
        return self._open and gains and not (step.run.steps or self.options.samples)

    def can_go_stale(self, state: NetworkState) -> bool:
        return False

    def tuned(self, state: NetworkState) -> list[Layer]:
        """Return the layers that the latest step was free to update."""
        guide = _guide_in_use(state)
        return list(self.network.layers) if guide is None else self._guided.tuned(guide)

    def factors(self, state: NetworkState) -> dict[str, tuple[LowRank, LowRank]]:
        """Return each tuned layer's Kronecker factors: that of its outputs, then its inputs'."""
        guide = _guide_in_use(state)
        return self._probing.factors(state.probing) if guide is None else guide.factors()

    def capacity(self, state: NetworkState) -> int | None:
        """Return the positions that a guided step records in little memory, if that is known."""
        guide = _guide_in_use(state)
        return None if guide is None else self._guided.capacity(guide)


def _guide_in_use(state: NetworkState) -> Guide | None:
    return state.guided.guide if state.active == Guided.name else None


def _layers_of(found: Found, params: set[Tensor]) -> list[Layer]:
    """Return the layers that hold the groups' trainable parameters, with only those parameters."""
    layers = [own for layer in found.tunable.values() if (own := layer.within(params)).params]
    if params - {p for layer in layers for p in layer.params}:
        raise ValueError(
            "LayerHARP can tune only the untied parameters of its model's layers, of the kinds in "
            "docs/networks.md. Give other parameters to HARP. If the model's parameters were "
            "replaced, construct LayerHARP again."
        )
    return layers
