"""The experiments and benchmarks, in their quick forms."""

import importlib
import json
import re
import sys

import numpy as np
import pytest

from benchmarks import (
    attack,
    circuit,
    contenders,
    copying,
    learning,
    learning_figure,
    problems,
    profiles,
    queries,
    residuals,
    rounds,
    step_costs,
    tracing,
)
from benchmarks.oracle import Oracle


def test_learning_curves_are_counted_and_drawn(quick_mnist, tmp_path, capsys):
    learning.main(["cnn", "guided", "same:1e-2", "adam:1e-3", "--forwards", "30"])
    (tmp_path / "runs").write_text(capsys.readouterr().out)
    curves = [json.loads(line)["curve"] for line in (tmp_path / "runs").read_text().splitlines()]
    assert [end[0] == 30 and end[1] < start[1] for start, end in curves] == 3 * [True]
    learning_figure.main([str(tmp_path / "runs"), str(tmp_path / "curves.png")])
    assert (tmp_path / "curves.png").stat().st_size > 5000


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
@pytest.mark.slow
def test_experiments_in_quick_mode(quick_mnist, tmp_path, capsys, name, rows):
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


def test_the_attack_benchmark_reports_each_digit(quick_mnist, capsys):
    attack.main(["--steps", "2", "--methods", "HARP", "white-box"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[1:]]
    assert [len(row) for row in rows] == [16, 16] and all(float(row[3]) > 0 for row in rows)


@pytest.mark.parametrize("flag", ["--starts=-1", "--starts=0", "--steps=0", "--tune-on=10"])
def test_the_attack_benchmark_names_a_bad_flag(flag, capsys):
    with pytest.raises(SystemExit):
        attack.main([flag])
    assert flag.split("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_the_circuit_is_the_product_of_its_gates():
    chain, angles = circuit.Chain(2), np.array([0.3, -1.1, 0.7, 2.0])
    turns = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in angles / 2]
    cnot, z, x = np.eye(4)[[0, 3, 2, 1]], np.diag([1, -1]), np.eye(2)[::-1]
    state = (np.kron(*turns[2:]) @ cnot @ np.kron(*turns[:2]))[:, 0]
    energy = -np.kron(z, z) - np.kron(x, np.eye(2)) - np.kron(np.eye(2), x)
    expected = state @ energy @ state - np.linalg.eigvalsh(energy)[0]
    assert chain.excess(angles) == pytest.approx(expected)


def test_rounds_and_residuals_are_counted_outside_the_solver():
    problem = problems.Problem(lambda x, _: x @ x, np.ones(3), 0, residuals=lambda x: x)
    reached, sizes = rounds.measure(problem, "filled", 4, 0)
    assert reached == len(sizes) < 20 and max(sizes) == 4
    run = residuals.measure(problem, "least_squares", 0.0, 0)
    assert run["first"] == 3 and residuals.counts([run, run | {"lowest": 1}]) == [1, 1, 1]


@pytest.mark.parametrize("task", copying.ROWS)
def test_held_out_answers_are_in_their_prompts_and_have_new_names(task):
    training, held_out = (copying.examples(task, each) for each in (False, True))
    seen = {word for _, answer in training for word in re.findall(r"\w+", answer)}
    for prompt, answer in held_out:
        new = set(re.findall(r"[A-Za-z]\w+", answer)) - seen
        assert new and new <= set(re.findall(r"\w+", prompt))


@pytest.mark.slow
def test_step_costs_count_each_methods_passes(capsys):
    flags = "--size 1M --length 16 --answer 4 --methods guided lora zosgd mezo reward"
    step_costs.main(flags.split())
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    passes = {row[1].strip(): float(row[5]) for row in rows if len(row) > 5}
    assert passes["inference"] == 1 < passes["guided"] < passes["zosgd"] == passes["mezo"] == 2
    assert passes["lora"] > 1 and passes["reward"] > 1
