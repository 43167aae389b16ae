"""Chen, Lai, Li and Zhang, tables 3, 5 and 6, and the coverage of our defaults.

Coverage is the share of per-coordinate 95% intervals that hold the truth, with its binomial
standard error. Lengths are multiplied by √n, as in the paper.
"""

import argparse
from typing import Any

from matplotlib.figure import Figure
from tqdm import tqdm

from . import akw_defaults, akw_tables, common
from .common import Array

_KINDS = "plug-in", "random scaling"
_MEASURES = "runs", "error", "plug-in", "length", "random scaling", "length"
_PAPER_STEPS, _DEFAULT_STEPS = 100_000, 4000


def _cells(runs: Array, size: int) -> list[Any]:
    error, *rest = runs.mean(0)
    cells = [len(runs), f"{error:.4f}"]
    for covered, length in (rest[:2], rest[2:4]):
        spread = (covered * (100 - covered) / (len(runs) * size)) ** 0.5
        cells += [f"{covered:.1f} ± {spread:.1f}", f"{length:.2f}"]
    return cells


def _runs(args: argparse.Namespace, size: int) -> int:
    return 1 if args.quick else args.replicates or -(-args.intervals // size)


def defaults(args: argparse.Namespace) -> None:
    """Print the coverage of the library's own untuned runs."""
    common.header("method", "model", "d", *_MEASURES, "called lost")
    steps = 20 if args.quick else args.steps or _DEFAULT_STEPS
    for row in tqdm(akw_defaults.ROWS, leave=False):
        runs = akw_defaults.measure(row, steps, _runs(args, row.size))
        common.row(*row, *_cells(runs, row.size), int(runs[:, -1].sum()))


def table(name: str, args: argparse.Namespace) -> None:
    """Print one of the paper's tables, and plot its coverage beside the paper's."""
    common.header(f"table {name}", "d", "ρ", "directions", "m", *_MEASURES, "paper")
    rows, ours = akw_tables.TABLES[name], []
    for row in tqdm(rows, leave=False):
        steps = 20 if args.quick else args.steps or _PAPER_STEPS
        runs = akw_tables.measure(row, steps, _runs(args, row.size))
        common.row(*row[:-1], *_cells(runs, row.size), "/".join(map(str, row.paper)))
        ours.append(runs.mean(0)[[1, 3]])
    figure, places = Figure(figsize=(7, 3.6), layout="constrained"), range(len(rows))
    axes = figure.add_subplot(ylabel="coverage, %", title=f"table {name}")
    for at, kind in enumerate(_KINDS[: len(rows[0].paper)]):
        axes.plot(places, [each[at] for each in ours], f"C{at}o", label=kind)
        axes.plot(places, [row.paper[at] for row in rows], f"C{at}x", label=f"{kind}, paper")
    labels = [
        f"{r.model} d={r.size}\nρ={r.correlation:g} {r.directions} m={r.samples}" for r in rows
    ]
    axes.set_xticks(places, labels, rotation=90, fontsize=7)
    axes.axhline(95, color="gray", linewidth=0.5)
    axes.legend(fontsize=8)
    common.save(figure, f"akw table {name}", args)


def main(argv: list[str] | None = None) -> None:
    parser, names = common.parser(__doc__, 0), ["defaults", *akw_tables.TABLES]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--steps", type=int, help="by default the paper's 100,000; defaults, 4,000")
    parser.add_argument(
        "--intervals", type=int, default=500, help="sets the replicates, if not given"
    )
    args = parser.parse_args(argv)
    for name in args.tables:
        defaults(args) if name == "defaults" else table(name, args)


if __name__ == "__main__":
    main()
