"""Arguments, runs and reports that the experiments share."""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_zo as zo

Array = Any
Method = tuple[Callable[..., zo.ZerothOrderOptimizer], dict[str, Any]]
# Maps a generator to (start, noisy loss, the measure to report).
Setup = Callable[[Any], tuple[Array, Callable[[Array], float], Callable[[Array], float]]]
_TUNING_SEED = 100


def parser(description: str | None, replicates: int) -> argparse.ArgumentParser:
    torch.set_num_threads(1)
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="a few seconds' check that it runs")
    made.add_argument("--replicates", type=int, default=replicates)
    made.add_argument("--out", type=Path, default=Path("outputs/experiments"))
    return made


def header(*names: str) -> None:
    """Start a Markdown table."""
    print(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def save(figure: Figure, name: str, args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{name.replace(' ', '_')}.png", dpi=80)


def trace(setup: Setup, method: Method, marks: Sequence[int], seed: int) -> list[float]:
    """The measure at the last step that fits each budget in `marks`; infinite after divergence."""
    start, noisy, measure = setup(np.random.default_rng(seed))
    x = torch.tensor(start, requires_grad=True)
    view, opt = x.detach().numpy(), method[0]([x], seed=seed, **method[1])
    values: list[float] = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while len(values) < len(marks):
            before = view.copy()
            try:
                opt.step(lambda: float(noisy(view)))
            except FloatingPointError:
                break
            values += [measure(before) for mark in marks[len(values) :] if opt.queries > mark]
    values += [math.inf] * (len(marks) - len(values))
    return [value if math.isfinite(value) else math.inf for value in values]


def compare(
    title: str, setup: Setup, grids: dict[str, list[Method]], budget: int, args: argparse.Namespace
) -> None:
    """Tune each method on a seed of its own, run the replicates, print a table and plot."""
    budget, replicates = (200, 2) if args.quick else (budget, args.replicates)
    marks, figure = [budget * k // 40 for k in range(41)], Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="queries", ylabel=title, yscale="log")
    header(f"{title}, {budget:,} queries", "median", f"range of {replicates}", "chosen")
    for name, grid in grids.items():
        best = grid[0]
        if len(grid) > 1:
            tries = tqdm(grid[:2] if args.quick else grid, desc=f"tuning {name}", leave=False)
            best = min(tries, key=lambda method: trace(setup, method, marks, _TUNING_SEED)[-1])
        seeds = tqdm(range(replicates), desc=name, leave=False)
        curves = np.array([trace(setup, best, marks, seed) for seed in seeds])
        (line,) = axes.plot(marks, np.median(curves, 0), label=name)
        axes.fill_between(marks, curves.min(0), curves.max(0), color=line.get_color(), alpha=0.2)
        varied = {k: v for k, v in best[1].items() if any(other[1][k] != v for other in grid)}
        ends = curves[:, -1]
        row(name, f"{np.median(ends):.3g}", f"{ends.min():.3g} to {ends.max():.3g}", varied)
    axes.legend()
    save(figure, title.split(":")[0], args)


def classical(steps: int) -> dict[str, Any]:
    """Spall's gain sequences, with the offset at a tenth of the run."""
    return {"lr_decay": 0.602, "lr_offset": steps / 10, "eps_decay": 0.101}
