"""The shared keywords mean the same in every optimizer, and bad input changes nothing."""

import pytest
import torch

import torch_zo as zo
from tests.helpers import (
    CLASSES,
    F64,
    UNTUNED,
    run,
    same_bits,
    same_state,
    seeds,
    snapshot,
    spend,
    vector,
)

from .conftest import USUAL, bowl, every_space, over

every_method = pytest.mark.parametrize("method", CLASSES)
untuned = pytest.mark.parametrize("method", UNTUNED)


@over([case for case in USUAL if case.algorithm != "gauss_newton"])  # It refuses `maximize`.
@pytest.mark.sampled
def test_maximize_mirrors_minimize(case):
    params, opt, closure = case.start()
    others, climber, other_closure = case.start(maximize=True)
    down, up = run(opt, closure, 4), run(climber, lambda: -other_closure(), 4)
    assert same_bits(params, others) and down[-1] == -up[-1]


@pytest.mark.sampled
def test_iterates_stay_inside_the_bounds(case):
    params, opt, closure = case.start(bounds=(0.3, torch.tensor(0.7)))
    for _ in range(6):
        opt.step(closure)
        assert all(((p >= 0.3) & (p <= 0.7)).all() for p in (q.cpu().double() for q in params))


@pytest.mark.sampled
def test_a_group_with_zero_gain_stays(case):
    params = case.parameters()
    before = snapshot(params)
    opt = case.optimizer([{"params": params[:1]}, {"params": params[1:]}])
    opt.param_groups[0]["lr"] = 0.0
    run(opt, lambda: bowl(params), 12)
    assert same_bits(params[:1], before[:1]) and not same_bits(params, before)


@pytest.mark.sampled
def test_batches_give_the_same_run(case):
    params, opt, _ = case.start()
    if case.large and case.method is zo.ZOAdaMM:
        params, opt, _ = case.start(project=lambda flat: flat)  # Batches take the dense path too.
    elif case.large or opt.engine == "per_tensor":
        with pytest.raises(ValueError, match="plain closure"):
            opt.step(zo.Batched(lambda *stacks: None))
        opt.step(lambda: bowl(params))
        return
    others, batched, _ = case.start()
    sizes = []

    def losses(*stacks):
        sizes.append(len(stacks[0]))
        return torch.stack([bowl(point) for point in zip(*stacks)])

    run(opt, lambda: bowl([p.contiguous() for p in params]), 4)
    run(batched, zo.Batched(losses, chunk_size=3), 4)
    assert same_bits(params, others) and max(sizes) <= 3 and sum(sizes) == batched.queries


@seeds(3)
@untuned
def test_probes_can_be_kept_inside(method, seed):
    x = vector([0.0, 0.5, 1.0])

    def closure():
        assert ((x >= 0) & (x <= 1)).all()
        return (x - torch.tensor([0.4, -1.0, 0.6])).square().sum()

    opt = method([x], bounds=(0, 1), probe_inside=True, seed=seed)
    spend(opt, closure, 3000 if opt.engine == "recursion" else 300)
    assert closure() < 1.1


@untuned
def test_projection_finds_the_constrained_minimum(method):
    x, target = vector([0.1, 0.0, -0.2]), torch.tensor([3.0, 4.0, 0.0])
    opt = method([x], project=lambda flat: flat / flat.norm().clamp(min=1), seed=0)
    spend(opt, lambda: (x - target).square().sum(), 1500)
    assert x.norm() <= 1 + 1e-12 and x.detach() @ target.double() / 5 > 0.8


@every_method
def test_blocking_rejects_every_rise(method):
    x = vector([1.0, -2.0, 0.5])
    opt = method([x], lr=30.0, eps=0.01, blocking=0.0, seed=0)
    losses = torch.stack(run(opt, lambda: x.square().sum(), 30))
    assert (losses.diff() <= 0).all()


@untuned
def test_the_average_is_the_mean_after_the_burn_in(method):
    x, frozen, iterates = vector([1.0, -2.0, 0.5]), torch.ones(2), []
    opt = method([x, frozen], averaging=True, burn_in=3, seed=0)
    for _ in range(9):
        opt.step(lambda: x.square().sum())
        iterates.append(x.detach().clone())
    mean = torch.stack(iterates[3:]).mean(0)
    torch.testing.assert_close(opt.average(), [mean, frozen])
    with pytest.raises(RuntimeError, match="leave the block"), opt.averaged():
        torch.testing.assert_close(x.detach(), mean)
        opt.step(lambda: x.square().sum())
    assert torch.equal(x, iterates[-1])


@untuned
def test_manual_seed_makes_a_run_repeatable(method):
    results = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        x = vector(range(12))
        run(method([x]), lambda x=x: x.pow(4).sum(), 2)
        results.append(x)
    assert torch.equal(results[0], results[1]) and not torch.equal(results[0], results[2])


@every_method
def test_each_group_probes_with_its_own_eps(method):
    a, b, seen = vector([1.0] * 3), vector([1.0] * 3), []
    opt = method([{"params": [a], "eps": 1e-4}, {"params": [b]}], lr=0.0, eps=0.1, seed=0)
    run(opt, lambda: seen.append(torch.stack([a, b]) - 1) or bowl([a, b]), 20)
    sizes = torch.stack(seen).abs().amax((0, 2))
    assert opt.last_eps[1] / opt.last_eps[0] == pytest.approx(1e3)
    assert method is zo.KWNewton or 300 < sizes[1] / sizes[0] < 3000


def calls_backward(params):
    with torch.enable_grad():
        loss = bowl(params)
        loss.backward()
    return loss


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda params: None, "needs a closure"),
        (lambda params: bowl(params), "needs a closure"),
        (lambda params: lambda: None, "return loss"),
        (lambda params: lambda: params[0], "mean"),
        (lambda params: lambda: (bowl(params), 1), "only the loss"),
        (lambda params: lambda: bowl(params) * 1j, "complex"),
        (lambda params: lambda: bowl(params).backward(), "calls backward"),
        (lambda params: lambda: calls_backward(params), "calls backward"),
    ],
)
@every_space
def test_a_bad_closure_is_named(case, make, message):
    params, opt, closure = case.start()
    opt.step(closure)
    before, state = snapshot(params), opt.state_dict()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        opt.step(make(params))
    assert same_bits(params, before) and same_state(opt.state_dict(), state)
    assert all(p.grad is None for p in params)


@every_method
@pytest.mark.parametrize(
    "bad",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"eps": 0},
        {"bounds": (1, 0)},
        {"bounds": (torch.ones(7), 2)},
    ],
)
def test_bad_group_options_are_refused_everywhere(method, bad):
    (name,) = bad
    with pytest.raises(ValueError, match=name):
        method([vector([1.0])], **bad)
    opt = method([vector([1.0])])
    state = opt.state_dict()
    with pytest.raises(ValueError, match=name):
        opt.add_param_group({"params": [vector([1.0])], **bad})
    assert same_state(opt.state_dict(), state)


@every_method
@pytest.mark.parametrize(
    "bad",
    [
        {"samples": 0},
        {"directions": "up"},
        {"restore": "no"},
        {"engine": "steam"},
        {"seed": 0.5},
        {"process_group": 1},
        {"nonsense": 1},
    ],
)
def test_bad_options_are_refused(method, bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        method([vector([1.0])], **bad)


@every_method
@pytest.mark.parametrize(
    "tensor, message",
    [
        (torch.ones(2, dtype=torch.int64), "floating-point"),
        (torch.ones(2, dtype=torch.complex64, requires_grad=True), "view_as_complex"),
        (torch.eye(2).to_sparse().requires_grad_(), "to_dense"),
        (torch.ones(2), "requires_grad_"),
    ],
)
def test_unusable_parameters_are_refused(method, tensor, message):
    with pytest.raises(ValueError, match=message):
        method([tensor])


@pytest.mark.parametrize("method", CLASSES[3:])
def test_a_full_hessian_that_cannot_fit_is_refused(method):
    options = {} if method is zo.KWNewton else {"hessian": "full"}
    with pytest.raises(ValueError, match=r"1,000,000 parameters needs about [\d,.]+ GiB.*Use"):
        method([torch.zeros(10**6, requires_grad=True)], **options)


def test_a_checkpoint_that_does_not_fit_is_refused(case):
    params, opt, closure = case.start()
    run(opt, closure, 2)
    state = opt.state_dict()
    other = zo.ZOAdaMM if case.method is not zo.ZOAdaMM else zo.ZOSGD
    newer, damaged = opt.state_dict(), opt.state_dict()
    newer["state"][0]["shared"]["format"] = 99
    del damaged["state"][0]["shared"]["steps"][0]["steps"]
    wrong = {
        "not a torch_zo checkpoint": torch.optim.SGD(params).state_dict(),
        f"is of {other.__name__}": other(params).state_dict(),
        "other shapes": case.optimizer(
            [torch.ones(2, 1, dtype=F64, requires_grad=True)]
        ).state_dict(),
        "Upgrade": newer,
        "damaged": damaged,
    }
    for message, saved in wrong.items():
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(saved)
        assert same_state(opt.state_dict(), state)
    opt.step(closure)


def test_a_checkpoint_of_another_structure_is_refused():
    x = vector([1.0, 2.0])
    saved = zo.HARP([x], hessian="full").state_dict()
    zo.HARP([x]).load_state_dict(saved)
    with pytest.raises(ValueError, match="Construct it with hessian='full'"):
        zo.HARP([x], hessian="diagonal").load_state_dict(saved)


def test_freezing_a_model_afterwards_keeps_its_results():
    x = vector([1.0, 2.0])
    opt = zo.AKW([x])
    run(opt, lambda: x.square().sum(), 5)
    average, state = opt.average(), opt.state_dict()
    x.requires_grad_(False)
    assert same_bits(opt.average(), average) and same_state(opt.state_dict(), state)
