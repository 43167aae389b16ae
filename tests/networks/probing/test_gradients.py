"""The measured errors times the inputs, averaged over many steps, against autograd."""

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

import torch_zo as zo
from tests.helpers import F64
from torch_zo.networks.probing import allocation, update

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def mean_update(model, closure, steps):
    """With so small a given gain, the weights hardly move, and undamped steps sum gradients."""
    opt, before = zo.LayerHARP(model, 1e-8, 1e-5), [p.detach().clone() for p in model.parameters()]
    for _ in range(steps):
        opt.step(closure)
    return [(old - p.detach()) / (1e-8 * steps) for p, old in zip(model.parameters(), before)]


@pytest.fixture(autouse=True)
def undamped(monkeypatch):
    monkeypatch.setattr(update, "GAIN", 1e-30)
    monkeypatch.setattr(allocation, "_SLOPES_PER_OUTPUT", 1e-30)


def assert_near_autograd(model, closure, steps, tolerance, mean=torch.mean):
    expected = torch.autograd.grad(mean(closure()), list(model.parameters()))
    for found, wanted in zip(mean_update(model, closure, steps), expected):
        assert (found - wanted).norm() < tolerance * wanted.norm()


@pytest.mark.parametrize("width, steps, tolerance", [(5, 1, 1e-3), (30, 200, 0.2)])
def test_a_network_of_linear_layers(width, steps, tolerance):
    model = nn.Sequential(nn.Linear(4, width), nn.Tanh(), Conv1D(3, width)).double()
    nn.init.normal_(model[2].weight, std=0.5)
    x, y = torch.randn(32, 4, dtype=F64), torch.randint(2, (32,))
    assert_near_autograd(
        model, lambda: nn.functional.cross_entropy(model(x), y, reduction="none"), steps, tolerance
    )


@pytest.mark.parametrize(
    "make, shape",
    [
        (lambda: nn.Conv1d(2, 3, 3, stride=2, dilation=2, padding=1), (2, 9)),
        (lambda: nn.Conv2d(2, 4, (2, 3), padding="same", padding_mode="reflect"), (2, 3, 3)),
        (lambda: nn.Conv2d(4, 6, 2, stride=(2, 1), groups=2, bias=False), (4, 5, 3)),
        (lambda: nn.Conv3d(1, 2, 2), (1, 3, 2, 3)),
    ],
)
def test_convolutions(make, shape):
    model, x = make().double(), torch.randn(256, *shape, dtype=F64)
    assert_near_autograd(model, lambda: (model(x) - 1).square().flatten(1).mean(1), 30, 0.15)


def test_a_layer_called_twice():
    model, x = nn.Linear(3, 3).double(), torch.randn(256, 3, dtype=F64)
    assert_near_autograd(model, lambda: (model(model(x).tanh()) - 1).square().sum(1), 60, 0.1)


LAYOUTS = {
    "rows first": lambda layer, x: layer(x),
    "tokens first": lambda layer, x: layer(x.transpose(0, 1)).transpose(0, 1),
    "flattened": lambda layer, x: layer(x.flatten(0, 1)).view(*x.shape[:2], -1),
    "tokens first, flattened": lambda layer, x: (
        layer(x.transpose(0, 1).flatten(0, 1)).view(x.shape[1], len(x), -1).transpose(0, 1)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("tokens", [5, 8, 16])
@pytest.mark.parametrize("loss", ["first", "last", "tokens", "shifted"])
def test_layouts_and_kinds_of_loss(layout, tokens, loss):
    model, x = nn.Linear(3, 2).double(), torch.randn(8, tokens, 3, dtype=F64)
    counted = torch.arange(tokens) >= torch.arange(8).unsqueeze(1) % 3

    def closure():
        each = (LAYOUTS[layout](model, x) - 1).square().sum(-1)
        kinds = {"first": each[:, 0], "last": each[:, -1], "tokens": each * counted}
        return kinds.get(loss, (each * counted)[:, :-1])

    assert_near_autograd(model, closure, 1, 1e-3, lambda each: each.sum() / each.count_nonzero())


def test_flattened_token_losses_and_micro_batches():
    model, x = nn.Linear(3, 2).double(), torch.randn(7, 5, 3, dtype=F64)
    assert_near_autograd(model, lambda: model(x).square().sum(-1).flatten(), 1, 1e-3)
    assert_near_autograd(
        model, lambda: torch.cat([model(part).square().sum(-1) for part in x.split(3)]), 1, 1e-3
    )


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 2).double()

    def forward(self, x, attention_mask):
        return (self.layer(x) * attention_mask.unsqueeze(-1)).sum(1) / attention_mask.sum(1, True)


def test_padding_is_left_out_of_a_rows_input():
    model, x = Encoder(), torch.randn(16, 12, 3, dtype=F64)
    mask = torch.arange(12) < torch.randint(8, 13, (16, 1))
    x[~mask] = 50.0
    assert_near_autograd(model, lambda: model(x, attention_mask=mask).square().sum(1), 1, 1e-3)
