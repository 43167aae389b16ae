"""Saves runs in mid-course, with whichever release is on the path, for test_migrations.py.

    PYTHONPATH=RELEASE python tests/scripts/record_release.py tests/fixtures/COMMIT

Each run leaves a checkpoint and a pickle, which also holds the parameters.
"""

import inspect
import pickle
import sys
import warnings
from pathlib import Path

import torch

import torch_zo as zo


def rosenbrock(x, step):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x, step):
    return (x - 1).square().sum()


def noisy(x, step):
    return rosenbrock(x, step) + 0.1 * torch.randn(())


def batches(x, step):
    return bowl(x + 0.01 * torch.tensor(step).sin(), step)


def stairs(x, step):
    return (8 * x + 4 * x.roll(1)).round().square().sum()


def kinks(x, step):
    return (x - 1).abs().sum()


def hinges(x, step):
    return (2 + step % 2 - x[step % 2 :].sum()).clamp(min=0)


# The class, its keywords, the loss, and the numbers of elements and of steps.
RUNS = {
    "smooth": ("HARP", {}, rosenbrock, 4, 4),
    "noisy": ("HARP", {}, noisy, 4, 3),
    "converged": ("HARP", {}, bowl, 2, 20),
    "stairs": ("HARP", {}, stairs, 3, 27),
    "batches": ("HARP", {}, batches, 4, 5),
    "blocks": ("HARP", {"samples": 2}, rosenbrock, 5, 8),
    "blocks in noise": ("HARP", {"samples": 2}, noisy, 5, 8),
    "kinks": ("ZOSGD", {}, kinks, 4, 30),
    "kinks on batches": ("ZOAdaMM", {}, lambda x, step: kinks(x + step % 2 / 9, step), 4, 30),
    "newton": ("SPSA2", {}, bowl, 4, 20),
    "tuned": ("HARP", {"lr": 0.01, "eps": 0.01}, bowl, 4, 5),
    "hinge": ("HARP", {"floor": 0.0, "penalty": torch.linalg.vector_norm}, hinges, 4, 6),
}


def start(name):
    method, options, _, size, _ = RUNS[name]
    x = torch.linspace(-1.5, -0.5, size, dtype=torch.float64).requires_grad_()
    return getattr(zo, method)([x], seed=1, common_random=False, **options)


def advance(opt, name, steps):
    (x,) = opt.param_groups[0]["params"]
    for step in steps:
        opt.step(lambda step=step: RUNS[name][2](x, step))


def minimize(path, budget, fn=rosenbrock):
    options = {"budget": budget, "restarts": True, "seed": 0, "progress": False}
    return zo.minimize(lambda x: fn(x, 0), [-1.5, -1.0, -0.5], checkpoint=path, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, (*_, steps) in RUNS.items():
        torch.manual_seed(0)
        try:
            opt = start(name)
        except TypeError:  # This release lacks a keyword.
            continue
        path = folder / name.replace(" ", "-")
        advance(opt, name, range(steps))
        torch.save(opt.state_dict(), path.with_suffix(".pt"))
        path.with_suffix(".pickle").write_bytes(pickle.dumps(opt))
    if "checkpoint" in inspect.signature(zo.minimize).parameters:
        minimize(folder / "minimize.pt", 60)
