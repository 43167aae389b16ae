"""The plug-in covariance H⁻¹QH⁻¹: equations 15 to 19, and 48."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.curvature import linalg
from ...core.perturb.space import Space
from ...core.probing.prober import Move
from ...core.step import Step
from ...directions import Rademacher, noise

# Chosen: the least eigenvalue of a Hessian scaled to a unit diagonal, if no floor is given.
_RELATIVE_FLOOR = 1e-4
_SIGNS = Rademacher()


@dataclass(frozen=True, eq=False)
class Sums:
    """The three d × d matrices behind the plug-in covariance."""

    entries: Tensor  # the sums of the Hessian's sampled entries
    counts: Tensor  # how often each entry was sampled
    gram: Tensor  # the sum of ĝĝᵀ


class Sample(NamedTuple):
    """The sums after a step, and its second differences along lines where the loss changed."""

    sums: Sums
    second_differences: list[float]


def fresh(space: Space) -> Sums:
    """Return the sums of no step."""
    return Sums(*(space.zeros(space.size, space.size) for _ in range(3)))


def sample_hessian(step: Step, sums: Sums, size: float, block: int, centred: bool) -> Sample:
    """Add equation 15 on a random principal block, at k(k + 3)/2 queries for k coordinates.

    Each coordinate takes a random sign, which cancels the O(h) bias of a one-sided difference.
    A `centred` diagonal costs the same, and has a seventh of the O(h²) bias that remains.
    """
    space, key = step.dense, step.space.key(noise.SELECTION)
    count, signs = min(block, space.size), {}
    for draw in range(space.size - count, space.size):  # Floyd's sampling without replacement
        word = noise.fold(key, draw)
        index = int(noise.uniform(word) * (draw + 1))
        signs[draw if index in signs else index] = 1.0 if word & 1 else -1.0
    picked, pairs = list(signs), [(i, j) for i in range(count) for j in range(i + 1)]
    rows = [[0.0] * space.size for _ in range(count + len(pairs))]
    for row, members in zip(rows, [*((i,) for i in range(count)), *pairs]):
        # A diagonal entry's second probe goes twice as far as its first, or else the other way.
        share = -0.5 if centred and members[:1] == members[1:] else 1.0
        for member in members:
            row[picked[member]] += share * signs[picked[member]]
    moves: list[Move] = [(row, size) for row in space.origin.new_tensor(rows).unbind()]
    centre, losses = step.probe.around(moves, True)
    entries, second_differences = {}, []
    for (i, j), both in zip(pairs, losses[count:]):
        a, b, second = picked[i], picked[j], both - losses[i] - losses[j] + centre
        if centred and i == j:
            second = both + losses[i] - 2 * centre
        value = signs[a] * signs[b] * second / size**2
        entries[a * space.size + b] = entries[b * space.size + a] = value
        if i == j and both != centre:
            second_differences.append(second)
    places = torch.tensor(list(entries), device=space.device)
    values = space.origin.new_tensor(list(entries.values()))
    counts = _added(sums.counts, places, torch.ones_like(values))
    return Sample(
        replace(sums, entries=_added(sums.entries, places, values), counts=counts),
        second_differences,
    )


def sample_pairs(step: Step, sums: Sums, size: float, pairs: int) -> Sample:
    """Add equation 48, from pairs of random signs u and v of length `size`, at 3 queries a pair.

    Every entry gets the noise of d columns, so d pairs count as one sample of it.
    """
    space = step.dense
    first, second = space.draw(_SIGNS, 2 * pairs, noise.SECOND).chunk(2)
    size /= space.size**0.5
    rows = torch.cat([first + second, first, second])
    centre, losses = step.probe.around([(row, size) for row in rows], True)
    both, ones, others = (losses[at * pairs : (at + 1) * pairs] for at in range(3))
    second_differences = [uv - u - v + centre for uv, u, v in zip(both, ones, others)]
    half = (
        first.T
        * first.new_tensor([b / size**2 for b in second_differences])
        @ second
        / (2 * space.size)
    )
    entries, counts = sums.entries + (half + half.T), sums.counts + pairs / space.size
    sloped = [second for second, u, v in zip(second_differences, ones, others) if u != centre != v]
    return Sample(replace(sums, entries=entries, counts=counts), sloped)


def discounted(sums: Sums, weight: float) -> Sums:
    """Return the sums with each Hessian sample so far counting as this share of one."""
    return replace(sums, entries=weight * sums.entries, counts=weight * sums.counts)


def _added(matrix: Tensor, places: Tensor, values: Tensor) -> Tensor:
    return matrix.flatten().index_add(0, places, values).view(matrix.shape)


def hessian(sums: Sums) -> Tensor:
    """Compute equation 16, with each entry averaged over the steps that sampled it."""
    return sums.entries / sums.counts.where(sums.counts > 0, 1.0)


def clipped_inverse(matrix: Tensor, floor: float | None, ceiling: float | None = None) -> Tensor:
    """Return the inverse after equation 18 or 23.

    With no floor, one on the scale of the diagonal.
    """
    scale = torch.ones_like(matrix[0])
    if floor is None:
        diagonal = matrix.diagonal().abs()
        scale, floor = (
            diagonal.where(diagonal > 0, diagonal.mean() + 1e-30).rsqrt(),
            _RELATIVE_FLOOR,
        )
    values, vectors = linalg.eigh(matrix * scale.outer(scale))
    vectors = vectors * scale.unsqueeze(1)
    return vectors / values.clamp(floor, ceiling) @ vectors.T


def covariance(sums: Sums, count: int, floor: float | None) -> Tensor:
    """Return Ĥ⁻¹Q̂Ĥ⁻¹, the covariance of √n times the estimate's error."""
    inverse = clipped_inverse(hessian(sums), floor)
    return inverse @ (sums.gram / count) @ inverse


def critical_value(level: float) -> float:
    """Return the normal quantile of a two-sided interval."""
    return float(torch.special.ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)))
