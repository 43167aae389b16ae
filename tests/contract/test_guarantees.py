"""The seven guarantees of docs/reference.md, for every engine."""

import copy
import itertools
import math
import pickle
import random

import numpy as np
import pytest
import torch

from tests.contract.conftest import before_bfgs
from tests.helpers import (
    CLASSES,
    run,
    same_bits,
    same_state,
    snapshot,
    spend,
    tensors_in,
    through_disk,
    vector,
)
from torch_zo.core.migrations import FORMAT

from .conftest import ENGINES, SPACES, VARIANTS, bowl, every_dtype, every_variant, in_turn, over


def test_the_table_reaches_every_algorithm_engine_and_space():
    every = [
        method([vector([1.0])], engine=offer.name)._runner.engine
        for method in CLASSES
        for offer in method._engines
    ]
    offered = {name for engine in every for name in getattr(engine, "members", [engine.algorithm])}
    assert {case.algorithm for case in ENGINES} == offered
    engines = [case.start()[1]._runner.engine for case in ENGINES + VARIANTS]
    assert set(map(type, engines)) == set(map(type, every))
    spaces = [type(engine.space) for engine in engines]
    assert set(spaces[: len(SPACES)]) == set(spaces)


def failing_at(call, closure, outcome):
    counter = itertools.count()

    def wrapped():
        if next(counter) < call:
            return closure()
        if isinstance(outcome, float):
            return outcome
        raise outcome

    return wrapped


@over(in_turn(ENGINES + VARIANTS))
@pytest.mark.sampled
def test_descends_and_counts_every_query(case):
    params, opt, closure = case.start()
    start, calls = closure(), []
    spend(opt, lambda: calls.append(1) or closure(), 800)
    assert closure() < 0.8 * start
    assert opt.queries == len(calls)
    assert opt.skipped == 0 and math.isfinite(opt.last_loss)
    assert opt.last_eps[0] > 0 and opt.last_lr[0] >= 0


@every_dtype
def test_probing_changes_no_bit(case):
    params, opt, closure = case.start()
    opt.param_groups[0]["lr"] = 0.0  # As a keyword, it would choose the recursion.
    before = snapshot(params)
    run(opt, closure, 4)
    assert same_bits(params, before)


@pytest.mark.parametrize("error", [RuntimeError("boom"), KeyboardInterrupt()], ids=["error", "^C"])
@every_variant
def test_a_failed_step_leaves_no_trace(case, error):
    params, opt, closure = case.start()
    twin_params, twin, twin_closure = case.start()
    for _ in range(3):
        before, state, asked = snapshot(params), opt.state_dict(), twin.queries
        twin.step(twin_closure)
        for call in (0, 1, twin.queries - asked - 1):
            with pytest.raises(type(error)):
                opt.step(failing_at(call, closure, error))
            assert same_bits(params, before) and same_state(opt.state_dict(), state)
        opt.step(closure)
        assert same_bits(params, twin_params)
    assert opt.queries > twin.queries and torch.is_grad_enabled()


def test_steps_are_in_place(case):
    params, opt, closure = case.start()
    layout = [(p.data_ptr(), p.stride(), p.dtype) for p in params]
    losses = run(opt, closure, 3)
    assert layout == [(p.data_ptr(), p.stride(), p.dtype) for p in params]
    assert all(p.grad is None for p in params)
    assert all(loss.shape == () and not loss.requires_grad for loss in losses)


def test_global_generators_are_neither_read_nor_moved(case):
    results = []
    for seed in (1, 2):
        params, opt, closure = case.start()
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        run(opt, closure, 3)
        drawn = float(torch.rand(())), np.random.rand(), random.random()
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        assert drawn == (float(torch.rand(())), np.random.rand(), random.random())
        results.append(params)
    assert same_bits(*results)


@every_variant
def test_resumes_bit_for_bit(case):
    params, opt, closure = case.start()
    run(opt, closure, 5)
    again = ("hessian", "rank", "inference", "penalty")
    structure = {k: v for k, v in case.options.items() if k in again}
    loaded = case.method([torch.nn.Parameter(p) for p in snapshot(params)], **structure)
    loaded.load_state_dict(through_disk(opt.state_dict()))
    for resumed in (opt, loaded, pickle.loads(pickle.dumps(opt)), copy.deepcopy(opt)):
        own = resumed.param_groups[0]["params"]
        # Contiguous copies make the loss itself independent of strides.
        run(resumed, lambda own=own: bowl([p.contiguous() for p in own]), 6)
        assert same_bits(params, own) and same_state(opt.state_dict(), resumed.state_dict())


def test_a_non_finite_loss_skips_the_step(case):
    params, opt, closure = case.start()
    for count, bad in enumerate((math.nan, math.inf), 1):
        before, state = snapshot(params), list(tensors_in(opt.state_dict()["state"]))
        with pytest.warns(RuntimeWarning, match="non-finite"):
            opt.step(failing_at(1, closure, bad))
        assert same_bits(params, before) and opt.skipped == count
        assert same_state(list(tensors_in(opt.state_dict()["state"])), state)
        run(opt, closure, 2)
    assert all(p.isfinite().all() for p in params)
    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError, match="in a row"):
        run(opt, itertools.cycle((math.nan, math.inf)).__next__, 30)


@before_bfgs
def test_a_closure_that_ignores_the_parameters_is_reported(case):
    params, opt, closure = case.start()
    stale = closure().detach()
    with pytest.warns(RuntimeWarning, match="reuses a prediction"):
        run(opt, lambda: stale, 10)
    assert all(p.isfinite().all() for p in params)


@every_dtype
def test_state_is_wide_and_beside_the_parameters(case):
    params, opt, closure = case.start()
    run(opt, closure, 2)
    opt.load_state_dict(through_disk(opt.state_dict()))
    for tensor in tensors_in(dict(opt.state)):
        assert tensor.device == params[0].device and tensor.element_size() >= 4
    assert set(opt.state) == set(params)
    assert opt.state_dict()["state"][0]["shared"]["format"] == FORMAT
