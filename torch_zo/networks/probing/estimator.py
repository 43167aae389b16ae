"""One step: measure δ at the layers' outputs, update both Kronecker factors, and move."""

import itertools
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.perturb.space import UpdateOverflow
from ...core.step import Step
from ...directions import noise
from ..calls import Pooling
from ..factors import matrix
from ..network import Network
from ..products import ProductSpace
from ..update import LayerUpdate, Update
from . import allocation, gains, inputs, outputs, sizes, update
from .layout import detect_layout, has_tokens
from .prober import LayerProber
from .shifts import Shifts
from .state import Errors, Layout, ProbingState, Sizes

# Chosen: the curvature within the gradient subspace is measured only after this many updates.
_STEPS_TO_FIND = 10

_GENERATES = (
    "The closure calls generate(). Probes learn little from a score of generated text, and can "
    "make the model worse. Use ZerothOrderRewardTrainer, from torch_zo.integrations.transformers."
)


class Measurement(NamedTuple):
    """What a step's probes found.

    The gradient of layer i is about the mean over items of errors[i] ⊗ features[i] / scale.
    """

    errors: Errors
    weight: int  # as in allocation.Plan
    features: list[Tensor]
    scales: list[float]
    output_sizes: list[float]
    patches: list[float]


class NodePerturbation:
    """The estimator for any loss. A step calls `observe`, and then `update`."""

    name = "node_perturbation"

    def __init__(self, network: Network, space: ProductSpace) -> None:
        self.layers, self.space = network.layers, space
        edges = [0, *itertools.accumulate(layer.width for layer in self.layers)]
        self._columns = [slice(*pair) for pair in itertools.pairwise(edges)]

    def fresh(self) -> ProbingState:
        count, space = len(self.layers), self.space
        return ProbingState(
            layout=Layout((Pooling(),) * count, (1.0,) * count),
            sizes=Sizes(),
            outputs=outputs.fresh(space, self._columns[-1].stop),
            inputs=inputs.fresh(space, self.layers),
        )

    def observe(self, probe: LayerProber, state: ProbingState) -> None:
        """Take the step's clean pass."""
        probe.ceiling, probe.idle = state.sizes.ceiling, state.layout.idle
        probe.observe(state.layout.poolings if state.layout.done else None, state.layout.by_token)
        if state.layout.done and state.layout.short and has_tokens(probe):
            state.layout = replace(state.layout, done=False)
            probe.observe(None)

    def update(self, step: Step, probe: LayerProber, state: ProbingState) -> Update:
        """Probe the layers, and return their update. It is empty if no probe found a slope."""
        if not state.layout.done:
            if probe.generates:
                raise ValueError(_GENERATES)
            given = [float(group["eps"]) for group in step.groups if not group["auto_eps"]]
            detect_layout(probe, state, max(given, default=None))
            if state.sizes.eps:
                probe.observe(state.layout.poolings, state.layout.by_token)
        measured = self.measure(step, probe, state) if state.sizes.eps else None
        if measured is None:
            return []
        self._learn(state, measured)
        return self._proposed(step, state, measured)

    def measure(self, step: Step, probe: LayerProber, state: ProbingState) -> Measurement | None:
        """Take this step's probes. Returns None if they found no slope."""
        probe.arrange(state.layout.poolings, state.layout.by_token)
        features, output_sizes = probe.inputs(), sizes.output_sizes(probe)
        size, widths = step.sizes(state.sizes.eps)
        owners = (self.space.owner(layer.params[0]) for layer in self.layers)
        scales = [scale * widths[owner] for scale, owner in zip(state.layout.scales, owners)]
        shifts, steps = Shifts(probe, scales), step.run.steps
        least, most = sizes.limits(shifts, output_sizes)
        probe.skipping = state.sizes.skipping
        if steps >= state.sizes.due or not state.sizes.trace:
            _measure_curvature(step, shifts, state, size, most)
        if not state.updates:
            state.outputs = outputs.started(
                state.outputs, self.space.key(noise.SELECTION), self.layers[-1].width
            )
        if step.options.samples:
            plan = allocation.steady(state.outputs, step.options.samples, steps)
        else:
            plan = allocation.searching(state.outputs, len(probe.base), steps)
        errors = outputs.measure(shifts, state.outputs, size, plan)
        if not errors.energy.isfinite().all():
            raise UpdateOverflow
        state.sizes = sizes.adjusted(state.sizes, errors, probe.base, least, most)
        state.sizes = sizes.with_losses(state.sizes, probe.base, probe.next_ceiling)
        if not (errors.energy.any() and state.sizes.trace):
            return None
        return Measurement(errors, plan.weight, features, scales, output_sizes, probe.patches())

    def factors(self, state: ProbingState) -> dict[str, tuple[LowRank, LowRank]]:
        """Return the estimates of each layer's output factor and of its input factor."""
        factor, trace, found = state.outputs, state.sizes.trace, {}
        basis, shares = outputs.directions(factor, factor.rank), factor.shares[: factor.rank]
        others = factor.sketch.shape[1] - factor.rank
        even = max(1 - float(shares.sum()), 0.0) / others if others else 0.0
        own = inputs.split(state.inputs, self.layers)
        for layer, columns, scale, a in zip(self.layers, self._columns, state.layout.scales, own):
            unit, zeros = trace / scale**2, self.space.zeros
            output = LowRank(
                zeros(layer.width) + unit * even, basis[:, columns], unit * (shares - even)
            )
            found[layer.name] = output, matrix(a)
        return found

    def _learn(self, state: ProbingState, measured: Measurement) -> None:
        if measured.weight:
            state.outputs = outputs.learned(state.outputs, measured.errors, measured.weight)
        elif not state.outputs.rank:
            state.outputs = outputs.oriented(state.outputs, measured.errors)
        state.inputs = inputs.learned(state.inputs, self.layers, measured.features)

    def _proposed(self, step: Step, state: ProbingState, measured: Measurement) -> Update:
        errors, share = measured.errors, update.steepest_share(state.outputs)
        steepest = state.sizes.trace * share
        state.sizes = sizes.with_peak(state.sizes, steepest)
        peak, settling = state.sizes.peak, gains.settling(state.updates, len(errors.projected))
        weights = update.weighting(state.outputs, errors, state.updates, steepest / peak, share)
        if not measured.weight:
            weights = weights._replace(trust=None)
        plain = {i: each for i, each in enumerate(self._columns) if measured.patches[i] <= 1}
        boosts = gains.boosts(errors, plain, state.sizes.subspace_curvature)
        proposed: Update = []
        for i, factor in enumerate(inputs.split(state.inputs, self.layers)):
            features, scale, patches = measured.features[i], measured.scales[i], measured.patches[i]
            layer, damping = self.layers[i], inputs.damping(factor, self.layers[i])
            if not (features.any() and damping.bulk):
                continue
            direction = update.direction(errors, self._columns[i], features, damping, weights)
            gain = gains.calibrated(damping.bulk, peak, patches)
            rate, owners = gain * (scale**2 * settling), map(self.space.owner, layer.params)
            given = [abs(step.rates(rate)[at]) for at in owners if not step.groups[at]["auto_lr"]]
            # A given lr is not boosted, but its steps are limited like any others.
            gain, boost = (max(given) / scale**2, 1.0) if given else (gain, boosts.get(i, 1.0))
            if gain:
                room = measured.output_sizes[i] / scale / gain
                direction = gains.limited(layer, direction, features, boost, room, patches)
            proposed.append(LayerUpdate(layer, direction.left, direction.right, rate, unit=scale))
        state.updates += 1
        return proposed


def _measure_curvature(
    step: Step, shifts: Shifts, state: ProbingState, size: float, most: float
) -> None:
    """Measure the curvature again, and check the shortcut."""
    probe, steps, factor = shifts.probe, step.run.steps, state.outputs
    if steps and probe.skipping:
        probe.skipping = probe.shortcut_is_exact()
    remeasured = sizes.remeasured(shifts, state.sizes, size, most)
    if state.updates >= _STEPS_TO_FIND and factor.rank:
        basis, share = outputs.directions(factor, factor.rank), factor.shares[: factor.rank].sum()
        remeasured = sizes.remeasured_in_subspace(shifts, remeasured, basis, float(share), most)
    state.sizes = replace(remeasured, due=sizes.next_measurement(steps), skipping=probe.skipping)
