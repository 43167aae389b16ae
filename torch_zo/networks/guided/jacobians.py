"""Measures how a layer's outputs reach a later layer's inputs, one channel to one channel."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...directions import noise
from ..kinds import Layer
from .blocks import Crossing, Records, through
from .captures import Capture
from .state import Jacobian
from .tracing import HEAD, Trace

# The slope of the activation between the two, from its value. The step also stands for GELU and
# SiLU, and for dropout after it.
SLOPES: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": torch.ones_like,
    "relu": lambda a: (a > 0).to(a.dtype),
    "tanh": lambda a: (1 - a.square()).clamp(min=0),
    "sigmoid": lambda a: (a * (1 - a)).clamp(min=0),
}
# Chosen: a Jacobian must explain this share of a probe's effect. Below it, the carried error has a
# cosine under about 0.45 with the true one, and does more harm than good.
LEAST_FIT = 0.2
# Chosen: an activation is assumed if it shrinks the unexplained part to this share, or alone fits.
_CLEARLY_BETTER = 0.7
# Chosen: random errors with which a block's form is tested. Its fit is then known to about 15%.
_TEST_ERRORS = 128


class Response(NamedTuple):
    """How a downstream layer's input responds to probes, with one row an item."""

    signs: Tensor
    changes: Tensor  # the change of that input, divided by the probe's size
    inputs: Tensor  # that input without the probe

    @classmethod
    def of(cls, clean: Trace, probed: Trace, downstream: str, size: float) -> "Response":
        """Compare a clean pass with one that probed a single layer."""
        (signs,) = probed.signs.values()
        before, after = (each.input_of(downstream).to(signs) for each in (clean, probed))
        signs = signs.repeat(1, before.shape[1] // signs.shape[1])  # A head may join copies.
        return cls(signs, (after - before) / size, before)

    def relative_change(self, size: float) -> float:
        """Return the change of the downstream input as a share of that input, in a typical item."""
        ratios = size * self.changes.abs().sum(1) / self.inputs.abs().sum(1)
        return float(ratios.nanmedian().nan_to_num(0.0)) if len(ratios) else 0.0


def regression(response: Response, activation: str) -> tuple[Tensor, float]:
    """Return each channel's gain, and the mean share of a channel's change that it explains."""
    # Each item counts alike, so that one wild row cannot decide.
    sizes = response.changes.abs().mean(1, keepdim=True)
    weights = (sizes.median() / sizes).clamp(max=1).nan_to_num(1.0)
    x, y = (
        response.signs * SLOPES[activation](response.inputs) * weights,
        response.changes * weights,
    )
    lengths, totals, count = x.square().sum(0), y.square().sum(0), x.count_nonzero(0)
    # A channel that a ReLU opens for one item alone would fit any gain.
    telling = (totals > 0) & (count != 1)
    live = telling & (lengths > 0)
    if not live.any():
        return torch.zeros_like(totals), 0.0
    gains = (x * y).sum(0) / lengths
    unexplained = (totals - gains.square() * lengths).clamp(min=0) / (count - 1)
    fit = (1 - count * unexplained / totals)[live].sum() / telling.sum()
    # Empirical Bayes: a gain moves toward the mean by the share of its deviation that is noise.
    noise, mean = (unexplained / lengths)[live], gains[live].mean()
    spread = ((gains[live] - mean).square() - noise).mean().clamp(min=0)
    shrunk = torch.full_like(gains, float(mean))
    shrunk[live] += (gains[live] - mean) * (spread / (spread + noise)).nan_to_num(1.0)
    return shrunk, float(fit.nan_to_num(0.0))


def best_jacobian(response: Response, downstream: str, alignment: str, size: float) -> Jacobian:
    """Fit the Jacobian with the best activation, or with none unless that is clearly worse."""
    plain, *others = (
        Jacobian(downstream, alignment, each, *regression(response, each), size) for each in SLOPES
    )
    best = max(others, key=lambda jacobian: jacobian.fit)
    needed = plain.fit < LEAST_FIT <= best.fit
    return best if needed or 1 - best.fit < _CLEARLY_BETTER * (1 - plain.fit) else plain


def block_fit(
    crossing: Crossing,
    records: Records,
    gains: Tensor,
    entering: Response,
    leaving: Response,
    key: int,
) -> float:
    """Return how much of the change after a block its form predicts from the change before it.

    For the true Jacobian J and any error v, v · JΔx = Jᵀv · Δx.
    """
    if not 0 < len(entering.changes) == len(leaving.changes):
        return 0.0
    items = (
        torch.linspace(0, len(entering.changes) - 1, _TEST_ERRORS, device=gains.device)
        .round()
        .long()
    )
    errors = noise.values(key, 0, _TEST_ERRORS * len(gains), None, gains.device)
    errors = errors.view(_TEST_ERRORS, -1).to(gains)
    pulled = crossing.pull(records.at(items), errors * gains, errors)
    seen, made = (errors * leaving.changes[items]).sum(1), (pulled * entering.changes[items]).sum(1)
    return float((1 - ((seen - made).abs().sum() / seen.abs().sum()) ** 2).nan_to_num(0.0))


def capture(layers: Mapping[str, Layer], name: str, jacobian: Jacobian) -> Capture:
    """Return what a pass must record for this Jacobian's layer."""
    crossing = None if jacobian.block is None else Crossing(jacobian.block, layers[name], layers)
    return Capture(layers[name], jacobian.alignment, crossing)


def carried(
    jacobians: Mapping[str, Jacobian], captures: Mapping[str, Capture], trace: Trace, errors: Tensor
) -> dict[str, Tensor]:
    """Carry the errors at the head's input back, and return each reached layer's output errors."""
    at_inputs, found = {HEAD: errors}, dict[str, Tensor]()

    def at_input_of(downstream: str) -> Tensor:
        layer, crossing = captures[downstream].layer, captures[downstream].crossing
        if crossing:
            stream = at_inputs[jacobians[downstream].downstream]
            return crossing.pull(trace.blocks[downstream], found[downstream], stream)
        return through(layer, found[downstream])

    for name, jacobian in jacobians.items():
        if jacobian.downstream not in at_inputs:
            at_inputs[jacobian.downstream] = at_input_of(jacobian.downstream)
        found[name] = at_inputs[jacobian.downstream] * jacobian.gains
        if jacobian.activation != "identity":
            found[name] *= SLOPES[jacobian.activation](
                trace.input_of(jacobian.downstream).to(errors)
            )
        if (width := captures[name].layer.width) < len(jacobian.gains):
            found[name] = found[name].unflatten(1, (-1, width)).sum(1)
    return found


def fits(jacobians: Mapping[str, Jacobian]) -> dict[str, float]:
    """Return, for each reached layer, the product of the fits from it to the head."""
    found = {HEAD: 1.0}
    for name, jacobian in jacobians.items():
        found[name] = max(jacobian.fit, 0.0) * found[jacobian.downstream]
    return found
