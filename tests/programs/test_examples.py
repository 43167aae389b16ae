"""Every example as a newcomer runs it, at short settings.

A random outcome must hold for most seeds. They run in turn until successes or failures lead by
three, which is Wald's sequential test: an example that succeeds four times in five fails it 2% of
the time, and one that succeeds one time in five passes as seldom. The first seed runs in a process
of its own, with an empty cache unless its test says otherwise. The others call `main` here, which
saves starting Python again.
"""

import importlib
import os
import shutil
import struct

import pytest
import torch

from tests.helpers import numbers
from tests.integrations import tiny_models
from tests.newcomer import ROOT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
early = pytest.mark.xdist_group("examples")  # A group starts first, so these do not end last.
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


def save_as_mnist(folder, digits, count):
    """The first training and held-out digits, as the IDX files that `--data` reads."""
    (folder / "MNIST/raw").mkdir(parents=True)
    for part, (images, labels) in zip(("train", "t10k"), digits):
        pixels = (255 * (images[:count, 0] + 0.5)).round()
        for kind, values in (("images", pixels), ("labels", labels[:count])):
            header = struct.pack(f">{1 + values.ndim}i", 0x800 + values.ndim, *values.shape)
            path = folder / f"MNIST/raw/{part}-{kind}-idx{values.ndim}-ubyte"
            path.write_bytes(header + values.byte().numpy().tobytes())
    return folder


@early
def test_mnist_attack(mostly, newcomer, digits, tmp_path):
    """On few digits, for a short training. .ci/wheel trains in full."""

    def succeeded(printed):
        assert numbers(r"classifier: ([\d.]+)%", printed)[0] >= 85
        assert numbers(r"([\d,]+) queries", printed)[0] <= 3600
        objective = numbers(r"objective ([\d.]+),", printed)[0]
        return "fooled 10 of 10 attacked" in printed and objective < 1.5

    data = save_as_mnist(tmp_path, digits, 1000)
    mostly(succeeded, "mnist_attack", "--steps", 60, "--data", data)
    out = newcomer.folder / "outputs/mnist_attack"
    assert torch.load(out / "perturbation.pt").shape == (1, 28, 28)
    assert (out / "attack.png").stat().st_size > 10_000
    assert [path.name for path in newcomer.cache.glob("torch_zo/*")] == ["carlini_wagner_1000.pt"]


def test_quantized_adaptation(mostly, newcomer):
    """Under .ci/run it takes the classifier that .ci/wheel has just trained from an empty cache."""
    if os.path.isdir(trained := os.environ.get("TORCH_ZO_TRIAL_CACHE", "")):
        shutil.copytree(trained, newcomer.cache)

    def succeeded(printed):
        clean, before, after = numbers(r"([\d.]+)%", printed)
        assert clean >= 96 and "autograd: 0 of" in printed
        return after > before + 30

    mostly(succeeded, "quantized_adaptation", "--queries", 800)


@early
def test_exact_match(mostly):
    def succeeded(printed):
        before, after = numbers(r"([\d.]+)%", printed)
        return after > before + 30

    mostly(succeeded, "exact_match", "--forwards", 1500)


@early
def test_quantile_regression(mostly):
    def succeeded(printed):
        ours, theirs = numbers(r"x1 +([\d.]+)", printed)
        return ours == pytest.approx(theirs, abs=0.15)

    mostly(succeeded, "quantile_regression", "--rows", 3000)


@early
def test_qiskit_vqe(mostly):
    def succeeded(printed):
        start, found = numbers(r"([\d.]+) above", printed)
        assert numbers(r"(\d+) evaluations", printed) == [200]
        return found < 0.3 < start

    mostly(succeeded, "qiskit_vqe", "--qubits", 2, "--queries", 200)


@early
def test_tune_on_reward(newcomer, tmp_path):
    """A random model cannot learn sums; test_rewards.py has those that it can learn."""
    model = tiny_models.saved(tiny_models.llama(), tmp_path / "model")
    printed = newcomer.example("tune_on_reward", "--model", model, "--steps", 7)
    assert len(numbers(r"(\d+)% of sampled", printed)) == 2 and printed.count("What is") == 10
    assert (newcomer.folder / "outputs/tune_on_reward/model.safetensors").is_file()
