"""Every example as a newcomer runs it, at short settings.

A random outcome must hold for most seeds. They run in turn until successes or failures lead by
three, which is Wald's sequential test: an example that succeeds four times in five fails it 2% of
the time, and one that succeeds one time in five passes as seldom. The first seed runs in a process
of its own with an empty cache. The others call `main` here, which saves starting Python again.
"""

import importlib
import os

import pytest
import torch

from tests.helpers import numbers
from tests.newcomer import ROOT

from .test_text_tuning import save_task

pytestmark = [
    pytest.mark.xdist_group("examples"),  # A group starts early, so these do not end last.
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
LEAD = int(os.environ.get("SEEDS", 3))


@pytest.fixture
def mostly(newcomer, capsys, monkeypatch):
    def judge(succeeded, name, *flags):
        printed, passes = [newcomer.example(name, *flags)], []
        monkeypatch.chdir(newcomer.folder)
        monkeypatch.setenv("XDG_CACHE_HOME", str(newcomer.cache))
        while True:
            passes.append(succeeded(printed[-1]))
            if abs(passes.count(True) - passes.count(False)) == LEAD:
                break
            importlib.import_module(name).main([*map(str, flags), "--seed", str(len(passes))])
            printed.append(capsys.readouterr().out)
        assert passes[-1], "\n".join(printed)

    return judge


def test_every_example_has_a_test():
    names = {path.stem for path in ROOT.glob("examples/*.py")}
    assert names and [name for name in names if f"test_{name}" not in globals()] == []


def test_mnist_attack(mostly, newcomer):
    def succeeded(printed):
        assert numbers(r"classifier: ([\d.]+)%", printed)[0] >= 96
        assert numbers(r"([\d,]+) queries", printed)[0] <= 6000
        objective = numbers(r"objective ([\d.]+),", printed)[0]
        return "fooled 10 of 10 attacked" in printed and objective < 2.5

    mostly(succeeded, "mnist_attack", "--steps", 100)
    out = newcomer.folder / "outputs/mnist_attack"
    assert torch.load(out / "perturbation.pt").shape == (1, 28, 28)
    assert (out / "attack.png").stat().st_size > 10_000
    assert [path.name for path in newcomer.cache.glob("torch_zo/*")] == ["carlini_wagner_4000.pt"]


def test_quantized_adaptation(mostly):
    def succeeded(printed):
        _, before, after = numbers(r"([\d.]+)%", printed)
        assert "autograd: 0 of" in printed
        return after > before + 30

    mostly(succeeded, "quantized_adaptation", "--queries", 800)


def test_exact_match(mostly):
    def succeeded(printed):
        before, after = numbers(r"([\d.]+)%", printed)
        return after > before + 30

    mostly(succeeded, "exact_match", "--forwards", 1500)


def test_quantile_regression(mostly):
    def succeeded(printed):
        ours, theirs = numbers(r"x1 +([\d.]+)", printed)
        return ours == pytest.approx(theirs, abs=0.15)

    mostly(succeeded, "quantile_regression", "--rows", 3000)


def test_qiskit_vqe(mostly):
    def succeeded(printed):
        start, found = numbers(r"([\d.]+) above", printed)
        assert numbers(r"(\d+) evaluations", printed) == [200]
        return found < 0.3 < start

    mostly(succeeded, "qiskit_vqe", "--qubits", 2, "--queries", 200)


def test_finetune_text(mostly, newcomer, tmp_path):
    def succeeded(printed):
        before, after = numbers(r"loss ([\d.]+),", printed)
        out = newcomer.folder / "outputs/finetune_text"
        assert (out / "model/config.json").is_file()
        (out / "checkpoint.pt").unlink()  # The next seed is another run.
        return after < before and numbers(r"accuracy ([\d.]+)%", printed)[-1] == 100

    mostly(succeeded, "finetune_text", *save_task(tmp_path), "--forwards", 600)
