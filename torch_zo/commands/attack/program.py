"""Sets the attack up from its flags, runs it, and reports."""

import statistics
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

import torch

from ...attacks import baselines, mnist, search
from ...attacks.problem import Problem, scaled_kappa
from .. import usage
from . import flags

# Added to --seed for tuning the baselines, so that they are judged on other seeds.
_TUNING_SEED = 1000


@usage.extra("attack")
@usage.plain_output()
def run(parser: ArgumentParser, args: Namespace) -> None:
    """Run the command."""
    flags.check(parser, args)
    from . import figure  # Before any work, in case the extra is missing.

    try:
        whole = _own_problem(args) if args.model else _mnist_problem(args)
        problem, outcomes = _attack(whole, args)
        torch.save(next(iter(outcomes.values())).delta, args.out / "perturbation.pt")
        figure.draw(problem, outcomes, args.out / "attack.png")
    except (OSError, ValueError, FloatingPointError) as error:
        raise SystemExit(str(error)) from error
    print(f"saved perturbation.pt and attack.png in {args.out}")


def _mnist_problem(args: Namespace) -> Problem:
    train, test = mnist.load(args.data)
    model = mnist.classifier(train)
    print(f"classifier: {mnist.accuracy(model, test):.1%} on {len(test.labels):,} held-out digits")
    return mnist.problem(model, test, flags.DIGIT if args.digit is None else args.digit)


@torch.no_grad()
def _own_problem(args: Namespace) -> Problem:
    """Build the problem from the folder's images, labelled with the classifier's own answers."""
    from . import image_folder, vetting
    from .model_file import ModelFile

    model = ModelFile(args.model)
    paths, pixels = image_folder.load(args.folder, args.size and tuple(args.size))
    scorer, images, labels = vetting.vetted(model, pixels, args.scores)
    if scorer.kind == "probabilities":
        print("reading the model's outputs as probabilities")
    attacked = slice(args.images or flags.IMAGES)
    for path, label in zip(paths[attacked], labels):
        print(f"{path.relative_to(args.folder)}: class {label}")
    whole = Problem(scorer, images, labels)
    return replace(whole, kappa=scaled_kappa(whole.losses(torch.zeros(()), attacked), images))


@torch.no_grad()
def _attack(whole: Problem, args: Namespace) -> tuple[Problem, dict[str, search.Outcome]]:
    """Return the part of the problem that was attacked, and each optimizer's first run on it."""
    count = args.images or min(flags.IMAGES, len(whole.images))
    if count > len(whole.images):
        raise SystemExit(f"There are only {len(whole.images)} images to attack; lower --images.")
    whole = replace(whole, kappa=args.kappa or whole.kappa, linf=args.linf)
    problem, unseen = whole.part(slice(count)), whole.part(slice(count, None))
    print(f"objective at the start: {problem.objective(torch.zeros(())):.3f}")
    args.out.mkdir(parents=True, exist_ok=True)

    budget, outcomes = args.steps * search.QUERIES_PER_STEP, {}
    for name, options in _contenders(problem, budget, args).items():
        seeds = range(args.seed, args.seed + args.replicates)
        runs = [search.run(problem, name, budget, seed, **options) for seed in seeds]
        for outcome in runs:
            _report(problem, unseen, name, outcome)
        if len(runs) > 1:
            ends = [float(problem.objective(outcome.delta)) for outcome in runs]
            print(f"{name}: objective {statistics.mean(ends):.3f} ± {statistics.stdev(ends):.3f}")
        outcomes[name] = runs[0]
    return problem, outcomes


def _contenders(problem: Problem, budget: int, args: Namespace) -> dict[str, dict[str, Any]]:
    """Return each optimizer to run, with its keywords. HARP is never tuned."""
    if not args.compare:
        structure = {} if args.hessian == "auto" else {"hessian": args.hessian}
        return {args.optimizer: baselines.SETTINGS.get(args.optimizer, structure)}
    seed = args.seed + _TUNING_SEED
    tuned = {name: baselines.tuned([problem], name, budget, seed) for name in baselines.SETTINGS}
    return {"HARP": {}, **tuned}


def _report(problem: Problem, unseen: Problem, name: str, outcome: search.Outcome) -> None:
    delta, others = outcome.delta, len(unseen.images)
    print(
        f"{name}: {outcome.queries:,} queries, objective {problem.objective(delta):.4g}, "
        f"attack loss {problem.losses(delta).mean():.3f}, "
        f"distortion (L2) {delta.norm():.2f}, (L∞) {delta.abs().max():.3f}, "
        f"fooled {problem.fooled(delta)} of {len(problem.images)} attacked and "
        f"{others and unseen.fooled(delta)} of {others} unseen images"
    )
