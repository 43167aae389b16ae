"""Probes of a classifier's keys and values."""

import peft
import pytest
import torch
import transformers as hf
from torch import nn

import torch_zo as zo
from tests.contract.test_guarantees import failing_at
from tests.helpers import run, same_bits, same_state, seeds, snapshot, through_disk
from tests.networks.guided.test_attention import GROUPED, SIZES, WORDS

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::UserWarning", "ignore:LayerHARP leaves"
)


class LastToken(nn.Module):
    def __init__(self, config):
        super().__init__()
        self.base, self.head = hf.AutoModel.from_config(config), nn.Linear(32, 3)

    def forward(self, tokens):
        return self.head(self.base(tokens).last_hidden_state[:, -1])


class FirstToken(nn.Module):
    def __init__(self, lora=False):
        super().__init__()
        self.base = hf.BertForSequenceClassification(hf.BertConfig(**SIZES, num_labels=3))
        if lora:
            layers = ["query", "key", "value"]
            config = peft.LoraConfig(
                "SEQ_CLS", lora_alpha=16, target_modules=layers, init_lora_weights=False
            )
            self.base = peft.get_peft_model(self.base, config)

    def forward(self, tokens):
        return self.base(tokens, attention_mask=tokens != 0).logits


def named(ending, part=slice(None)):
    def pick(tensors):
        (found,) = [each for name, each in tensors.items() if ending in name and "weight" in name]
        return found[part] if isinstance(part, slice) else part(found)

    return pick


def interleaved(number):
    return named("query_key_value", lambda weight: weight.view(4, 3, -1)[:, number])


# Each model, the weights of its keys and of its values, and the least cosine for the keys. A probe
# moves a key along one vector, which is not the whole gradient if heads share it or positions turn
# it.
MODELS = {
    "separate": (FirstToken, named(".key."), named(".value."), 0.98),
    "fused": (
        lambda: LastToken(hf.GPT2Config(**SIZES)),
        named("c_attn", lambda weight: weight[:, 32:64]),
        named("c_attn", lambda weight: weight[:, 64:]),
        0.98,
    ),
    "interleaved": (
        lambda: LastToken(hf.GPTNeoXConfig(**SIZES)),
        interleaved(1),
        interleaved(2),
        0.6,
    ),
    "rotary and grouped": (
        lambda: LastToken(hf.LlamaConfig(**GROUPED)),
        named("k_proj"),
        named("v_proj"),
        0.3,
    ),
    "lora_B": (lambda: FirstToken(True), named("key.lora_B"), named("value.lora_B"), 0.98),
    "lora_A": (lambda: FirstToken(True), named("key.lora_A"), named("value.lora_A"), 0.98),
}


def cosines(model, closure, *picks):
    params = {name: p for name, p in model.named_parameters() if p.requires_grad}
    found = torch.autograd.grad(closure().sum(), [*params.values()], allow_unused=True)
    wanted, before = dict(zip(params, found)), snapshot(params.values())
    zo.LayerHARP(model, 1.0).step(closure)
    steps = {name: old - p.detach() for (name, p), old in zip(params.items(), before)}
    return [torch.cosine_similarity(f(steps).flatten(), f(wanted).flatten(), 0) for f in picks]


@pytest.mark.parametrize("form", MODELS)
def test_probes_find_the_keys_and_values_and_measure_their_gradient(form, undamped):
    make, keys, values, least = MODELS[form]
    model, tokens = make().eval(), torch.randint(1, WORDS, (16, 12))
    found = cosines(model, lambda: zo.cross_entropy(model(tokens), tokens[:, 1] % 3), keys, values)
    assert found[0] > least and found[1] > 0.98


def test_padding_micro_batches_and_rows_without_a_label_are_measured_right(undamped):
    model, parts = FirstToken().eval(), [torch.randint(1, WORDS, (8, size)) for size in (6, 12)]
    for tokens in parts:
        tokens[::2, 4:] = 0
    labels = torch.tensor([0, 1, -100, 2, 1, -100, 0, 2])

    def closure():
        batches = [(parts[0], labels), (parts[0], torch.full((8,), -100)), (parts[1], labels)]
        return torch.cat([zo.cross_entropy(model(tokens), own) for tokens, own in batches])

    assert min(cosines(model, closure, named(".key."), named(".value."))) > 0.98


def test_tokens_of_a_long_row_share_the_repeats(undamped):
    model, tokens = FirstToken().eval(), torch.randint(1, WORDS, (16, 48))
    keys, values = cosines(
        model, lambda: zo.cross_entropy(model(tokens), tokens[:, 1] % 3), *MODELS["separate"][1:3]
    )
    assert keys > 0.1 and values > 0.6


class Reader(nn.Module):
    """At first its keys and values are blind to the tokens, so that no other layer can learn."""

    def __init__(self):
        super().__init__()
        self.q, self.k, self.v, self.o, self.own = (nn.Linear(16, 16) for _ in range(5))
        self.head = nn.Linear(16, 2)
        self.k.weight.data[:, :8] = self.v.weight.data[:, :8] = 0

    def forward(self, x):
        heads = (each(x).unflatten(2, (2, 8)).transpose(1, 2) for each in (self.q, self.k, self.v))
        read = nn.functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        return self.head((self.o(read) + self.own(x))[:, 0])


def reading(model):
    """One token of each row is marked in the first channel, and has the label in the second."""
    x, rows, at = torch.randn(32, 8, 16), torch.arange(32), torch.randint(1, 8, (32,))
    x[..., 0], x[..., 1] = 0, x[..., 1].sign()
    x[rows, at, 0] = 3
    return lambda: zo.cross_entropy(model(x), (x[rows, at, 1] > 0).long())


@seeds(3)
def test_a_classifier_learns_which_token_to_read(seed):
    torch.manual_seed(seed)
    model = Reader()
    opt = zo.LayerHARP(model)
    for _ in range(100):
        opt.step(reading(model))
    # The mean of all tokens gives a loss of 0.62.
    assert torch.cat([reading(model)() for _ in range(8)]).mean() < 0.2


def test_such_a_run_fails_without_trace_and_resumes():
    models = [MODELS["fused"][0]().eval() for _ in range(2)]
    tokens, params = torch.randint(1, WORDS, (16, 6)), [*models[0].parameters()]
    closures = [lambda m=m: zo.cross_entropy(m(tokens), tokens[:, 1] % 3) for m in models]
    opt, twin = (zo.LayerHARP(model) for model in models)
    run(opt, closures[0], 2)
    models[1].load_state_dict(models[0].state_dict())
    twin.load_state_dict(through_disk(opt.state_dict()))
    before, state = snapshot(params), opt.state_dict()
    with pytest.raises(KeyError):
        opt.step(failing_at(1, closures[0], KeyError()))
    assert same_bits(params, before) and same_state(opt.state_dict(), state)
    run(opt, closures[0], 2), run(twin, closures[1], 2)
    assert same_bits(params, [*models[1].parameters()])
    assert "base.h.0.attn.c_attn/values" in twin.factors()
