"""On data that one row can dominate, the held-out loss falls or a warning says why."""

import warnings

import pytest
import torch
from hypothesis import given, settings, strategies
from torch import nn
from torch.nn import functional

import torch_zo as zo
from tests.helpers import seeds

LOSSES = {
    "guided": lambda out, y, w: zo.cross_entropy(out, y.argmax(1), w),
    "classes": lambda out, y, w: w * functional.cross_entropy(out, y.argmax(1), reduction="none"),
    "squares": lambda out, y, w: w * (out - y).square().mean(1),
    "absolute": lambda out, y, w: w * (out - y).abs().mean(1),
}


def network(outputs=3):
    return nn.Sequential(nn.Linear(8, 24), nn.ReLU(), nn.Linear(24, outputs))


def held_out_ratio(model, closure_at, held_out, steps):
    opt, first = zo.LayerHARP(model), held_out().mean().item()
    for step in range(steps):
        opt.step(closure_at(step))
    return held_out().mean().item() / first


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    seed=strategies.integers(0, 1000),
    loss=strategies.sampled_from(list(LOSSES)),
    rows=strategies.sampled_from([8, 64]),
    heavy=strategies.sampled_from([1.0, 30.0, 1000.0]),
    wild=strategies.sampled_from(["input", "target", "weight"]),
    value=strategies.sampled_from([-1e3, 1e6, 1e15]),
    at=strategies.sampled_from([0, 1, 20]),
)
@pytest.mark.slow
def test_heavy_weights_and_one_wild_value(seed, loss, rows, heavy, wild, value, at):
    torch.manual_seed(seed)
    model = network()

    def closure_at(step, rows=rows):
        x = torch.randn(rows, 8)
        y, w = x[:, :3].clone(), torch.where(x[:, 3] > 1.9, heavy, 1.0)
        if step == at:
            {"input": x[0], "target": y[0], "weight": w}[wild][0] = (
                abs(value) if wild == "weight" else value
            )
        return lambda: LOSSES[loss](model(x), y, w)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ratio = held_out_ratio(model, closure_at, closure_at(-1, 5000), 60)
    assert ratio < 1 or any("clearly worse" in str(each.message) for each in said)


@seeds(3)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("loss", ["guided", "classes"])
def test_a_rare_class_with_its_usual_weight(loss, seed):
    torch.manual_seed(seed)
    model = network(2)

    def closure_at(step, rows=64):
        x = torch.randn(rows, 8)
        rare = x[:, 0] > 2.71
        return lambda: LOSSES[loss](model(x), functional.one_hot(rare.long(), 2), 1 + 299.0 * rare)

    assert held_out_ratio(model, closure_at, closure_at(-1, 20_000), 150) < 0.7


@seeds(3)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_row_whose_loss_rests_on_a_few_of_its_tokens(seed):
    """The other tokens are larger and opposite, so that a mean over the row would climb."""
    torch.manual_seed(seed)
    model = nn.Linear(4, 2, bias=False)

    def closure_at(step):
        x = torch.randn(64, 3, 4)
        tokens = torch.cat([-x, x, -x], 1)
        return lambda: (model(tokens)[:, 3:6] - x[..., :2]).square().mean((1, 2))

    assert held_out_ratio(model, closure_at, closure_at(-1), 60) < 0.3


@seeds(3)
@pytest.mark.parametrize("uneven", [True, False])
def test_one_row_cannot_hide_that_tokens_have_errors_of_their_own(uneven, seed):
    """The first row is far off in all its tokens alike. The layers are too many to probe singly."""
    torch.manual_seed(seed)
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(7)))
    x, y = torch.randn(2, 32, 5, 8)
    y[0] = 10.0

    def closure():
        errors = (model(x) - y)[:, 3:] if uneven else (model(x) - y).mean(1, keepdim=True)
        return errors.square().mean((1, 2))

    opt = zo.LayerHARP(model, layers=model)
    opt.step(closure)
    assert [each.uneven for each in opt._runner.state.probing.layout.poolings] == [uneven] * 7


@seeds(3)
def test_an_error_that_rests_on_the_first_token_is_read_there(seed):
    """As in the values of an attention layer. Random signs would drown it in the other tokens."""
    torch.manual_seed(seed)
    model, (x, y) = nn.Linear(8, 8), torch.randn(2, 32, 10, 8)
    weights = torch.tensor([1.0] + [0.12] * 9)
    opt = zo.LayerHARP(model)
    opt.step(lambda: (model(x) - y).square().mean(2) @ weights)
    (reading,) = opt._runner.state.probing.layout.poolings
    assert reading.first > 0.5 and not reading.uneven


def test_a_first_batch_of_one_token_does_not_settle_the_layout():
    model = network()
    opt = zo.LayerHARP(model)
    for tokens in (1, 6):
        x = torch.randn(16, tokens, 8)
        opt.step(lambda x=x: (model(x) - x[..., :3]).square().sum(-1))
        assert opt._runner.state.probing.layout.by_token == (tokens > 1)


@seeds(3)
@pytest.mark.parametrize("wild", ["input", "target"])
def test_given_gains_outlive_a_wild_value_too(wild, seed):
    torch.manual_seed(seed)
    model = network()
    opt, held_out = zo.LayerHARP(model, 1.0, 0.01), torch.randn(999, 8)
    first = (model(held_out) - held_out[:, :3]).square().mean()
    for step, x in enumerate(torch.randn(100, 64, 8)):
        y = x[:, :3].clone()
        if step == 50:
            {"input": x, "target": y}[wild][0, 0] = 1e6
        opt.step(lambda x=x, y=y: (model(x) - y).square().mean(1))
    assert (model(held_out) - held_out[:, :3]).square().mean() < 0.3 * first


def test_given_gains_tune_the_same_layers():
    model = nn.Sequential(nn.Embedding(9, 4), nn.LayerNorm(4), nn.Linear(4, 2))
    assert zo.LayerHARP(model, 0.1, 0.01).layers == zo.LayerHARP(model).layers == ("0", "1", "2")
