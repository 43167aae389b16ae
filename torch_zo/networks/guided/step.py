"""One guided step: a clean pass, now and then a probe, and the update."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...core.curvature.lowrank import LowRank
from ...core.step import Step
from .. import clipping, factors
from ..kinds import Layer
from ..network import Network
from ..products import ProductSpace
from ..rows import RowProber
from . import drift, links, update
from .head import Misfit
from .state import Guide
from .taps import Tap
from .tracing import HEAD, Shift, Trace, trace

# Chosen: every so many updates, a probe measures one link again.
_CHECK_GAP = 16
# Chosen: fewer items than this say too little.
_FEWEST_CHECKED = 4
# Chosen: the weight of that measurement against the earlier ones.
_CHECK_WEIGHT = 0.3
# Chosen: a link is broken if it explains under this share of what it did.
_BROKEN = 0.25
# Chosen: updates that the mean weight and the mean residual average.
_MEMORY = 30


def advance(
    step: Step, probe: RowProber, layers: Mapping[str, Layer], guide: Guide, natural: bool
) -> Guide:
    """Plan the update, and return the guide after it. A Misfit asks for a new survey.

    Unless it is `natural`, it follows the plain gradient.
    """
    if any(name not in layers or not layers[name].params for name in guide.tuned):
        raise Misfit("a tuned layer has been frozen")
    taps, limit = taps_of(layers, guide, probe.network)
    clean = trace(
        probe, guide.head_shape, [*taps.values()], limit, output_errors=guide.head is not None
    )
    step.sizes(max((link.size for link in guide.links.values()), default=0.0))  # For `last_eps`.
    if not clean.residuals.any():
        return guide
    if guide.updates and guide.updates % _CHECK_GAP == 0:
        guide = _checked(step, probe, taps, limit, clean, guide)
    return _planned(step, layers, taps, clean, guide, natural)


def taps_of(
    layers: Mapping[str, Layer], guide: Guide, network: Network
) -> tuple[dict[str, Tap], int]:
    """What a pass records, and of how many positions."""
    taps = {name: links.tap(layers, name, link) for name, link in guide.links.items()}
    return taps, network.positions(sum(tap.features for tap in taps.values()))


def _checked(
    step: Step, probe: RowProber, taps: Mapping[str, Tap], limit: int, clean: Trace, guide: Guide
) -> Guide:
    """With the next link in turn measured again."""
    names = [name for name, link in guide.links.items() if link.size]
    if not names:
        return guide
    name = names[(guide.updates // _CHECK_GAP - 1) % len(names)]
    old = guide.links[name]
    size = step.sizes(old.size)[0]
    needed = [tap for each, tap in taps.items() if each in (name, old.reader)]
    probed = trace(probe, guide.head_shape, needed, limit, Shift(name, size))
    response = links.Response.of(clean, probed, old.reader, size)
    if len(response.signs) < _FEWEST_CHECKED:
        return guide
    gains, fit = links.regression(response, old.activation)
    if fit < _BROKEN * old.fit:
        raise Misfit(f"a probe shows that the link of {name!r} no longer holds")
    fit = old.fit + _CHECK_WEIGHT * (fit - old.fit)
    link = replace(old, gains=old.gains.lerp(gains, _CHECK_WEIGHT), fit=fit)
    return replace(guide, links={**guide.links, name: link})


def _planned(
    step: Step,
    layers: Mapping[str, Layer],
    taps: Mapping[str, Tap],
    clean: Trace,
    guide: Guide,
    natural: bool,
) -> Guide:
    space, count = step.space, len(clean.items)
    assert isinstance(space, ProductSpace)
    guide, weights = _with_batch(guide, clean)
    sizes = step.probe.sign * weights * clean.residuals / count
    errors, fits = _unit_errors(guide, taps, clean)
    clean.blocks.clear()
    pace = update.pace(guide.items)
    with_blocks = any(link.block and link.block.inner for link in guide.links.values())
    batches = update.batches(
        guide.updates, (guide.items + count) / (guide.updates + 1), with_blocks
    )
    damping = pace * count * guide.residual * batches
    # Layers share the pace in proportion to their fits.
    gain = pace * count / clipping.scale(guide.weight, guide.ceiling) / sum(fits.values())
    products, fastest = [], 0.0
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
            g = update.with_unexplained(g, fits[name])
            direction = update.direction(own, features, sizes * clips, g, a, damping)
        else:
            direction, traces = update.gradient(own, features, sizes * clips)
            if not traces:
                continue
        rate = gain * fits[name] / traces
        longest = math.inf
        if name != guide.head:
            size, linear = clean.output_sizes[name], guide.links[name].activation == "identity"
            longest = update.longest_rate(direction, features, size, linear)
        rates, fastest = step.rates(min(rate, longest)), max(fastest, min(rate, longest))
        # A given lr has the same limit. A calibrated one has it before a scheduler scales it.
        rates = [
            each if group["auto_lr"] else min(max(each, -longest), longest)
            for each, group in zip(rates, step.groups)
        ]
        products += layer.products(*direction, {p: rates[space.owner(p)] for p in layer.params})
    step.rates(fastest)  # For `last_lr`.
    space.plan(products)
    return replace(drift.noted(guide, step), updates=guide.updates + 1, items=guide.items + count)


def _with_batch(guide: Guide, clean: Trace) -> tuple[Guide, Tensor]:
    """A guide whose factors may be replaced, with this batch's means; and its weights, clipped."""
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
    guide: Guide, taps: Mapping[str, Tap], clean: Trace
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """Each tuned layer's errors, and its fit.

    They are those of residuals of length 1, so that G depends neither on the losses' weights nor on
    how sure the model is.
    """
    lengths = clean.residuals.unsqueeze(1).clamp(min=torch.finfo(clean.residuals.dtype).tiny ** 0.5)
    errors = links.carried(guide.links, taps, clean, clean.input_errors / lengths)
    fits = links.fits(guide.links)
    if guide.head is not None:
        errors[guide.head], fits[guide.head] = clean.output_errors / lengths, 1.0
    return errors, {name: fits[name] for name in guide.tuned}


def kronecker_factors(guide: Guide) -> dict[str, tuple[LowRank, LowRank]]:
    """For each tuned layer (G, A), with G from the guessed errors' empirical Fisher matrix."""
    size = guide.residual * guide.weight
    return {
        name: (factors.matrix(guide.outputs[name], size), factors.matrix(inputs, 1.0))
        for name, inputs in guide.inputs.items()
    }
