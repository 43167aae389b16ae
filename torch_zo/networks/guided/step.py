"""One guided step: the passes, and from what they measured, the update."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor, nn

from ...core import rise
from ...core.step import Step
from .. import clipping, factors
from ..kinds import Layer
from ..rows import RowProber
from ..update import LayerUpdate, Update
from . import gradient, jacobians
from .attention.queries import among_outputs
from .gradient import Direction
from .measuring import Measured, Measuring
from .passes import Obstacle
from .state import Guide, Target

# Chosen: updates that the mean weight and the mean residual average.
_MEMORY = 30
# Chosen: queries and keys get this share of the damping, since noise inflates their curvature.
_NOISY_DAMPING = 0.2


def advance(
    step: Step,
    probe: RowProber,
    layers: Mapping[str, Layer],
    guide: Guide,
    skippable: Sequence[nn.Module],
    natural: bool,
) -> tuple[Guide, Update] | Obstacle:
    """Return the guide after this step, and the update. An obstacle means that the guide is stale.

    The update follows the `natural` gradient, or else the plain one.
    """
    if any(name not in layers or not layers[name].params for name in guide.tuned):
        return Obstacle("a tuned layer has been frozen")
    measuring = Measuring(step, probe, layers, guide, skippable)
    measured, guide = measuring.measured(), measuring.guide
    del measuring  # It holds the records, which the update has no use for.
    if isinstance(measured, Obstacle):
        return measured
    longest = max((jacobian.size for jacobian in guide.jacobians.values()), default=0.0)
    step.sizes(longest)  # This records `last_eps`.
    if measured is None:
        return guide, []
    probe.no_errors = not any(errors.any() for errors in measured.errors.values())
    return _proposed(step, layers, measured, guide, natural)


def _proposed(
    step: Step, layers: Mapping[str, Layer], measured: Measured, guide: Guide, natural: bool
) -> tuple[Guide, Update]:
    count, targets = len(measured.weights), guide.targets
    guide, weights = _with_batch(guide, measured)
    sizes = step.probe.sign * weights * measured.residuals / count
    step_size, fits, proposed = gradient.step_size(guide.items), _fits(guide), Update()
    damping = step_size * count * guide.residual * _batches(guide, count)
    gain = step_size * count / clipping.scale(guide.weight, guide.ceiling)
    for name, share in _shares(guide, fits).items():
        if name not in measured.errors:
            continue  # This step took no probe of attention.
        target, errors = targets[name], measured.errors.pop(name)
        layer, inputs = layers[target.layer], measured.inputs.pop(name).to(errors)
        if target.role in ("", "queries"):
            inputs = layer.columns(inputs, inputs.new_ones(count, 1))
        (features, clips), heads = clipping.tamed(inputs), len(errors) // count
        clips *= sizes.repeat(heads)
        if natural:
            guide.inputs[name] = factors.learned(guide.inputs.get(name), features)
            guide.outputs[name] = factors.learned(
                guide.outputs.get(name), clipping.tamed(errors)[0]
            )
            g, a = factors.spectrum(guide.outputs[name]), factors.spectrum(guide.inputs[name])
            if not (traces := g.trace * a.trace):
                continue
            g = gradient.with_unexplained(g, fits[name])
            own = damping * _damping(target, heads)
            direction = gradient.natural(errors, features, clips, g, a, own)
        else:
            direction, traces = gradient.plain(errors, features, clips)
            if not traces:
                continue
        longest = _longest_rate(guide, measured, target, direction, features)
        left, right = direction
        if target.role:
            attention = guide.attentions[target.attention]
            source = attention.source(target.attention, target.role, left.shape[1])
            left = among_outputs(left, source, layer) if target.layer == source.layer else left
        proposed.append(LayerUpdate(layer, left, right, gain * share / (heads * traces), longest))
    trend = guide.trend.after(step.probe.loss)
    if step.comparable:
        rise.warn_of_relapse(trend, step.run)
    after = guide.balance and guide.balance.after_step()
    return replace(guide, trend=trend, items=guide.items + count, balance=after), proposed


def _fits(guide: Guide) -> dict[str, float]:
    """Return, for each target, the product of the fits from it to the head."""
    fits, found = jacobians.fits(guide.jacobians), {}
    for name, each in guide.targets.items():
        reached = guide.attentions[each.attention].output if each.role else name
        found[name] = 1.0 if name == guide.head else fits[reached]
    return found


def _shares(guide: Guide, fits: dict[str, float]) -> dict[str, float]:
    """Return each target's part of the step size. Those of one role share by their fits."""
    roles = {name: each.role for name, each in guide.targets.items()}
    totals = defaultdict[str, float](float)
    for name, role in roles.items():
        totals[role] += fits[name]
    return {
        name: fits[name] / totals[role] * (guide.balance.rate(role) if guide.balance else 1.0)
        for name, role in roles.items()
    }


def _damping(target: Target, heads: int) -> float:
    """Return the factor on a target's damping. The moves of all heads' values add up."""
    return _NOISY_DAMPING if target.role in ("queries", "keys") else heads


def _batches(guide: Guide, count: int) -> float:
    with_blocks = any(each.block and each.block.inner for each in guide.jacobians.values())
    return gradient.batches(guide.updates, (guide.items + count) / (guide.updates + 1), with_blocks)


def _longest_rate(
    guide: Guide, measured: Measured, target: Target, direction: Direction, features: Tensor
) -> float:
    """Return the rate at which the step changes the layer's outputs as much as it may.

    Queries move no further than a probe, since that is as far as their errors are known to hold.
    """
    if (name := target.layer) == guide.head:
        return math.inf
    if guide.balance and target.role == "queries" and name == target.attention:
        most = guide.balance.reach * guide.attentions[name].size
        return gradient.longest_rate(direction, features, most)
    bent = name in guide.jacobians and guide.jacobians[name].activation != "identity"
    bent |= target.role in ("keys", "values")
    most = gradient.longest_move(measured.output_sizes[name], bent)
    return gradient.longest_rate(direction, features, most)


def _with_batch(guide: Guide, measured: Measured) -> tuple[Guide, Tensor]:
    """Return a copy of the guide with this batch's means, and the batch's clipped weights."""
    clips, ceiling = clipping.under_ceiling(measured.weights.abs(), guide.ceiling)
    weights, share = measured.weights * clips, 1 / min(guide.updates + 1, _MEMORY)
    weight, residual = float(weights.abs().mean()), float(measured.residuals.square().mean())
    guide = replace(
        guide,
        inputs=dict(guide.inputs),
        outputs=dict(guide.outputs),
        ceiling=ceiling,
        weight=guide.weight + share * (weight - guide.weight),
        residual=guide.residual + share * (residual - guide.residual),
    )
    return guide, weights
