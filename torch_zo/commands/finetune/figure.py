"""The plot of a run's training and held-out loss."""

from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from ... import files
from ...finetuning.progress import Progress

# The bold line for training averages this many steps.
_SMOOTHING = 10


def save(progress: Progress, path: Path) -> None:
    """Plot the losses into a PNG file."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    forwards, losses = [at for at, _ in progress.training], [loss for _, loss in progress.training]
    means = [fmean(losses[max(at + 1 - _SMOOTHING, 0) : at + 1]) for at in range(len(losses))]
    axes.plot(forwards, losses, color="C0", alpha=0.2, linewidth=0.8)
    axes.plot(forwards, means, color="C0", label=f"training, mean of {_SMOOTHING} batches")
    _, spent, held_out = zip(*progress.held_out)
    axes.plot(spent, held_out, "o-", color="C1", markersize=3, label="held out")
    best = progress.best
    axes.plot(best.forwards, best.loss, "*", color="black", markersize=11, label="saved")
    axes.set(xlabel="forward passes", ylabel="cross-entropy")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    with files.replacing(path) as spare:
        figure.savefig(spare, format="png", dpi=120)
