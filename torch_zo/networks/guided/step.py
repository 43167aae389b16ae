"""One guided step: a clean pass, now and then a probe, and the update."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...core import rise
from ...core.step import Step
from .. import clipping, factors
from ..kinds import Layer
from ..network import Network
from ..rows import RowProber
from ..update import LayerUpdate, Update
from . import gradient, jacobians
from .captures import Capture
from .passes import Obstacle
from .state import Guide
from .tracing import HEAD, Shift, Trace, trace

# Chosen: the number of updates between probes that measure one Jacobian again.
_CHECK_GAP = 16
# Chosen: fewer items than this say too little.
_FEWEST_CHECKED = 4
# Chosen: the weight of that measurement against the earlier ones.
_CHECK_WEIGHT = 0.3
# Chosen: a Jacobian is broken if it explains under this share of what it did.
_BROKEN = 0.25
# Chosen: updates that the mean weight and the mean residual average.
_MEMORY = 30


def advance(
    step: Step, probe: RowProber, layers: Mapping[str, Layer], guide: Guide, natural: bool
) -> tuple[Guide, Update] | Obstacle:
    """Return the guide after this step, and the update. An obstacle means that the guide is stale.

    The update follows the `natural` gradient, or else the plain one.
    """
    if any(name not in layers or not layers[name].params for name in guide.tuned):
        return Obstacle("a tuned layer has been frozen")
    captures, limit = captures_of(layers, guide, probe.network)
    clean = trace(
        probe, guide.head_shape, [*captures.values()], limit, output_errors=guide.head is not None
    )
    if isinstance(clean, Obstacle):
        return clean
    longest = max((jacobian.size for jacobian in guide.jacobians.values()), default=0.0)
    step.sizes(longest)  # This records `last_eps`.
    if not clean.residuals.any():
        return guide, []
    if guide.updates and guide.updates % _CHECK_GAP == 0:
        if isinstance(checked := _checked(step, probe, captures, limit, clean, guide), Obstacle):
            return checked
        guide = checked
    return _proposed(step, layers, captures, clean, guide, natural)


def captures_of(
    layers: Mapping[str, Layer], guide: Guide, network: Network
) -> tuple[dict[str, Capture], int]:
    """Return what a pass must record, and the most positions that it may keep."""
    captures = {
        name: jacobians.capture(layers, name, jacobian)
        for name, jacobian in guide.jacobians.items()
    }
    return captures, network.positions(sum(capture.features for capture in captures.values()))


def _checked(
    step: Step,
    probe: RowProber,
    captures: Mapping[str, Capture],
    limit: int,
    clean: Trace,
    guide: Guide,
) -> Guide | Obstacle:
    """Return the guide with one Jacobian measured again. They take turns."""
    names = [name for name, jacobian in guide.jacobians.items() if jacobian.size]
    if not names:
        return guide
    name = names[(guide.updates // _CHECK_GAP - 1) % len(names)]
    old = guide.jacobians[name]
    size = step.sizes(old.size)[0]
    needed = [capture for each, capture in captures.items() if each in (name, old.downstream)]
    probed = trace(probe, guide.head_shape, needed, limit, Shift(name, size))
    if isinstance(probed, Obstacle):
        return probed
    response = jacobians.Response.of(clean, probed, old.downstream, size)
    if len(response.signs) < _FEWEST_CHECKED:
        return guide
    gains, fit = jacobians.regression(response, old.activation)
    if fit < _BROKEN * old.fit:
        return Obstacle(f"a probe shows that the Jacobian of {name!r} no longer holds")
    fit = old.fit + _CHECK_WEIGHT * (fit - old.fit)
    jacobian = replace(old, gains=old.gains.lerp(gains, _CHECK_WEIGHT), fit=fit)
    return replace(guide, jacobians={**guide.jacobians, name: jacobian})


def _proposed(
    step: Step,
    layers: Mapping[str, Layer],
    captures: Mapping[str, Capture],
    clean: Trace,
    guide: Guide,
    natural: bool,
) -> tuple[Guide, Update]:
    count = len(clean.items)
    guide, weights = _with_batch(guide, clean)
    sizes = step.probe.sign * weights * clean.residuals / count
    errors, fits = _unit_errors(guide, captures, clean)
    clean.blocks.clear()
    step_size = gradient.step_size(guide.items)
    with_blocks = any(
        jacobian.block and jacobian.block.inner for jacobian in guide.jacobians.values()
    )
    batches = gradient.batches(
        guide.updates, (guide.items + count) / (guide.updates + 1), with_blocks
    )
    damping = step_size * count * guide.residual * batches
    # Layers share the step size in proportion to their fits.
    gain = step_size * count / clipping.scale(guide.weight, guide.ceiling) / sum(fits.values())
    proposed: Update = []
    for name in guide.tuned:
        layer, own = layers[name], errors.pop(name)
        inputs = clean.inputs.pop(HEAD if name == guide.head else name).to(own)
        features, clips = clipping.tamed(layer.columns(inputs, inputs.new_ones(count, 1)))
        if natural:
            guide.inputs[name] = factors.learned(guide.inputs.get(name), features)
            guide.outputs[name] = factors.learned(guide.outputs.get(name), clipping.tamed(own)[0])
            g, a = factors.spectrum(guide.outputs[name]), factors.spectrum(guide.inputs[name])
            if not (traces := g.trace * a.trace):
                continue
            g = gradient.with_unexplained(g, fits[name])
            direction = gradient.natural(own, features, sizes * clips, g, a, damping)
        else:
            direction, traces = gradient.plain(own, features, sizes * clips)
            if not traces:
                continue
        rate = gain * fits[name] / traces
        longest = math.inf
        if name != guide.head:
            size, linear = clean.output_sizes[name], guide.jacobians[name].activation == "identity"
            longest = gradient.longest_rate(direction, features, size, linear)
        proposed.append(LayerUpdate(layer, *direction, rate, longest))
    trend = guide.trend.after(step.probe.loss)
    if step.comparable:
        rise.warn_of_relapse(trend, step.run)
    return replace(guide, trend=trend, items=guide.items + count), proposed


def _with_batch(guide: Guide, clean: Trace) -> tuple[Guide, Tensor]:
    """Return a copy of the guide with this batch's means, and the batch's clipped weights."""
    clips, ceiling = clipping.under_ceiling(clean.weights.abs(), guide.ceiling)
    weights, share = clean.weights * clips, 1 / min(guide.updates + 1, _MEMORY)
    weight, residual = float(weights.abs().mean()), float(clean.residuals.square().mean())
    guide = replace(
        guide,
        inputs=dict(guide.inputs),
        outputs=dict(guide.outputs),
        ceiling=ceiling,
        weight=guide.weight + share * (weight - guide.weight),
        residual=guide.residual + share * (residual - guide.residual),
    )
    return guide, weights


def _unit_errors(
    guide: Guide, captures: Mapping[str, Capture], clean: Trace
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """Return each tuned layer's errors, and its fit.

    They are those of residuals of length 1, so that G depends neither on the losses' weights nor on
    how sure the model is.
    """
    lengths = clean.residuals.unsqueeze(1).clamp(min=torch.finfo(clean.residuals.dtype).tiny ** 0.5)
    errors = jacobians.carried(guide.jacobians, captures, clean, clean.input_errors / lengths)
    fits = jacobians.fits(guide.jacobians)
    if guide.head is not None:
        errors[guide.head], fits[guide.head] = clean.output_errors / lengths, 1.0
    return errors, {name: fits[name] for name in guide.tuned}
