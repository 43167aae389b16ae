"""Which algorithm takes each step, and how the log tells why."""

import logging
import logging.handlers

import pytest
import torch

import torch_zo as zo
from tests.helpers import minimize, run, seeds, spend, through_disk, vector


@pytest.fixture
def log():
    """Gives the messages since it was last called."""
    logger, handler = logging.getLogger("torch_zo"), logging.handlers.BufferingHandler(10**6)
    logger.addHandler(handler), logger.setLevel(logging.INFO)

    def read():
        records, handler.buffer = handler.buffer, []
        assert all(record.levelno == logging.INFO for record in records)
        return [record.getMessage() for record in records]

    yield read
    logger.removeHandler(handler), logger.setLevel(logging.NOTSET)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_the_algorithm_is_read_only_and_saved():
    x = vector([1.0, 2.0])
    opt, resumed = zo.HARP([x]), zo.HARP([x])
    assert opt.algorithm is None
    opt.step(lambda: x.cosh().sum())
    resumed.load_state_dict(through_disk(opt.state_dict()))
    assert opt.algorithm == resumed.algorithm == "trust_region" and opt.engine == "sweeps"
    with pytest.raises(AttributeError):
        opt.algorithm = "cmaes"


@pytest.mark.parametrize(
    "size, options, algorithm, reason",
    [
        (20, {}, "trust_region", "few elements"),
        (257, {}, "quasi_newton", "at most 256"),
        (16_385, {}, "per_tensor", "too many elements"),
        (3, {"eps": 0.1}, "quasi_newton", "cannot honour eps"),
        (3, {"lr": 0.1}, "harp", "cannot honour lr"),
        (3, {"directions": "blurred"}, "zosgd", "needs both a floor and a penalty"),
        (3, {"floor": 0, "penalty": torch.linalg.vector_norm}, "hinge", "floor and a penalty"),
        (40, {"engine": "trust_region"}, "trust_region", "was given"),
        (3, {"engine": "per_tensor"}, "per_tensor", "was given"),
    ],
)
def test_the_first_choice_is_logged_once_with_its_reason(size, options, algorithm, reason, log):
    x = vector(torch.ones(1, size))
    opt = zo.HARP([x], **options)
    run(opt, lambda: x.cosh().mean(), 2)
    (message,) = log()
    assert opt.algorithm == algorithm and f"starts with {algorithm}" in message
    assert reason in message


@seeds(3)
def test_batches_go_to_quasi_newton_and_a_fixed_function_comes_back(seed, log):
    x = vector([1.0, 2.0])
    opt = zo.HARP([x], seed=seed)
    for shift in range(5):
        opt.step(lambda shift=shift: (x - shift).cosh().sum())
        assert opt.algorithm == ("quasi_newton" if shift else "trust_region")
    assert "trust_region to quasi_newton" in (message := log()[1]) and "changed" in message
    spend(opt, lambda: x.cosh().sum(), 900)
    assert "quasi_newton to trust_region" in log()[0] and x.abs().max() < 1e-5


@seeds(3)
def test_noise_ends_with_quasi_newton(seed, log):
    torch.manual_seed(seed)
    x = vector([1.0, 2.0])
    opt = zo.HARP([x], common_random=False, seed=seed)
    spend(opt, lambda: x.square().sum() + 0.1 * torch.randn(()), 600)
    assert opt.algorithm == "quasi_newton" and "noise hides" in log()[1]


@seeds(3)
def test_a_converged_region_takes_turns_with_cmaes_and_the_result_lists_both(seed, log):
    result = minimize(lambda x: (x - 1).cosh().sum(), [0, 0], budget=600, patience=600, seed=seed)
    assert result.algorithms == ["trust_region", "cmaes"]
    _, there, back, *_ = log()
    assert "trust_region to cmaes" in there and "has converged" in there
    assert "cmaes to trust_region" in back


def test_a_floor_out_of_reach_goes_to_zosgd(log):
    x = vector(torch.ones(3))
    opt = zo.HARP([x], floor=0, penalty=lambda x: 1e-3 * x @ x, seed=0)
    run(opt, lambda: 10 + x.square().sum(), 130)
    assert (opt.engine, opt.algorithm) == ("hinge", "zosgd") and "out of reach" in log()[1]


def test_a_failed_step_logs_nothing(log):
    opt = zo.HARP([vector([1.0])])
    with pytest.raises(ZeroDivisionError):
        opt.step(lambda: 1 / 0)
    assert opt.algorithm is None and log() == []


@seeds(3)
@pytest.mark.parametrize("factor", [0.999999, 0.98])
def test_a_scheduler_keeps_the_trust_region(factor, seed, log):
    x = vector([0.0] * 3)
    opt = zo.HARP([x], seed=seed)
    schedule = torch.optim.lr_scheduler.ExponentialLR(opt, factor)
    while opt.step(lambda: rosenbrock(x)) > 1e-6 and opt.queries < 2000:
        schedule.step()
    assert opt.queries < 500 and opt.algorithm == "trust_region" and len(log()) == 1


def test_a_multiplier_moves_that_share_of_the_way():
    moves = []
    for multiplier in (1.0, 0.25):
        x = vector([1.0, 2.0])
        opt = zo.HARP([x], seed=0)
        opt.param_groups[0]["lr"] = multiplier
        opt.step(lambda x=x: x.cosh().sum())
        moves.append(x.detach() - torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(4 * moves[1], moves[0])


@seeds(3)
@pytest.mark.parametrize("engine", ["trust_region", "quasi_newton", "cmaes"])
def test_a_named_algorithm_takes_every_step(engine, seed):
    result = minimize(rosenbrock, [-1.2, 1], engine=engine, budget=2000, seed=seed)
    assert result.algorithms == [engine] and result.loss < 1e-8


@pytest.mark.parametrize("engine", ["trust_region", "bfgs", "sqp", "gauss_newton"])
@pytest.mark.sampled
def test_alone_a_local_search_follows_one_change_and_refuses_batches(engine):
    x = vector([1.0, 2.0])
    opt = zo.HARP([x], engine=engine, seed=0)
    for shift in [0] * 8 + [3] * 20:
        opt.step(lambda shift=shift: (x - shift).cosh().sum())
    assert (x - 3).abs().max() < 0.1 and opt.algorithm == engine
    with pytest.raises(ValueError, match="needs one fixed function"):
        for shift in range(6):
            opt.step(lambda shift=shift: (x + shift).cosh().sum())


@seeds(3)
def test_a_slow_region_is_not_taken_for_a_stalled_one(seed):
    """In this valley CMA-ES gets a turn, and needs longer than the patience to adapt."""
    result = minimize(
        lambda x: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [-3, 9],
        patience=60,
        budget=1200,
        seed=seed,
    )
    assert result.loss < 1e-10 or result.reason == "budget"
