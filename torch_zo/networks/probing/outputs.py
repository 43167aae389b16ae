"""Estimates δ, the loss's gradient at the layers' outputs, and the subspace that it lies near.

One probe along each basis vector measures δ within the subspace. Random probes estimate the rest,
and regressing that on the measured part updates the basis, as in subspace iteration.
"""

import torch
from torch import Tensor

from ...core.curvature import linalg
from ...core.perturb.space import Space
from ...directions import noise
from .allocation import Plan
from .shifts import Shifts
from .sizes import share_moved
from .state import Errors, OutputFactor

# Chosen: the largest rank. Each basis vector costs a query a step, and ten classes need nine.
_MOST_DIRECTIONS = 12
# Chosen: a direction joins the basis if its share of ‖δ‖² is a tenth of the largest share ...
_SHARE_OF_BEST = 0.1
# Chosen: ... and is also six times a random direction's, or 3%.
_ABOVE_CHANCE, _PLAINLY_WORTH = 6, 0.03
# Chosen: steps that must have measured a direction before it is judged.
_FEWEST_MEASUREMENTS = 2
# Chosen: the first basis keeps the eigenvalues above this share of the largest.
_FIRST_SHARE_OF_BEST = 0.12
# Chosen: steps that a direction's share averages.
_SHARE_MEMORY = 20
# Chosen: a basis vector is an average with linearly rising weights, since later steps regress on a
# better basis. The newest step never weighs less than this, so the basis can drift.
_LEAST_WEIGHT = 0.02
# Guard: keeps a little of the random start, so that the rows stay independent.
_MOST_WEIGHT = 0.999
# Chosen: each item's δ is divided by its norm plus this share of the mean norm, so that items count
# about equally.
_SMALL_ERROR = 0.3
# Chosen: a loss is piecewise constant if a probe changes it in under half of the items. Decreases
# then weigh 1.97, and increases 0.03.
_JUMPY, _ASYMMETRY = 0.5, 0.97
# Chosen: a mean is significant from this many standard errors.
_BEYOND_CHANCE = 4


def fresh(space: Space, size: int) -> OutputFactor:
    """Return an empty subspace."""
    most = min(size, _MOST_DIRECTIONS)
    return OutputFactor(space.zeros(most, size), space.zeros(most), space.zeros(most))


def started(factor: OutputFactor, key: int, last: int) -> OutputFactor:
    """Start the factor from the axes of the `last` outputs if they are few, or else at random.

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
    """Return the factor's first `count` directions, as orthonormal rows."""
    q, r = linalg.qr(factor.sketch[:count].T)
    return (q * torch.where(r.diagonal() < 0, -1, 1)).T


def measure(shifts: Shifts, factor: OutputFactor, size: float, plan: Plan) -> Errors:
    """Probe along the leading directions, and at random."""
    count, samples = plan.directions, plan.samples
    basis, signs = directions(factor, count), shifts.signs(noise.ROTATION)
    # As long as it takes to change the loss as much as a random probe does. A sign for each item
    # turns the one-sided bias, and any coupling between items, into noise.
    lengths = [size / max(share, 1 / shifts.size) ** 0.5 for share in factor.shares.tolist()]
    found = [shifts.changes(signs[:, j].outer(basis[j]), lengths[j]) for j in range(count)]
    moved = list(map(share_moved, found))
    asymmetry = _ASYMMETRY if sum(moved) / count < _JUMPY else 0.0
    columns = [signs[:, j] * _asymmetric(found[j], asymmetry) / lengths[j] for j in range(count)]
    projected = torch.stack(columns, 1)
    rest, energy = signs.zero_(), projected.new_zeros(len(projected))
    for sample in range(samples):
        direction = shifts.related(sample)
        changes = _asymmetric(shifts.changes(direction, size), asymmetry)
        unexplained = changes / size - (direction @ basis.T * projected).sum(1)
        if not asymmetry:
            unexplained = _centred(unexplained)
        rest.addcmul_(direction, unexplained.unsqueeze(1), value=1 / samples)
        energy += unexplained.square() / samples
        moved.append(share_moved(changes))
    shifts.unchain(rest)
    rest.addmm_(rest @ basis.T, basis, alpha=-1)
    return Errors(basis, projected, rest, energy, samples, sum(moved) / len(moved))


def _asymmetric(changes: Tensor, asymmetry: float) -> Tensor:
    """Weight decreases of the loss more than increases. A smooth loss keeps its mean slope.

    Under a 0-1 loss, increases only reinforce the answers that are already right, until no probe
    can reach a rare answer.
    """
    return changes - asymmetry * changes.abs() if asymmetry else changes


def _centred(slopes: Tensor) -> Tensor:
    """Subtract a mean that is too large for chance. It comes from curvature, not from δ."""
    mean = slopes.mean()
    shared = len(slopes) > 2 and mean * len(slopes) ** 0.5 > _BEYOND_CHANCE * slopes.std()
    return slopes - mean if shared else slopes


def oriented(factor: OutputFactor, errors: Errors) -> OutputFactor:
    """Return the first basis, from a step along the random directions of `started`.

    If δ lies near a subspace, its slopes along any directions have that rank. So their spectrum
    gives the rank, and their principal axes a first basis.
    """
    rows = errors.projected / _lengths(errors)
    values, axes = (part.flip(-1) for part in linalg.eigh(rows.T @ rows))
    shares = values / values.sum() * len(values) / factor.sketch.shape[1]
    rank = int((values >= _FIRST_SHARE_OF_BEST * values[0]).sum())
    return OutputFactor(axes.T @ factor.sketch, shares.clamp(min=0), factor.counts, rank)


def learned(factor: OutputFactor, errors: Errors, weight: int) -> OutputFactor:
    """Return the factor after one step's errors, not all zero, which count `weight` times."""
    count, energy = len(errors.basis), errors.energy
    sketch, shares, counts = (
        part.clone() for part in (factor.sketch, factor.shares, factor.counts)
    )
    counts[:count] += weight
    measured = errors.projected.square().sum(0) / energy.sum()
    steps = counts[:count] / weight
    # A search improves the directions fast, so its later steps say more about their shares.
    memory = (steps + 1) / 2
    shares[:count] += (measured - shares[:count]) / memory.clamp(max=_SHARE_MEMORY)
    lengths = _lengths(errors)
    weights = torch.nn.functional.normalize(errors.projected / lengths, dim=0) / lengths
    product = weights.T @ errors.projected @ errors.basis + weights.T @ errors.rest
    rate = (2 / (steps + 1)).clamp(_LEAST_WEIGHT, _MOST_WEIGHT).unsqueeze(1)
    sketch[:count] += rate * (product / len(energy) ** 0.5 - sketch[:count])
    complete = len(sketch) == sketch.shape[1]
    rank = len(sketch) if complete else _rank(shares, counts / weight, factor.rank, sketch.shape[1])
    if errors.moved < _JUMPY:  # Jumps would seem to lie outside any subspace.
        rank = max(rank, factor.rank)
    return OutputFactor(sketch, shares, counts, rank)


def _lengths(errors: Errors) -> Tensor:
    lengths = errors.energy.sqrt().unsqueeze(1)
    return lengths + _SMALL_ERROR * lengths.mean()


def _rank(shares: Tensor, counts: Tensor, rank: int, size: int) -> int:
    """Grow the rank if the next direction holds much of ‖δ‖², or shrink it if the last does not."""
    needed = max(_SHARE_OF_BEST * float(shares.max()), min(_ABOVE_CHANCE / size, _PLAINLY_WORTH))
    if rank < len(shares) and counts[rank] >= _FEWEST_MEASUREMENTS and shares[rank] >= needed:
        return rank + 1
    judged = rank and counts[rank - 1] >= _SHARE_MEMORY
    return rank - 1 if judged and shares[rank - 1] < needed / 2 else rank
