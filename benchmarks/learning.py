"""Held-out loss and accuracy against forward passes: LayerHARP beside its rivals.

    python -m benchmarks.learning questions guided adam:1e-4 same:1e-3 --model MODEL --data FOLDER
    python -m benchmarks.learning mlp guided probing adam:1e-3 --forwards 4000 --seeds 0 1 2

Prints a line of JSON for each run, which `benchmarks.learning_figure` draws. Seconds exclude
evaluation. The methods:

    guided      LayerHARP, on a closure that returns torch_zo.cross_entropy
    probing     LayerHARP, on the same loss in a form that it does not recognize
    adam:RATE   Adam on all trainable weights, charged three forwards a step
    same:RATE   Adam on the layers that guided steps tune, charged one forward a step
    linear:C    logistic regression on the frozen features of as many batches, with this C
    mezo:RATE   MeZO's update (Gaussian directions, eps 1e-3), run through ZOSGD for speed
    HARP        that class of torch_zo, or any other, untuned

Adam's rate falls linearly to zero at --forwards, so only its last mark shows it at its best.
--constant keeps the rate as it is.
"""

import argparse
import json
import math
import time
from typing import Any

import torch
from torch import Tensor

import torch_zo as zo

from .learning_tasks import IGNORED, TASKS, Batch, Task, add_arguments, check_arguments


class Learner:
    """One method on one task."""

    def __init__(self, method: str, task: Task) -> None:
        self.task, self.forwards = task, 0
        self.name, _, rate = method.partition(":")
        if self.name == "same":
            _keep_to_guided_layers(task)
        params = [p for p in task.model.parameters() if p.requires_grad]
        if self.name in ("adam", "same"):
            self.opt: Any = torch.optim.Adam(params, float(rate), fused=True)
        elif self.name in ("guided", "probing"):
            self.opt = zo.LayerHARP(task.model)
        elif self.name == "mezo":
            self.opt = zo.ZOSGD(params, float(rate), 1e-3, directions="gaussian")
        else:
            self.opt = getattr(zo, method)(params)

    def losses(self, batch: Batch) -> Tensor:
        """The closure."""
        self.forwards += 3 if self.name == "adam" else 1
        logits, labels = self.task.logits(batch[0]), batch[1]
        if self.name == "guided":
            return zo.cross_entropy(logits, labels)
        reduction = "none" if self.name == "probing" else "mean"
        flat = logits.flatten(0, -2).float().log_softmax(1), labels.flatten()
        losses = torch.nn.functional.nll_loss(*flat, reduction=reduction)
        return losses.view_as(labels) if losses.ndim else losses

    def step(self, batch: Batch, budget: float) -> None:
        """One update, in a run of `budget` forwards."""
        if isinstance(self.opt, torch.optim.Adam):
            self.opt.param_groups[0]["lr"] = self.opt.defaults["lr"] * (1 - self.forwards / budget)
            self.opt.zero_grad()
            self.losses(batch).backward()
            self.opt.step()
        else:
            self.opt.step(lambda: self.losses(batch))


def _keep_to_guided_layers(task: Task) -> None:
    opt, (inputs, labels) = zo.LayerHARP(task.model, lr=0.0), task.batch(0)
    opt.step(lambda: zo.cross_entropy(task.logits(inputs), labels))
    for name in opt.left_alone:
        task.model.get_parameter(name).requires_grad_(False)


@torch.no_grad()
def evaluate(task: Task) -> tuple[float, float]:
    """The held-out loss and accuracy, for each label. In a task of exact answers, for each row."""
    loss, right, count, rows = 0.0, 0, 0, []
    for inputs, labels in task.held_out:
        logits = task.logits(inputs)
        loss += float(zo.cross_entropy(logits, labels).sum())
        right += int((logits.argmax(-1) == labels).sum())
        count += int((labels != IGNORED).sum())
        rows += (
            ((logits.argmax(-1) == labels) | (labels == IGNORED))
            .view(len(labels), -1)
            .all(1)
            .tolist()
        )
    return loss / count, sum(rows) / len(rows) if task.exact else right / count


@torch.no_grad()
def linear_probe(task: Task, forwards: int, strength: float) -> list[float]:
    """A curve's last point. Rows that are drawn again count once."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def table(batches: Any) -> Tensor:
        assert task.features is not None, "a linear probe needs a classifier with features"
        return torch.cat([torch.column_stack([task.features(x), y]) for x, y in batches])

    start, rows = time.perf_counter(), table(map(task.batch, range(forwards)))
    rows = rows[_first_of_each(rows)]
    probe = make_pipeline(StandardScaler(), LogisticRegression(C=strength, max_iter=1000))
    probe.fit(rows[:, :-1], rows[:, -1])
    seconds, test = time.perf_counter() - start, table(task.held_out)
    loss = log_loss(test[:, -1], probe.predict_proba(test[:, :-1]), labels=probe.classes_)
    return [forwards, loss, probe.score(test[:, :-1], test[:, -1]), seconds]


def _first_of_each(rows: Tensor) -> Tensor:
    """Padding changes a row's features by rounding, so equal rows are merely very near."""
    near = torch.cdist(rows, rows) < 1e-2 * rows.std(0).norm()
    return ~near.tril(-1).any(1)


def run(args: argparse.Namespace, method: str, seed: int) -> list[list[float]]:
    """(forwards, loss, accuracy, seconds) at each mark."""
    torch.manual_seed(seed)
    task = TASKS[args.task](args, seed)
    if method.startswith("linear:"):
        return [linear_probe(task, args.forwards, float(method.partition(":")[2]))]
    learner, step, seconds, curve = Learner(method, task), 0, 0.0, []
    for mark in sorted({m for m in args.marks if m < args.forwards} | {args.forwards}):
        while learner.forwards < mark:
            batch, start = task.batch(step), time.perf_counter()
            learner.step(batch, math.inf if args.constant else args.forwards)
            step, seconds = step + 1, seconds + time.perf_counter() - start
        curve.append([learner.forwards, *evaluate(task), seconds])
    return curve


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_arguments(parser)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--forwards", type=int, default=150)
    parser.add_argument("--marks", type=int, nargs="*", default=[0], help="where else to evaluate")
    parser.add_argument("--constant", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args(argv)
    check_arguments(parser, args)
    for seed in args.seeds:
        for method in args.methods:
            curve = [[round(x, 4) for x in point] for point in run(args, method, seed)]
            setup = {"task": args.task, "model": args.model, "lora": args.lora, "method": method}
            print(json.dumps(setup | {"seed": seed, "curve": curve}), flush=True)


if __name__ == "__main__":
    main()
