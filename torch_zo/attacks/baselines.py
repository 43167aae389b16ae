"""The first-order methods that the attack is compared with, and their tuning."""

import itertools
import statistics
from collections.abc import Sequence
from typing import Any

from . import search
from .problem import Problem

# The paper's decay of the gain.
_DECAY = {"lr_decay": 0.602, "lr_offset": 100}
SETTINGS: dict[str, dict[str, Any]] = {
    "ZOSGD": {"lr": 0.06, "eps": 0.003, **_DECAY},
    "ZOAdaMM": {"lr": 0.12, "eps": 0.003, **_DECAY},
}
# The grid's spacing, and the most settings to try.
_FACTORS, _TRIES = {"lr": 2.0, "eps": 3.0}, 30


def tuned(
    problems: Sequence[Problem], name: str, budget: int, seed: int, starts: int | None = None
) -> dict[str, Any]:
    """Walk an endless grid from the usual setting, to one that beats all its neighbours."""

    def score(options: dict[str, Any]) -> float:
        runs = (search.run(each, name, budget, seed, starts, **options) for each in problems)
        ends = (float(each.objective(run.delta)) for each, run in zip(problems, runs))
        return statistics.geometric_mean(ends)

    def setting(place: tuple[int, ...]) -> dict[str, Any]:
        usual = SETTINGS[name]
        return usual | {k: usual[k] * by**at for (k, by), at in zip(_FACTORS.items(), place)}

    best: tuple[int, ...] = (0,) * len(_FACTORS)
    scores = {best: score(setting(best))}
    while len(scores) < _TRIES:
        moves = itertools.product(range(len(best)), (1, -1))
        near = [(*best[:axis], best[axis] + by, *best[axis + 1 :]) for axis, by in moves]
        if not (untried := [place for place in near if place not in scores]):
            break
        scores[untried[0]] = score(setting(untried[0]))
        best = min(scores, key=scores.__getitem__)
    tried = (f"{setting(p)['lr']:.3g}, {setting(p)['eps']:.3g}: {s:.2f}" for p, s in scores.items())
    print(f"{name}: tried lr, eps {'; '.join(tried)}; chose {setting(best)}")
    return setting(best)
