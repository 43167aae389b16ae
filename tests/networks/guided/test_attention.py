"""Probes of attention's queries, and the balance between those and the other layers."""

import peft
import pytest
import torch
import transformers as hf
from torch import nn

import torch_zo as zo
from tests.contract.test_guarantees import failing_at
from tests.helpers import run, same_bits, same_state, seeds, shared_of, snapshot, through_disk
from tests.networks.guided.test_networks import nf4
from torch_zo.networks.guided import discovery
from torch_zo.networks.guided.attention.balance import Balance

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::UserWarning", "ignore:LayerHARP leaves"
)
WORDS, HEADS = 24, 4
SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": HEADS}
SIZES |= {"num_hidden_layers": 1, "vocab_size": WORDS, "initializer_range": 0.1, "pad_token_id": 0}
GROUPED = SIZES | {"num_key_value_heads": 2}
LATENT = SIZES | {"num_key_value_heads": HEADS, "q_lora_rank": 24, "kv_lora_rank": 16}
LATENT |= {"qk_nope_head_dim": 8, "qk_rope_head_dim": 4, "v_head_dim": 8}
GATED = GROUPED | {"head_dim": 8, "layer_types": ["full_attention"], "mlp_only_layers": [0]}
FALCON = SIZES | {"new_decoder_architecture": True, "num_kv_heads": 2}


def causal(config, **options):
    return lambda: hf.AutoModelForCausalLM.from_config(config(**options))


def t5():
    sizes = {"d_model": 32, "d_ff": 48, "d_kv": 8, "num_layers": 1, "num_heads": HEADS}
    return hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=WORDS, **sizes))


def default_adapters():
    # On some CPUs bitsandbytes needs widths that are multiples of 32.
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2}
    model = causal(hf.LlamaConfig, **GROUPED | sizes)()
    for name, old in [*model.model.layers.named_modules()]:
        if isinstance(old, nn.Linear):
            new = nf4(old.in_features, old.out_features)
            new.load_state_dict(old.state_dict())
            model.model.layers.set_submodule(name, new.to("cpu"))
    return peft.get_peft_model(model, peft.LoraConfig(init_lora_weights=False))


# Each model, the end of the name of its last layer of queries, and that layer's parts.
MODELS = {
    "rotary and grouped": (causal(hf.LlamaConfig, **GROUPED), "q_proj", 1),
    "fused": (causal(hf.GPT2Config, **SIZES), "c_attn", 1),
    "fused and grouped": (causal(hf.Phi3Config, **GROUPED), "qkv_proj", 1),
    "interleaved": (causal(hf.GPTNeoXConfig, **SIZES), "query_key_value", HEADS),
    "interleaved and grouped": (causal(hf.FalconConfig, **FALCON), "query_key_value", 2),
    "wider than the values": (causal(hf.DeepseekV3Config, **LATENT), "q_b_proj", HEADS),
    "gated": (causal(hf.Qwen3NextConfig, **GATED), "q_proj", HEADS),
    "normed": (causal(hf.Qwen3Config, **GROUPED, head_dim=16), "q_proj", 1),
    "experts": (
        causal(hf.MixtralConfig, **GROUPED | {"num_hidden_layers": 2}),
        "1.self_attn.q_proj",
        1,
    ),
    "cross": (t5, "EncDecAttention.q", 1),
    "first token": (lambda: hf.BertForSequenceClassification(hf.BertConfig(**SIZES)), "query", 1),
    "4-bit": (default_adapters, "1.self_attn.q_proj.lora_B.default", 1),
}
# The share of that layer's outputs that are tuned, where it is not all of them.
SHARES = {"fused": 1 / 3, "interleaved": 1 / 3, "wider than the values": 2 / 3, "gated": 1 / 2}
SHARES |= {"fused and grouped": 1 / 2, "interleaved and grouped": 1 / 2}


def closure_of(model, length=7):
    tokens = torch.randint(1, WORDS, (8, length + 1))
    if isinstance(model, hf.BertForSequenceClassification):
        return lambda: zo.cross_entropy(model(tokens).logits, tokens[:, 1] % 2)
    inputs, labels = {"input_ids": tokens[:, :-1]}, tokens[:, 1:].clone()
    if model.config.is_encoder_decoder:
        inputs = {"input_ids": tokens, "decoder_input_ids": tokens[:, :-1]}
    labels[:, : length // 2] = -100
    return lambda: zo.cross_entropy(model(**inputs).logits, labels)


def attentions_of(opt):
    return shared_of(opt)["guided"]["guide"]["attentions"]


@pytest.mark.parametrize("form", MODELS)
def test_probes_find_the_queries_and_measure_their_gradient(form, undamped):
    make, ending, parts = MODELS[form]
    model = make().eval()
    closure = closure_of(model)
    (name,) = [name for name, _ in model.named_modules() if name.endswith(ending)]
    weight = model.get_submodule(name).weight
    (wanted,), before = torch.autograd.grad(closure().sum(), weight), weight.detach().clone()
    opt = zo.LayerHARP(model, 1.0)
    opt.step(closure)
    assert (attentions_of(opt)[name]["heads"], attentions_of(opt)[name]["parts"]) == (HEADS, parts)
    step = before - weight.detach()
    queries = step != 0
    assert queries.sum() == pytest.approx(weight.numel() * SHARES.get(form, 1), rel=0.02)
    assert torch.cosine_similarity(step[queries], wanted[queries], 0) > 0.9


def test_a_fused_layer_may_be_cut_into_parts_of_several_heads():
    # CodeGen's has four parts, however many heads there are.
    sizes = {"hidden_size": 64, "num_attention_heads": 8, "rotary_dim": 4}
    model = causal(hf.CodeGenConfig, **SIZES | sizes)().eval()
    opt = zo.LayerHARP(model)
    opt.step(closure_of(model))
    assert [(each["heads"], each["parts"]) for each in attentions_of(opt).values()] == [(8, 4)]


def test_an_attention_takes_no_queries_from_a_block_that_the_search_did_not_reach(monkeypatch):
    monkeypatch.setattr(discovery, "_MOST_JACOBIANS", 2)
    model = causal(hf.MixtralConfig, **GROUPED | {"num_hidden_layers": 4})().eval()
    opt = zo.LayerHARP(model)
    opt.step(closure_of(model))
    assert {name: each["output"] for name, each in attentions_of(opt).items()} == {
        f"model.layers.{at}.self_attn.q_proj": f"model.layers.{at}.self_attn.o_proj"
        for at in (2, 3)
    }


def test_a_language_model_with_no_queries_to_find_is_reported():
    model = causal(hf.MambaConfig, hidden_size=16, num_hidden_layers=2, vocab_size=9000)().eval()
    opt = zo.LayerHARP(model)
    with pytest.warns(RuntimeWarning, match="finds no queries"):
        opt.step(closure_of(model))
    assert opt.algorithm == "guided"


def test_frozen_attention_is_not_reported():
    model = causal(hf.GPT2Config, **SIZES | {"vocab_size": 9000})().eval()
    model.transformer.h[0].attn.c_attn.requires_grad_(False)
    opt = zo.LayerHARP(model)
    opt.step(closure_of(model))
    assert not attentions_of(opt)


@pytest.mark.parametrize("adapters", [False, True])
@pytest.mark.parametrize(
    "config, ending",
    [
        (hf.GPTNeoXConfig, "query_key_value"),  # Attention and the block each have their own norm.
        (hf.PhiConfig, "q_proj"),  # They share one.
        (hf.FalconConfig, "query_key_value"),  # One's output is added to the other's in place.
    ],
)
def test_attention_that_runs_beside_the_block_is_tuned_in_every_layer(
    config, ending, adapters, undamped
):
    model = causal(config, **SIZES | {"num_hidden_layers": 3, "initializer_range": 0.05})()
    if adapters:
        options = peft.LoraConfig(target_modules="all-linear")
        model, ending = peft.get_peft_model(model, options), f"{ending}.lora_B.default"
    closure = closure_of(model.eval())
    weights = [each.weight for name, each in model.named_modules() if name.endswith(ending)]
    gradients = torch.autograd.grad(closure().sum(), weights)
    before = [weight.detach().clone() for weight in weights]
    zo.LayerHARP(model, 1.0).step(closure)
    assert len(weights) == 3
    for weight, old, wanted in zip(weights, before, gradients):
        step = old - weight.detach()
        assert torch.cosine_similarity(step[step != 0], wanted[step != 0], 0) > 0.7


class Pointer(nn.Module):
    """Values hold the tokens, and keys their places. Only the queries can choose what to copy.

    Attention does not see the last token, which reaches the head directly.
    """

    def __init__(self):
        super().__init__()
        self.q, self.o, self.last = nn.Linear(8, 16), nn.Linear(16, 16), nn.Linear(8, 16)
        self.register_buffer("words", torch.linalg.qr(torch.randn(16, 8)).Q.T)
        self.register_buffer("keys", torch.randn(5, 16))
        self.o.weight.data.copy_(torch.eye(16))

    def forward(self, tokens):
        x = nn.functional.one_hot(tokens, 8).float()
        values, keys = self.words[tokens[:, :-1]], self.keys.expand(len(x), -1, -1)
        heads = (each.unflatten(2, (2, 8)).transpose(1, 2) for each in (self.q(x), keys, values))
        attended = nn.functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        return 4 * (self.o(attended) + self.last(x)) @ self.words.T


def pointing(model, copies=True):
    tokens = torch.randint(8, (16, 6))
    labels = tokens[:, 2] if copies else torch.randint(2, (16,)) + tokens[:, -1] // 2 * 2
    return lambda: zo.cross_entropy(model(tokens)[:, -1], labels)


@seeds(3)
def test_a_task_that_copies_gets_the_probes_and_is_learned(seed):
    torch.manual_seed(seed)
    model = Pointer()
    opt = zo.LayerHARP(model)
    for _ in range(50):
        opt.step(pointing(model))
    asked = opt.queries
    for _ in range(10):
        opt.step(pointing(model))
    assert opt.queries - asked >= 2 * 10
    assert shared_of(opt)["guided"]["guide"]["balance"]["share"] == 1
    assert (
        torch.cat([pointing(model)() for _ in range(8)]).mean() < 0.2
    )  # Counting tokens gives 1.2.


@seeds(2)
def test_a_misleading_first_trial_does_not_stop_a_task_that_copies(seed, monkeypatch):
    after, misleading = Balance.after_trial, [-1.0]
    monkeypatch.setattr(
        Balance,
        "after_trial",
        lambda self, gain, loss: after(self, misleading.pop() * loss if misleading else gain, loss),
    )
    torch.manual_seed(seed)
    model = Pointer()
    opt = zo.LayerHARP(model)
    for _ in range(50):
        opt.step(pointing(model))
    assert not misleading and torch.cat([pointing(model)() for _ in range(8)]).mean() < 0.2


@seeds(3)
def test_a_task_that_needs_no_attention_pays_little_for_it(seed):
    torch.manual_seed(seed)
    model = Pointer()
    opt = zo.LayerHARP(model)
    for _ in range(60):
        opt.step(pointing(model, False))
    asked = opt.queries
    for _ in range(60):
        opt.step(pointing(model, False))
    assert "q" in opt.layers and opt.queries - asked < 1.6 * 60


@seeds(2)
def test_saturated_attention_does_not_lengthen_the_steps_without_end(seed):
    torch.manual_seed(seed)
    model = Pointer().requires_grad_(False)
    opt, moves = zo.LayerHARP(model, layers=[model.q.requires_grad_()]), []
    for step in range(60):
        before = model.q.weight.detach().clone()
        opt.step(pointing(model, copies=False))
        moves.append(float((model.q.weight.detach() - before).norm()))
        if step == 4:
            model.q.weight.data *= 20
    assert opt.algorithm == "guided" and 0 < max(moves[5:]) < 16 * max(moves[:5])


def test_attention_that_no_probe_can_move_is_reported():
    model = Pointer().requires_grad_(False)
    opt = zo.LayerHARP(model, layers=[model.q.requires_grad_()])
    run(opt, pointing(model), 2)
    model.q.weight.data *= 1e9
    with pytest.warns(RuntimeWarning, match="on a plateau"):
        for _ in range(17):
            opt.step(pointing(model))


def test_a_run_with_probes_and_trials_fails_without_trace_and_resumes():
    models = [Pointer() for _ in range(2)]
    opt, closure, params = zo.LayerHARP(models[0]), pointing(models[0]), [*models[0].parameters()]
    run(opt, closure, 5)
    models[1].load_state_dict(models[0].state_dict())
    twin = zo.LayerHARP(models[1])
    twin.load_state_dict(through_disk(opt.state_dict()))
    for step in range(6):
        closures = [(torch.manual_seed(step), pointing(model))[1] for model in models]
        before, state, asked = snapshot(params), opt.state_dict(), twin.queries
        twin.step(closures[1])
        for call in range(twin.queries - asked):
            with pytest.raises(KeyError):
                opt.step(failing_at(call, closures[0], KeyError()))
            assert same_bits(params, before) and same_state(opt.state_dict(), state)
        opt.step(closures[0])
    assert same_bits(params, [*models[1].parameters()])
    assert shared_of(opt)["guided"]["guide"]["balance"]["loss"] > 0


def test_a_probe_skips_the_first_blocks_and_stops_at_the_last_attention(monkeypatch):
    monkeypatch.setattr(Balance, "wants_trial", False)
    model = causal(hf.LlamaConfig, **GROUPED | {"num_hidden_layers": 4})().eval()
    blocks, calls = model.model.layers, []
    opt = zo.LayerHARP(model, layers=[blocks[2], blocks[3].self_attn])
    parts = closure_of(model), closure_of(model)

    def closure():
        return torch.cat([part() for part in parts])

    run(opt, closure, 2)
    for name in "0.mlp", "1.mlp", "2.mlp", "3.mlp":
        blocks.get_submodule(name).register_forward_hook(lambda *_, name=name: calls.append(name))
    asked = opt.queries
    opt.step(closure)
    clean, probe = 2 * ["0.mlp", "1.mlp", "2.mlp", "3.mlp"], ["2.mlp", "3.mlp", "2.mlp"]
    assert opt.queries == asked + 2 and calls == clean + probe


def test_random_numbers_after_the_last_attention_do_not_repeat(monkeypatch):
    monkeypatch.setattr(Balance, "wants_trial", False)
    monkeypatch.setattr(Balance, "wants_probe", True)
    model, drawn = Pointer(), []
    opt, losses = zo.LayerHARP(model), pointing(model)
    run(opt, losses, 1)
    run(opt, lambda: (losses(), drawn.append(float(torch.rand(()))))[0], 3)
    assert len(drawn) == len(set(drawn)) == 3


def test_attention_is_found_after_a_first_batch_of_single_tokens():
    model = MODELS["fused"][0]().eval()
    opt = zo.LayerHARP(model)
    opt.step(closure_of(model, 1))
    assert not attentions_of(opt)
    opt.step(closure_of(model))
    assert list(attentions_of(opt)) == ["transformer.h.0.attn.c_attn"]
