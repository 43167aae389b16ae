"""Executors, checkpoint files and restarts."""

import itertools
import math
import multiprocessing
import struct
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, minimize, seeds
from torch_zo.blackbox.cmaes.strategy import CMAES
from torch_zo.minimization import journal

RELEASED = Path(__file__).parents[1] / "fixtures" / "format1" / "minimize.pt"
START = [0.3, -1.0, 2.0]
SETUPS = {
    "model": {},
    "restarts": {"restarts": True, "bounds": (-3, 3), "budget": 320},
    "sweeps": {"hessian": "diagonal"},
    "first order": {"optimizer": zo.ZOSGD, "samples": 3, "maximize": True, "bounds": (-1, 2)},
}
every_setup = pytest.mark.parametrize("options", SETUPS.values(), ids=SETUPS)


def ripples(x):
    return (x.square() + 3 * (1 - torch.cos(2 * math.pi * x))).sum()


def solve(fn=ripples, **options):
    return minimize(fn, START, **{"budget": 90, **options})


def summary(result):
    return result.x.tolist(), result.loss, result.queries, result.reason, result.history


class Crash(Exception):
    pass


def failing_at(call, error):
    calls = itertools.count()

    def fn(x):
        if next(calls) == call:
            raise error
        return ripples(x)

    return fn


@every_setup
@pytest.mark.parametrize("fn", [ripples, lambda x: ripples(x).float()], ids=["f64", "f32"])
def test_threads_give_the_same_result(options, fn):
    with ThreadPoolExecutor(3) as pool:
        assert summary(solve(fn, executor=pool, **options)) == summary(solve(fn, **options))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="slow to spawn")
def test_processes_give_the_same_result():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert summary(solve(executor=pool, budget=30)) == summary(solve(budget=30))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="slow to spawn")
def test_residuals_outlive_the_worker_that_made_them():
    class OneProcessEach:
        def submit(self, *call):
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                (job := pool.submit(*call)).result()
            assert isinstance(job.result(), bytes)  # A tensor would lie in the worker's memory.
            return job

    options = {"budget": 5, "progress": False, "seed": 0}
    pooled = zo.least_squares(torch.sin, START, executor=OneProcessEach(), **options)
    assert summary(pooled) == summary(zo.least_squares(torch.sin, START, **options))


def test_probes_really_run_together():
    together, calls = threading.Barrier(6, timeout=30), itertools.count()

    def fn(x):
        if 2 <= next(calls) < 8:
            together.wait()
        return ripples(x)

    with ThreadPoolExecutor(6) as pool:
        assert solve(fn, executor=pool, budget=12).queries == 12 and not together.broken


@every_setup
def test_a_resumed_run_repeats_one_call_and_ends_the_same(options, tmp_path):
    whole, path, seen = solve(**options), tmp_path / "run.pt", []
    first, second = whole.queries // 5, whole.queries // 2
    with pytest.raises(Crash):
        solve(failing_at(first, Crash()), checkpoint=path, **options)
    stopped = solve(failing_at(second, KeyboardInterrupt()), checkpoint=path, **options)
    assert stopped.reason == "interrupted"
    for checks in 2, 3:  # Each resumption begins with one call that checks the function.
        resumed = solve(lambda x: seen.append(x) or ripples(x), checkpoint=str(path), **options)
        assert summary(resumed) == summary(whole)
        assert len(seen) == whole.queries - first - second + checks
    assert {each.name for each in tmp_path.iterdir()} <= {"run.pt", ".run.pt.lock"}


def test_a_killed_process_loses_only_the_call_under_way(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_INTERVAL", 0.0)
    path, left, seen = tmp_path / "run.pt", [], []
    whole = solve(
        lambda x: left.append(path.read_bytes()) or ripples(x), checkpoint=path, budget=30
    )
    path.write_bytes(left[20])
    resumed = solve(lambda x: seen.append(x) or ripples(x), checkpoint=path, budget=30)
    assert summary(resumed) == summary(whole) and len(seen) == 1 + 10


def test_a_larger_budget_goes_on_and_counts_every_call(tmp_path):
    seen = []
    for checks, budget in enumerate((20, 70)):
        result = solve(
            lambda x: seen.append(x) or ripples(x), checkpoint=tmp_path / "a", budget=budget
        )
        assert result.queries == len(seen) - checks == budget


def test_a_smaller_budget_reports_the_best_saved_point(tmp_path):
    whole = solve(checkpoint=tmp_path / "a", budget=30)
    for budget in (5, 20, 30):
        again = solve(failing_at(1, Crash()), checkpoint=tmp_path / "a", budget=budget)
        assert summary(again)[:3] == summary(whole)[:3]


def test_calls_under_way_are_kept_when_a_worker_raises(tmp_path):
    calls, seen, everyone = itertools.count(), [], threading.Barrier(6, timeout=30)
    failed = threading.Event()

    def fn(x):
        if 2 <= (call := next(calls)) < 8:
            if everyone.wait() == 0:
                failed.set()
                raise Crash
            failed.wait()
        seen.append(call)
        return ripples(x)

    with ThreadPoolExecutor(6) as pool:
        with pytest.raises(Crash):
            solve(fn, executor=pool, checkpoint=tmp_path / "a", budget=20)
        resumed = solve(fn, executor=pool, checkpoint=tmp_path / "a", budget=20)
    assert summary(resumed) == summary(solve(budget=20)) and len(seen) == 1 + 20


@seeds(2)
@pytest.mark.parametrize("size", [2, 12, 40])
def test_a_batched_function_gets_full_calls(size, seed):
    jobs = []

    def submit(points):
        jobs.append(len(points))
        return (points - 1).cosh().sum(1) - size

    result = minimize(zo.Batched(submit, 8), [0] * size, target=1e-8, seed=seed)
    assert result.reason == "target" and result.queries == sum(jobs)
    assert max(jobs) == 8 and sum(jobs) > 4 * len(jobs)


def test_damaged_tensor_bytes_are_refused(tmp_path):
    solve(checkpoint=(path := tmp_path / "run.pt"), budget=20)
    damaged = path.read_bytes().replace(struct.pack("<3d", *START), bytes(24))
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="is damaged"):
        solve(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_released_file_goes_on(tmp_path):
    path = tmp_path / "run.pt"
    path.write_bytes(RELEASED.read_bytes())
    calls = []
    result = solve(lambda x: calls.append(x) or ripples(x), checkpoint=path, **SETUPS["restarts"])
    assert (
        result.queries == 320 and len(calls) <= 121 and result.loss < ripples(torch.tensor(START))
    )


def test_a_file_that_does_not_fit_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.pt"
    solve(checkpoint=path, budget=20)
    good = path.read_bytes()
    wrong = {
        "another x0": lambda: minimize(ripples, [0.0] * 3, checkpoint=path),
        "another bounds": lambda: solve(checkpoint=path, bounds=(-9, 9)),
        "of HARP, not ZOSGD": lambda: solve(checkpoint=path, optimizer=zo.ZOSGD),
        "existing folder": lambda: solve(checkpoint=tmp_path / "none" / "run.pt"),
    }
    for message, attempt in wrong.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    assert path.read_bytes() == good
    torch.save({"weight": torch.ones(2)}, path)
    for other in (path.read_bytes(), good[:200], b"my notes"):
        path.write_bytes(other)
        with pytest.raises(ValueError, match="not a checkpoint of minimize"):
            solve(checkpoint=path)
        assert path.read_bytes() == other


@seeds(3)
@pytest.mark.parametrize("bounds", [None, (-6, 6)])
def test_restarts_leave_a_local_minimum(seed, bounds):
    result = minimize(
        ripples, [4.1, -3.1], bounds=bounds, restarts=True, target=1e-8, budget=9000, seed=seed
    )
    assert result.reason == "target" and result.x.abs().max() < 1e-4


@seeds(3)
def test_the_population_learns_the_inverse_hessian(seed):
    curvatures = torch.tensor([1.0, 30.0, 1000.0], dtype=F64)
    ones = torch.ones_like(curvatures)
    population = CMAES.around(ones, ones, 24, seed)
    for _ in range(50):
        points = population.points()
        population = population.after(points, points.square() @ curvatures)
    whitened = population.covariance * curvatures.outer(curvatures).sqrt()
    assert torch.linalg.cond(whitened) < 20 and population.best_loss < 1e-8


if __name__ == "__main__" and not RELEASED.exists():
    solve(failing_at(200, KeyboardInterrupt()), checkpoint=RELEASED, **SETUPS["restarts"])
