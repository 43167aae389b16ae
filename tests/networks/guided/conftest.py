import pytest
import torch

import torch_zo as zo
from tests.helpers import shared_of, snapshot
from torch_zo.networks import chunks, factors
from torch_zo.networks.guided import gradient


@pytest.fixture
def undamped(monkeypatch):
    monkeypatch.setattr(gradient, "batches", lambda *_: 0.0)
    monkeypatch.setattr(gradient, "_LEVERAGE", 1e30)
    monkeypatch.setattr(gradient, "longest_rate", lambda *_: torch.inf)
    monkeypatch.setattr(factors, "_scales", torch.ones_like)
    monkeypatch.setattr(chunks, "_ON_CPU", 210)  # Several chunks of classes, and of positions.


def assert_follows_autograd(model, closure, tolerance=1e-4, eps=1e-6, **options):
    params = [p for p in model.parameters() if p.requires_grad]
    losses, before = closure(), snapshot(params)
    expected = torch.autograd.grad(losses.sum() / losses.count_nonzero(), params)
    opt = zo.LayerHARP(model, 1.0, eps, **options)
    opt.step(closure)
    assert opt.algorithm == "guided" and not opt.left_alone
    for old, new, wanted in zip(before, params, expected):
        step = (new - old) if options.get("maximize") else (old - new)
        assert (step - wanted).norm() <= tolerance * wanted.norm()
    return opt


def crossed(opt):
    """The feed-forward blocks that errors cross, each by its last layer."""
    links = shared_of(opt)["guided"]["guide"]["jacobians"]
    return [name for name, link in links.items() if link.get("block", {}).get("inner")]
