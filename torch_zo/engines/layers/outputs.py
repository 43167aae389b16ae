"""Measures the output errors δ, and learns the subspace that they lie near.

One probe along each known direction measures δ there exactly. Random probes estimate the rest,
and regressing that on the known parts turns the directions, as in subspace iteration.
"""

import torch
from torch import Tensor

from ...curvature import linalg
from ...directions import noise
from ...perturb.space import Space
from .allocation import Plan
from .shifts import Shifts
from .sizes import share_moved
from .state import Errors, OutputFactor

# Chosen: the most directions, each of which costs a query a step. Ten classes need nine.
_MOST_DIRECTIONS = 12
# Chosen: a direction repays its query if it holds this share of what the best one holds ...
_SHARE_OF_BEST = 0.1
# Chosen: ... and this many times what a random direction would, or else this share of it all.
_ABOVE_CHANCE, _PLAINLY_WORTH = 6, 0.03
# Chosen: steps that must have measured a direction before it is judged.
_FEWEST_MEASUREMENTS = 2
# Chosen: the first step's slopes show a direction if it holds this share of what the best does.
_FIRST_SHARE_OF_BEST = 0.12
# Chosen: steps that a direction's share averages.
_SHARE_MEMORY = 20
# Chosen: a direction averages its steps with weights that rise linearly, since later ones regress
# on a better direction, down to this weight so that it can follow the run.
_LEAST_WEIGHT = 0.02
# Guard: the first step leaves a trace of the random start, which keeps the rows independent.
_MOST_WEIGHT = 0.999
# Chosen: items count equally whatever their ‖δ‖, except those below this share of the mean.
_SMALL_ERROR = 0.3
# Chosen: a loss jumps if a probe changes it in under this share of the items. A rise then counts
# less than a fall by this much on either side.
_JUMPY, _ASYMMETRY = 0.5, 0.97
# Chosen: a mean of so many standard errors is no accident.
_BEYOND_CHANCE = 4


def fresh(space: Space, size: int) -> OutputFactor:
    """No direction is known."""
    most = min(size, _MOST_DIRECTIONS)
    return OutputFactor(space.zeros(most, size), space.zeros(most), space.zeros(most))


def started(factor: OutputFactor, key: int, last: int) -> OutputFactor:
    """With directions to begin from: the axes of the `last` outputs if they are few, else random.

    A narrow head's error is then exact from the first step, and predicts the deeper layers'.
    """
    like, (most, size) = factor.sketch, factor.sketch.shape
    rank = size if size == most else last if last <= most else 0
    sketch = (
        noise.values(key, 0, like.numel(), None, like.device).to(like).view_as(like) / size**0.5
    )
    sketch[:rank] = 0
    sketch[:rank, size - rank :].fill_diagonal_(1)
    return OutputFactor(sketch, factor.shares, factor.counts, rank)


def directions(factor: OutputFactor, count: int) -> Tensor:
    """The first `count`, as orthonormal rows."""
    q, r = linalg.qr(factor.sketch[:count].T)
    return (q * torch.where(r.diagonal() < 0, -1, 1)).T


def measure(shifts: Shifts, factor: OutputFactor, size: float, plan: Plan, untuned: bool) -> Errors:
    """Probe along the leading directions, and at random."""
    count, samples = plan.directions, plan.samples
    basis, signs = directions(factor, count), shifts.signs(noise.ROTATION)
    # As long as it takes to change the loss as much as a random probe does. A sign for each unit
    # turns the one-sided bias, and any pull between items, into noise.
    lengths = [size / max(share, 1 / shifts.size) ** 0.5 for share in factor.shares.tolist()]
    found = [shifts.changes(signs[:, j].outer(basis[j]), lengths[j]) for j in range(count)]
    moved = list(map(share_moved, found))
    asymmetry = _ASYMMETRY if untuned and sum(moved) / count < _JUMPY else 0.0
    columns = [signs[:, j] * _asymmetric(found[j], asymmetry) / lengths[j] for j in range(count)]
    known = torch.stack(columns, 1)
    rest, energy = signs.zero_(), known.new_zeros(len(known))
    for sample in range(samples):
        direction = shifts.related(sample)
        changes = _asymmetric(shifts.changes(direction, size), asymmetry)
        unexplained = changes / size - (direction @ basis.T * known).sum(1)
        if untuned and not asymmetry:
            unexplained = _centred(unexplained)
        rest.addcmul_(direction, unexplained.unsqueeze(1), value=1 / samples)
        energy += unexplained.square() / samples
        moved.append(share_moved(changes))
    shifts.unchain(rest)
    rest.addmm_(rest @ basis.T, basis, alpha=-1)
    return Errors(basis, known, rest, energy, samples, sum(moved) / len(moved))


def _asymmetric(changes: Tensor, asymmetry: float) -> Tensor:
    """With falls counting more than rises, which leaves the mean slope of a smooth loss alone.

    Under a loss that jumps, rises only entrench the answers that are right already, until a rare
    answer is beyond the reach of any probe.
    """
    return changes - asymmetry * changes.abs() if asymmetry else changes


def _centred(slopes: Tensor) -> Tensor:
    """Without a rise that all items share, which is curvature: their probes are independent."""
    mean = slopes.mean()
    shared = len(slopes) > 2 and mean * len(slopes) ** 0.5 > _BEYOND_CHANCE * slopes.std()
    return slopes - mean if shared else slopes


def oriented(factor: OutputFactor, errors: Errors) -> OutputFactor:
    """After a step along all the random directions that it `started` with.

    Errors near a subspace give slopes of that rank along any directions, so their spectrum tells
    how many there are to find, and their principal axes are a start for each.
    """
    rows = errors.known / _lengths(errors)
    values, axes = (part.flip(-1) for part in linalg.eigh(rows.T @ rows))
    shares = values / values.sum() * len(values) / factor.sketch.shape[1]
    rank = int((values >= _FIRST_SHARE_OF_BEST * values[0]).sum())
    return OutputFactor(axes.T @ factor.sketch, shares.clamp(min=0), factor.counts, rank)


def learned(factor: OutputFactor, errors: Errors, weight: int, untuned: bool) -> OutputFactor:
    """After one step's errors, which must not all be zero, and which count `weight` times."""
    count, energy = len(errors.basis), errors.energy
    sketch, shares, counts = (
        part.clone() for part in (factor.sketch, factor.shares, factor.counts)
    )
    counts[:count] += weight
    measured = errors.known.square().sum(0) / energy.sum()
    steps = counts[:count] / weight
    # A search improves the directions fast, so its later steps say more about their shares.
    memory = (steps + 1) / 2 if untuned else steps
    shares[:count] += (measured - shares[:count]) / memory.clamp(max=_SHARE_MEMORY)
    lengths = _lengths(errors)
    weights = torch.nn.functional.normalize(errors.known / lengths, dim=0) / lengths
    product = weights.T @ errors.known @ errors.basis + weights.T @ errors.rest
    rate = (2 / (steps + 1)).clamp(_LEAST_WEIGHT, _MOST_WEIGHT).unsqueeze(1)
    sketch[:count] += rate * (product / len(energy) ** 0.5 - sketch[:count])
    complete = len(sketch) == sketch.shape[1]
    rank = len(sketch) if complete else _rank(shares, counts / weight, factor.rank, sketch.shape[1])
    if untuned and errors.moved < _JUMPY:  # Jumps look like error outside every direction.
        rank = max(rank, factor.rank)
    return OutputFactor(sketch, shares, counts, rank)


def _lengths(errors: Errors) -> Tensor:
    lengths = errors.energy.sqrt().unsqueeze(1)
    return lengths + _SMALL_ERROR * lengths.mean()


def _rank(shares: Tensor, counts: Tensor, rank: int, size: int) -> int:
    """One more if the next direction has proved its worth, one fewer if the last has lost it."""
    needed = max(_SHARE_OF_BEST * float(shares.max()), min(_ABOVE_CHANCE / size, _PLAINLY_WORTH))
    if rank < len(shares) and counts[rank] >= _FEWEST_MEASUREMENTS and shares[rank] >= needed:
        return rank + 1
    judged = rank and counts[rank - 1] >= _SHARE_MEMORY
    return rank - 1 if judged and shares[rank - 1] < needed / 2 else rank
