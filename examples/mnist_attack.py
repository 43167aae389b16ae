"""Find one small perturbation that makes an MNIST classifier misread several images of a digit.

The attacker sees only the classifier's scores, and asks for 60 of them a step.
"""

import argparse
import itertools
import statistics
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from support import attack, digits
from support.attack import Attack, Outcome
from torch import Tensor

# The baselines follow the paper's gain sequences. HARP and the others run untuned.
_GAINS = {"lr_decay": 0.602, "lr_offset": 100, "eps_decay": 0.101}
SETTINGS: dict[str, dict[str, Any]] = {
    "ZOSGD": {"lr": 0.8, "eps": 0.02, **_GAINS},
    "ZOAdaMM": {"lr": 0.4, "eps": 0.02, **_GAINS},
}
# --compare gives each optimizer six tries on a seed of their own.
GRIDS: dict[str, list[dict[str, Any]]] = {
    "HARP": [
        {"hessian": hessian, "eps": eps}
        for hessian, eps in itertools.product(("lowrank", "full"), (None, 0.003, 0.01))
    ],
    **{
        name: [
            {**given, "lr": factor * given["lr"], "eps": eps}
            for factor, eps in itertools.product((0.25, 0.5, 1), (0.003, 0.02))
        ]
        for name, given in SETTINGS.items()
    },
}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--optimizer", choices=attack.SAMPLES, default="HARP")
    add("--hessian", choices=["auto", "diagonal", "lowrank", "full"], default="auto")
    add("--digit", type=int, choices=range(10), default=3)
    add("--images", type=int, default=10)
    add("--steps", type=int, default=1000)
    add("--seed", type=int, default=0)
    add("--compare", action="store_true", help="tune and run HARP, ZOAdaMM and ZOSGD alike")
    add("--replicates", type=int, default=1, help="seeds to run, from --seed on")
    add("--data", type=Path, metavar="DIR", help="use all of MNIST, downloaded to DIR")
    add("--out", type=Path, default=Path("outputs/mnist_attack"))
    args = parser.parse_args(argv)
    if min(args.images, args.steps, args.replicates) < 1:
        parser.error("--images, --steps and --replicates must be at least 1")
    second_order = args.optimizer in ("HARP", "SteinNewton", "SPSA2")
    if args.hessian != "auto" and (args.compare or not second_order):
        parser.error("--hessian needs a second-order --optimizer, and no --compare")
    return args


def tuned(problem: Attack, name: str, steps: int, seed: int) -> dict[str, Any]:
    """The setting in the optimizer's grid that ends lowest."""
    ends = [attack.run(problem, name, steps, seed, **each).curve[-1][1] for each in GRIDS[name]]
    best = GRIDS[name][ends.index(min(ends))]
    print(f"{name}: tried {', '.join(f'{end:.2f}' for end in ends)}; chose {best}")
    return best


def report(problem: Attack, unseen: Tensor, name: str, outcome: Outcome) -> None:
    delta, images = outcome.delta, problem.images
    print(
        f"{name}: {outcome.queries:,} queries, objective {problem.objective(delta):.3f}, "
        f"attack loss {problem.margins(images, delta).mean():.3f}, "
        f"distortion (L2) {delta.norm():.2f}, "
        f"fooled {problem.fooled(images, delta)} of {len(images)} attacked and "
        f"{problem.fooled(unseen, delta)} of {len(unseen)} unseen images"
    )


def draw(problem: Attack, outcomes: dict[str, Outcome], path: Path) -> None:
    """Images before and after, the first optimizer's perturbation, and every loss curve."""
    delta, shown = next(iter(outcomes.values())).delta, problem.images[:10]
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=(3, 3.5))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    grid = top.subplots(2, len(shown), squeeze=False)
    for row, label, images in zip(grid, ("before", "after"), (shown, problem.apply(shown, delta))):
        row[0].set_ylabel(label)
        for axes, image, predicted in zip(row, images, digits.predict(problem.model, images)):
            axes.imshow(image[0], cmap="gray", vmin=-0.5, vmax=0.5)
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"reads {predicted}", color="k" if predicted == problem.digit else "C3")
    left, right = bottom.subplots(1, 2, width_ratios=(1, 2))
    limit = float(delta.abs().max()) or 1.0
    bottom.colorbar(left.imshow(delta[0], cmap="RdBu_r", vmin=-limit, vmax=limit))
    left.set(title="perturbation", xticks=[], yticks=[])
    for name, outcome in outcomes.items():
        right.plot(*zip(*outcome.curve), label=name)
    right.set(xlabel="queries", ylabel="κ‖δ‖² + attack loss", ylim=(0, None))
    right.legend()
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    train, test = digits.load(args.data)
    model = digits.classifier(train)
    print(f"classifier: {digits.accuracy(model, test):.1%} on {len(test.labels):,} held-out digits")
    images = attack.correctly_classified(model, test, args.digit)
    if args.images > len(images):
        raise SystemExit(
            f"Only {len(images)} such images are classified correctly; lower --images."
        )
    problem, unseen = Attack(model, images[: args.images], args.digit), images[args.images :]
    print(f"objective at the start: {problem.objective(torch.zeros(())):.3f}")

    if args.compare:
        chosen = {name: tuned(problem, name, args.steps, args.seed + 1000) for name in GRIDS}
    else:
        structure = {} if args.hessian == "auto" else {"hessian": args.hessian}
        chosen = {args.optimizer: SETTINGS.get(args.optimizer, structure)}
    outcomes = {}
    for name, options in chosen.items():
        seeds = range(args.seed, args.seed + args.replicates)
        runs = [attack.run(problem, name, args.steps, seed, **options) for seed in seeds]
        for outcome in runs:
            report(problem, unseen, name, outcome)
        if len(runs) > 1:
            ends = [outcome.curve[-1][1] for outcome in runs]
            print(f"{name}: objective {statistics.mean(ends):.3f} ± {statistics.stdev(ends):.3f}")
        outcomes[name] = runs[0]

    args.out.mkdir(parents=True, exist_ok=True)
    torch.save(next(iter(outcomes.values())).delta, args.out / "perturbation.pt")
    draw(problem, outcomes, args.out / "attack.png")
    print(f"saved perturbation.pt and attack.png in {args.out}")


if __name__ == "__main__":
    main()
