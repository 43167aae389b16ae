"""Find one small perturbation that makes a classifier misread several images.

The attacker sees only the classifier's scores. It attacks an MNIST network on images of one
digit, or with --model and --folder a classifier of your own; see docs/attack.md.
"""

import argparse
import math
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from support import attack, baselines, digits, exported, image_folder
from support.attack import Attack, Outcome

_IMAGES = 10
# On MNIST, a δ with this mean square costs as much as the attack loss at the start.
_BREAK_EVEN = 0.15


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--optimizer", choices=attack.SAMPLES, default="HARP")
    add("--hessian", choices=["auto", "diagonal", "lowrank", "full"], default="auto")
    add("--digit", type=int, choices=range(10), help="3 by default")
    add("--images", type=int, help="how many to attack; 10 by default")
    add("--steps", type=int, default=1000, help="the budget, in units of 60 queries")
    add("--seed", type=int, default=0)
    add("--compare", action="store_true", help="also tune and run ZOAdaMM and ZOSGD")
    add("--replicates", type=int, default=1, help="seeds to run, from --seed on")
    add("--data", type=Path, metavar="DIR", help="use all of MNIST, downloaded to DIR")
    add("--out", type=Path, default=Path("outputs/mnist_attack"))
    add("--model", type=Path, metavar="FILE", help="your classifier: torch.export or TorchScript")
    add("--folder", type=Path, metavar="DIR", help="images for --model")
    add("--size", type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help="resize them first")
    add("--linf", type=float, default=math.inf, help="the most that a pixel in [0, 1] may change")
    add("--kappa", type=float, help="the weight of ‖δ‖²; 0.1 on MNIST, else scaled to the scores")
    args = parser.parse_args(argv)
    counts = [args.images, args.steps, args.replicates, *(args.size or ())]
    if any(count is not None and count < 1 for count in counts):
        parser.error("--images, --steps, --replicates and --size must be at least 1")
    if args.hessian != "auto" and (args.compare or args.optimizer not in attack.SECOND_ORDER):
        parser.error("--hessian needs a second-order --optimizer, and no --compare")
    if bool(args.model) != bool(args.folder) or (args.size and not args.folder):
        parser.error("--model and --folder need each other, and --size needs both")
    if args.model and (args.data or args.digit is not None):
        parser.error("--data and --digit are for MNIST; drop them, or --model")
    if not (0 < args.linf <= 1 or args.linf == math.inf):
        parser.error("--linf is on a scale of 0 to 1: for 8 levels of 255, pass 0.031")
    if args.kappa is not None and not 0 < args.kappa < math.inf:
        parser.error("--kappa must be above 0")
    return args


def mnist(args: argparse.Namespace) -> Attack:
    """All held-out images of the digit that the classifier gets right."""
    train, test = digits.load(args.data)
    model, digit = digits.classifier(train), 3 if args.digit is None else args.digit
    print(f"classifier: {digits.accuracy(model, test):.1%} on {len(test.labels):,} held-out digits")
    return Attack(model, attack.correctly_classified(model, test, digit), digit)


def own(args: argparse.Namespace) -> Attack:
    """All the folder's images, each labelled with what the classifier reads in it."""
    model = exported.Classifier(args.model)
    paths, pixels = image_folder.load(args.folder, args.size and tuple(args.size))
    images = model.fitted(pixels)
    labels = digits.predict(model, images)
    for path, label in zip(paths[: args.images or _IMAGES], labels):
        print(f"{path.relative_to(args.folder)}: class {label}")
    problem = Attack(model, images, labels)
    loss = float(problem.margins(torch.zeros(()), slice(args.images or _IMAGES)).mean())
    return replace(problem, kappa=loss / (_BREAK_EVEN * images[0].numel()))


def report(problem: Attack, unseen: Attack, name: str, outcome: Outcome) -> None:
    delta, others = outcome.delta, len(unseen.images)
    print(
        f"{name}: {outcome.queries:,} queries, objective {problem.objective(delta):.4g}, "
        f"attack loss {problem.margins(delta).mean():.3f}, "
        f"distortion (L2) {delta.norm():.2f}, (L∞) {delta.abs().max():.3f}, "
        f"fooled {problem.fooled(delta)} of {len(problem.images)} attacked and "
        f"{others and unseen.fooled(delta)} of {others} unseen images"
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
        read = digits.predict(problem.model, images)
        for axes, image, predicted, truth in zip(row, images, read, problem.truths):
            axes.imshow((image + 0.5).clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0))
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"reads {predicted}", color="k" if predicted == truth else "C3")
    left, right = bottom.subplots(1, 2, width_ratios=(1, 2))
    limit = float(delta.abs().max()) or 1.0
    bottom.colorbar(left.imshow(delta.mean(0), cmap="RdBu_r", vmin=-limit, vmax=limit))
    left.set(title="perturbation", xticks=[], yticks=[])
    for name, outcome in outcomes.items():
        right.plot(*zip(*outcome.curve), label=name)
    right.set(xlabel="queries", ylabel="κ‖δ‖² + attack loss", yscale="log")
    right.legend()
    figure.savefig(path, dpi=100)


def contenders(problem: Attack, args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Each optimizer to run, with its keywords. HARP is never tuned."""
    if not args.compare:
        structure = {} if args.hessian == "auto" else {"hessian": args.hessian}
        return {args.optimizer: baselines.SETTINGS.get(args.optimizer, structure)}
    tuned = {
        k: baselines.tuned([problem], k, args.steps, args.seed + 1000) for k in baselines.SETTINGS
    }
    return {"HARP": {}, **tuned}


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    whole = own(args) if args.model else mnist(args)
    count = args.images or min(_IMAGES, len(whole.images))
    if count > len(whole.images):
        raise SystemExit(f"There are only {len(whole.images)} images to attack; lower --images.")
    whole = replace(whole, kappa=args.kappa or whole.kappa, limit=args.linf)
    problem, unseen = (
        replace(whole, images=whole.images[part], labels=whole.truths[part])
        for part in (slice(count), slice(count, None))
    )
    print(f"objective at the start: {problem.objective(torch.zeros(())):.3f}")
    args.out.mkdir(parents=True, exist_ok=True)

    outcomes = {}
    for name, options in contenders(problem, args).items():
        seeds = range(args.seed, args.seed + args.replicates)
        runs = [attack.run(problem, name, args.steps, seed, **options) for seed in seeds]
        for outcome in runs:
            report(problem, unseen, name, outcome)
        if len(runs) > 1:
            ends = [outcome.curve[-1][1] for outcome in runs]
            print(f"{name}: objective {statistics.mean(ends):.3f} ± {statistics.stdev(ends):.3f}")
        outcomes[name] = runs[0]

    torch.save(next(iter(outcomes.values())).delta, args.out / "perturbation.pt")
    draw(problem, outcomes, args.out / "attack.png")
    print(f"saved perturbation.pt and attack.png in {args.out}")


if __name__ == "__main__":
    main()
