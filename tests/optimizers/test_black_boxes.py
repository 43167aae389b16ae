"""What real black boxes do to an untuned run, on each kind of engine."""

import math
import random
from functools import partial

import pytest
import torch

import torch_zo as zo
from tests.helpers import F64, UNTUNED, rotated, run, same_bits, seeds, spend, through_disk, vector

MATRIX = rotated([1, 2, 4, 8])
ENGINES = {
    "trust region": zo.HARP,
    "quasi-Newton": partial(zo.HARP, samples=4),
    "first order": zo.ZOSGD,
    "recursion": partial(zo.SteinNewton, engine="recursion"),
}
every_engine = pytest.mark.parametrize("method", ENGINES.values(), ids=ENGINES)
pytestmark = pytest.mark.filterwarnings("ignore:Every probe", "ignore:.*non-finite")


def bowl(x):
    return (x - 1) @ MATRIX @ (x - 1)


def reaches(goal, opt, closure, queries, loss=None):
    """Whether the true loss, by default the closure's, falls that low in so many more queries."""
    end = opt.queries + queries
    while opt.queries < end:
        opt.step(closure)
        if (loss or closure)() < goal:
            return True
    return False


@seeds(3)
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"samples": 6}, {"samples": 3}], ids=["trust region", "whole", "blocks"]
)
def test_bounds_do_not_stall_a_newton_step(seed, inside, options):
    matrix, x = rotated(torch.logspace(0, 2, 6), seed), vector([0.0] * 6)
    high = torch.tensor([0.25, 2, 0.5, 2, 2, 0.75])

    def loss():
        return (x - 1) @ matrix @ (x - 1) + (x - 1).pow(4).sum()

    def projected_gradient():
        return ((x - torch.autograd.grad(loss(), x)[0]).clamp(min=-1).minimum(high) - x).abs().max()

    opt = zo.HARP([x], bounds=(-1, high), probe_inside=inside, seed=seed, **options)
    assert reaches(
        1e-3, opt, loss, 9000 if options.get("samples") == 3 else 600, projected_gradient
    )


@seeds(3)
@every_engine
def test_probes_do_not_run_away_on_a_bounded_noisy_loss(method, seed):
    x, rng = vector([1.0, -1.5, 0.5, 1.2]), random.Random(seed)
    opt, widest = method([x], seed=seed), 0.0
    while opt.queries < 2000:
        opt.step(lambda: float(-x.cos().mean()) + rng.gauss(0, 0.08))
        widest = max(widest, *opt.last_eps, 0)
    assert widest < math.pi and x.cos().mean() > 0.9


@seeds(3)
@every_engine
def test_flaky_evaluations_cost_only_themselves(method, seed):
    x, rng, failures = vector([0.0] * 4), random.Random(seed), []

    def flaky():
        failures.append(rng.random() < 0.3)
        return math.nan if failures[-1] else bowl(x)

    opt = method([x], seed=seed)
    with pytest.warns(RuntimeWarning, match="non-finite"):
        assert reaches(1e-6, opt, flaky, 3000, lambda: bowl(x))
    assert opt.failed == sum(failures)


@seeds(3)
@every_engine
def test_an_undefined_region_beside_the_minimum_is_no_trap(method, seed):
    x = vector([1.0, 2.0, 1.5])
    opt = method([x], seed=seed)
    assert reaches(1e-3, opt, lambda: (20 * x - (20 * x).log() - 1).sum(), 4000)


def test_a_line_with_an_undefined_side_still_gives_the_exact_slope():
    x = vector([1.0])
    opt = zo.ZOSGD([x], lr=0.1, seed=0)
    opt.step(lambda: x.square().sum() if x <= 1 else math.nan)
    assert x.item() == pytest.approx(0.8) and opt.failed and not opt.skipped


def test_a_step_into_an_undefined_region_is_taken_back():
    x = vector([1.0])
    opt = zo.ZOSGD([x], lr=5.0, seed=0)
    run(opt, lambda: x.square().sum() if x > -1 else math.nan, 2)
    assert x.item() == 1 and opt.skipped == 1


@seeds(3)
@every_engine
@pytest.mark.parametrize("source", ["start", "bounds"])
def test_each_element_takes_its_own_scale(method, source, seed):
    units = torch.tensor([1e-10, 1e-6, 1e-2, 1e4], dtype=F64)
    x = vector(units * torch.tensor([2, 3, 0.5, 1.5]) * (source == "start"))
    opt = method([x], bounds=(-2 * units, 3 * units) if source == "bounds" else None, seed=seed)
    assert reaches(1e-6, opt, lambda: bowl(x / units), 2500)


@pytest.mark.parametrize("method", [zo.SPSA2, zo.HARP])
def test_units_stay_out_of_sight(method):
    units = torch.tensor([1e-8, 1e-4, 1.0, 1e4], dtype=F64)
    x, iterates = vector(2 * units), []
    options = {
        "averaging": True,
        "engine": "recursion",
        "project": lambda v: v.maximum(1.5 * units),
    }
    opt = method([x], seed=0, **options)
    for _ in range(250):
        opt.step(lambda: bowl(x / units))
        iterates.append(x.detach() / units)
    assert torch.stack(iterates).min() >= 1.5 - 1e-12
    torch.testing.assert_close(opt.average()[0] / units, torch.stack(iterates).mean(0))
    found = opt.hessian()
    torch.testing.assert_close(found.to_dense() * units.outer(units), 2 * MATRIX, atol=0.1, rtol=0)
    torch.testing.assert_close(units * (found @ units), 2 * MATRIX.sum(0), atol=0.2, rtol=0)
    y = vector(x.detach())
    resumed = method([y], **options)
    resumed.load_state_dict(through_disk(opt.state_dict()))
    run(opt, lambda: bowl(x / units), 3)
    run(resumed, zo.Batched(lambda ys: torch.stack([bowl(each / units) for each in ys])), 3)
    assert same_bits([x], [y])


@seeds(3)
@every_engine
def test_a_saddle_with_no_slope_is_left(method, seed):
    x = vector([0.0] * 4)
    assert reaches(
        1e-3, method([x], seed=seed), lambda: (x[0] * x[1] - 1) ** 2 + x[2:] @ x[2:], 3000
    )


@seeds(3)
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
def test_a_streamed_run_leaves_a_saddle_too(method, seed):
    x = torch.zeros(70_000, requires_grad=True)
    run(method([x], seed=seed), lambda: (x.square() - 1).square().mean(), 3)
    assert (x.square() - 1).square().mean() < 1


@seeds(3)
@every_engine
def test_a_plateau_inside_bounds_is_left(method, seed):
    x = vector([0.0] * 3)
    opt = method([x], bounds=(-1, 1), probe_inside=True, seed=seed)
    assert reaches(0.1, opt, lambda: (6 * (x[:2] - 0.75).square().sum()).clamp(max=1), 4000)


@seeds(3)
@every_engine
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_changed_objective_is_noticed(method, scale, seed):
    x = vector([0.5] * 4)
    opt = method([x], seed=seed)
    spend(opt, lambda: bowl(x), 500)
    assert reaches(1e-3 * scale, opt, lambda: scale * bowl(x + 3), 1500)


@seeds(3)
@pytest.mark.parametrize("method", UNTUNED)
def test_a_reset_forgets_the_old_objective(method, seed):
    ends = []
    for scale in (1.0, 2.0**30):
        x = vector([0.5] * 4)
        opt = method([x], seed=seed, **({"momentum": 0.5} if method is zo.ZOSGD else {}))
        run(opt, lambda x=x, scale=scale: scale * bowl(x), 5)
        spent = opt.queries
        x.data.fill_(3.0)
        opt.reset()
        run(opt, lambda x=x: bowl(x), 10)  # ZOAdaMM's first steps follow signs, and may climb.
        assert opt.queries > spent and bowl(x) < bowl(torch.full_like(x, 3.0))
        ends.append(x)
    assert same_bits(ends[:1], ends[1:])


@seeds(3)
def test_losing_an_average_brings_a_warning_and_uneven_batches_lose_none(seed):
    x, rng = vector([0.5] * 4), random.Random(seed)
    opt, iterates = zo.ZOSGD([x], averaging=True, seed=seed), []
    for _ in range(600):
        weight = rng.choice([1e-3, 1.0])
        opt.step(lambda weight=weight: weight * bowl(x + 0.01 * weight))
        iterates.append(x.detach().clone())
    torch.testing.assert_close(opt.average()[0], torch.stack(iterates).mean(0))
    with pytest.warns(RuntimeWarning, match="changed abruptly"):
        run(opt, lambda: 1e6 + bowl(x), 30)


@seeds(3)
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM])
def test_a_maximum_of_linear_pieces_is_descended(method, seed):
    torch.manual_seed(seed)
    rows, x = torch.randn(30, 10, dtype=F64), vector([0.0] * 10)

    def loss():
        return (rows @ (x - 1)).abs().max()

    first = loss()
    spend(method([x], seed=seed), loss, 2500)
    assert loss() < 0.1 * first


@seeds(3)
def test_kinks_at_the_start_do_not_hold_back_an_attack(seed):
    torch.manual_seed(seed)
    images = (torch.rand(5, 300) < 0.2).float()  # Every pixel sits on the edge of its range.
    hidden, weights = torch.randn(300, 40) / 8, torch.rand(40)
    delta = torch.zeros(300, requires_grad=True)

    def loss(deltas, image):
        return ((image + deltas).clamp(0, 1) @ hidden).relu() @ weights

    first, opt = loss(delta, images).mean(), zo.ZOSGD([delta], samples=30, seed=seed)
    for step in range(150):
        opt.step(zo.Batched(partial(loss, image=images[step % 5])))
    assert loss(delta, images).mean() < 0.1 * first


@seeds(3)
@pytest.mark.parametrize("power", [1, 2])
def test_a_rare_batch_with_a_huge_slope_does_not_throw_the_run(power, seed):
    generator, x = torch.Generator().manual_seed(seed), vector([0.0] * 10)
    opt = zo.ZOSGD([x], seed=seed)
    for step in range(1, 601):
        rows, weight = torch.randn(8, 10, dtype=F64, generator=generator), 1 if step % 200 else 1e4
        opt.step(
            lambda a=rows, w=weight: (
                w * ((a @ (x - 1)).abs().pow(power).mean() + a[0, 0] * x[0] / 10)
            )
        )
        assert (x - 1).abs().max() < 20
