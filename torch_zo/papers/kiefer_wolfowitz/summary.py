"""A printable table of estimates and intervals."""

import itertools
from collections.abc import Iterable, Sequence

from torch import Tensor


def element_names(named: Iterable[tuple[str, Tensor]]) -> list[str]:
    """Return names such as "weight[0, 2]" for all elements, in flat order."""
    return [
        name + (str(list(index)) if p.numel() > 1 else "")
        for name, p in named
        for index in itertools.product(*map(range, p.shape))
    ]


def table(title: str, names: Sequence[str], estimate: Tensor, low: Tensor, high: Tensor) -> str:
    """Format a table with one row for each name."""
    if len(names) != len(estimate):
        raise ValueError(
            f"Give one name for each of the {len(estimate)} elements, not {len(names)}."
        )
    width = max(4, *map(len, names))
    lines = [title, f"{'name':<{width}} {'estimate':>12} {'low':>12} {'high':>12}"]
    for name, *numbers in zip(names, estimate.tolist(), low.tolist(), high.tolist()):
        lines.append(f"{name:<{width}} " + " ".join(f"{number:12.6g}" for number in numbers))
    return "\n".join(lines)
