"""Zhu, "Hessian-Aided Random Perturbation", section 5.2, with the paper's own recursion.

The paper leaves its settings to the author's code. That has a Hessian weight of 1e-5/(k+2), ten
times the loss, a fresh image for each query, and probes 28 times shorter in ZO-AdaMM than in HARP.
The offset of the gain, and ZO-AdaMM's gain, are ours.
"""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torch_zo as zo
from torch_zo.attacks import mnist
from torch_zo.attacks.problem import Problem

from . import common

_SCALE, _EPS, _STEPS, _EVERY = 10, 0.04, 1000, 20
_HARP = {"recursion": "paper", "hessian": "full", "directions": "rademacher", "samples": 15}
METHODS: dict[str, common.Method] = {
    "HARP": (zo.HARP, {**_HARP, "lr": 0.005, "eps": _EPS, "hessian_weight": (1e-5, 1, 1)}),
    "ZO-AdaMM, short probes": (zo.ZOAdaMM, {"lr": 0.2, "eps": _EPS / 28, "samples": 30}),
    "ZO-AdaMM, HARP's probes": (zo.ZOAdaMM, {"lr": 0.2, "eps": _EPS, "samples": 30}),
}


def trace(problem: Problem, method: common.Method, steps: int, seed: int) -> common.Array:
    """The attack loss and the objective, every few steps."""
    delta, images = torch.zeros(1, 28, 28, requires_grad=True), problem.images
    bounds, generator = (-0.5 - images.amin(0), 0.5 - images.amax(0)), torch.Generator()
    options: dict[str, Any] = {**method[1], **common.classical(_STEPS), "bounds": bounds}
    opt, curve = method[0]([delta], seed=seed, **options), []
    generator.manual_seed(seed)

    def losses(deltas: Tensor) -> Tensor:
        drawn = torch.randint(len(images), (len(deltas),), generator=generator)
        penalties = problem.kappa * deltas.square().sum((1, 2, 3))
        return _SCALE * (penalties + problem.losses(deltas, drawn))

    for step in tqdm(range(steps + 1), leave=False):
        if step % _EVERY == 0:
            found = delta.detach()
            curve.append([float(problem.losses(found).mean()), float(problem.objective(found))])
        opt.step(zo.Batched(losses))
    return np.array(curve)


def main(argv: list[str] | None = None) -> None:
    args = common.parser(__doc__, 3).parse_args(argv)
    steps, replicates = (2, 1) if args.quick else (_STEPS, args.replicates)
    train, test = mnist.load()
    model = mnist.classifier(train)
    problem = mnist.problem(model, test, 3).part(slice(10))
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    panels = figure.subplots(1, 2)
    common.header("method", "attack loss", "objective")
    for name, method in METHODS.items():
        curves = np.array([trace(problem, method, steps, seed) for seed in range(replicates)])
        ends = curves[:, -1].T
        common.row(name, *(f"{e.mean():.2f} ({e.min():.2f} to {e.max():.2f})" for e in ends))
        for axes, curve, label in zip(panels, curves.mean(0).T, ("attack loss", "objective")):
            axes.plot(range(0, steps + 1, _EVERY), curve, label=name)
            axes.set(xlabel="steps of 60 queries", ylabel=label)
    panels[0].legend()
    common.save(figure, "harp attack", args)


if __name__ == "__main__":
    main()
