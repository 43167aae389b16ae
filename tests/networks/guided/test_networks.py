"""Untuned guided runs on tiny random models, and the hand-overs to node perturbation."""

import logging.handlers

import bitsandbytes as bnb
import pytest
import torch
import transformers as hf
from peft import LoraConfig, get_peft_model
from torch import nn

import torch_zo as zo
from tests.helpers import run, same_bits, seeds, snapshot, through_disk
from tests.networks.guided.conftest import crossed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
VOCABULARY = 24
SIZES = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 2, "vocab_size": VOCABULARY}


def llama(**options):
    return hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES, initializer_range=0.06, **options))


def gemma():
    options = {"num_key_value_heads": 1, "head_dim": 16, "final_logit_softcapping": 4.0}
    return hf.Gemma2ForCausalLM(hf.Gemma2Config(**SIZES, **options, initializer_range=0.1))


def gpt2():
    config = hf.GPT2Config(
        vocab_size=VOCABULARY, n_embd=64, n_layer=2, n_head=2, initializer_range=0.06
    )
    return hf.GPT2LMHeadModel(config)


def t5():
    sizes = {"d_model": 64, "d_ff": 128, "d_kv": 16, "num_layers": 2, "num_heads": 2}
    return hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=VOCABULARY, **sizes))


def parallel():
    return hf.GPTNeoXForCausalLM(hf.GPTNeoXConfig(**SIZES, initializer_range=0.06))


def adapted(make_base):
    model = llama()
    for name, old in [*model.model.layers.named_modules()]:
        if isinstance(old, nn.Linear):
            new = make_base(old.in_features, old.out_features)
            new.load_state_dict(old.state_dict())
            model.model.layers.set_submodule(name, new.to("cpu"))
    return get_peft_model(model, LoraConfig(r=8, target_modules="all-linear"))


def nf4(*sizes):
    return bnb.nn.Linear4bit(*sizes, False, torch.float32, quant_type="nf4")


def int8(*sizes):
    return bnb.nn.Linear8bitLt(*sizes, False, has_fp16_weights=False)


def counting(model):
    """Each token is one more than the last. The loss of a batch of 8 rows."""
    tokens = (torch.randint(VOCABULARY, (8, 1)) + torch.arange(7)) % VOCABULARY
    extra = {"decoder_input_ids": tokens} if model.config.is_encoder_decoder else {}
    return lambda: zo.cross_entropy(model(input_ids=tokens, **extra).logits[:, :-1], tokens[:, 1:])


def first_word(model):
    tokens = torch.randint(1, 5, (16, 1)).repeat(1, 6) * (
        torch.arange(6) < torch.randint(3, 7, (16, 1))
    )
    inputs = {"input_ids": tokens, "attention_mask": tokens > 0}
    return lambda: zo.cross_entropy(model(**inputs).logits, tokens[:, 0] % 2)


def brightness(model):
    labels = torch.randint(2, (16,))
    images = torch.randn(16, 3, 8, 8) + labels.view(-1, 1, 1, 1)
    return lambda: zo.cross_entropy(model(images).logits, labels)


def vit():
    return hf.ViTForImageClassification(hf.ViTConfig(**SIZES, image_size=8, patch_size=4))


def dinov2():
    config = hf.Dinov2Config(**SIZES, image_size=8, patch_size=4)
    return hf.Dinov2ForImageClassification(config)


def bert(kind):
    return kind(hf.BertConfig(**SIZES, initializer_range=0.06))


MODELS = {
    "llama": (llama, counting, "model.layers.1.mlp.down_proj"),
    "tied": (lambda: llama(tie_word_embeddings=True), counting, "model.layers.1.self_attn.o_proj"),
    "bfloat16": (lambda: llama().bfloat16(), counting, "model.layers.1.mlp.down_proj"),
    "gemma": (gemma, counting, "model.layers.1.mlp.down_proj"),
    "gpt2": (gpt2, counting, "transformer.h.1.mlp.c_proj"),
    "parallel": (parallel, counting, "gpt_neox.layers.0.mlp.dense_4h_to_h"),
    "t5": (t5, counting, "decoder.block.1.layer.2.DenseReluDense.wo"),
    "bert": (lambda: bert(hf.BertForSequenceClassification), first_word, "layer.1.output.dense"),
    "bert's words": (lambda: bert(hf.BertForMaskedLM), counting, "layer.1.output.dense"),
    "vit": (vit, brightness, "classifier"),
    "dinov2": (dinov2, brightness, "layer.1.mlp.fc2"),
    "4-bit": (lambda: adapted(nf4), counting, "layers.1.mlp.down_proj.lora_A.default"),
    "8-bit": (lambda: adapted(int8), counting, "layers.1.mlp.down_proj.lora_B.default"),
}


@seeds(3)
@pytest.mark.parametrize("name", MODELS)
def test_a_transformer_learns_from_few_passes_a_step(name, seed):
    torch.manual_seed(seed)
    make, task, expected = MODELS[name]
    model = make().eval()
    opt, held_out = zo.LayerHARP(model), task(model)
    before, first = (
        dict(zip(dict(model.named_parameters()), snapshot(model.parameters()))),
        held_out().mean(),
    )
    opt.step(task(model))
    surveyed = opt.queries
    for _ in range(20):
        opt.step(task(model))
    assert opt.algorithm == "guided" and opt.queries < surveyed + 66 and surveyed < 60
    assert held_out().mean() < 0.7 * first
    assert len(opt.layers) > 1 and any(each.endswith(expected) for each in opt.layers)
    assert crossed(opt)
    still = {n for n, p in model.named_parameters() if p.requires_grad and p.equal(before[n])}
    assert still == set(opt.left_alone)


@seeds(3)
def test_a_resnet_is_tuned_along_its_last_stream(seed):
    torch.manual_seed(seed)
    config = hf.ResNetConfig(embedding_size=16, hidden_sizes=[32], depths=[2], layer_type="basic")
    model = hf.ResNetForImageClassification(config).eval()
    opt, held_out = zo.LayerHARP(model), brightness(model)
    first = held_out().mean()
    for _ in range(20):
        opt.step(brightness(model))
    assert opt.algorithm == "guided" and held_out().mean() < 0.5 * first
    assert "resnet.encoder.stages.0.layers.0.shortcut.convolution" in opt.layers


def test_a_fresh_optimizer_resumes_with_layers_that_it_would_not_have_picked():
    models = gpt2().train(), gpt2().train()
    opt, closure = zo.LayerHARP(models[0]), counting(models[0])
    run(opt, closure, 15)
    models[1].load_state_dict(models[0].state_dict())
    resumed = zo.LayerHARP(models[1])
    assert resumed.layers != opt.layers
    resumed.load_state_dict(through_disk(opt.state_dict()))
    for model, each in zip(models, (opt, resumed)):
        torch.manual_seed(5)
        run(each, counting(model), 3)
    assert resumed.layers == opt.layers and same_bits(*([*m.parameters()] for m in models))


def test_named_and_frozen_layers_are_respected():
    model = gpt2().eval()
    opt = zo.LayerHARP(model, layers=model.transformer.h[1].mlp)
    opt.step(counting(model))
    assert opt.algorithm == "guided" and all(".h.1.mlp." in name for name in opt.layers)
    opt = zo.LayerHARP(model)
    opt.step(counting(model))
    frozen = model.get_submodule(opt.layers[0]).requires_grad_(False)
    before = snapshot(frozen.parameters())
    run(opt, counting(model), 2)
    assert opt.algorithm == "guided" and same_bits([*frozen.parameters()], before)


@seeds(3)
def test_batches_with_no_label_or_of_one_token_do_no_lasting_harm(seed):
    torch.manual_seed(seed)
    model = gpt2().eval()
    opt, held_out, before = zo.LayerHARP(model), counting(model), snapshot(model.parameters())
    tokens, first = torch.arange(4).unsqueeze(1), held_out().mean()
    opt.step(lambda: zo.cross_entropy(model(tokens).logits, tokens * 0 - 100))
    assert same_bits([*model.parameters()], before)
    opt.step(lambda: zo.cross_entropy(model(tokens).logits, tokens + 1))
    for _ in range(20):
        opt.step(counting(model))
    assert opt.algorithm == "guided" and held_out().mean() < 0.7 * first


class Mixed(nn.Module):
    """A fixed rotation, which no link can follow, lies between the layer and the head."""

    def __init__(self, classes=3):
        super().__init__()
        self.layer, self.head = nn.Linear(8, 16), nn.Linear(16, classes).requires_grad_(False)
        self.rotation, self.rotates = torch.linalg.qr(torch.randn(16, 16)).Q, True

    def forward(self, x):
        return 4 * self.head(self.layer(x) @ self.rotation if self.rotates else self.layer(x))


def losses(model, change=lambda each: each):
    x = torch.randn(64, 8)
    return lambda: change(zo.cross_entropy(model(x), x[:, :3].argmax(1)))


@pytest.fixture
def log():
    handler, logger = logging.handlers.BufferingHandler(100), logging.getLogger("torch_zo")
    logger.addHandler(handler), logger.setLevel(logging.INFO)
    yield lambda: " ".join(record.getMessage() for record in handler.buffer)
    logger.removeHandler(handler), logger.setLevel(logging.NOTSET)


@seeds(3)
def test_with_no_layer_to_guide_it_probes_and_says_why(seed, log):
    torch.manual_seed(seed)
    model = Mixed()
    opt, held_out = zo.LayerHARP(model), losses(model)
    first = held_out().mean()
    for _ in range(30):
        opt.step(losses(model))
    assert opt.algorithm == "node_perturbation" and held_out().mean() < 0.5 * first
    assert "no trainable linear layer reaches the head" in log()


def test_over_a_vocabulary_that_is_a_warning():
    model = Mixed(9000)
    with pytest.warns(RuntimeWarning, match="all-linear") as caught:
        run(zo.LayerHARP(model), losses(model), 2)
    assert len(caught) == 1


def test_a_jacobian_that_breaks_is_noticed_by_the_checks():
    model = Mixed()
    opt, model.rotates = zo.LayerHARP(model), False
    opt.step(losses(model))
    assert opt.algorithm == "guided"
    model.rotates = True
    for _ in range(20):
        opt.step(losses(model))
    assert opt.algorithm == "node_perturbation"


def test_any_other_closure_is_probed_and_the_two_can_alternate():
    model = nn.Linear(8, 3)
    opt, ran = zo.LayerHARP(model), []
    for change in 2 * (torch.sqrt, torch.clone, lambda each: each + 1, torch.Tensor.double):
        opt.step(losses(model, change))
        ran.append(opt.algorithm)
    assert ran == 4 * ["node_perturbation", "guided"]


@seeds(3)
def test_a_plateau_hands_over_to_the_layers_that_no_error_reaches(seed, log):
    torch.manual_seed(seed)
    model = Mixed()
    model.head.bias.requires_grad_()
    opt, ran = zo.LayerHARP(model), []
    for _ in range(100):
        loss = opt.step(losses(model))
        ran.append(opt.algorithm)
    assert ran == 64 * ["guided"] + 36 * ["node_perturbation"] and loss < 0.5
    assert "have learned what they can" in log()


@seeds(3)
@pytest.mark.parametrize("spoiled", [0, 10])
def test_a_loss_that_climbs_again_gets_a_warning_while_still_below_its_start(
    seed, spoiled, recwarn
):
    torch.manual_seed(seed)
    model = nn.Linear(8, 3)
    opt, seen = zo.LayerHARP(model), []
    for step in range(128):
        x = torch.randn(64, 8)
        y, wrong = x[:, :3].argmax(1), 2 + spoiled * (step >= 64)
        y[:wrong] = torch.randint(3, (wrong,))
        seen.append(float(opt.step(lambda x=x, y=y: zo.cross_entropy(model(x), y))))
    assert sum(seen[64:]) / 64 < seen[0]
    assert ["worsened again" in str(each.message) for each in recwarn] == [True] * bool(spoiled)
