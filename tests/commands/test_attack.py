"""`torch-zo attack` on MNIST, with a classifier that needs no training."""

import io
import sys

import pytest
import torch

from tests.helpers import numbers
from torch_zo import commands


@pytest.fixture
def attack(quick_mnist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda flags: commands.main(["attack", *flags.split()])


@pytest.mark.parametrize(
    "flags, runs",
    [
        ("--compare --replicates 2 --images 2", ["HARP"] * 2 + ["ZOSGD"] * 2 + ["ZOAdaMM"] * 2),
        ("--optimizer SPSA2 --hessian diagonal --digit 7 --images 1 --seed 4", ["SPSA2"]),
        ("--optimizer AKW", ["AKW"]),
        ("--hessian lowrank --linf 0.1 --kappa 0.2", ["HARP"]),
    ],
)
@pytest.mark.sampled
def test_each_optimizer_lowers_the_objective_within_the_budget(attack, capsys, flags, runs):
    attack(f"{flags} --steps 10")
    printed = capsys.readouterr().out
    assert [line.partition(":")[0] for line in printed.splitlines() if "fooled" in line] == runs
    assert max(numbers(r"([\d,]+) queries", printed)) <= 600
    (start,) = numbers(r"at the start: ([\d.]+)", printed)
    assert max(numbers(r"objective ([\d.]+),", printed)) < start
    delta = torch.load("outputs/attack/perturbation.pt")
    assert delta.any() and ("--linf" not in flags or delta.abs().max() <= 0.1)


def test_more_images_than_there_are(attack):
    with pytest.raises(SystemExit, match=r"only \d+ images to attack; lower --images"):
        attack("--images 500")


def test_an_output_that_lacks_some_symbols_loses_no_result(attack, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    attack("--steps 1")
    sys.stdout.flush()
    assert b"saved perturbation.pt" in written.getvalue()


def test_no_subcommand_gets_the_usage(capsys):
    with pytest.raises(SystemExit, match="^2$"):
        commands.main([])
    assert capsys.readouterr().err.startswith("usage: torch-zo")
