"""Draws the lines that `benchmarks.learning` printed: one panel a task, means over seeds.

python -m benchmarks.learning_figure RUNS.jsonl docs/learning.png
"""

import argparse
import json
from pathlib import Path

import torch
from matplotlib.figure import Figure

TITLES = {
    "sst2": "SST-2",
    "trec": "TREC",
    "questions": "Writing questions",
    "keywords": "Questions from keywords",
    "reviews": "Writing reviews",
    "head": "A new head",
    "mlp": "MLP on digits",
    "cnn": "CNN on digits",
}
STYLES = {
    "adam": ("Adam, by backpropagation", "0.35", ":"),
    "lora": ("LoRA, by backpropagation", "0.35", "--"),
    "guided": ("LayerHARP, guided", "tab:red", "-"),
    "probing": ("LayerHARP, probing", "tab:orange", "-"),
    "HARP": ("HARP", "tab:blue", "-"),
    "mezo": ("MeZO", "tab:green", "-"),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("figure", type=Path)
    args = parser.parse_args(argv)
    runs = [json.loads(line) for line in args.runs.read_text().splitlines()]
    for run in runs:
        if run["lora"]:
            run["method"] = run["method"].replace("adam:", "lora:")
    tasks = [task for task in TITLES if any(run["task"] == task for run in runs)]
    figure = Figure(figsize=(3 + 3.4 * len(tasks), 3.4), layout="constrained")
    for axes, task in zip(figure.subplots(1, len(tasks), squeeze=False)[0], tasks):
        for method in sorted({run["method"] for run in runs if run["task"] == task}):
            curves = [r["curve"] for r in runs if (r["task"], r["method"]) == (task, method)]
            forwards, _, accuracy, _ = torch.tensor(curves).mean(0).T.tolist()
            label, colour, line = STYLES.get(method.partition(":")[0], (method, None, "-"))
            axes.plot(
                forwards, [100 * a for a in accuracy], line, color=colour, marker=".", label=label
            )
        axes.set(title=TITLES[task], xlabel="forward passes", ylabel="held-out accuracy, %")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(args.figure, dpi=110)


if __name__ == "__main__":
    main()
