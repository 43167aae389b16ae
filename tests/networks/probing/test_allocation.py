"""Untuned runs on many outputs: the directions that they find, and how far they step."""

import os

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_zo as zo
from tests.helpers import run, same_bits, through_disk

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True, params=range(int(os.environ.get("SEEDS", 1))))
def seeded(request):
    torch.manual_seed(request.param)


def frozen_head(classes):
    """A layer whose errors lie in the span of the differences between the head's rows."""
    model, head = nn.Linear(10, 240), torch.randn(classes, 240) / 240**0.5

    def batch():
        x = torch.randn(32, 10)
        y = x[:, :classes].argmax(1)
        return lambda: cross_entropy(model(x) @ head.T, y, reduction="none")

    return model, head, batch


@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.sampled
def test_the_errors_subspace_is_found_and_then_costs_few_queries(classes):
    model, head, batch = frozen_head(classes)
    opt, before = zo.LayerHARP(model), model.weight.clone()
    opt.step(batch())
    assert not torch.equal(model.weight, before)
    while opt.queries < 100 * classes:
        opt.step(batch())
    ((outputs, _),), spent = opt.factors().values(), opt.queries
    found = torch.linalg.eigh(outputs.to_dense())[1][:, 1 - classes :].float()
    errors = head - head.mean(0)
    assert (errors @ found).square().sum() > 0.6 * errors.square().sum()
    for _ in range(30):
        opt.step(batch())
    assert opt.queries - spent < 30 * (1.5 * classes + 2)


def test_a_run_resumes_from_every_stage_of_the_search():
    model, head, _ = frozen_head(3)
    x, twin = torch.randn(16, 10), nn.Linear(10, 240)
    opt, y = zo.LayerHARP(model), x[:, :3].argmax(1)
    for _ in range(40):
        resumed = zo.LayerHARP(twin)
        twin.load_state_dict(model.state_dict())
        resumed.load_state_dict(through_disk(opt.state_dict()))
        for net, each in ((model, opt), (twin, resumed)):
            each.step(lambda net=net: cross_entropy(net(x) @ head.T, y, reduction="none"))
        assert same_bits(list(model.parameters()), list(twin.parameters()))


def test_a_step_moves_the_outputs_by_a_share_of_their_size():
    model, x = nn.Linear(10, 40), torch.randn(64, 10)
    opt, slope = zo.LayerHARP(model), torch.randn(40)
    for _ in range(20):  # Nothing but that limit holds back a step on a straight loss.
        before = model(x).detach()
        opt.step(lambda: model(x) @ slope)
        size = max(1.5 * before.abs().median(), x.square().mean().sqrt())
        assert 0 < (model(x) - before).square().mean().sqrt() < 0.28 * size


@pytest.mark.slow
def test_a_wide_squared_error_is_not_taken_for_a_steep_one():
    model, x = nn.Linear(4, 300), torch.randn(64, 4)
    target = 3 * x[:, :1] * torch.randn(300)
    opt, first = zo.LayerHARP(model), (model(x) - target).square().mean()
    run(opt, lambda: (model(x) - target).square().mean(1), 300)
    assert (model(x) - target).square().mean() < 0.1 * first


def test_no_answer_is_lost_when_only_mistakes_are_counted():
    model, centres = (
        nn.Sequential(nn.Linear(30, 32), nn.ReLU(), nn.Linear(32, 8)),
        torch.rand(8, 30),
    )
    opt, y = zo.LayerHARP(model), torch.arange(128) % 8
    for _ in range(60):
        x = centres[y] + 0.2 * torch.randn(128, 30)
        opt.step(lambda x=x: (model(x).argmax(1) != y).float())
    assert model(centres).argmax(1).tolist() == list(range(8))
