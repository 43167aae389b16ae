"""Which engine runs, how a user can tell, and how to choose."""

import copy

import pytest
import torch

import torch_zo as zo
from tests.helpers import CLASSES, run, same_bits, seeds, shared_of, spend, through_disk, vector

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
        (LONG, {}, "pools"),
        (LONG, {"lr": 0.1, "directions": "gaussian"}, "pools"),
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


@seeds(3)
@both
@pytest.mark.parametrize(
    "size, engine, held",
    [(5, "recursion", "updates"), (5, "pools", "pools"), (LONG, "sweeps", "sweep")],
)
def test_a_choice_overrides_auto_and_survives_a_copy(method, size, engine, held, seed):
    x = ones(size)
    opt = method([x], engine=engine, seed=seed)
    spend(opt, lambda: x[:: size // 5].square().sum() + x.square().sum(), 400)
    assert x.square().sum() < 0.999 * size and held in shared_of(opt)
    resumed = method([ones(size)], hessian="diagonal" if engine == "pools" else "auto")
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
        ("pools", {"hessian": "full"}),
        ("pools", {"damping": 1.0, "blocking": 0.0}),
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


@pytest.mark.parametrize("engine", ["trust_region", "cmaes"])
def test_a_named_algorithm_that_cannot_fit_is_refused(engine):
    with pytest.raises(ValueError, match=f"engine='{engine}' for 1,000,000 parameters needs about"):
        zo.HARP([torch.zeros(10**6, requires_grad=True)], engine=engine)
