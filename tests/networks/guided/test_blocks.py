"""Errors cross norms and feed-forward blocks exactly. Autograd gives the answer."""

import bitsandbytes as bnb
import pytest
import torch
from torch import nn
from torchao.quantization import Int8WeightOnlyConfig, quantize_
from transformers.models.gemma2.modeling_gemma2 import Gemma2RMSNorm

import torch_zo as zo
from tests.helpers import F64, same_bits, snapshot, through_disk
from tests.networks.guided.conftest import assert_follows_autograd, crossed
from torch_zo.networks.kinds import Linear

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WIDTH, HIDDEN, F = 16, 24, nn.functional


def gated(block, z):
    return F.silu(block.first(z)) * block.second(z)


def fused(block, z):
    value, gate = block.both(z).chunk(2, -1)
    return F.gelu(gate) * value


class Block(nn.Module):
    def __init__(self, hidden, norm, joined):
        super().__init__()
        self.first, self.second, self.both = (nn.Linear(WIDTH, n * HIDDEN) for n in (1, 1, 2))
        self.norm, self.hidden, self.joined = norm(WIDTH), hidden, joined
        for p in self.parameters():
            nn.init.normal_(p, 0.5 if p.ndim == 1 else 0.0, 0.3).requires_grad_(False)
        self.last = nn.Linear(HIDDEN, WIDTH)

    def forward(self, x):
        z = self.norm(x)
        return self.joined(x, z, self.last(self.hidden(self, z)))


class Stack(nn.Module):
    """A transformer with no attention."""

    def __init__(self, hidden=gated, norm=nn.RMSNorm, joined=lambda x, z, y: x + y, pool=None):
        super().__init__()
        self.entry, self.pool = nn.Linear(3, WIDTH), pool or (lambda h: h)
        self.blocks = nn.Sequential(*(Block(hidden, norm, joined) for _ in range(2)))
        self.norm = norm(WIDTH).requires_grad_(False)
        self.register_buffer("table", torch.randn(5, WIDTH))
        self.double()

    def closure(self, x):
        def losses():
            logits = self.pool(self.norm(self.blocks(3 * self.entry(x)))) @ self.table.T
            return zo.cross_entropy(logits, self.pool(x)[..., 0].gt(0).long())

        return losses


FORMS = {
    "gated": {},
    "fused": {"hidden": fused},
    "relu": {"hidden": lambda b, z: b.first(z).relu()},
    "relu in place": {"hidden": lambda b, z: b.first(z).relu_()},
    "squared relu": {"hidden": lambda b, z: b.first(z).relu().square()},
    "dropout": {"hidden": lambda b, z: 2 * F.gelu(b.first(z)) * (torch.arange(HIDDEN) % 3 > 0)},
    "layer norm": {"norm": nn.LayerNorm},
    "scale from one": {"norm": Gemma2RMSNorm},
    "no norm": {"norm": nn.Identity, "hidden": lambda b, z: b.first(z).relu()},
    "post-norm": {"norm": nn.LayerNorm, "joined": lambda x, z, y: z + y},
    "layer scale": {"joined": lambda x, z, y: x + torch.linspace(0.5, 2, WIDTH) * y},
    "first token": {"pool": lambda h: h[:, 0]},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_step_through_blocks_is_the_gradient(form, undamped):
    model = Stack(**FORMS[form])
    assert_follows_autograd(model, model.closure(torch.randn(16, 5, 3, dtype=F64)), eps=None)


def test_a_mean_over_tokens_is_exact_where_they_are_alike(undamped):
    model, x = Stack(pool=lambda h: h.mean(1)), torch.randn(16, 1, 3, dtype=F64).repeat(1, 4, 1)
    assert_follows_autograd(model, model.closure(x), eps=None)


def test_an_activation_in_place_does_not_make_two_layers_an_adapter():
    model = Stack(**FORMS["relu in place"]).requires_grad_()
    opt = zo.LayerHARP(model)
    opt.step(model.closure(torch.randn(16, 5, 3, dtype=F64)))
    assert opt.layers == ("entry", "blocks.0.last", "blocks.1.last")


UNCROSSED = {
    "unknown activation": {"hidden": lambda b, z: b.first(z).sin()},
    "overwritten output": {"hidden": lambda b, z: F.silu(b.first(z), inplace=True).mul_(-1)},
    "scaled stream": {"joined": lambda x, z, y: 4 * x + y},
    "no stream": {"joined": lambda x, z, y: y},
}


@pytest.mark.parametrize("form", UNCROSSED)
def test_a_block_of_another_form_is_not_crossed(form):
    model = Stack(**UNCROSSED[form])
    opt = zo.LayerHARP(model)
    opt.step(model.closure(torch.randn(16, 5, 3, dtype=F64)))
    assert "blocks.1.last" in opt.layers and not crossed(opt)


@pytest.mark.parametrize("gains", [(), (0.1, 0.01)])
def test_a_run_resumes_with_its_blocks(gains):
    model, x = Stack(), torch.randn(16, 5, 3, dtype=F64)
    opt = zo.LayerHARP(model, *gains)
    opt.step(model.closure(x))
    assert len(crossed(opt)) == 2
    other = Stack()
    other.load_state_dict(model.state_dict())
    resumed = zo.LayerHARP(other, *gains)
    resumed.load_state_dict(through_disk(opt.state_dict()))
    for _ in range(17):  # Past the first check.
        opt.step(model.closure(x))
        resumed.step(other.closure(x))
    assert same_bits(snapshot(other.parameters()), snapshot(model.parameters()))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["4-bit", "4-bit, packed", "8-bit", "8-bit, called", "torchao"])
def test_a_quantized_matrix_is_expanded(kind):
    module = nn.Linear(128, 64, False)
    weight = module.weight.detach().clone()
    if kind == "torchao":
        quantize_(module, Int8WeightOnlyConfig())
    else:
        four_bits = bnb.nn.Linear4bit(128, 64, False, quant_type="nf4")
        module = four_bits if "4" in kind else bnb.nn.Linear8bitLt(128, 64, False, False)
        module.load_state_dict({"weight": weight})
        module.to("cpu")
    if "called" in kind:
        module(torch.randn(2, 128))
    if "packed" in kind:
        pack = bnb.functional._convert_weight_packed_for_cpu
        module.weight.data = pack(module.weight.data, module.weight.quant_state)[0]
    found = Linear("", module, None, None).expanded()
    assert (found - weight).norm() < (0.12 if "4" in kind else 0.01) * weight.norm()
