"""Each kind of layer: its mean update against autograd, and what is picked or reported."""

import pytest
import torch
from peft import PromptTuningConfig, get_peft_model
from torch import nn
from torch.nn.utils import parametrizations, prune
from transformers import GPT2Config, GPT2LMHeadModel
from transformers.models.gemma2.modeling_gemma2 import Gemma2RMSNorm

import torch_zo as zo
from tests.helpers import F64, run, same_bits, seeds, snapshot, through_disk
from torch_zo.core.checkpoint import shared_part

from .test_gradients import assert_near_autograd, mean_update, undamped  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class PadsItself(nn.Conv1d):
    def forward(self, x):
        return super().forward(nn.functional.pad(x, (2, 1)))


class Activated(nn.Linear):
    def forward(self, x):
        return -super().forward(x.flatten(1)).tanh()


@pytest.mark.parametrize(
    "make, shape",
    [
        (lambda: nn.LayerNorm(4), (4,)),
        (lambda: nn.RMSNorm(4), (4,)),
        (lambda: nn.GroupNorm(2, 4), (4, 3)),
        (lambda: nn.BatchNorm2d(3).eval(), (3, 2, 2)),
        (lambda: PadsItself(2, 3, 3), (2, 4)),
        (lambda: PadsItself(2, 3, 3, padding=1, padding_mode="circular"), (2, 4)),
        (lambda: Activated(6, 2), (2, 3)),
    ],
)
def test_norms_and_subclasses(make, shape):
    model, x = make().double(), torch.randn(256, *shape, dtype=F64)
    assert_near_autograd(model, lambda: (model(x) - 1).square().flatten(1).mean(1), 30, 0.15)


def test_a_norm_of_another_library_with_its_own_formula():
    model, x = Gemma2RMSNorm(4).double(), torch.randn(64, 5, 4, dtype=F64)
    opt, before = zo.LayerHARP(model, 1e-3, 1e-3), snapshot(model.parameters())

    def closure():
        return (model(x) - 1).square().sum(-1)

    (expected,) = torch.autograd.grad(closure().mean(), model.weight)
    opt.step(closure)
    torch.testing.assert_close((before[0] - model.weight) / 1e-3, expected, rtol=0.02, atol=0)


def test_an_embedding_by_token_keeps_its_padding():
    model, x = nn.Embedding(6, 3, padding_idx=0).double(), torch.randint(6, (16, 5))
    assert_near_autograd(model, lambda: (model(x) - 1).square().sum(-1), 1, 1e-3)
    assert not model.weight[0].any()


@pytest.mark.parametrize("sizes", [{}, {"kdim": 3, "vdim": 3}], ids=["packed", "separate"])
def test_the_projections_of_multihead_attention(sizes):
    model = nn.MultiheadAttention(2, 1, batch_first=True, **sizes).double()
    x, memory = torch.randn(64, 1, 2, dtype=F64), torch.randn(64, 3, model.kdim, dtype=F64)

    def closure():
        return (model(x, memory, memory)[0][:, 0] - 1).square().sum(1)

    outside, inside = closure(), []
    zo.LayerHARP(model, 0.0, 1e-5).step(lambda: inside.append(closure()) or inside[-1])
    torch.testing.assert_close(inside[0], outside)
    assert "forward" not in vars(model)
    expected = torch.autograd.grad(outside.mean(), [model.out_proj.weight, model.in_proj_bias])
    found = dict(zip(model.parameters(), mean_update(model, closure, 1)))
    torch.testing.assert_close(
        [found[model.out_proj.weight], found[model.in_proj_bias]], [*expected], atol=1e-3, rtol=0
    )


@seeds(3)
@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(reduction="none"), zo.cross_entropy])
@pytest.mark.parametrize(
    "make",
    [
        lambda: prune.custom_from_mask(nn.Linear(8, 3), "weight", torch.ones(3, 8).tril(4)),
        lambda: parametrizations.weight_norm(nn.Linear(8, 3)),
        lambda: nn.Sequential(torch.jit.script(nn.Tanh()), nn.Linear(8, 3)),
    ],
    ids=["pruned", "weight norm", "scripted"],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_wrapped_layers_learn(make, loss, seed):
    torch.manual_seed(seed)
    model, x = make(), torch.randn(64, 8)
    opt = zo.LayerHARP(model)
    assert run(opt, lambda: loss(model(x), x[:, :3].argmax(1)), 25)[-1] < 0.5
    assert not opt.left_alone


def tiny_gpt2():
    config = GPT2Config(vocab_size=12, n_embd=16, n_layer=1, n_head=2, initializer_range=0.3)
    return GPT2LMHeadModel(config).eval()


@seeds(3)
def test_a_soft_prompt_learns(seed):
    torch.manual_seed(seed)
    prompt = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    model, tokens = get_peft_model(tiny_gpt2(), prompt).eval(), torch.randint(12, (32, 2))
    losses = run(
        zo.LayerHARP(model), lambda: -model(input_ids=tokens).logits[:, -1].log_softmax(1)[:, 5], 25
    )
    assert losses[-1] < 0.9 * losses[0]


@seeds(3)
@pytest.mark.parametrize("rows", [1, 5, 8])
def test_an_embedding_that_all_rows_share_is_passed_over(rows, seed):
    torch.manual_seed(seed)
    model = nn.ModuleList([nn.Embedding(8, 4), nn.Linear(4, 1)])
    opt, x = zo.LayerHARP(model), torch.randn(8, 8, 4)

    def closure(rows):
        return lambda: (model[1](x[:rows] + model[0](torch.arange(8)))[..., 0].mean(1) - 3).square()

    losses = run(opt, closure(rows), 1) + run(opt, closure(8), 30)
    assert losses[-1] < 0.3 * losses[1]


def test_a_model_that_is_mostly_of_another_kind_is_reported_once():
    model, x = nn.ModuleList([nn.LSTM(4, 8), nn.Linear(8, 1)]), torch.randn(3, 16, 4)
    with pytest.warns(RuntimeWarning, match="leaves 98% .* '0.weight_hh_l0'") as caught:
        run(zo.LayerHARP(model), lambda: model[1](model[0](x)[0][-1])[:, 0].square(), 3)
    assert len(caught) == 1


@pytest.mark.parametrize("named", [False, True])
def test_a_checkpoint_with_only_linear_layers_keeps_to_them(named):
    """As every untuned one of earlier releases has."""
    model, x = nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 1)), torch.randn(9, 3)
    old, new = (
        zo.LayerHARP(model, layers=["0", "2"]),
        zo.LayerHARP(model, layers=model if named else None),
    )
    run(old, lambda: model(x)[:, 0].square(), 2)
    saved, norm = through_disk(old.state_dict()), snapshot(model[1].parameters())
    with pytest.raises(ValueError, match="damaged"):
        new.load_state_dict({**saved, "state": {0: {"shared": {**shared_part(saved, ""), "x": 1}}}})
    assert new.layers == ("0", "1", "2")
    new.load_state_dict(saved)
    new.step(lambda: model(x)[:, 0].square())
    assert new.layers == ("0", "2") and same_bits([*model[1].parameters()], norm)


class GatedNorm(nn.LayerNorm):
    def forward(self, x, gate):
        return super().forward(x) * gate


@seeds(3)
def test_secondary_layers_never_stand_in_the_way_of_a_loss_for_each_token(seed):
    """One norm sees heads as well as tokens, one takes two inputs, and the attention is pruned."""
    torch.manual_seed(seed)
    attention = prune.identity(nn.MultiheadAttention(4, 1, batch_first=True), "in_proj_weight")
    model = nn.ModuleList([nn.Linear(30, 4), nn.LayerNorm(2), GatedNorm(4), attention])
    opt, x = zo.LayerHARP(model), torch.randn(16, 5, 30)

    def closure():
        heads = model[1](x[..., :4].unflatten(-1, (2, 2))).flatten(-2)
        return (
            (model[0](x) + model[2](heads, 0.5) + attention(heads, heads, heads)[0])
            .square()
            .sum(-1)
        )

    losses = run(opt, closure, 20)
    assert opt._runner.state.probing.layout.by_token and losses[-1] < 0.5 * losses[0]
