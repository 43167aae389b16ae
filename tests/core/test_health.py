"""Equal probes bring a warning where a run is stuck, and none where it has converged."""

import warnings

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, run, seeds, through_disk, vector

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GIVEN = {"lr": 0.1, "eps": 1e-3}
SOLVABLE = {
    "zero": lambda x: (x - 1).square().sum(),
    "positive": lambda x: (x - 1).square().sum() + 5,
    "negative": lambda x: (x - 1).square().sum() - 5,
    "hinge": lambda x: (5 - x.sum()).clamp(min=0),
}


def start(seed, dtype=torch.float32):
    return vector(torch.rand(3, generator=torch.Generator().manual_seed(seed)) - 2, dtype)


def step_until_flat(opt, closure, most=5000):
    """Whether it came to 32 queries in a row that no step could tell apart: twice a warning's."""
    flat = 0
    while flat < 32 and opt.queries < most:
        seen = []
        opt.step(lambda seen=seen: seen.append(closure()) or seen[-1])
        flat = flat + len(seen) if min(seen) == max(seen) else 0
    return flat >= 32


@seeds(3)
@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("method, options", [(zo.HARP, {}), (zo.ZOSGD, {}), (zo.ZOSGD, GIVEN)])
def test_a_converged_run_says_nothing(method, options, name, seed):
    x, loss = start(seed), SOLVABLE[name]
    step_until_flat(method([x], seed=seed, **options), lambda: loss(x), 600)
    assert loss(x) - loss(torch.full((3,), 2.0 if name == "hinge" else 1.0)) < 1e-4


@seeds(3)
def test_beside_a_penalty_a_satisfied_hinge_says_nothing_and_a_constant_is_reported(seed):
    x = start(seed)
    opt = zo.HARP([x], penalty=lambda x: 0.01 * x.square().sum(), seed=seed)
    run(opt, lambda: SOLVABLE["hinge"](x), 20)
    assert SOLVABLE["hinge"](x) < 0.01
    with pytest.warns(RuntimeWarning, match="same loss"):
        run(opt, lambda: 6.0, 10)


@seeds(3)
@pytest.mark.parametrize("sign", [1, -1])
def test_nor_after_it_resumes_but_it_does_if_the_closure_then_breaks(sign, seed):
    x = start(seed)
    opt, resumed = (zo.ZOSGD([x], maximize=sign < 0, seed=seed, **GIVEN) for _ in range(2))
    assert step_until_flat(opt, lambda: sign * SOLVABLE["positive"](x))
    resumed.load_state_dict(through_disk(opt.state_dict()))
    assert step_until_flat(resumed, lambda: sign * SOLVABLE["positive"](x))
    with pytest.warns(RuntimeWarning, match="same loss"):
        run(resumed, lambda: sign * 6.0, 10)
    opt.reset()
    with pytest.warns(RuntimeWarning, match="same loss"):
        run(opt, lambda: 0.0, 10)


@seeds(3)
@pytest.mark.parametrize("method, options", [(zo.HARP, {}), (zo.ZOSGD, GIVEN)])
def test_a_plateau_after_a_long_descent_is_reported(method, options, seed):
    x = vector(100 * start(seed).detach(), F64)
    opt = method([x], seed=seed, **options)
    run(opt, lambda: x.square().sum() + 1, 3)
    with pytest.warns(RuntimeWarning, match="same loss"):
        step_until_flat(opt, lambda: 7.0)


@seeds(3)
def test_a_run_that_diverges_until_its_probes_are_lost_in_rounding_is_reported(seed):
    x = start(seed)
    with pytest.warns(RuntimeWarning, match="same loss"):
        step_until_flat(zo.ZOSGD([x], 2.0, 1e-3, seed=seed), lambda: x.square().sum())


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("offset", [0.0, -30.0])
def test_a_loss_that_stays_above_its_start_is_reported_once(maximize, offset):
    x, sign = vector([1.0, 2.0]), -1 if maximize else 1
    opt = zo.ZOSGD([x], 0.11, 1e-3, seed=0, maximize=maximize)
    with pytest.warns(RuntimeWarning, match="clearly worse than at the start") as caught:
        run(opt, lambda: sign * (5 * x.square().sum() + offset), 300)
    assert len(caught) == 1


def test_layer_harp_reports_it_too_and_reset_takes_a_new_start():
    model, x = torch.nn.Linear(2, 1), torch.randn(16, 2)
    opt = zo.LayerHARP(model, lr=0.0)
    for shift in (3, 30):
        opt.reset()
        run(opt, lambda shift=shift: (model(x)[:, 0] - shift).square(), 35)
    with pytest.warns(RuntimeWarning, match="opt.reset"):
        run(opt, lambda: (model(x)[:, 0] - 300).square(), 35)


@seeds(10)
def test_a_lucky_first_batch_is_no_rise(seed):
    torch.manual_seed(seed)
    x, noise = vector([1.0]), torch.randn(100).square()
    noise[0] = noise.min() / 2
    opt = zo.ZOSGD([x], 0.0, 1e-6, seed=0)
    for each in noise + 0.01:
        opt.step(lambda each=each: each * x.sum())
    assert not opt._runner.run.risen


def test_noisy_losses_that_happen_to_lie_close_together_are_no_rise():
    """Among thousands of single observations, some thirty in a row are mostly alike."""
    x, losses = vector([1.0]), [0.01, *[0.5, 0.55, 0.45, 0.6, 0.5, 0.02] * 10]
    opt = zo.ZOSGD([x], 0.0, 1e-6, seed=0)
    for each in losses:
        opt.step(lambda each=each: each * x.sum())
    assert not opt._runner.run.risen


def batches(first, count=60):
    """Scales of the loss. The first batch is unusual."""
    return [first, *(1 + 0.05 * torch.randn(count)).tolist()]


@pytest.mark.parametrize("first", [0.0, 1e-4, 0.3])
@pytest.mark.parametrize("gains", [{}, {"lr": 1e-4, "eps": 1e-3}], ids=["untuned", "given"])
def test_an_unusual_first_batch_is_no_rise(first, gains):
    x = vector([1.0, 2.0])
    opt = zo.ZOSGD([x], seed=0, **gains)
    for scale in batches(first):
        with warnings.catch_warnings(action="error" if scale else "ignore"):
            opt.step(lambda scale=scale: scale * (5 + x.square().sum()))
    assert not opt._runner.run.risen and opt.steps == 61


@pytest.mark.parametrize("labelled", [0, 1])
@pytest.mark.parametrize("gains", [{}, {"lr": 1e-3}], ids=["untuned", "given"])
def test_nor_is_one_with_few_labels(labelled, gains):
    model = torch.nn.Linear(4, 3)
    opt = zo.LayerHARP(model, **gains)
    for at, x in enumerate(torch.randn(50, 64, 4)):
        labels = torch.randint(3, (64,))
        labels[labelled if at < 1 + 5 * labelled else 64 :] = -100
        opt.step(lambda x=x, labels=labels: zo.cross_entropy(model(x), labels))
    assert not opt._runner.run.risen and opt.algorithm == "guided"


@pytest.mark.parametrize("size", [2, 70_000], ids=["measured again", "too large for that"])
def test_harm_that_the_very_first_step_does_is_reported(size):
    """It lands on a gentle slope far away, where the loss stays."""
    x = vector(torch.full((size,), 0.1))
    opt = zo.ZOSGD([x], 300.0, 1e-3, seed=0)
    with pytest.warns(RuntimeWarning, match="clearly worse"):
        for scale in batches(1.0):
            opt.step(lambda s=scale: s * x[:1].square().log1p().log1p().sum())


def test_measuring_the_first_iterate_again_changes_no_step():
    ends = []
    for forgets in False, True:
        torch.manual_seed(0)
        x = vector([1.0, 2.0])
        opt = zo.ZOSGD([x], 1e-3, 1e-3, seed=0, momentum=0.5)
        for scale in batches(0.01):
            loss = opt.step(lambda scale=scale, x=x: scale * x.square().sum())
            opt._runner.run.excesses *= not forgets
        ends.append((x.tolist(), float(loss), opt.queries))
    assert ends[0] == (*ends[1][:2], ends[1][2] + 1)


def test_the_first_iterate_is_dropped_when_the_parameters_change():
    x, y = vector([1.0]), vector([1.0, 2.0])
    opt = zo.ZOSGD([x], 0.0, 1e-3)
    opt.step(lambda: x.sum())
    opt.add_param_group({"params": [y]})
    for scale in batches(1.0):
        opt.step(lambda scale=scale: scale * y.square().sum())
    assert not opt._runner.run.risen
