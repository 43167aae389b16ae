"""Which engine runs, how a user can tell, and how to choose."""

import copy
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests.helpers import (
    CLASSES,
    minimize,
    run,
    same_bits,
    seeds,
    shared_of,
    spend,
    through_disk,
    vector,
)
from torch_zo.core.checkpoint import shared_part

LONG = 16_385
both = pytest.mark.parametrize("method", [zo.HARP, zo.SteinNewton])


def ones(size):
    return vector(torch.ones(size))


@both
@pytest.mark.parametrize(
    "size, options, engine",
    [
        (5, {}, "sweeps"),
        (5, {"eps": 0.1, "samples": 2, "blocking": 0.0, "bounds": (0, 2)}, "sweeps"),
        (LONG - 1, {}, "sweeps"),
        (LONG, {"hessian": "lowrank"}, "sweeps"),
        (LONG, {}, "per_tensor"),
        (LONG, {"lr": 0.1, "directions": "gaussian"}, "per_tensor"),
        (5, {"lr": 0.1}, "recursion"),
        (5, {"directions": "gaussian"}, "recursion"),
        (5, {"recursion": "paper"}, "recursion"),
        (5, {"warm_start": 1}, "recursion"),
        (LONG, {"damping": 1.0}, "recursion"),
        (LONG, {"averaging": True}, "recursion"),
        (LONG, {"directions": "sphere"}, "recursion"),
    ],
)
def test_auto_follows_the_reference_and_naming_its_choice_changes_nothing(
    method, size, options, engine
):
    ends = []
    for choice in ("auto", engine):
        x = ones(size)
        opt = method([x], engine=choice, seed=0, **options)
        assert opt.engine == engine and f"engine: {engine}\n" in repr(opt)
        run(opt, lambda x=x: x.square().mean(), 2)
        ends.append(x)
    assert same_bits(ends[:1], ends[1:])


@pytest.mark.parametrize("method", [m for m in CLASSES if m not in (zo.HARP, zo.SteinNewton)])
def test_other_methods_have_only_their_recursion(method):
    assert method([ones(3)]).engine == method([ones(3)], engine="recursion").engine == "recursion"
    with pytest.raises(ValueError, match="engine must be one of 'auto', 'recursion'; got 'sweeps'"):
        method([ones(3)], engine="sweeps")


@pytest.mark.parametrize(
    "size, noise, algorithm",
    [(5, 0, "trust_region"), (40, 0, "bfgs"), (40, 1e-3, "quasi_newton"), (LONG, 0, "per_tensor")],
)
def test_untuned_stein_newton_is_harp_bit_for_bit(size, noise, algorithm):
    ends = []
    for method in zo.HARP, zo.SteinNewton:
        x, rng = ones(size), torch.Generator().manual_seed(0)
        opt = method([x], seed=0)
        run(opt, lambda x=x, rng=rng: x.cosh().mean() + noise * torch.randn((), generator=rng), 3)
        assert opt.algorithm == algorithm and x.norm() < size**0.5
        ends.append(x)
    assert same_bits(ends[:1], ends[1:])


@seeds(3)
@pytest.mark.parametrize(
    "method, size, engine, active",
    [
        (zo.HARP, 5, "recursion", None),
        (zo.SteinNewton, 5, "recursion", None),
        (zo.HARP, 5, "per_tensor", "per_tensor"),
        (zo.HARP, LONG, "sweeps", "quasi_newton"),
    ],
)
def test_a_choice_overrides_auto_and_survives_a_copy(method, size, engine, active, seed):
    x = ones(size)
    opt = method([x], engine=engine, seed=seed)
    spend(opt, lambda: x[:: size // 5].square().sum() + x.square().sum(), 400)
    assert x.square().sum() < 0.999 * size and shared_of(opt).get("active") == active
    resumed = method([ones(size)], hessian="diagonal" if engine == "per_tensor" else "auto")
    resumed.load_state_dict(through_disk(opt.state_dict()))
    assert resumed.engine == copy.deepcopy(opt).engine == engine


@pytest.mark.parametrize(
    "engine, options",
    [
        ("sweeps", {"lr": 0.1}),
        ("sweeps", {"directions": "sphere", "update": "gradient"}),
        ("sweeps", {"recursion": "paper"}),
        ("trust_region", {"eps": 0.1, "samples": 2}),
        ("cmaes", {"lr": 0.1}),
        ("quasi_newton", {"directions": "sphere"}),
        ("per_tensor", {"hessian": "full"}),
        ("per_tensor", {"damping": 1.0, "blocking": 0.0}),
    ],
)
def test_a_choice_that_cannot_honour_a_keyword_names_it(engine, options):
    with pytest.raises(ValueError, match=f"cannot honour {' and '.join(options)} as given"):
        zo.HARP([ones(3)], engine=engine, **options)


def test_a_chosen_engine_is_never_replaced():
    x = ones(3)
    free, chosen = zo.HARP([x]), zo.HARP([x], engine="sweeps")
    chosen.load_state_dict(free.state_dict())
    with pytest.raises(ValueError, match="Construct it with engine='recursion'"):
        chosen.load_state_dict(zo.HARP([x], lr=0.1).state_dict())
    with pytest.raises(ValueError, match="cannot honour lr"):
        chosen.add_param_group({"params": [ones(2)], "lr": 0.1})
    run(chosen, lambda: x.square().sum(), 5)
    assert chosen.engine == "sweeps" and len(chosen.param_groups) == 1 and x.norm() < 1e-3
    free.add_param_group({"params": [ones(2)], "lr": 0.1})
    assert free.engine == "recursion"


@pytest.mark.parametrize("engine", ["trust_region", "bfgs", "cmaes", "sqp"])
def test_a_named_algorithm_that_cannot_fit_is_refused(engine):
    with pytest.raises(ValueError, match=f"engine='{engine}' for 1,000,000 parameters needs about"):
        zo.HARP([torch.zeros(10**6, requires_grad=True)], engine=engine)


NAMES = ["trust_region", "bfgs", "cmaes", "spsa", "quasi_newton", "per_tensor", "zosgd", "sqp"]


@seeds(2)
@pytest.mark.parametrize("name", NAMES)
def test_each_algorithm_runs_under_the_name_that_it_reports(name, seed):
    x, reported = vector([2.0, -1.0, 3.0]), set()
    opt = zo.HARP([x], engine=name, seed=seed)
    while opt.queries < 600:
        opt.step(lambda: (x - 1).square().sum())
        reported.add(opt.algorithm)
    assert reported == {name} == {opt.engine} and (x - 1).square().sum() < 0.1


def test_gauss_newton_takes_a_closure_of_residuals_and_returns_their_squares():
    x, t = vector([1.0, 1.0]), torch.linspace(0, 1, 9, dtype=torch.float64)

    def residuals():
        return x[0] * (-x[1] * t).exp() - 2 * (-3 * t).exp()

    first, opt = residuals().square().sum(), zo.HARP([x], engine="gauss_newton", seed=0)
    assert run(opt, residuals, 3)[0] == first and opt.algorithm == "gauss_newton"
    assert x.tolist() == pytest.approx([2, 3], abs=1e-6)


def test_minimize_takes_the_names_of_the_methods_for_vectors():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    found = minimize(lambda x: x.sum(), [0, 0], constraints=disc, engine="sqp", budget=60)
    fit = zo.least_squares(lambda x: x - 3, [0], engine="gauss_newton", budget=20, progress=False)
    assert (found.algorithms, fit.algorithms) == (["sqp"], ["gauss_newton"])
    with pytest.raises(TypeError, match="always runs 'sqp'"):
        minimize(lambda x: x.sum(), [0, 0], constraints=disc, engine="bfgs")
    with pytest.raises(ValueError, match="Call least_squares"):
        minimize(lambda x: x.sum(), [0, 0], engine="gauss_newton")


def test_bfgs_alone_refuses_a_rough_loss_and_changes_nothing():
    x = ones(3)
    with pytest.raises(ValueError, match="needs a smooth loss"):
        zo.HARP([x], engine="bfgs").step(lambda: (8 * x).round().sum())
    assert x.eq(1).all()


def test_a_checkpoint_that_names_the_engine_pools_opens_as_per_tensor():
    saved = torch.load(Path(__file__).parents[1] / "fixtures/format3/HARP-pooled.pt")
    shared_part(saved, "")["options"]["engine"] = "pools"
    (opt := zo.HARP([ones(20_000)], engine="per_tensor")).load_state_dict(saved)
    assert opt.engine == "per_tensor" and opt.steps == 4
