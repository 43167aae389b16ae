"""Draws reward against KL divergence from the lines that `benchmarks.rewards` printed.

python -m benchmarks.reward_figure RUNS.jsonl FIGURE.png
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

STYLES = {
    "start": ("The start", "black", "x"),
    "guided": ("Guided steps, untuned", "tab:red", "o"),
    "grpo": ("GRPO, by backpropagation", "0.45", "s"),
    "es": ("Evolution strategy", "tab:blue", "^"),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("figure", type=Path)
    args = parser.parse_args(argv)
    runs = [json.loads(line) for line in args.runs.read_text().splitlines()]
    tasks = sorted({run["task"] for run in runs})
    figure = Figure(figsize=(1 + 4 * len(tasks), 3.8), layout="constrained")
    panels, legend = dict(zip(tasks, figure.subplots(1, len(tasks), squeeze=False)[0])), {}
    for run in runs:
        axes, (name, _, rate) = panels[run["task"]], run["method"].partition(":")
        label, colour, marker = STYLES[name]
        _, rewards, divergences, _ = zip(*run["curve"])
        (legend[label],) = axes.plot(divergences, rewards, color=colour, marker=marker, lw=0.6)
        if run["seed"] == 0:
            end = divergences[-1], rewards[-1]
            axes.annotate(rate, end, (5, -8), textcoords="offset points", color=colour, size=8)
    for task, axes in panels.items():
        axes.set_xscale("symlog", linthresh=1)
        axes.set(
            title=task, xlabel="KL from the start, nats a completion", ylabel="held-out reward"
        )
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    figure.savefig(args.figure, dpi=110)


if __name__ == "__main__":
    main()
