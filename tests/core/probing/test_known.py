"""`penalty` and `floor`, in every method that takes them."""

import copy
import warnings

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, UNTUNED, run, same_bits, seeds, snapshot, spend, vector

every_method = pytest.mark.parametrize("method", UNTUNED)
TARGET = torch.tensor([1.0, -2.0, 3.0], dtype=F64)


def ridge(x):
    return 0.5 * x.square().sum()


@every_method
@seeds(3)
def test_the_minimum_is_that_of_the_sum_and_only_the_closure_is_counted(method, seed):
    x, calls, sign = vector([0.5, 0.5, 0.5]), [], (-1) ** seed
    opt = method([x], penalty=ridge, maximize=sign < 0, seed=seed)
    budget = 2500 if method is zo.KWNewton else 1000  # Its gain is 1/n, at 13 queries a step.
    spend(opt, lambda: calls.append(1) or sign * (x - TARGET).square().sum(), budget)
    least = TARGET.square().sum() / 3
    assert (x - TARGET).square().sum() + ridge(x) < 1.05 * least and opt.queries == len(calls)
    assert sign * opt.last_loss == pytest.approx(float(least), rel=0.1)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.filterwarnings("ignore:Every probe")
def test_the_penaltys_gradient_is_exact(large):
    params = [vector(torch.randn(70_000 if large else 4)), vector([[1.0, -2.0]])]
    twins = [vector(p.detach()) for p in params]

    def penalty(a, b):
        return a.abs().sum() + b.pow(4).sum() * a[0]

    groups = [{"params": params[:1]}, {"params": params[1:], "eps": 0.5}]
    opt = zo.ZOSGD(groups, 0.01, 0.1, momentum=0.5, penalty=penalty)
    sgd = torch.optim.SGD(twins, 0.01, momentum=0.5)
    for _ in range(3):
        opt.step(lambda: 7.0)
        sgd.zero_grad()
        penalty(*twins).backward()
        sgd.step()
    torch.testing.assert_close(params, twins)
    assert all(p.grad is None for p in params)


def test_a_newton_step_gets_it_too():
    x = vector([1.0, 2.0, 3.0])
    opt = zo.SteinNewton([x], 0.1, 0.1, recursion="paper", penalty=ridge)
    opt.step(lambda: 0.0)
    torch.testing.assert_close(x.detach(), 0.9 * torch.tensor([1.0, 2.0, 3.0], dtype=F64))


@seeds(3)
@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_at_the_floor_a_step_takes_one_query_and_no_warning(method, sign, seed):
    torch.manual_seed(seed)
    x = vector([1.0, 2.0])
    opt = method([x], floor=sign * 2.0, maximize=sign < 0)
    with warnings.catch_warnings(action="error"):
        losses = run(opt, lambda: sign * (x.sum() - 5), 20)
    assert opt.queries == 20 and x.tolist() == [1, 2] and losses[-1] == sign * 2
    spend(opt, lambda: sign * x.square().sum(), 1500 if method is zo.KWNewton else 600)
    assert x.square().sum() < 2.1


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM, zo.AKW, zo.SPSA2, zo.SteinNewton])
def test_a_floor_saves_queries_and_changes_no_iterate(method):
    ends, queries = [], []
    for floor in (None, 0.0):
        x = vector([3.0, 1.0])
        opt = method([x], 0.02, 1e-6, penalty=ridge, floor=floor, samples=3, seed=0)
        run(opt, lambda x=x: (2.5 - x[0]).clamp(min=0), 30)
        ends.append(x), queries.append(opt.queries)
    torch.testing.assert_close(*ends)
    assert queries[1] < queries[0]


@seeds(3)
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
def test_a_start_outside_the_bounds_with_probes_kept_inside(method, seed):
    x = vector([5.0, -5.0])
    opt = method([x], penalty=ridge, floor=0, bounds=(-1, 1), probe_inside=True, seed=seed)
    spend(opt, lambda: 4 * (1 - x.sum()).clamp(min=0), 1000)
    assert 4 * (1 - x.sum()).clamp(min=0) + ridge(x) < 0.6


def test_a_streamed_model_takes_a_floor():
    x = vector(torch.ones(70_000), torch.float32)
    for opt in (zo.HARP([x], floor=0), zo.ZOSGD([x], 0.1, 0.1, floor=0)):
        run(opt, lambda: -x.mean(), 3)
        assert opt.queries == 3 and (x == 1).all()


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
def test_a_copy_keeps_the_penalty_under_inference_mode(method):
    x = vector([1.0, 2.0, 3.0])
    opt = method([x], penalty=ridge, floor=0, seed=0)
    y, twin = copy.deepcopy((x, opt))
    run(opt, lambda: x.sum().abs(), 5)
    with torch.inference_mode():
        run(twin, lambda: y.sum().abs(), 5)
    assert same_bits([x], [y])


@pytest.mark.parametrize("penalty", [0.1, lambda: 0.0, lambda a, b: a + b])
def test_a_penalty_that_cannot_take_the_parameters_is_refused(penalty):
    with pytest.raises(ValueError, match="one tensor for each trainable parameter"):
        zo.HARP([vector([1.0])], penalty=penalty)


def test_a_penalty_that_returns_the_wrong_thing_is_named_and_changes_nothing():
    x = vector([1.0, 2.0])
    before = snapshot([x])
    wrong = {
        r"got shape \(2,\)": lambda p: p.square(),
        "got float": lambda p: p.sum().item(),
        "does not depend on its arguments": lambda p: x.square().sum(),
    }
    for message, penalty in wrong.items():
        for method in (zo.ZOSGD, zo.HARP):
            with pytest.raises(ValueError, match=message):
                method([x], penalty=penalty).step(lambda: x.sum())
            assert same_bits([x], before)


def test_where_they_cannot_be_honoured():
    x, y = vector([1.0]), vector([1.0])
    with pytest.raises(ValueError, match="same maximize"):
        zo.ZOSGD([{"params": [x]}, {"params": [y], "maximize": True}], floor=0)
    with pytest.raises(ValueError, match="run with a penalty"):
        zo.ZOSGD([x]).load_state_dict(zo.ZOSGD([x], penalty=ridge).state_dict())
    with pytest.raises(ValueError, match="floor must be a finite number"):
        zo.ZOSGD([x], floor=float("nan"))
    with pytest.raises(ValueError, match="Add a penalty to fn"):
        zo.minimize(ridge, [1.0], penalty=ridge)
    with pytest.raises(TypeError, match="no keyword 'penalty'"):
        zo.LayerHARP(torch.nn.Linear(2, 2), penalty=ridge)
