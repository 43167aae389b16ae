"""What `torch-zo finetune` puts around a plain prompt, and whether the saved tokenizer does too."""

import json
from pathlib import Path

import pytest
import transformers as tf

from tests.commands.test_finetune import PAIRS, write
from tests.helpers import numbers
from tests.integrations import tiny_models as tiny
from torch_zo.commands.finetune import checkpoint
from torch_zo.finetuning.examples import Chat
from torch_zo.finetuning.framing import framed, lack_a_cue
from torch_zo.finetuning.generation import Generation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:fan_in_fan_out")
END, CUE = "<|endoftext|>", "ĊAnswerĊ"
TOUCHING = 5 * [{"prompt": "say", "completion": "1"}, {"prompt": "bad", "completion": "no"}]


def byte_level(folder, kind=tf.GPT2Tokenizer, letters="Aabdegnorswy1", **options):
    """A tiny GPT-2 whose tokenizer adds nothing to a text, as the real one."""
    vocabulary = {token: at for at, token in enumerate([END, *"ĊĠ", *letters])}
    tiny.gpt2(bos_token_id=0, eos_token_id=0).save_pretrained(folder)
    kind(vocab=vocabulary, merges=[], pad_token=END, **options).save_pretrained(folder)
    return folder


def spelled(tokenizer):
    """Return all the tokens that a model would get for the prompt "bad"."""
    if isinstance(tokenizer, str):
        tokenizer = tf.AutoTokenizer.from_pretrained(tokenizer)
    return "".join(tokenizer.tokenize("bad", add_special_tokens=True))


@pytest.mark.parametrize(
    "options, prompt, completion, tokens",
    [
        ({}, "bad", " no", "ĊĠbad"),
        ({"chat_template": tiny.TEMPLATE}, "bad", " no", "Ċbad"),
        ({"extra_special_tokens": ["<sep>"]}, "bad", " no", "Ċbad"),
        ({}, END, " no", "bad"),
        ({}, END, "no", f"bad{CUE}"),
        ({"add_bos_token": True}, "bad", "no", f"{END}bad{CUE}"),
        ({"kind": tf.GPTNeoXTokenizer}, "bad", " no", "ĊĠbad"),
        ({"kind": tf.GPTNeoXTokenizer}, "bad", "no", f"ĊĠbad{CUE}"),
    ],
)
def test_the_saved_tokenizer_frames_a_prompt_as_training_did(
    run, tmp_path, options, prompt, completion, tokens
):
    rows = 5 * [TOUCHING[0], {"prompt": prompt, "completion": completion}]
    file = write(tmp_path / "rows.jsonl", rows)
    command = "finetune", byte_level("base", **options), file, "--validation", file, "--out=."
    last = numbers(r"loss ([\d.]+)", run(*command, "--forwards=25"))[1]
    assert spelled("model") == tokens
    saved = Generation("model", None)
    assert saved.evaluate([(*row.values(),) for row in rows]).loss == pytest.approx(last, abs=1e-4)
    assert saved.tokenizer.decode(saved.prompting.answer("say", "1")) == f"1{END}"


def test_the_cue_is_in_no_output_and_is_added_only_once(run, tmp_path):
    file = write(tmp_path / "rows.jsonl", TOUCHING)
    run("finetune", byte_level("base"), file, "--forwards=25", "--lora", "--out=.")
    run("predict", ".", file, "--max-new-tokens=2", "--out=found.jsonl")
    found = json.loads(Path("found.jsonl").read_text().splitlines()[0])
    (whole,) = tf.pipeline("text-generation", "model")("say", max_new_tokens=2, do_sample=False)
    assert found["prompt"] == "say" and whole["generated_text"] == "say" + found["prediction"]
    run("finetune", "model", file, "--forwards=0", "--out=again")
    assert spelled("model") == spelled("adapter") == spelled("again/model") == f"ĊĠbad{CUE}"


def test_a_cut_prompt_keeps_its_opening_and_its_cue(tmp_path):
    task = Generation(str(byte_level(tmp_path)), None, ["bad"], cue=True)
    tokens = task.prompting.cut(task.prompting.prompt("say bad"), len(CUE) + 3)
    assert task.tokenizer.decode(tokens) == "\nad\nAnswer\n"


def test_a_vocabulary_that_cannot_spell_the_cue_gets_none(tmp_path):
    assert spelled(framed(str(byte_level(tmp_path, letters="abdns")), True, True)) == "ĊĠbad"


@pytest.mark.parametrize(
    "examples, lacking",
    [
        ([("Ann paid Bo", "Bo"), ("Cy paid Di.", "Di")], True),
        ([("Who paid?", "Ann"), ("Who won?", "Bo"), ("Who lost? ", "Cy")], True),
        ([("Ann paid Bo. Payee:", "Bo"), ("Cy paid Di. Payee:", "Di")], False),
        ([("Ann paid Bo\n", "Bo"), ("Cy paid Di\n", "Di")], False),
        ([("It was", " dull"), ("A fine", " film"), ("Good", ", but long")], False),
        ([("Ann paid Bo", "Bo"), (Chat([{"role": "user", "content": "Hi"}], 1), "Di")], False),
    ],
)
def test_only_prompts_that_run_into_their_completions_lack_a_cue(examples, lacking):
    assert lack_a_cue(examples) == lacking


@pytest.mark.parametrize("began, rows, tokens", [(4, PAIRS, "bad"), (6, TOUCHING, "ĊĠbad")])
def test_an_earlier_run_goes_on_with_the_prompts_that_it_had(
    run, tmp_path, monkeypatch, began, rows, tokens
):
    command = "finetune", byte_level("base"), write(tmp_path / "rows.jsonl", rows), "--out=."
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "FORMAT", began)
        run(*command, "--forwards=25")
    assert "resuming after" in run(*command, "--forwards=30")
    assert spelled("model") == tokens
