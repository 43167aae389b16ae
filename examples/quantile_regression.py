"""Confidence intervals for a quantile regression, whose loss has a kink, from one pass.

statsmodels solves the same problem with all the data in memory, for comparison.
"""

import argparse
from functools import partial

import torch
from torch import Tensor
from tqdm import tqdm

import torch_zo as zo
from torch_zo.commands import usage

with usage.extra("examples"):
    from statsmodels.regression.quantile_regression import QuantReg

QUANTILE = 0.75


def pinball(theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
    residual = y - x @ theta
    return torch.maximum(QUANTILE * residual, (QUANTILE - 1) * residual)


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=usage.integer(2), default=30_000)
    parser.add_argument("--seed", type=usage.seed, default=0)
    return parser


def main(argv: list[str] | None = None) -> None:
    args = flags().parse_args(argv)
    rows = args.rows
    torch.manual_seed(args.seed)
    names, truth = ["intercept", "x1", "x2"], torch.tensor([1.0, 2.0, -0.5])
    inputs = torch.cat([torch.ones(rows, 1), torch.randn(rows, 2)], dim=1)
    targets = inputs @ truth + torch.randn(rows) - torch.special.ndtri(torch.tensor(QUANTILE))

    theta = torch.zeros(3, requires_grad=True)
    opt = zo.AKW([theta], inference="random_scaling")
    for x, y in tqdm(zip(inputs, targets), total=rows, unit="row"):
        opt.step(partial(pinball, theta, x, y))
    print(opt.summary(names=names))

    fit = QuantReg(targets.double().numpy(), inputs.double().numpy()).fit(QUANTILE)
    print("\nstatsmodels, and the truth")
    for name, estimate, (low, high), true in zip(names, fit.params, fit.conf_int(), truth):
        print(f"{name:<9} {estimate:12.6g} {low:12.6g} {high:12.6g} {true:8g}")


if __name__ == "__main__":
    main()
