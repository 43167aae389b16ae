"""`torch-zo finetune` and `torch-zo predict`, on tiny random models."""

import csv
import itertools
import json
import math
import random
import warnings

import peft
import pytest
import torch
import transformers as tf
from matplotlib.image import imread
from safetensors.torch import load_file
from sklearn.metrics import f1_score, recall_score

from tests.helpers import numbers, same_state, seeds
from tests.integrations import tiny_models as tiny
from torch_zo.finetuning import averaging, loading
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
@pytest.mark.sampled
def test_pipeline_and_predict_give_the_accuracy_that_was_printed(run, tmp_path, build, name, flags):
    model, file = tiny.saved(build(), tmp_path / "base"), write(tmp_path / name, LABELLED)
    printed = run("finetune", model, file, "--validation", file, "--forwards", 50, *flags)
    (first, last), (_, accuracy) = (
        numbers(each, printed) for each in (r"loss ([\d.]+)", r"accuracy ([\d.]+)%")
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


@pytest.mark.parametrize("flags", [[], ["--lora"]], ids=str)
@pytest.mark.sampled
def test_a_run_that_only_harms_stops_early_and_saves_the_start(run, tmp_path, flags):
    """It starts from a model that has learned the held-out answers, and is taught others."""
    file = write(tmp_path / "right.csv", PAIRS)
    run("finetune", tiny.saved(tiny.llama(), tmp_path / "base"), file, "--forwards=50", "--out=a")
    wrong = write(tmp_path / "wrong.csv", [row | {"completion": " film"} for row in PAIRS])
    with pytest.warns(RuntimeWarning, match="never lowered"):
        printed = run("finetune", "a/model", wrong, "--validation", file, "--patience=4", *flags)
    assert numbers(r"stopped after (\d+)", printed)[0] < 100
    saved, start = (
        load_file(f"{out}/model/model.safetensors") for out in ("outputs/finetune", "a")
    )
    assert same_state(saved, start)


@seeds(3)
def test_tuning_all_weights_on_wrong_answers_saves_nothing_worse(run, tmp_path, seed):
    """Its random steps may lower the held-out loss by chance, so the start need not be the best."""
    file = write(tmp_path / "right.csv", PAIRS)
    wrong = write(tmp_path / "wrong.csv", [row | {"completion": " film"} for row in PAIRS])
    command = "finetune", tiny.saved(tiny.llama(), "base"), wrong, "--validation", file, "--out=."
    with warnings.catch_warnings(action="ignore"):
        printed = run(*command, "--optimizer=ZOSGD", "--forwards=80", "--seed", seed)
    seen = [loss for *_, loss in torch.load("checkpoint.pt")["progress"]["held_out"]]
    saved = Generation("model", None).evaluate([(r["prompt"], r["completion"]) for r in PAIRS]).loss
    assert [saved, numbers(r"loss ([\d.]+)", printed)[1]] == pytest.approx(
        [min(seen)] * 2, abs=1e-4
    )


@seeds(3)
def test_the_saved_classifier_is_the_best_that_was_seen_and_its_figures_are_right(
    run, tmp_path, seed
):
    torch.manual_seed(seed)
    draw = random.Random(seed)

    def rows(count):  # A fifth of the labels are random, so a long run overfits.
        for at in range(count):
            word = ("good", "good", "bad", "dull")[at % 4]
            label = word if at % 5 else draw.choice(["good", "bad", "dull"])
            yield {"text": f"{draw.randrange(10)} {draw.randrange(10)} {word}", "label": label}

    train, test = write(tmp_path / "a.csv", [*rows(32)]), write(tmp_path / "b.csv", [*rows(80)])
    base = tiny.saved(tiny.llama(), tmp_path / "base")
    printed = run("finetune", base, train, "--validation", test, "--forwards=70", "--out=.")
    seen = [loss for *_, loss in torch.load("checkpoint.pt")["progress"]["held_out"]]
    predicted = run("predict", ".", test, "--probabilities", "--out=p.jsonl")
    found = read_jsonl(tmp_path / "p.jsonl")
    true, said = ([row[key] for row in found] for key in ("label", "prediction"))
    loss = -sum(math.log(row[f"probability_{row['label']}"]) for row in found) / 80
    assert [loss, numbers(r"loss ([\d.]+)", printed)[1]] == pytest.approx([min(seen)] * 2, abs=5e-3)
    for text in printed, predicted:
        assert f"macro-F1 {f1_score(true, said, average='macro'):.3f}" in text
        assert f"'good', has {true.count('good') / 80:.1%}" in text
        recalls = sorted(100 * recall_score(true, said, average=None))
        assert numbers(r"recall +([\d.]+)%", text) == pytest.approx(recalls, abs=0.06)
    assert "used to choose" in printed and imread("loss.png").std() > 0


@pytest.mark.parametrize("is_better", [True, False])
def test_the_average_is_kept_if_it_beats_the_latest_weights(run, tmp_path, monkeypatch, is_better):
    monkeypatch.setattr(averaging, "measured_with", lambda *_: next(losses))
    losses = itertools.count(-1, -1) if is_better else itertools.repeat(math.inf)
    base, file = tiny.saved(tiny.llama(), tmp_path / "base"), write(tmp_path / "a.csv", LABELLED)
    run("finetune", base, file, "--forwards=70", "--out=.")
    progress = torch.load("checkpoint.pt")["progress"]
    assert progress["average"] and same_state(progress["best"][3], progress["average"]) == is_better


def test_exact_match_counts_whole_answers_under_greedy_decoding(run, tmp_path):
    model = tiny.llama()
    model.generation_config.update(num_beams=4, min_length=9, no_repeat_ngram_size=1)
    base, file = tiny.saved(model, tmp_path / "base"), write(tmp_path / "a.csv", PAIRS)
    test = write(tmp_path / "b.csv", [*PAIRS[:3], {"prompt": "say good", "completion": " yes 2"}])
    printed = run("finetune", base, file, "--validation", test, "--forwards=50")
    for text in printed, run("predict", "outputs/finetune", test):
        assert "exact match 75.0% (3 of 4)" in text
        assert "right: ' yes 2'\n    model: 'yes 1'" in text


def test_a_long_batch_is_run_in_passes_with_the_same_losses(tmp_path, monkeypatch):
    task = Generation(tiny.saved(tiny.gpt2(), tmp_path), None)
    examples = [(row["prompt"], row["completion"]) for row in PAIRS[:3]]
    whole = task.closure(examples, "none")().sum(1), task.closure(examples, "mean")()
    monkeypatch.setattr(loading, "_TOKENS_OF_A_BATCH", 6)
    parts = task.closure(examples, "none")().sum(1), task.closure(examples, "mean")()
    torch.testing.assert_close(parts, whole)


@pytest.mark.parametrize("kind", ["no pooler", "4 bits", "4-bit classifier"])
@torch.no_grad()
@pytest.mark.sampled
def test_the_adapter_and_the_merged_model_agree(run, tmp_path, kind):
    if kind == "no pooler":
        base = tiny.saved(tiny.bert(tf.BertForMaskedLM), tmp_path / "base")
    else:
        wide = tiny.saved(tiny.llama(hidden_size=64, intermediate_size=64), tmp_path / "wide")
        four = tf.BitsAndBytesConfig(load_in_4bit=True)
        model = tf.AutoModelForCausalLM.from_pretrained(wide, quantization_config=four)
        base = tiny.saved(model, tmp_path / "base")
    writes, flags = kind == "4 bits", ["--lora"] * (kind == "no pooler")
    file = write(tmp_path / "a.csv", PAIRS if writes else LABELLED)
    printed = run("finetune", base, file, "--forwards=40", "--out=.", *flags)
    first, last = numbers(r"loss ([\d.]+)", printed)
    auto = tf.AutoModelForCausalLM if writes else tf.AutoModelForSequenceClassification
    start = auto.from_pretrained(base, pad_token_id=0, **{} if writes else {"num_labels": 3})
    adapted, merged = (
        peft.PeftModel.from_pretrained(start, "adapter"),
        auto.from_pretrained("model"),
    )
    ours, theirs = (model.eval()(tiny.IDS).logits for model in (adapted, merged))
    assert last < first and (ours - theirs).norm() < (1e-4 if flags else 0.03) * theirs.norm()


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
    assert "tuned_model" in printed and "accuracy" in run("predict", ".", "a.csv")
    assert tf.AutoConfig.from_pretrained(model).architectures == ["LlamaForCausalLM"]


@pytest.mark.parametrize(
    "command, rows, message",
    [
        ("finetune", LABELLED[:6], "ten rows"),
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
