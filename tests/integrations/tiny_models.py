"""Tiny random transformers models, each with rows to train on."""

import peft
import tokenizers
import torch
import transformers as tf
from torch.nn.functional import cross_entropy

VOCABULARY = 24
IDS = torch.randint(3, 12, (8, 6), generator=torch.Generator().manual_seed(0))
TOKENS = IDS.masked_fill(torch.arange(6) < torch.arange(8)[:, None] % 3, -100)
CLASSES = IDS[:, 0] % 3
SIZES = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}
TEXT = {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
SMALL = SIZES | TEXT | {"initializer_range": 0.2}
VISION = SIZES | {"image_size": 8, "patch_size": 4}


def rows(labels=None, **columns):
    columns = {"input_ids": IDS, "labels": labels, **columns}
    return [{k: v[at] for k, v in columns.items() if v is not None} for at in range(len(IDS))]


def gpt2(kind=tf.GPT2LMHeadModel, **more):
    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 32, "initializer_range": 0.2}
    return kind(tf.GPT2Config(**TEXT | sizes | more))


def llama(kind=tf.LlamaForCausalLM, **more):
    return kind(kind.config_class(**SMALL | {"num_key_value_heads": 2} | more))


def bert(kind, **more):
    return kind(kind.config_class(**SMALL | more))


def t5():
    sizes = {"d_model": 16, "d_ff": 32, "d_kv": 8, "num_layers": 1, "num_heads": 2}
    return tf.T5ForConditionalGeneration(tf.T5Config(decoder_start_token_id=0, **sizes, **TEXT))


def bart(kind):
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 32}
    both = {f"{side}_{key}": n for side in ("encoder", "decoder") for key, n in sizes.items()}
    return kind(tf.BartConfig(d_model=16, init_std=0.2, **both, **TEXT))


def encoder_decoder():
    halves = tf.BertConfig(**SMALL), tf.BertConfig(**SMALL)
    config = tf.EncoderDecoderConfig.from_encoder_decoder_configs(*halves)
    config.decoder_start_token_id, config.pad_token_id = 1, 0
    return tf.EncoderDecoderModel(config)


def llava():
    parts = {"vision_config": tf.CLIPVisionConfig(**VISION), "text_config": tf.LlamaConfig(**SMALL)}
    return tf.LlavaForConditionalGeneration(tf.LlavaConfig(image_token_index=23, **parts))


def adapted(config, **options):
    return peft.get_peft_model(llama(), config(task_type="CAUSAL_LM", **options))


class NeedsLabels(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = gpt2()

    def forward(self, input_ids, labels):
        return self.inner(input_ids=input_ids, labels=labels, return_dict=False)


class OwnModule(torch.nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.layer, self.loss = torch.nn.Linear(6, 3), loss

    def forward(self, input_ids, labels=None):
        logits = self.layer(input_ids / 4 - 2)
        return {"logits": logits} | ({} if labels is None else {"loss": self.loss(logits, labels)})


def classifier(labels, count=3, **more):
    return lambda: bert(tf.BertForSequenceClassification, num_labels=count, **more), rows(labels)


PIXELS = torch.randn(8, 3, 8, 8, generator=torch.Generator().manual_seed(0))
# Those whose loss is a cross-entropy that guided steps can take ...
GUIDED = {
    "gpt2": (gpt2, rows(TOKENS)),
    "llama": (llama, rows(TOKENS)),
    "llama in bfloat16": (lambda: llama().bfloat16(), rows(TOKENS)),
    "gemma2": (lambda: llama(tf.Gemma2ForCausalLM, head_dim=8), rows(TOKENS)),
    "lora": (lambda: adapted(peft.LoraConfig, target_modules="all-linear"), rows(TOKENS)),
    "llava": (llava, rows(TOKENS)),
    "t5": (t5, rows(TOKENS[:, 1:])),
    "bart": (lambda: bart(tf.BartForConditionalGeneration), rows(TOKENS)),
    "bart's decoder, which does not shift": (lambda: bart(tf.BartForCausalLM), rows(TOKENS)),
    "encoder-decoder": (encoder_decoder, rows(TOKENS)),
    "masked tokens": (lambda: bert(tf.BertForMaskedLM), rows(TOKENS)),
    "tags": (lambda: bert(tf.BertForTokenClassification, num_labels=12), rows(TOKENS)),
    "classes": classifier(CLASSES),
    "classes in a column": classifier(CLASSES[:, None]),
    "classes of a decoder": (
        lambda: gpt2(tf.GPT2ForSequenceClassification, num_labels=3),
        rows(CLASSES),
    ),
    "images": (
        lambda: tf.ViTForImageClassification(tf.ViTConfig(num_labels=3, **VISION)),
        rows(CLASSES, input_ids=None, pixel_values=PIXELS),
    ),
    "labels required": (NeedsLabels, rows(TOKENS)),
    "dora": (
        lambda: adapted(peft.LoraConfig, target_modules="all-linear", use_dora=True),
        rows(TOKENS),
    ),
}
# ... and the others.
PROBED = {
    "one target": classifier(CLASSES / 2, 1),
    "two targets": classifier(IDS[:, :2] / 4, 2, problem_type="regression"),
    "several labels": classifier(IDS[:, :3] % 2 * 1.0),
    "soft labels": (lambda: OwnModule(cross_entropy), rows((IDS[:, :3] / 2).softmax(1))),
    "spans": (
        lambda: bert(tf.BertForQuestionAnswering),
        rows(start_positions=CLASSES, end_positions=IDS[:, 1] - 2),
    ),
    "prompt": (lambda: adapted(peft.PromptTuningConfig, num_virtual_tokens=2), rows(TOKENS)),
    "prefix": (lambda: adapted(peft.PrefixTuningConfig, num_virtual_tokens=2), rows(TOKENS)),
}
# By a word of the error.
REFUSED = {
    "multiple-choice": (
        lambda: bert(tf.BertForMultipleChoice),
        rows(CLASSES, input_ids=torch.stack([IDS, IDS.roll(1, 0), IDS.flip(1)], 1)),
    ),
    "P-tuning": (
        lambda: adapted(peft.PromptEncoderConfig, num_virtual_tokens=2, encoder_hidden_size=8),
        rows(TOKENS),
    ),
    "agrees": (
        lambda: OwnModule(torch.nn.CrossEntropyLoss(torch.tensor([1.0, 2, 9]))),
        rows(CLASSES),
    ),
    "returned none": (gpt2, rows()),
}


def without_dropout(model):
    for module in model.modules():
        for name in "p", "dropout", "attention_dropout", "activation_dropout":
            if isinstance(getattr(module, name, None), float):
                setattr(module, name, 0.0)
    return model


WORDS = [
    "<pad>",
    "<s>",
    "</s>",
    "<unk>",
    "user",
    "assistant",
    "good",
    "bad",
    "fine",
    "dull",
    "film",
    "say",
    "yes",
    "no",
]
WORDS += map(str, range(VOCABULARY - len(WORDS)))
TEMPLATE = (
    "{% for m in messages %}{{ m.role }} {{ m.content }} </s> {% endfor %}"
    "{% if add_generation_prompt %}assistant {% endif %}"
)


def tokenizer():
    """A word a token, with a chat template."""
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: at for at, word in enumerate(WORDS)}, "<unk>")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    special = dict(zip(("pad_token", "bos_token", "eos_token", "unk_token"), WORDS))
    return tf.PreTrainedTokenizerFast(tokenizer_object=words, chat_template=TEMPLATE, **special)


def saved(model, folder):
    """The folder's name, with the model and the tokenizer in it."""
    model.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return str(folder)
