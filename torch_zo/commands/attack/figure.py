"""Draws the result of an attack."""

from pathlib import Path

from matplotlib.figure import Figure

from ...attacks.problem import Problem, predict
from ...attacks.search import Outcome

_MOST_SHOWN = 10


def draw(problem: Problem, outcomes: dict[str, Outcome], path: Path) -> None:
    """Draw the images before and after, the first optimizer's perturbation, and the losses."""
    delta, shown = next(iter(outcomes.values())).delta, problem.part(slice(_MOST_SHOWN))
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=(3, 3.5))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    grid = top.subplots(2, len(shown.images), squeeze=False)
    for row, label, images in zip(
        grid, ("before", "after"), (shown.images, shown.perturbed(delta))
    ):
        row[0].set_ylabel(label)
        for axes, image, read, truth in zip(
            row, images, predict(shown.model, images), shown.labels
        ):
            axes.imshow((image + 0.5).clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy())
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"reads {read}", color="k" if read == truth else "C3")
    left, right = bottom.subplots(1, 2, width_ratios=(1, 2))
    limit = float(delta.abs().max()) or 1.0
    bottom.colorbar(left.imshow(delta.mean(0).numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit))
    left.set(title="perturbation", xticks=[], yticks=[])
    for name, outcome in outcomes.items():
        end = outcome.queries, float(problem.objective(outcome.delta))
        right.plot(*zip(*outcome.history, end), label=name, linewidth=1)
    right.set(xlabel="queries", ylabel="κ‖δ‖² + attack loss", yscale="log")
    right.legend()
    figure.savefig(path, dpi=100)
