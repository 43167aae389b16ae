"""A run of `torch-zo finetune` owns its files, and loses none of anyone's."""

import itertools
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.helpers import same_state
from tests.integrations import tiny_models as tiny
from torch_zo.commands.finetune import outputs

from .test_finetune import LABELLED, write

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def tune(run, tmp_path):
    tiny.saved(tiny.llama(), "base"), write(tmp_path / "rows.csv", LABELLED)
    return lambda *flags, out="out": run(
        "finetune", "base", "rows.csv", "--out", out, "--forwards=30", *flags
    )


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("[!.]*.*")}


def outcome(folder):
    saved = torch.load(f"{folder}/checkpoint.pt")
    model = Path(folder, "model/model.safetensors").read_bytes()
    return model, saved["weights"], saved["optimizer"], saved["progress"]["held_out"]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "raised"])
@pytest.mark.slow
def test_an_interrupt_at_any_moment_resumes_exactly(tune, name):
    def at_call(number):
        calls = itertools.count()

        def hook(*_):
            if next(calls) == number:
                if name == "raised":
                    raise KeyboardInterrupt
                signal.raise_signal(getattr(signal, name))

        return hook

    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    tune("--forwards=45", out="whole")
    in_module = torch.nn.modules.module.register_module_forward_hook
    moments = [(in_module, 200), (register_optimizer_step_post_hook, 2)]
    for register, number in [*moments, (in_module, 100), (in_module, 170)]:
        with register(at_call(number)), pytest.raises(SystemExit, match="Interrupted"):
            tune("--forwards=45")
    assert "resuming after" in tune("--forwards=45")
    assert same_state(outcome("out"), outcome("whole"))


@pytest.mark.parametrize("name", ["model/config.json", "adapter/notes.txt", "loss.png"])
def test_what_it_did_not_write_is_not_replaced(tune, name):
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("{}")
    with pytest.raises(SystemExit, match="not written by this run"):
        tune("--lora")
    assert contents("out") == {Path(name): b"{}"}


def test_nor_is_a_model_of_another_run_or_a_changed_one_but_added_files_are_kept(tune):
    tune()
    Path("out/model/README.md").write_text("mine")
    tune("--forwards=32")
    assert Path("out/model/README.md").read_text() == "mine"
    Path("out/checkpoint.pt").rename("checkpoint.pt")
    with pytest.raises(SystemExit, match="not written by this run"):
        tune("--seed=1")
    Path("checkpoint.pt").rename("out/checkpoint.pt")
    tiny.llama().save_pretrained("out/model")
    before = contents("out")
    with pytest.raises(SystemExit, match="changed since"):
        tune()
    assert contents("out") == before


def test_two_runs_cannot_share_a_folder(tune):
    with outputs.claimed(Path("out")), pytest.raises(SystemExit, match="Another run is using"):
        tune()


def test_a_run_resumes_on_its_own_weights_wherever_they_lie(tune, run):
    tune()
    shutil.move("base", "moved")
    assert "resuming" in run("finetune", "moved", "rows.csv", "--out=out", "--forwards=30")
    tiny.saved(tiny.llama(), "base")
    before = contents("out")
    with pytest.raises(SystemExit, match="other weights"):
        tune()
    assert contents("out") == before


def test_other_held_out_rows_judge_the_best_weights_anew(tune, tmp_path):
    tune("--validation", "rows.csv")
    wrong = [row | {"label": "1" if row["label"] == "01" else "01"} for row in LABELLED]
    with pytest.warns(RuntimeWarning, match="never lowered"):
        printed = tune("--validation", write(tmp_path / "other.csv", wrong))
    best = torch.load("out/checkpoint.pt")["progress"]["best"]
    assert f"after:  loss {best[2]:.3f}"[:-1] in printed and best[2] > 1


@pytest.mark.parametrize("room", [2_000, 100_000], ids=["before training", "later"])
@pytest.mark.sampled
def test_a_full_disk_is_named_and_leaves_no_litter(tune, room):
    resource = pytest.importorskip("resource")
    tune("--forwards=0")
    before, usual = contents("out/model"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(SystemExit, match="Cannot write .*checkpoint.pt: File too large"):
            tune()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    left = {*os.listdir("out")} - {".torch_zo.lock"}
    assert left == {"checkpoint.pt", "held_out.jsonl", "loss.png", "model"}
    assert contents("out/model") == before and "resuming" in tune()


def test_predict_takes_the_latest_model(tune, run):
    tune()
    Path("out/checkpoint.pt").rename("checkpoint.pt")
    for name in outputs.HELD_OUT, outputs.PLOT:
        Path("out", name).unlink()
    run("finetune", "out/model", "rows.csv", "--out=out", "--forwards=0")
    assert outputs.latest_model(Path("out")) == Path("out/tuned_model")
    Path("out/checkpoint.pt").unlink(), Path("checkpoint.pt").rename("out/checkpoint.pt")
    tune()
    assert outputs.latest_model(Path("out")) == Path("out/model")
