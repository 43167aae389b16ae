"""`torch-zo finetune` and `torch-zo predict`, on tiny random models."""

import csv
import json

import pytest
import torch
import transformers as tf

from tests.helpers import numbers, seeds
from tests.integrations import tiny_models as tiny
from torch_zo import commands
from torch_zo.finetuning.generation import Generation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:fan_in_fan_out")
# The label is that of the first word, but for every seventh row.
LABELLED = [
    {
        "text": f"{word} {'film ' * (at % 3)}{at % 10}",
        "label": ("-up", "01", "1")[k ^ (k < 2 and not at % 7)],
    }
    for at in range(20)
    for k, word in enumerate(("good", "bad", "dull"))
]
PAIRS = 10 * [
    {"prompt": "say good", "completion": " yes 1"},
    {"prompt": "bad", "completion": " no"},
]
CHATS = [
    {
        "messages": [
            {"role": "user", "content": row["prompt"]},
            {"role": "assistant", "content": row["completion"].strip()},
        ]
    }
    for row in PAIRS
]


def write(path, rows):
    with path.open("w", newline="") as file:
        if path.suffix == ".jsonl":
            file.writelines(json.dumps(row) + "\n" for row in rows)
        else:
            writer = csv.DictWriter(file, rows[0], delimiter="," if path.suffix == ".csv" else "\t")
            writer.writeheader()
            writer.writerows(
                {k: v if isinstance(v, str) else json.dumps(v) for k, v in row.items()}
                for row in rows
            )
    return path.name


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        commands.main(list(map(str, arguments)))
        return capsys.readouterr().out

    return run


def read_jsonl(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(
    "build, name, flags",
    [
        (lambda: tiny.bert(tf.BertModel), "rows.csv", []),
        (lambda: tiny.bert(tf.BertForSequenceClassification), "rows.jsonl", ["--lora"]),
        (lambda: tiny.gpt2(pad_token_id=None), "rows.tsv", ["--lora"]),
        (
            tiny.llama,
            "rows.csv",
            [f"--describe={each}" for each in ("1=dull", "01=bad", "-up=good")],
        ),
    ],
)
def test_pipeline_and_predict_give_the_accuracy_that_was_printed(run, tmp_path, build, name, flags):
    model, file = tiny.saved(build(), tmp_path / "base"), write(tmp_path / name, LABELLED)
    printed = run("finetune", model, file, "--validation", file, "--forwards", 50, *flags)
    (first, last), (_, accuracy) = (
        numbers(each, printed) for each in (r"loss ([\d.]+)", r"([\d.]+)%")
    )
    classify = tf.pipeline("text-classification", "outputs/finetune/model")
    found = classify([row["text"] for row in LABELLED])
    right = [each["label"] == row["label"] for each, row in zip(found, LABELLED)]
    assert last < first and 100 * sum(right) / len(right) == pytest.approx(accuracy, abs=0.06)
    assert f"accuracy {accuracy}%" in run("predict", "outputs/finetune", file, "--out", "p.jsonl")
    for row, each, written in zip(LABELLED, found, read_jsonl(tmp_path / "p.jsonl"), strict=True):
        probability = pytest.approx(each["score"], abs=1e-3)
        assert written == row | {"prediction": each["label"], "probability": probability}


@seeds(3)
@pytest.mark.parametrize(
    "build, rows, name",
    [
        (tiny.llama, PAIRS, "rows.csv"),
        (tiny.llama, CHATS, "rows.tsv"),
        (tiny.t5, PAIRS, "rows.jsonl"),
    ],
)
def test_a_generator_learns_its_completions(run, tmp_path, build, rows, name, seed):
    torch.manual_seed(seed)
    model, file = tiny.saved(build(), tmp_path / "base"), write(tmp_path / name, rows)
    printed = run("finetune", model, file, "--forwards", 50, "--seed", seed)
    first, last = numbers(r"loss ([\d.]+)", printed)
    run("predict", "outputs/finetune/model", file, "--out", "p.jsonl", "--max-new-tokens", 4)
    written = [row["prediction"] for row in read_jsonl(tmp_path / "p.jsonl")]
    assert last < first and len(written) == len(rows)
    if build is tiny.llama:
        prompt = rows[0].get("prompt") or rows[0]["messages"][:1]
        generate = tf.pipeline("text-generation", "outputs/finetune/model", return_full_text=False)
        piped = generate(prompt, do_sample=False, max_new_tokens=4)[0]["generated_text"]
        assert written[:2] == ["yes 1", "no"] and piped.strip() == "yes 1"


def test_only_the_answers_have_a_loss(tmp_path):
    model = tiny.gpt2().eval()
    task = Generation(tiny.saved(model, tmp_path), None)
    examples = [(CHATS[0]["messages"][:1], "yes 1"), ("bad", " no")]
    expected = []
    for text, count in ("user say good </s> assistant yes 1 </s>", 3), ("bad no </s>", 2):
        ids = task.tokenizer(text, return_tensors="pt")["input_ids"]
        labels = ids.masked_fill(torch.arange(ids.shape[1]) < ids.shape[1] - count, -100)
        expected.append(count * model(ids, labels=labels).loss)
    torch.testing.assert_close(task.closure(examples, "none")().sum(1), torch.stack(expected))
    with pytest.warns(RuntimeWarning, match="cut to 32"):
        assert task.closure([("film " * 40, " no" * 40)], "none")().shape == (1, 24)


def test_a_checkpoint_of_other_data_is_refused_and_kept(run, tmp_path):
    command = "finetune", tiny.saved(tiny.llama(), tmp_path / "base"), "--forwards=5"
    run(*command, write(tmp_path / "rows.csv", LABELLED))
    assert "resuming" in run(*command, write(tmp_path / "rows.jsonl", LABELLED))
    saved = (tmp_path / "outputs/finetune/checkpoint.pt").read_bytes()
    with pytest.raises(SystemExit, match="other training data"):
        run(*command, write(tmp_path / "rows.csv", LABELLED[::-1]))
    assert (tmp_path / "outputs/finetune/checkpoint.pt").read_bytes() == saved


def test_the_starting_model_is_never_overwritten(run, tmp_path):
    model = tiny.saved(tiny.llama(), tmp_path / "model")
    printed = run("finetune", model, write(tmp_path / "a.csv", LABELLED), "--forwards=0", "--out=.")
    assert "tuned_model" in printed
    assert tf.AutoConfig.from_pretrained(model).architectures == ["LlamaForCausalLM"]


@pytest.mark.parametrize(
    "command, rows, message",
    [
        ("finetune", LABELLED[:6], "ten rows"),
        ("finetune", [*LABELLED, {"text": "sum", "label": "Total"}], "Only one row"),
        ("finetune", PAIRS, "writes text"),
        ("finetune", 10 * [{"messages": "hello"}], "line .*JSON list"),
        ("finetune", 10 * [{"messages": CHATS[0]["messages"][:1]}], "no answer"),
        ("predict", LABELLED, "trained head"),
    ],
)
def test_bad_input_names_its_cause(run, tmp_path, command, rows, message):
    model = tiny.saved(tiny.bert(tf.BertModel), tmp_path / "base")
    with pytest.raises(SystemExit, match=message):
        run(command, model, write(tmp_path / "rows.jsonl", rows))
