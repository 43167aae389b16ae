import math

import pytest
import torch
from accelerate import ParallelismConfig
from peft import LoraConfig, get_peft_model
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    GPT2Config,
    GPT2LMHeadModel,
    Trainer,
    TrainingArguments,
)

import torch_zo as zo
from tests.helpers import UNTUNED, same_bits, seeds, snapshot
from torch_zo.integrations.transformers import ZerothOrderTrainer

TOKENS = torch.randint(8, (16, 6), generator=torch.Generator().manual_seed(0))
DATA = [{"input_ids": row, "labels": row} for row in TOKENS]
pytestmark = pytest.mark.filterwarnings("ignore:.*(pin_memory|fan_in_fan_out)")


def model(dropout=0.0, lora=False):
    torch.manual_seed(0)
    rates = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), dropout)
    sizes = {"vocab_size": 8, "n_positions": 6, "n_embd": 4, "n_layer": 1, "n_head": 1}
    built = GPT2LMHeadModel(GPT2Config(**sizes, **rates, bos_token_id=0, eos_token_id=0))
    return get_peft_model(built, LoraConfig(r=2, task_type="CAUSAL_LM")) if lora else built


def trainer(folder, net, opt=None, more=None, **arguments):
    usual = {
        "max_steps": 6,
        "per_device_train_batch_size": 4,
        "logging_steps": 1,
        "save_strategy": "no",
    }
    args = TrainingArguments(folder, use_cpu=True, disable_tqdm=True, **usual | arguments)
    return ZerothOrderTrainer(net, args, train_dataset=DATA, optimizers=(opt, None), **more or {})


def logged(run, key):
    return [entry[key] for entry in run.state.log_history if key in entry]


@pytest.mark.parametrize("method", UNTUNED)
@pytest.mark.sampled
def test_any_optimizer_trains_without_a_backward_pass(tmp_path, method, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "backward", None)
    net = model(lora=True)
    before, opt, calls = snapshot(net.parameters()), method(net.parameters()), []
    net.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    run = trainer(tmp_path, net, opt)
    run.train()
    assert calls == [False] * opt.queries and logged(run, "queries")[-1] == opt.queries
    assert logged(run, "learning_rate") == pytest.approx([1 - k / 6 for k in range(6)])
    changed = [not torch.equal(p, old) for p, old in zip(net.parameters(), before)]
    assert changed == [p.requires_grad for p in net.parameters()]


def test_accumulation_equals_a_larger_batch(tmp_path):
    results = []
    for size, count in ((8, 1), (2, 4)):
        net = model().double()
        opt = zo.ZOSGD(net.parameters(), 1e-3, 1e-2, seed=0)
        run = trainer(
            tmp_path, net, opt, per_device_train_batch_size=size, gradient_accumulation_steps=count
        )
        run.train()
        results.append([*net.parameters(), torch.tensor(logged(run, "loss"))])
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("more", [None, {"optimizer_cls_and_kwargs": (zo.ZOSGD, {})}])
@pytest.mark.sampled
def test_resuming_is_bit_for_bit(tmp_path, lora, more):
    saving = {"save_strategy": "steps", "save_steps": 3, "gradient_accumulation_steps": 2}
    whole, resumed = model(0.1, lora), model(0.1, lora)
    trainer(tmp_path / "a", whole, more=more, **saving).train()
    trainer(tmp_path / "b", resumed, more=more, **saving).train(str(tmp_path / "a/checkpoint-3"))
    assert same_bits(list(whole.parameters()), list(resumed.parameters()))
    assert not same_bits(list(whole.parameters()), list(model(0.1, lora).parameters()))


def test_a_loss_that_changes_its_inputs_gets_them_afresh(tmp_path, monkeypatch):
    plain, greedy, compute = model(), model(), Trainer.compute_loss
    trainer(tmp_path, plain, zo.ZOSGD(plain.parameters(), seed=0)).train()

    def compute_and_spoil(self, net, inputs, **more):
        loss = compute(self, net, inputs, **more)
        inputs.pop("input_ids").zero_()
        return loss

    monkeypatch.setattr(ZerothOrderTrainer, "compute_loss", compute_and_spoil)
    trainer(tmp_path, greedy, zo.ZOSGD(greedy.parameters(), seed=0)).train()
    assert same_bits(list(plain.parameters()), list(greedy.parameters()))


def test_a_non_finite_loss_is_logged(tmp_path):
    run = trainer(
        tmp_path, model(), more={"compute_loss_func": lambda *_, **__: torch.tensor(math.nan)}
    )
    with pytest.warns(RuntimeWarning, match="non-finite"):
        run.train()
    assert len(logged(run, "loss")) == 6 and all(map(math.isnan, logged(run, "loss")))


def test_what_cannot_work_is_refused(tmp_path):
    net = model()
    with pytest.raises(TypeError, match="not AdamW"):
        trainer(tmp_path, net, torch.optim.AdamW(net.parameters()))
    with pytest.raises(ValueError, match="no weight_decay"):
        trainer(tmp_path, net, weight_decay=0.1).train()
    with pytest.raises(ValueError, match="bfloat16"):
        trainer(tmp_path, net, fp16=True)


@pytest.mark.parametrize("kind", ["cp", "sp", "tp"])
def test_a_split_forward_pass_is_refused(tmp_path, kind, monkeypatch):
    arrange = Trainer.__init__

    def on_two_ranks(self, *args, **kwargs):
        arrange(self, *args, **kwargs)
        monkeypatch.setattr(self.accelerator.state, "parallelism_config", layout)

    layout = ParallelismConfig()
    setattr(layout, f"{kind}_size", 2)
    monkeypatch.setattr(Trainer, "__init__", on_two_ranks)
    with pytest.raises(ValueError, match="parallelism_config"):
        trainer(tmp_path, model())


LAYERS = {"optimizer_cls_and_kwargs": (zo.LayerHARP, {})}


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.sampled
def test_layer_harp_logs_the_models_loss_and_resumes_bit_for_bit(tmp_path, lora):
    saving = {"save_strategy": "steps", "save_steps": 3, "gradient_accumulation_steps": 4}
    whole, resumed, fresh = (model(0.0, lora) for _ in range(3))
    run = trainer(tmp_path / "a", whole, more=LAYERS, **saving)
    run.train()
    trainer(tmp_path / "b", resumed, more=LAYERS, **saving).train(str(tmp_path / "a/checkpoint-3"))
    assert same_bits(list(whole.parameters()), list(resumed.parameters()))
    first, last = (net(input_ids=TOKENS, labels=TOKENS).loss.item() for net in (fresh, whole))
    assert logged(run, "loss")[0] == pytest.approx(first, abs=1e-3) and last < first


@seeds(3)
@pytest.mark.parametrize("labels", [TOKENS[:, 0] % 3, TOKENS[:, 0] / 8, TOKENS[:, :3] % 2 * 1.0])
def test_layer_harp_derives_a_classifiers_losses(tmp_path, labels, seed):
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    rates = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    classes = 1 if labels.ndim == 1 and labels.is_floating_point() else 3
    config = BertConfig(
        vocab_size=8,
        intermediate_size=16,
        num_labels=classes,
        initializer_range=0.2,
        **sizes,
        **rates,
    )
    net = BertForSequenceClassification(config)
    first = net(input_ids=TOKENS, labels=labels).loss.item()
    run = trainer(tmp_path, net, zo.LayerHARP(net), per_device_train_batch_size=16, max_steps=20)
    run.train_dataset = [{"input_ids": row, "labels": y} for row, y in zip(TOKENS, labels)]
    run.train()
    assert logged(run, "loss")[0] == pytest.approx(first, abs=1e-3)
    assert net(input_ids=TOKENS, labels=labels).loss < 0.9 * first


def test_layer_harp_refuses_a_custom_loss_of_the_whole_batch(tmp_path):
    more = {"compute_loss_func": lambda outputs, *_, **__: outputs.logits.mean(), **LAYERS}
    with pytest.raises(ValueError, match='reduction="none"'):
        trainer(tmp_path, model(), more=more).train()
