"""Adapt an MNIST classifier to faded, streaked digits through a quantized forward pass.

Weights and activations are rounded to integers, so autograd's gradient is zero. The optimizer
tunes what such a model leaves adjustable: an input correction and the layers' biases.
"""

import argparse
from functools import partial

import torch
from support import digits
from torch import Tensor, nn
from tqdm import tqdm

import torch_zo as zo
from torch_zo.commands import usage


def rounded(values: Tensor, step: Tensor | float) -> Tensor:
    """The nearest of 255 levels."""
    return (values / step).round().clamp(-127, 127) * step


class Quantized(nn.Module):
    """The classifier with 8-bit weights, biases and activations, behind a gain and an offset."""

    def __init__(self, model: nn.Sequential, sample: Tensor) -> None:
        super().__init__()
        self.layers, self.steps = model, []
        self.gain, self.offset = nn.Parameter(torch.ones(())), nn.Parameter(torch.zeros(28))
        for layer in model:
            sample = layer(sample).detach()
            self.steps.append(float(sample.abs().max()) / 127)
            if isinstance(layer, nn.Conv2d | nn.Linear):
                layer.weight.copy_(rounded(layer.weight, layer.weight.abs().max() / 127))
        for index in (0, -1):
            model[index].get_parameter("bias").requires_grad_()

    def forward(self, images: Tensor) -> Tensor:
        x = rounded(self.gain * images + self.offset, 1 / 127)
        for layer, step in zip(self.layers, self.steps):
            x = rounded(layer(x), step) if isinstance(layer, nn.Conv2d | nn.Linear) else layer(x)
        return x


def corrupted(clean: digits.Digits) -> digits.Digits:
    """As from a worn sensor: low contrast, and a fixed error in each column."""
    streaks = 0.15 * torch.randn(28, generator=torch.Generator().manual_seed(0))
    return digits.Digits(0.35 * clean.images + 0.15 + streaks, clean.labels)


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=usage.integer(0), default=4000)
    parser.add_argument("--seed", type=usage.seed, default=0)
    return parser


@usage.extra("examples")
def main(argv: list[str] | None = None) -> None:
    args = flags().parse_args(argv)
    torch.manual_seed(args.seed)
    clean, clean_test = digits.load()
    model = Quantized(digits.classifier(clean), clean.images[:500])
    train, test = corrupted(clean), corrupted(clean_test)

    def loss(rows: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(train.images[rows]), train.labels[rows])

    tunable = [p for p in model.parameters() if p.requires_grad]
    gradient = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss(torch.arange(32)), tunable)]
    )
    print(f"autograd: {gradient.count_nonzero()} of {len(gradient)} gradient entries are not zero")
    print(f"clean digits:      {digits.accuracy(model, clean_test):.1%}")
    print(f"corrupted, before: {digits.accuracy(model, test):.1%}")

    opt = zo.HARP(tunable)
    with tqdm(total=args.queries, unit="query") as bar:
        while opt.queries < args.queries:
            rows = torch.randint(len(train.labels), (16,))
            value = opt.step(partial(loss, rows))
            bar.set_postfix(loss=f"{value:.3f}", refresh=False)
            bar.update(min(opt.queries, args.queries) - bar.n)
    print(f"corrupted, after:  {digits.accuracy(model, test):.1%} ({opt.queries:,} queries)")


if __name__ == "__main__":
    main()
