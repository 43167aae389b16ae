"""Finds where rows and tokens lie in each layer, and whether rows are independent.

Shapes alone are ambiguous, as when a batch has as many rows as tokens, so probes decide.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ... import checks
from ...directions import noise
from ..calls import Pooling
from . import items, sizes
from .prober import LayerProber
from .shifts import Shifts, root_mean_square
from .state import Layout, ProbingState

# Chosen: rows are independent if moving half of them changes the others by under this share.
_INDEPENDENT = 0.02
# Chosen: from this share on, a row's loss says nothing useful about its own probe.
_HOPELESS = 0.8
# Chosen: a token's loss is its own if its neighbours' probes change it by under this share.
_OWN_TOKEN = 0.5
# Chosen: the test needs this many items that respond, or chance could decide it.
_FEWEST_MOVED = 4
# Chosen: up to this many layers get three queries each to locate their error; more share three.
_LOCATED_ALONE = 6
# Chosen: the first or last token counts as the source of a row's δ from this share on. Less may be
# chance, or a short row.
_LEAST_FOCUS = 0.25
# Chosen: a mean over tokens is too biased if single tokens cause this share of a row's response.
# The share is near zero for mean pooling, and far larger for a loss on a few tokens.
_LEAST_OWN = 0.12
# Chosen: that test ends once it is two standard errors from this share, or after four trials.
_STANDARD_ERRORS, _UNEVEN_TRIALS = 2, 4
# Chosen: if a batch is too small or too flat to show the layout, try again on up to this many
# steps.
_ATTEMPTS = 8


def detect_layout(probe: LayerProber, state: ProbingState, given: float | None) -> None:
    """After a clean pass, fill in `state.layout`, and the first probe size unless it is `given`."""
    measured = sizes.output_sizes(probe)
    _report_unseen(probe, probe.outside)
    typical = root_mean_square(torch.tensor([size for size in measured if size])) or 1.0
    shifts = Shifts(probe, [size / typical or 1.0 for size in measured])
    choices = _possible_poolings(probe)
    poolings = [each[0] for each in choices]
    probe.arrange(poolings, False)
    probe.skipping = probe.shortcut_is_exact()
    size = given or sizes.first_size(shifts, *sizes.limits(shifts, measured))
    state.sizes = replace(state.sizes, eps=size, skipping=probe.skipping)
    state.layout = Layout(tuple(poolings), tuple(shifts.scales))
    if not size:
        return
    settled = _settle_rows(shifts, size, choices, poolings)
    by_token = _has_own_tokens(shifts, size, poolings)
    if not by_token:
        poolings = _focused(shifts, size, poolings)
    done = settled or (state.updates >= _ATTEMPTS and all(len(each) == 1 for each in choices))
    idle, short = tuple(probe.idle), not has_tokens(probe)
    state.layout = Layout(tuple(poolings), tuple(shifts.scales), by_token, done, idle, short)


def has_tokens(probe: LayerProber) -> bool:
    """True if any layer saw several tokens in a row."""
    once = [calls[0] for calls in probe.calls if calls and not calls[0].layer.channels_first]
    return any(probe.total([float(any(c.count > len(probe.clean) for c in once))]))


def _report_unseen(probe: LayerProber, outside: set[str]) -> None:
    layers = probe.network.layers
    counts = probe.total([float(len(calls)) for calls in probe.calls])
    if not any(counts):
        raise ValueError(
            f"The closure called none of the probed layers, such as {layers[0].name!r}. It must "
            "run the model anew; if it only uses the weights, use HARP."
        )
    if idle := [layer.name for layer, count in zip(layers, counts) if not count]:
        checks.warn(f"The closure did not call {idle}, which stay as they are until it does.")
    if used := sorted(outside - set(idle)):
        raise ValueError(
            f"The parameters of {used} are also used outside their layers' calls, as by a penalty "
            "or a tie. LayerHARP cannot see that part of the loss; leave them out with layers=, or "
            "use HARP."
        )


def _possible_poolings(probe: LayerProber) -> list[list[Pooling]]:
    """Return the poolings that each layer's shapes allow on every rank, or else the usual one."""
    both, rows = (Pooling(False), Pooling(True)), len(probe.clean)
    misfits = [items.places(calls, each, rows) is None for calls in probe.calls for each in both]
    # With one position a row there is nothing to choose.
    plain = [
        all(c.layer.channels_first or c.shape in ((rows,), ()) for c in each)
        for each in probe.calls
    ]
    totals = probe.total([*map(float, misfits), *(float(not each) for each in plain)])
    choices = []
    for index, doubt in enumerate(totals[len(misfits) :]):
        fitting = [each for k, each in enumerate(both) if not totals[2 * index + k]]
        choices.append(fitting if doubt and fitting else [both[0]])
    return choices


def _leak(shifts: Shifts, size: float, only: Sequence[int] | None = None) -> float:
    """Measure how much the other items change when every second one is moved.

    It is NaN if that cannot show.
    """
    direction = shifts.signs(noise.CALIBRATION)
    direction[1::2] = 0
    changes = shifts.changes(direction, size, only)
    own, others = root_mean_square(changes[::2]), root_mean_square(changes[1::2])
    if len(changes) < 2 or not (own or others):
        return math.nan
    if others and int(changes.count_nonzero()) < _FEWEST_MOVED:
        return max(min(others / own if own else 1.0, _OWN_TOKEN), _INDEPENDENT)
    return others / own if own else math.inf


def _settle_rows(
    shifts: Shifts, size: float, choices: list[list[Pooling]], poolings: list[Pooling]
) -> bool:
    """Change `poolings` to those that keep rows apart. False if this batch cannot tell."""
    probe, leak = shifts.probe, _leak(shifts, size)
    if leak < _INDEPENDENT:
        return True
    for index in [i for i, each in enumerate(choices) if len(each) > 1]:
        leaks = []
        for pooling in choices[index]:
            poolings[index] = pooling
            probe.arrange(poolings, False)
            leaks.append(_leak(shifts, size, [index]))
        usual, other = (math.inf if math.isnan(each) else each for each in leaks)
        poolings[index] = choices[index][other < usual]
    probe.arrange(poolings, False)
    leak = _leak(shifts, size)
    secondary = [i for i, layer in enumerate(probe.network.layers) if not layer.primary]
    if leak >= _INDEPENDENT and 0 < len(secondary) < len(poolings):
        probe.idle = [i for i in secondary if _leak(shifts, size, [i]) >= _OWN_TOKEN]
        probe.arrange(poolings, False)
        leak = _leak(shifts, size)
    if leak >= _INDEPENDENT:
        _report_coupling(shifts, leak)
    return not math.isnan(leak)


def _report_coupling(shifts: Shifts, leak: float) -> None:
    if shifts.changes(shifts.signs(noise.CALIBRATION), 0.0).any():
        checks.warn(
            "The losses differ between two calls with no probe, which adds noise to every slope. "
            "Draw the batch outside the closure, and random numbers from torch's global generator."
        )
    elif leak < _HOPELESS:
        checks.warn(
            f"Rows are coupled: probing some changes the others by {leak:.0%} as much. LayerHARP "
            "follows only each row's effect on its own loss, which usually still descends. If "
            "BatchNorm is the cause, eval() mode removes it. If the loss compares rows, as with "
            "in-batch negatives, embed the negatives outside the closure, or use HARP."
        )
    else:
        raise ValueError(
            "Probing some rows changes the other rows' losses as much as their own, so LayerHARP "
            "cannot tell their slopes apart. Return the losses in the order of the rows. For "
            "BatchNorm, use eval() mode or a larger batch; for a loss that compares rows, as "
            "with in-batch negatives, HARP."
        )


def _has_own_tokens(shifts: Shifts, size: float, poolings: list[Pooling]) -> bool:
    """True if each token's loss answers mainly to its own position, in the last layer."""
    probe = shifts.probe
    probe.arrange(poolings, True)
    layers, found = probe.network.layers, False
    last = max(range(len(layers)), key=lambda index: (layers[index].primary, index))
    if not any(probe.total([float(probe.items.tokens is None)])):
        found = _leak(shifts, size, [last]) < _OWN_TOKEN
    probe.arrange(poolings, False)
    return found


def _focused(shifts: Shifts, size: float, poolings: list[Pooling]) -> list[Pooling]:
    """Fit by regression the shares of a row's error on its first and its last token."""
    probe, direction = shifts.probe, shifts.signs(noise.CALIBRATION)
    long = [
        any(not call.layer.channels_first and call.count > place.rows for call, place in zip(*each))
        for each in zip(probe.calls, probe.items.places)
    ]
    indices = [index for index, count in enumerate(probe.total([*map(float, long)])) if count]
    found = list(poolings)
    for part in [[i] for i in indices] if len(indices) <= _LOCATED_ALONE else [indices]:
        whole, *ends = (shifts.changes(direction, size, part, end) for end in (None, 0, 1))
        shares = [float((end @ whole / (whole @ whole)).nan_to_num(0.0)) for end in ends]
        first, last = (share if share >= _LEAST_FOCUS else 0.0 for share in shares)
        total = max(first + last, 1.0)
        for index in part:
            found[index] = poolings[index]._replace(first=first / total, last=last / total)
    # How the loss pools a row's tokens shows best in the layer nearest to it.
    last = max(indices, key=lambda index: (probe.network.layers[index].primary, index), default=0)
    if indices and _is_uneven(shifts, size, found, last):
        found = [r._replace(uneven=True) if i in indices else r for i, r in enumerate(poolings)]
    probe.arrange(poolings, False)
    return found


def _is_uneven(shifts: Shifts, size: float, poolings: list[Pooling], index: int) -> bool:
    """True if a row's tokens have errors of their own, and not just shares of a common one.

    They must also outweigh the first token's share. Attention often rests there, and an input read
    from that token is then far less noisy than one pooled with signs.
    """
    shares, least = torch.zeros(0), max(_LEAST_OWN, poolings[index].first)
    for trial in range(_UNEVEN_TRIALS):
        shares = torch.cat([shares, _own_shares(shifts, size, poolings, index, trial).cpu()])
        error = shares.std() / len(shares) ** 0.5 if len(shares) >= _FEWEST_MOVED else math.inf
        if abs(shares.mean() - least) > _STANDARD_ERRORS * error:
            break
    return bool(shares.mean() > least)


def _own_shares(
    shifts: Shifts, size: float, poolings: list[Pooling], index: int, trial: int
) -> Tensor:
    """Measure how much of each row's response a common error leaves unexplained.

    With a random sign s on each token, shares w of a common error give Σws times the change without
    signs. Each row's result lies between 0 and 1, so that no row can decide alone.
    """
    probe, direction = shifts.probe, shifts.signs(noise.CALIBRATION + 1 + trial)

    def changes(signed: bool) -> Tensor:
        trying = [r._replace(uneven=signed and i == index) for i, r in enumerate(poolings)]
        probe.arrange(trying, False)
        plus, minus = (shifts.changes(direction, sign * size, [index]) for sign in (1, -1))
        return plus - minus  # Curvature cancels, which would pass for errors of their own.

    def common() -> Tensor:
        sums = whole.new_zeros(probe.items.rows)
        for call, (start, rows, _) in zip(probe.calls[index], probe.items.places[index]):
            shares = call.shares(rows, poolings[index], whole.device)
            sums[start : start + rows] = (shares * call.signs(rows, shares)).sum(1)
        return sums

    whole = changes(False)
    expected = probe.gather(common) * whole
    own = changes(True) - expected
    shares = (own / own.hypot(whole)).square()
    return shares[shares.isfinite()].float()
