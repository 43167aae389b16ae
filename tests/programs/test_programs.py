"""Runs the examples, and the experiments and benchmarks in their quick forms."""

import importlib
import json
import re
import sys

import exact_match
import finetune_text
import mnist_attack
import numpy as np
import pytest
import qiskit_vqe
import quantile_regression
import quantized_adaptation
import torch
from support import digits
from transformers import BertConfig, BertModel, BertTokenizer, GPT2Config, GPT2LMHeadModel

from benchmarks import (
    attack,
    contenders,
    learning,
    learning_figure,
    problems,
    profiles,
    queries,
    tracing,
)
from benchmarks.oracle import Oracle

pytestmark = pytest.mark.xdist_group("programs")


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        data = digits.load()
        patch.setattr(digits, "load", lambda folder=None: data)
        yield digits.classifier(data[0])


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_the_attack_fools_every_image(classifier, tmp_path, capsys):
    mnist_attack.main(["--steps", "100", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert numbers(r"classifier: ([\d.]+)%", printed)[0] >= 96
    assert "fooled 10 of 10 attacked" in printed
    assert int(re.findall(r"([\d,]+) queries", printed)[0].replace(",", "")) <= 6000
    assert numbers(r"objective ([\d.]+),", printed)[0] < 2.5
    assert torch.load(tmp_path / "perturbation.pt").shape == (1, 28, 28)
    assert (tmp_path / "attack.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "flags, runs",
    [
        ("--compare --replicates 2", 6),
        ("--optimizer SPSA2 --hessian diagonal --digit 7 --images 1 --seed 4", 1),
        ("--optimizer AKW", 1),
        ("--hessian lowrank --linf 0.1 --kappa 1", 1),
    ],
)
def test_the_attacks_flags(classifier, tmp_path, capsys, flags, runs):
    mnist_attack.main([*flags.split(), "--steps", "3", "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("fooled") == runs


@pytest.mark.parametrize("damaged", [False, True])
def test_missing_or_damaged_mnist_is_explained(tmp_path, monkeypatch, damaged):
    from torchvision.datasets import MNIST

    monkeypatch.setattr(MNIST, "mirrors", [])
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    for name, _ in MNIST.resources if damaged else ():
        (tmp_path / "MNIST/raw" / name.removesuffix(".gz")).write_bytes(b"cut short")
    with pytest.raises(SystemExit, match="missing or damaged.*drop --data"):
        digits._full(tmp_path, train=True)


def test_quantized_adaptation(classifier, capsys):
    quantized_adaptation.main(["--queries", "1500"])
    printed = capsys.readouterr().out
    _, before, after = numbers(r"([\d.]+)%", printed)
    assert "autograd: 0 of" in printed and after > before + 30


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_quantile_regression(capsys):
    quantile_regression.main(["--rows", "3000"])
    ours, theirs = numbers(r"x1 +([\d.]+)", capsys.readouterr().out)
    assert ours == pytest.approx(theirs, abs=0.15)


def test_exact_match(classifier, capsys):
    exact_match.main(["--forwards", "1500"])
    before, after = numbers(r"([\d.]+)%", capsys.readouterr().out)
    assert after > before + 30


def test_learning_curves_are_counted_and_drawn(classifier, tmp_path, capsys):
    learning.main(["cnn", "LayerHARP", "adam:1e-3", "--forwards", "60"])
    (tmp_path / "runs").write_text(capsys.readouterr().out)
    curves = [json.loads(line)["curve"] for line in (tmp_path / "runs").read_text().splitlines()]
    assert [60 <= end[0] < 90 and end[1] < start[1] for start, end in curves] == [True, True]
    learning_figure.main([str(tmp_path / "runs"), str(tmp_path / "curves.png")])
    assert (tmp_path / "curves.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "causal, flags",
    [
        (False, []),
        (False, ["--lora"]),
        (True, []),
        (False, ["--optimizer", "HARP"]),
        (False, ["--lora", "--optimizer", "ZOSGD"]),
    ],
)
def test_text_tuning_resumes_exactly(tmp_path, capsys, causal, flags):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "fine", "dull", "film"]
    BertTokenizer({word: i for i, word in enumerate(words)}).save_pretrained(tmp_path / "model")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = BertConfig(vocab_size=10, intermediate_size=8, initializer_range=0.5, **sizes)
    decoder = GPT2Config(
        vocab_size=10, initializer_range=0.5, bos_token_id=0, eos_token_id=0, **sizes
    )
    (GPT2LMHeadModel(decoder) if causal else BertModel(config)).save_pretrained(tmp_path / "model")
    (tmp_path / "rows.csv").write_text("sentence,label\n" + "fine film,good\ndull,bad\n" * 20)

    def tune(folder, forwards):
        paths = [str(tmp_path / name) for name in ("model", "rows.csv")]
        finetune_text.main(
            [*paths, "--out", str(tmp_path / folder), "--forwards", forwards, *flags]
        )
        return torch.load(tmp_path / folder / "checkpoint.pt")["weights"]

    whole = tune("whole", "400")
    before, after = numbers(r"loss ([\d.]+),", capsys.readouterr().out)
    assert after < before
    tune("parts", "150")
    flags = [flag for flag in flags if flag == "--lora"]  # The checkpoint names its optimizer.
    torch.testing.assert_close(tune("parts", "400"), whole, rtol=0, atol=0)
    flags = [*flags, "--seed", "1"]
    with pytest.raises(SystemExit, match="another run"):
        tune("parts", "400")


@pytest.mark.parametrize(
    "name, rows",
    [
        ("stein_quartic", 3),
        ("stein_phishing", 3),
        ("harp_quartic", 3),
        ("harp_attack", 3),
        ("rastrigin", 16),
        ("akw_coverage", 38),
    ],
)
def test_experiments_in_quick_mode(classifier, tmp_path, capsys, name, rows):
    arff = tmp_path / "small.arff"
    arff.write_text("@relation small\n@data\n1,0,1\n-1,1,-1\n1,-1,1\n")
    arguments = ["--quick", "--out", str(tmp_path), *[str(arff)] * (name == "stein_phishing")]
    importlib.import_module(f"experiments.{name}").main(arguments)
    printed = capsys.readouterr().out
    table = [line for line in printed.splitlines() if line.startswith("|")]
    assert len(table) - 2 * printed.count("\n| --- ") == rows and "nan" not in printed


def test_the_oracle_enforces_the_budget_and_the_table_reports_it(tmp_path, monkeypatch, capsys):
    problem = problems.make("regression 8, batch 16", 0)
    problem.budget = 333
    assert contenders.run(contenders.OURS["HARP"], Oracle(problem, 0), 0, None).queries == 333
    monkeypatch.setitem(
        problems.SUITES, "exact", {"small": lambda rng: problems.ellipsoid(rng, 3, 1e4, 500)}
    )
    arguments = ["--suites", "exact", "--methods", "HARP", "SciPy BFGS", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["queries", *arguments])
    queries.main()
    assert re.search(r"\| small \| \d+ \| \d+ \|", capsys.readouterr().out)


def test_the_vqe_nears_the_ground_state(capsys):
    qiskit_vqe.main(["--qubits", "2", "--queries", "200"])
    printed = capsys.readouterr().out
    start, found = numbers(r"([\d.]+) above", printed)
    assert found < 0.3 < start and numbers(r"(\d+) evaluations", printed) == [200]


def test_a_traced_function_gives_the_same_values():
    def function(x):
        return np.exp(-x[0]) * 1 + 0 * x[1] - 2 / abs(x[1]) ** 1.5 + (-3.0) * x @ x

    point = np.array([0.3, -2.0])
    assert tracing.compiled(tracing.trace(function, 2))(point) == pytest.approx(function(point))
    with pytest.raises(TypeError):
        tracing.trace(lambda x: x[0] if x[1] == 0 else x[1], 2)


@pytest.mark.parametrize("method", ["HARP", "Nelder-Mead"])
def test_a_profile_scores_the_true_loss_within_the_budget(method):
    problem = problems.Problem(lambda x, _: 1 + x @ x, np.ones(2), 0)
    run = profiles.measure(problem, method, profiles.Suite((20,), 0.001, ()), 0)
    assert 0 < profiles.solved_at(run, 2.5) <= 20 and run["returned"] >= 1
    assert profiles.solved_at(run, 0.999) == np.inf


def test_the_attack_benchmark_reports_each_digit(classifier, capsys):
    attack.main(["--steps", "2", "--methods", "HARP", "white-box"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[1:]]
    assert [len(row) for row in rows] == [16, 16] and all(float(row[3]) > 0 for row in rows)


@pytest.mark.parametrize("flag", ["--starts=-1", "--starts=0", "--steps=0", "--tune-on=10"])
def test_the_attack_benchmark_names_a_bad_flag(flag, capsys):
    with pytest.raises(SystemExit):
        attack.main([flag])
    assert flag.split("=")[0] in capsys.readouterr().err.splitlines()[-1]
