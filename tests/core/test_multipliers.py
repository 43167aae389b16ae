"""Schedulers and others that take the multiplier of `lr=None` for a rate."""

import copy

import pytest
import torch
import transformers
from torch.optim import lr_scheduler

import torch_zo as zo
from tests.helpers import UNTUNED, vector

STEPS = 8
SCHEDULES = {
    "one cycle": lambda opt: lr_scheduler.OneCycleLR(opt, 1, STEPS + 1),
    "cyclic": lambda opt: lr_scheduler.CyclicLR(opt, 0.1, 1, 3),
    "to zero": lambda opt: lr_scheduler.LinearLR(opt, 0.9, 0.0, STEPS - 1),
    "polynomial": lambda opt: transformers.get_polynomial_decay_schedule_with_warmup(opt, 2, STEPS),
    "least": lambda opt: transformers.get_scheduler(
        "cosine_with_min_lr", opt, 2, STEPS, {"min_lr": 0.1}
    ),
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)
@pytest.mark.parametrize("method", [*UNTUNED, zo.LayerHARP])
@pytest.mark.sampled
def test_the_multiplier_follows_as_the_rate_of_sgd_does(method, schedule):
    model, rows = torch.nn.Linear(2, 1), torch.randn(8, 2)
    layered, sgd = method is zo.LayerHARP, torch.optim.SGD(model.parameters(), 1.0)
    opt, ours = method(model if layered else model.parameters(), seed=0), []
    schedules = schedule(opt), schedule(sgd)

    def losses():
        return (model(rows)[:, 0] - 1).square()

    for _ in range(STEPS):
        opt.step(losses if layered else lambda: losses().mean())
        sgd.step()
        ours.append(opt.param_groups[0]["lr"])
        assert ours[-1] == pytest.approx(sgd.param_groups[0]["lr"], abs=1e-12) and ours[-1] >= 0
        for each in schedules:
            each.step()
    assert any("momentum_buffer" in entry for entry in opt.state.values()) <= (method is zo.ZOSGD)


def test_only_rounding_may_take_lr_below_zero():
    x = vector([1.0])
    opt = zo.ZOSGD([x], torch.tensor(0.1), 0.1)
    opt.param_groups[0].update(initial_lr=0.1, lr=torch.tensor(-1e-9))
    opt.step(x.sum)
    assert x.item() == 1 and opt.last_lr == (0.0,)
    opt.param_groups[0]["lr"] = -1e-3
    with pytest.raises(ValueError, match="negative"):
        opt.step(x.sum)


@pytest.mark.parametrize("route", [lambda opt: opt, copy.deepcopy], ids=["itself", "copy"])
def test_a_late_group_is_calibrated_unless_it_gives_a_rate(route):
    opt = route(zo.HARP([vector([1.0])]))
    opt.add_param_group({"params": [vector([1.0])]})
    opt.add_param_group({"params": [vector([1.0])], "lr": 0.1, "auto_lr": True})
    opt.add_param_group({"params": [vector([1.0])], "lr": 0.1, "auto_lr": False})
    with pytest.warns(RuntimeWarning, match="taken as a rate"):
        opt.add_param_group({"params": [vector([1.0])], "lr": opt.param_groups[0]["lr"] / 10})
    assert [group["auto_lr"] for group in opt.param_groups] == [True, True, True, False, False]
    assert opt.defaults["lr"] == 1 and not any("momentum" in group for group in opt.param_groups)


def test_a_rate_written_over_the_multiplier_is_reported():
    x = vector([1.0])
    lr_scheduler.OneCycleLR(opt := zo.HARP([x]), 1e-3, 100)
    with pytest.raises(ValueError, match="max_lr=1"):
        opt.step(lambda: x.square().sum())
    (opt := zo.HARP([x])).param_groups[0]["lr"] = 1e-3  # This may be the start of a warm-up.
    with pytest.warns(RuntimeWarning, match="max_lr=1"):
        opt.step(lambda: x.square().sum())
