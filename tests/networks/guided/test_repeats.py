"""A pass repeats each attention, and the model must not notice."""

import copy

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.helpers import F64, run, same_bits
from tests.networks.guided.test_attention import MODELS, attentions_of, closure_of
from torch_zo.networks.guided.attention.balance import Balance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def attend(q, k, v, dropout=0.0):
    heads = (each.unflatten(2, (2, 8)).transpose(1, 2) for each in (q, k, v))
    mixed = nn.functional.scaled_dot_product_attention(*heads, dropout_p=dropout)
    return mixed.transpose(1, 2).flatten(2)


class Flat(nn.Module):
    """One module holds two attentions side by side, which write to the same stream."""

    def __init__(self, form):
        super().__init__()
        names = "q", "kv", "o", "q2", "kv2", "o2"
        self.parts = nn.ModuleDict({k: nn.Linear(16, 32 if "kv" in k else 16) for k in names})
        self.parts.kv.requires_grad_(False), self.parts.kv2.requires_grad_(False)
        self.register_buffer("table", torch.randn(6, 16))
        self.form, self.calls = form, 0

    def forward(self, x, cache):
        parts, self.calls = self.parts, self.calls + 1
        first = parts.o(self.form(self, parts.q(x), *parts.kv(x).chunk(2, -1), cache))
        return (first + parts.o2(attend(parts.q2(x), *parts.kv2(x).chunk(2, -1)))) @ self.table.T


def cached(model, q, k, v, cache):
    cache["seen"].append((k, v))
    return attend(q, *(torch.cat(each, 1) * len(each) for each in zip(*cache["seen"])))


FORMS = {
    "plain": lambda model, q, k, v, cache: attend(q, k, v),
    "in place": lambda model, q, k, v, cache: attend(q.mul_(3), k, v),
    "dropout": lambda model, q, k, v, cache: attend(q, k, v, 0.3),
    "cache": cached,
}


def closure_for(model):
    x, y = torch.randn(4, 5, 16, dtype=F64), torch.randint(6, (4, 5))

    def closure():
        torch.manual_seed(0)
        return zo.cross_entropy(model(x, {"seen": []}), y)

    return closure


@pytest.mark.parametrize("form", FORMS)
def test_narrow_heads_get_the_exact_gradient(form, undamped):
    model = Flat(FORMS[form]).double()
    closure, weights = closure_for(model), [model.parts.q.weight, model.parts.q2.weight]
    wanted, before = torch.autograd.grad(closure().mean(), weights), copy.deepcopy(weights)
    zo.LayerHARP(model, 1.0, 1e-6).step(closure)
    for old, new, gradient in zip(before, weights, wanted):
        assert (old - new - gradient).norm() < 1e-4 * gradient.norm()


def test_torchs_own_attention_is_repeated(undamped):
    block = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True, norm_first=True)
    model = nn.Sequential(block, nn.Linear(16, 6)).double()
    x, y, weight = torch.randn(8, 5, 16).double(), torch.randint(6, (8, 5)), block.self_attn
    weight = weight.in_proj_weight
    (wanted,) = torch.autograd.grad(zo.cross_entropy(model(x), y).mean(), weight)
    before = weight.detach().clone()
    zo.LayerHARP(model, 1.0, 1e-6).step(lambda: zo.cross_entropy(model(x), y))
    assert ((before - weight)[:16] - wanted[:16]).norm() < 1e-4 * wanted[:16].norm()


def test_an_attention_that_differs_between_calls_is_left_alone():
    model = Flat(lambda model, q, k, v, cache: attend(q, k, v * (1 + model.calls % 2))).double()
    closure = closure_for(model)
    opt = zo.LayerHARP(model)
    opt.step(lambda: (setattr(model, "calls", 0), closure())[1])
    assert list(attentions_of(opt)) == ["parts.q2"]


def test_hooks_on_the_layers_see_one_call_in_a_pass(monkeypatch):
    monkeypatch.setattr(Balance, "wants_probe", True)
    model, calls = MODELS["fused"][0]().eval(), []
    opt, closure = zo.LayerHARP(model), closure_of(model)
    opt.step(closure)
    model.transformer.h[0].attn.c_attn.register_forward_hook(lambda *_: calls.append(1))
    asked = opt.queries
    opt.step(closure)
    assert len(calls) == opt.queries - asked == 2


def test_autocast_inside_the_closure_holds_in_the_repeats():
    model, seen = Flat(None), set()
    model.form = lambda model, q, k, v, _: (
        seen.add(torch.is_autocast_enabled("cpu")),
        attend(q, k, v),
    )[1]
    x, y = torch.randn(4, 5, 16), torch.randint(6, (4, 5))
    opt, before = zo.LayerHARP(model), [model.parts.q.weight.detach().clone()]
    run(opt, torch.autocast("cpu")(lambda: zo.cross_entropy(model(x, None), y)), 2)
    assert seen == {True} and not torch.is_autocast_enabled("cpu")
    assert not same_bits([model.parts.q.weight], before)
