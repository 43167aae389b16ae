"""The checkpoint of `torch-zo finetune`."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import BertConfig, BertModel, BertTokenizer, GPT2Config, GPT2LMHeadModel, pipeline

from tests.helpers import numbers, same_state
from torch_zo import commands


def finetune(arguments):
    commands.main(["finetune", *arguments])


def save_task(folder, causal=False):
    """A tiny model and a table, as the command's two arguments."""
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "fine", "dull", "film"]
    BertTokenizer({word: i for i, word in enumerate(words)}).save_pretrained(folder / "model")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = BertConfig(vocab_size=10, intermediate_size=8, initializer_range=0.5, **sizes)
    decoder = GPT2Config(
        vocab_size=10, initializer_range=0.5, bos_token_id=0, eos_token_id=0, **sizes
    )
    (GPT2LMHeadModel(decoder) if causal else BertModel(config)).save_pretrained(folder / "model")
    (folder / "rows.csv").write_text("sentence,label\n" + "fine film,good\ndull,bad\n" * 20)
    return [str(folder / name) for name in ("model", "rows.csv")]


@pytest.mark.parametrize(
    "causal, flags",
    [
        (False, []),
        (False, ["--lora"]),
        (True, []),
        (False, ["--optimizer", "HARP"]),
        (False, ["--lora", "--optimizer", "ZOSGD"]),
    ],
)
@pytest.mark.sampled
def test_text_tuning_resumes_exactly(tmp_path, capsys, causal, flags):
    task = save_task(tmp_path, causal)
    part, total = ("100", "240") if "--optimizer" in flags else ("30", "60")

    def tune(folder, forwards):
        finetune([*task, "--out", str(tmp_path / folder), "--forwards", forwards, *flags])
        saved = torch.load(tmp_path / folder / "checkpoint.pt")
        return saved["weights"], saved["progress"]["average"]

    whole = tune("whole", total)
    before, after = numbers(r"loss ([\d.]+),", capsys.readouterr().out)
    assert after < before
    tune("parts", part)
    flags = [flag for flag in flags if flag == "--lora"]  # The checkpoint names its optimizer.
    torch.testing.assert_close(tune("parts", total), whole, rtol=0, atol=0)
    flags = [*flags, "--seed", "1"]
    with pytest.raises(SystemExit, match="another run"):
        tune("parts", total)


def test_a_checkpoint_that_cannot_be_used_is_named_and_kept(tmp_path, capsys):
    command, path = [*save_task(tmp_path), "--out", str(tmp_path)], tmp_path / "checkpoint.pt"
    finetune([*command, "--forwards", "20"])
    whole = path.read_bytes()
    torch.save({"weights": {}}, path)
    faults = dict.fromkeys([b"", whole[:100], whole[:-100], b"text", path.read_bytes()], "damaged")
    for content, fault in faults.items():
        path.write_bytes(content)
        with pytest.raises(SystemExit, match="^2$"):
            finetune(command)
        assert fault in capsys.readouterr().err and path.read_bytes() == content


@pytest.mark.parametrize("name, flags", [("encoder", []), ("decoder", ["--lora"])])
def test_a_checkpoint_of_format_1_keeps_all_its_weights(tmp_path, monkeypatch, capsys, name, flags):
    """The release of that format saved it, after about 60 forwards."""
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures/finetune_format1" / name, tmp_path / "run"
    )
    monkeypatch.chdir(tmp_path / "run")
    old, start = torch.load("checkpoint.pt"), Path("model/model.safetensors").read_bytes()
    command = ["model", "rows.csv", "--out", ".", *flags, "--forwards"]
    finetune([*command, "60"])
    saved = load_file(
        "adapter/adapter_model.safetensors" if flags else "tuned_model/model.safetensors"
    )
    for key, weight in old["weights"].items():
        end = key.removeprefix("encoder.").replace(".default", "")
        (found,) = (value for other, value in saved.items() if other.endswith(end))
        assert torch.equal(found, weight)
    finetune([*command, "90"])
    new, printed = torch.load("checkpoint.pt"), capsys.readouterr().out
    assert same_state(new["inherited"]["weights"], old["weights"]) and new["weights"]
    assert same_state(new["inherited"]["optimizer"], old["optimizer"])
    assert "resuming after 6" in printed and Path("model/model.safetensors").read_bytes() == start
    classify = pipeline("text-classification", "tuned_model")
    assert [each["label"] for each in classify(["fine film", "dull"])] == ["good", "bad"]
