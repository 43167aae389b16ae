"""Train a network from scratch when all it ever learns is whether each answer was right.

    python examples/exact_match.py

The loss is 0 or 1, so its gradient is zero wherever it exists.
"""

import argparse
from functools import partial

import torch
from support import digits
from torch import Tensor, nn
from tqdm import tqdm

import torch_zo as zo
from torch_zo.commands import usage


def mistakes(model: nn.Module, images: Tensor, answers: Tensor) -> Tensor:
    """One loss for each row: 1 unless the answer matches exactly."""
    return (model(images).argmax(1) != answers).float()


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forwards", type=usage.integer(0), default=4000)
    parser.add_argument("--seed", type=usage.seed, default=0)
    return parser


@usage.extra("examples")
def main(argv: list[str] | None = None) -> None:
    args = flags().parse_args(argv)
    torch.manual_seed(args.seed)
    train, test = digits.load()
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    opt = zo.LayerHARP(model)
    print(f"before: {digits.accuracy(model, test):.1%} of held-out digits are right")
    with tqdm(total=args.forwards, unit="forward") as bar:
        while opt.queries < args.forwards:
            rows = torch.randint(len(train.labels), (128,))
            opt.step(partial(mistakes, model, train.images[rows], train.labels[rows]))
            bar.update(min(opt.queries, args.forwards) - bar.n)
    print(f"after:  {digits.accuracy(model, test):.1%}, in {opt.queries:,} forward passes")


if __name__ == "__main__":
    main()
