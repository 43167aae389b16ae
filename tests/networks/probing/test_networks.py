"""Untuned runs on networks of many kinds: each learns, or says why it cannot."""

import os

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn.functional import cross_entropy
from transformers import BertConfig, BertModel, LlamaConfig, LlamaForCausalLM

import torch_zo as zo
from tests.helpers import F64, run, same_bits, snapshot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 1))))
def task(request):
    torch.manual_seed(request.param)
    x = torch.randn(64, 8)
    return x, x[:, :3].argmax(1)


def mlp(*middle):
    return nn.Sequential(nn.Linear(8, 24), *middle, nn.ReLU(), nn.Linear(24, 3))


def assert_learns(opt, closure, steps=60, share=0.5):
    first = closure().mean()
    run(opt, closure, steps)
    assert closure().mean() < share * first


class Rounded(nn.Module):
    def forward(self, x):
        return (8 * x).round() / 8


@pytest.mark.parametrize(
    "middle", [Rounded, lambda: nn.Dropout(0.1), lambda: nn.ReLU(inplace=True)]
)
@pytest.mark.sampled
def test_rounding_dropout_and_in_place_activations(task, middle):
    (x, y), model = task, mlp(middle())
    assert_learns(zo.LayerHARP(model), lambda: cross_entropy(model(x), y, reduction="none"))


def test_a_loss_that_only_counts_mistakes(task):
    (x, y), model = task, mlp()
    assert_learns(zo.LayerHARP(model), lambda: (model(x).argmax(1) != y).float(), 100)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_scale_of_the_inputs_and_targets(task, scale):
    x, model = task[0] * scale, nn.Linear(8, 3, bias=False)
    assert_learns(zo.LayerHARP(model), lambda: (model(x) - x[:, :3]).square(), 100, 0.01)


def test_autocast_compilation_and_batches_of_any_size(task):
    (x, y), model = task, mlp()
    opt, compiled = zo.LayerHARP(model), torch.compile(model, backend="eager")
    first = cross_entropy(compiled(x), y)
    with torch.autocast("cpu", torch.bfloat16):
        for rows in 12 * torch.arange(64).split([1, 30, 30, 3]):
            opt.step(lambda r=rows: cross_entropy(compiled(x[r]), y[r], reduction="none"))
    assert cross_entropy(model(x), y) < 0.7 * first


def test_batch_norm_is_reported_and_still_descends(task):
    (x, y), model = task, mlp(nn.BatchNorm1d(24))
    opt, first = zo.LayerHARP(model), cross_entropy(model(x), y)
    with pytest.warns(RuntimeWarning, match="Rows are coupled.*in-batch negatives") as caught:
        for _ in range(40):
            opt.step(lambda: cross_entropy(model(x), y, reduction="none"))
    assert [warning.filename for warning in caught] == [__file__]
    assert model[1].num_batches_tracked == 41 and cross_entropy(model(x), y) < 0.5 * first


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.sampled
def test_torchs_transformer(task, batch_first):
    x, y = task[0].unsqueeze(1) + 0.1 * torch.randn(64, 4, 8), task[1]
    block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
    model = nn.Sequential(block, nn.Linear(8, 3)).eval()
    opt = zo.LayerHARP(model)
    assert "0.self_attn.v_proj" in opt.layers and all("norm" in n for n in opt.left_alone)

    def closure():
        logits = model(x).mean(1) if batch_first else model(x.transpose(0, 1)).mean(0)
        return cross_entropy(logits, y, reduction="none")

    assert_learns(opt, closure)


class Int8Linear(nn.Linear):
    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.codes = nn.Parameter((self.weight * 256).round().to(torch.int8), requires_grad=False)

    def forward(self, x):
        return x @ self.codes.T.to(x) / 256


def test_lora_over_a_frozen_int8_base(task):
    (x, y), base = task, nn.Sequential(Int8Linear(8, 24), nn.ReLU(), Int8Linear(24, 3))
    model = get_peft_model(base, LoraConfig(r=4, target_modules=["0", "2"]))
    opt = zo.LayerHARP(model)
    assert len(opt.layers) == 4 and not opt.left_alone
    assert_learns(opt, lambda: cross_entropy(model(x), y, reduction="none"), 100, 0.6)


@pytest.mark.slow
def test_a_language_model_learns_by_token_and_skipping_changes_nothing(task):
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = LlamaConfig(
        vocab_size=12, num_hidden_layers=3, attention_dropout=0.1, initializer_range=0.3, **sizes
    )
    tokens = (torch.randint(12, (16, 1)) + torch.arange(7)) % 12
    labels, ends, calls = tokens[:, 1:].masked_fill(torch.rand(16, 6) < 0.3, -100), [], []
    for skips in (True, False):
        torch.manual_seed(int(tokens.sum()))
        model = LlamaForCausalLM(config)
        opt = zo.LayerHARP(model, layers=[model.model.layers[2].mlp, "lm_head"])
        opt._runner.engine.network.capacity *= skips
        calls.append([])
        model.model.layers[0].mlp.register_forward_hook(lambda *_: calls[-1].append(1))

        def closure(model=model):
            return cross_entropy(model(tokens).logits[:, :-1].mT, labels, reduction="none")

        assert_learns(opt, closure, 25, 0.8)
        assert opt._runner.state.probing.layout.by_token
        ends.append(snapshot(model.parameters()))
    assert same_bits(*ends) and len(calls[0]) < len(calls[1]) / 4


class Remembering(nn.Linear):
    def forward(self, x):
        self.seen.append(super().forward(x))
        return self.seen[-1]


def test_a_module_whose_side_effect_is_needed_is_not_skipped(task):
    (x, y), model = task, nn.Sequential(Remembering(8, 8), nn.Linear(8, 3))

    def closure():
        model[0].seen = []
        return cross_entropy(model(x) + model[0].seen[0][:, :3], y, reduction="none")

    assert_learns(zo.LayerHARP(model, layers="1"), closure, 60, 0.6)


def test_the_factors_of_a_linear_regression():
    model, x = nn.Linear(3, 1).double(), torch.randn(50, 3, dtype=F64)
    opt = zo.LayerHARP(model)
    run(opt, lambda: (model(x)[:, 0] - 1).square(), 3)
    ((outputs, inputs),), rows = opt.factors().values(), nn.functional.pad(x, (0, 1), value=1)
    torch.testing.assert_close(
        torch.kron(outputs.to_dense(), inputs.to_dense()), 2 * rows.T @ rows / 50
    )


def test_a_large_model_gets_its_last_layers_with_the_widest_inputs():
    with torch.device("meta"):
        model = BertModel(BertConfig(vocab_size=9, num_hidden_layers=5))
        adapted = get_peft_model(BertModel(model.config), LoraConfig())
    assert zo.LayerHARP(model).layers == tuple(f"encoder.layer.{i}.output.dense" for i in (2, 3, 4))
    assert len(zo.LayerHARP(adapted).layers) == 12


def test_what_cannot_work_is_refused():
    model, x = (
        nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), nn.Linear(4, 5)),
        torch.arange(20) % 5,
    )
    model[2].weight = model[0].weight
    opt, before = zo.LayerHARP(model), snapshot(model.parameters())
    assert opt.layers == ("1",) and opt.left_alone == ("0.weight", "2.bias")
    sizes = iter(range(20, 0, -1))
    faults = {
        'reduction="none"': lambda: opt.step(lambda: model(x).mean()),
        "for each row or token": lambda: opt.step(lambda: model(x).mean().view(1)),
        "losses for 19 rows": lambda: opt.step(lambda: model(x)[1:, 0]),
        "order of the rows": lambda: opt.step(lambda: model(x)[:, 0].roll(1)),
        "same batch": lambda: opt.step(lambda: model(rows := x[: next(sizes)])[:, 0] * rows),
        "plain closure": lambda: opt.step(zo.Batched(len)),
        "only the untied": lambda: opt.add_param_group({"params": model[0].weight}),
        "Pass the model": lambda: zo.LayerHARP(model.parameters()),
        "no keyword 'rank'": lambda: zo.LayerHARP(model, rank=2),
        "is tied": lambda: zo.LayerHARP(model, layers=[model[2]]),
        "of type LSTM": lambda: zo.LayerHARP(nn.LSTM(2, 2), layers=""),
        "not in the model": lambda: zo.LayerHARP(model, layers=["head"]),
        "found no Linear": lambda: zo.LayerHARP(nn.PReLU()),
    }
    for message, fault in faults.items():
        with pytest.raises((TypeError, ValueError), match=message):
            fault()
            pytest.fail(message)
    assert same_bits(list(model.parameters()), before)


def test_weights_used_outside_their_layer_and_idle_layers_are_reported():
    model, x = nn.ModuleList([nn.Linear(4, 2), nn.Linear(2, 2)]), torch.randn(9, 4)
    opt, idle = zo.LayerHARP(model), snapshot(model[1].parameters())
    with pytest.warns(RuntimeWarning, match=r"did not call \['1'\]"):
        with pytest.raises(ValueError, match=r"\['0'\] are also used outside"):
            opt.step(lambda: (model[0](x) @ model[0].weight - x).square().sum(1))
        run(opt, lambda: model[0](x.to(model[0].weight)).square().sum(1), 3)
    assert same_bits(list(model[1].parameters()), idle)
