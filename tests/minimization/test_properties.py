"""With any units, offset, bounds and failures, a convex problem is solved or the user is told."""

import math
import os
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import torch_zo as zo
from tests.helpers import minimize

EXAMPLES = int(os.environ.get("SEEDS", 1))
SHAPES = {"square": lambda gap: gap, "norm": math.sqrt, "steep": lambda gap: gap + gap * gap}


@st.composite
def problems(draw):
    """The function, its keywords, and the share of the first gap that is left at a point."""
    size, rng = draw(st.integers(1, 4)), np.random.default_rng(draw(st.integers(0, 2**32)))
    exponents = draw(st.lists(st.integers(-9, 9), min_size=size, max_size=size))
    units, scale = 10.0 ** np.array(exponents), 10.0 ** draw(st.integers(-12, 12))
    shift, offset = draw(st.sampled_from([0, 3, -1e3])), draw(st.sampled_from([0, 1, -1e4]))
    shape, failing = (
        SHAPES[draw(st.sampled_from(list(SHAPES)))],
        draw(st.sampled_from([0, 0.05, 0.3])),
    )
    factor = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 5, size)[:, None]
    wanted, start = (
        factor @ rng.uniform(-2, 2, size),
        rng.choice([-1, 1], size) * rng.uniform(0.5, 1, size),
    )
    kinds = draw(
        st.lists(st.sampled_from(["free", "low", "both", "at"]), min_size=size, max_size=size)
    )
    low = np.array([{"free": -np.inf, "at": x}.get(kind, -1) for kind, x in zip(kinds, start)])
    high = np.where(np.isin(kinds, ["free", "low"]), np.inf, 1.1)
    bounds = (low + shift) * units, (high + shift) * units

    def square(x):
        return np.square(factor @ (x / units - shift) - wanted).sum()

    def fn(x):
        assert (bounds[0] <= x.numpy()).all() and (x.numpy() <= bounds[1]).all()
        return math.nan if rng.random() < failing else scale * (shape(square(x.numpy())) + offset)

    least = 2 * lsq_linear(factor, wanted, (low, high), "bvls").cost
    x0 = (start + shift) * units
    return fn, {"x0": x0, "bounds": bounds}, lambda x: (square(x.numpy()) - least) / square(x0)


def solve(fn, **options):
    with warnings.catch_warnings(action="ignore"):
        return minimize(fn, **options)


@settings(max_examples=12 * EXAMPLES, derandomize=True, deadline=None, database=None)
@given(problems())
@pytest.mark.slow
def test_harp_solves_it(problem):
    fn, options, left = problem
    result = solve(fn, budget=1500, patience=100, **options)
    assert left(result.x) < 1e-5 and math.isfinite(result.loss)


@settings(max_examples=12 * EXAMPLES, derandomize=True, deadline=None, database=None)
@given(problems(), st.sampled_from([zo.ZOSGD, zo.ZOAdaMM, zo.SPSA2]))
def test_other_methods_solve_it_or_say_that_they_ran_out(problem, method):
    fn, options, left = problem
    result = solve(fn, budget=400, optimizer=method, **options)
    assert left(result.x) < 1e-3 or result.reason == "budget"
    assert left(result.x) <= left(torch.tensor(options["x0"])) + 0.1 and math.isfinite(result.loss)
