"""Where the links are exact, a guided step is the gradient. Autograd gives the answer."""

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.helpers import F64
from tests.networks.guided.conftest import assert_follows_autograd
from torch_zo.networks import factors, network
from torch_zo.networks.guided import gradient, measuring

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS, TOKENS, WIDTH, CLASSES = 6, 5, 8, 20


class Stream(nn.Module):
    """Two layers write to a stream, whose channels the head reads at different scales."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, WIDTH), nn.Linear(3, WIDTH, bias=False)
        self.register_buffer("table", torch.randn(CLASSES, WIDTH))
        self.register_buffer("gains", torch.randn(WIDTH) + 2)
        self.double()

    def forward(self, x):
        return (self.first(x) + self.second(x.sin())) * self.gains

    def logits(self, x):
        return self(x) @ self.table.T


MASK = torch.arange(ROWS * TOKENS).view(ROWS, TOKENS) % 3 > 0
BANNED = torch.arange(CLASSES) > 15
FORMS = {
    "plain": lambda m, x, y: (m.logits(x), y),
    "next token": lambda m, x, y: (m.logits(x)[:, :-1], y[:, 1:]),
    "flattened": lambda m, x, y: (m.logits(x)[:, 2:].flatten(0, 1), y[:, 2:].flatten()),
    "masked": lambda m, x, y: (m.logits(x)[MASK], y[MASK]),
    "rows reversed": lambda m, x, y: (m.logits(x).flip(0), y),
    "scaled": lambda m, x, y: (m.logits(x)[:, 1:] / 0.3, y[:, 1:]),
    "soft-capped": lambda m, x, y: (4 * (m.logits(x)[:, :-1] / 8).tanh(), y[:, 1:]),
    "with priors": lambda m, x, y: (m.logits(x) + torch.arange(CLASSES) / 4, y),
    "banned classes": lambda m, x, y: (m.logits(x).masked_fill(BANNED, -torch.inf), y),
    "some classes": lambda m, x, y: (m.logits(x)[:, -1, [7, 2, 11]], y[:, -1].abs() % 3),
    "cropped classes": lambda m, x, y: (m.logits(x)[..., :17], y),
    "head on the tail": lambda m, x, y: (m(x)[:, -2:] @ m.table.T, y[:, -2:]),
    "head on the lead": lambda m, x, y: (m(x)[:, :-1] @ m.table.T, y[:, 1:]),
    "first token": lambda m, x, y: (m(x)[:, 0] @ m.table.T, y[:, -1]),
    "last token": lambda m, x, y: (m(x)[:, -1] @ m.table.T, y[:, -1]),
    "mean token": lambda m, x, y: (m(x).mean(1) @ m.table.T, y[:, -1]),
    "joined logits": lambda m, x, y: (torch.cat([m.logits(part) for part in x.split(4)]), y),
}


def batch():
    x, y = torch.randn(ROWS, TOKENS, 3, dtype=F64), torch.randint(16, (ROWS, TOKENS))
    y[::2, :2] = -100
    return x, y


@pytest.mark.parametrize("form", FORMS)
def test_whatever_lies_between_the_head_and_the_loss(form, undamped):
    model, (x, y) = Stream(), batch()
    tolerance = 1e-2 if form == "soft-capped" else 1e-4
    assert_follows_autograd(model, lambda: zo.cross_entropy(*FORMS[form](model, x, y)), tolerance)


@pytest.mark.parametrize("maximize", [False, True])
def test_micro_batches_with_weights_of_either_sign(maximize, undamped):
    model, (x, y), weights = Stream(), batch(), torch.tensor([[1, -2, 0, 0.5, 3, -1]]).T

    def closure():
        parts = zip(x.split(4), y.split(4), weights.split(4))
        return torch.cat([zo.cross_entropy(model.logits(a), b, w) for a, b, w in parts])

    assert_follows_autograd(model, closure, maximize=maximize)


@pytest.mark.parametrize(
    "activation", [nn.ReLU, lambda: nn.ReLU(True), nn.Tanh, nn.Sigmoid, nn.Identity]
)
def test_a_network_with_no_stream_is_followed_layer_by_layer(activation, undamped):
    layers = nn.Linear(3, 9), activation(), nn.Linear(9, 9), activation(), nn.Linear(9, 4)
    model, x, y = (
        nn.Sequential(*layers).double(),
        torch.randn(64, 3, dtype=F64),
        torch.arange(64) % 4,
    )
    assert_follows_autograd(model, lambda: zo.cross_entropy(model(x), y))


class Convolved(nn.Module):
    """Two convolutions write to a stream, whose mean over the image the head reads."""

    def __init__(self):
        super().__init__()
        self.near = nn.Conv2d(2, WIDTH, 3, 2, 1)
        self.far = nn.Conv2d(2, WIDTH, 3, 2, 2, 2, bias=False, padding_mode="reflect")
        self.norm, self.head = nn.BatchNorm2d(WIDTH, affine=False), nn.Linear(WIDTH, 4)
        self.norm.running_var.uniform_(0.2, 5)

    def forward(self, x):
        return self.head((self.norm(self.near(x)) + self.far(x.sin())).mean((2, 3)))


def test_convolutions_before_a_mean(undamped):
    model, x = Convolved().double().eval(), torch.randn(16, 2, 5, 7, dtype=F64)
    assert_follows_autograd(model, lambda: zo.cross_entropy(model(x), torch.arange(16) % 4))


def test_a_head_that_joins_several_vectors(undamped):
    stream, head, (x, y) = Stream(), nn.Linear(2 * WIDTH, 16).double(), batch()
    norm = nn.LayerNorm(WIDTH).double().requires_grad_(False)
    scales = torch.rand(WIDTH)

    def closure():
        first = norm(stream(x))[:, 0]
        return zo.cross_entropy(head(torch.cat([first, first * scales], 1)), y[:, -1])

    assert_follows_autograd(nn.ModuleList([stream, norm, head]), closure)


def test_a_batch_beyond_the_memory_limit_is_sampled_evenly(undamped, monkeypatch):
    monkeypatch.setattr(network.Network, "positions", lambda self, features: 500)
    monkeypatch.setattr(measuring, "_ITEMS", 0)
    model, x = Stream(), torch.randn(200, 10, 3, dtype=F64)
    x[100:] += 1  # A sample of the first rows alone would be far off.
    y = x[..., 0].gt(0).long()

    def closure():
        parts = zip(x.split(64), y.split(64))
        return torch.cat([zo.cross_entropy(model.logits(a), b) for a, b in parts])

    assert_follows_autograd(model, closure, 0.2)


def test_the_damping_is_that_of_the_dense_kronecker_product():
    errors, features, sizes = (torch.randn(12, n, dtype=F64) for n in (40, 50, 1))
    g, a = (factors.spectrum(factors.learned(None, torch.randn(70, n).double())) for n in (40, 50))

    def dense(spectrum):
        vectors, (*shares, floor) = spectrum.vectors, spectrum.shares.tolist()
        inside = vectors.T @ torch.diag(torch.tensor(shares, dtype=F64) - floor) @ vectors
        return inside + floor * torch.eye(vectors.shape[1])

    left, right = gradient.natural(errors, features, sizes[:, 0], g, a, 300.0)
    plain = (errors * sizes * g.scales).T @ (features * a.scales)
    solved = torch.linalg.solve(
        torch.eye(2000) + 300 * torch.kron(dense(g), dense(a)), plain.flatten()
    )
    torch.testing.assert_close(left.T @ right, solved.view(40, 50) * g.scales.outer(a.scales))


def test_a_factor_of_low_rank_is_exact():
    rows = torch.randn(3, 20, 6, dtype=F64) * torch.logspace(0, 1, 6)
    factor = None
    for part in rows:
        factor = factors.learned(factor, part)
    found, scaled = factors.spectrum(factor), rows.flatten(0, 1) * factors.spectrum(factor).scales
    moment = found.trace * found.vectors.T @ torch.diag(found.shares[:-1]) @ found.vectors
    torch.testing.assert_close(moment, scaled.T @ scaled / 60)


def test_the_reported_factors_are_the_moments_of_errors_and_inputs():
    model, x, y = nn.Linear(3, 2).double(), torch.randn(50, 3, dtype=F64), torch.arange(50) % 2
    opt = zo.LayerHARP(model, lr=0.0)
    opt.step(lambda: zo.cross_entropy(model(x), y))
    errors, rows = model(x).softmax(1) - torch.eye(2)[y], nn.functional.pad(x, (0, 1), value=1)
    outputs, inputs = (each.to_dense() for each in opt.factors()[""])
    torch.testing.assert_close([outputs, inputs], [errors.T @ errors / 50, rows.T @ rows / 50])
