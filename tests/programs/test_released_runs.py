"""What the programs of earlier releases saved opens whole, and goes on."""

import shutil
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from tests.helpers import holds_all_of, run, same_state, shared_of
from tests.scripts import record_programs as released
from torch_zo import commands
from torch_zo.commands.finetune import checkpoint
from torch_zo.core.checkpoint import shared_part
from torch_zo.core.migrations import migrate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:torch.distributed is")
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "55cb970", tmp_path / "a"))


@pytest.mark.parametrize("name", released.FILES)
def test_finetune_and_predict(name, capsys):
    commands.main(["predict", name, f"{name}.jsonl"])
    assert "100.0%" in capsys.readouterr().out
    old, rows = torch.load(f"{name}/checkpoint.pt"), Path(name, "held_out.jsonl").read_text()
    released.finetune(name, 25)
    new = torch.load(f"{name}/checkpoint.pt")
    assert same_state(old["weights"], new["weights"]) and new["progress"]["best"][0] == old["step"]
    ours, theirs = (shared_part(each["optimizer"], "") for each in (new, old))
    assert same_state(ours, migrate(theirs))
    released.finetune(name, 35)
    printed = capsys.readouterr().out
    assert "resuming after 25" in printed and "kept the weights after 3" in printed
    assert Path(name, "held_out.jsonl").read_text() == rows


@pytest.mark.parametrize("name", released.FILES)
@pytest.mark.parametrize("number", range(3, checkpoint.FORMAT + 1))
@pytest.mark.sampled
def test_finetune_in_each_later_format(number, name):
    shutil.rmtree(name)
    shutil.copytree(FIXTURES / f"finetune_format{number}" / name, name)
    old, rows = torch.load(f"{name}/checkpoint.pt"), Path(name, "held_out.jsonl").read_text()
    assert old["format"] == number
    released.finetune(name, released.RECORDED_FORWARDS)
    same = torch.load(f"{name}/checkpoint.pt")
    assert same_state(same["weights"], old["weights"])
    assert same_state(same["progress"], {"average": {}} | old["progress"])
    ours, theirs = (shared_part(each["optimizer"], "") for each in (same, old))
    assert same_state(ours, migrate(theirs))
    released.finetune(name, 2 * released.RECORDED_FORWARDS)
    before, after = old["progress"], torch.load(f"{name}/checkpoint.pt")["progress"]
    assert after["held_out"][: len(before["held_out"])] == before["held_out"]
    assert after["best"][2] < before["best"][2]
    assert after["average"].keys() == (old["weights"].keys() if name == "labels" else set())
    assert Path(name, "held_out.jsonl").read_text() == rows


def test_the_reward_trainer():
    (trainer := released.rewarded()).train(resume_from_checkpoint=True)
    assert trainer.optimizer.optimizer.steps == 3 and trainer.state.log_history[-1]["kl"] > 0


def test_layer_harp_keeps_the_layers_that_given_gains_had_picked():
    saved, (model, opt) = torch.load("given_gains.pt"), released.layered(lr=0.1, eps=0.01)
    model.load_state_dict(saved["model"]), opt.load_state_dict(saved["opt"])
    assert holds_all_of(opt, saved["opt"])
    first = released.classified(model)().mean()
    run(opt, released.classified(model), 10)
    assert released.classified(model)().mean() < first


def test_a_distributed_checkpoint_is_refused_until_it_is_converted():
    _, opt = released.layered(lr=0.1, eps=0.01, layers=["0", "2"])
    dcp.load(loaded := {"opt": opt.state_dict()}, checkpoint_id="distributed", no_dist=True)
    with pytest.raises(ValueError, match="dcp_to_torch_save"):
        opt.load_state_dict(loaded["opt"])
    dcp_to_torch_save("distributed", "whole.pt")
    opt.load_state_dict(torch.load("whole.pt")["opt"])
    whole = shared_part(torch.load("given_gains.pt")["opt"], "")
    assert same_state(shared_of(opt), migrate(whole))


def test_ask_tell():
    told = released.lab().result.queries
    while not (search := released.lab()).done:
        search.tell(points := search.ask(), (points - 3).square().sum(1))
    assert told > 2 and search.result.loss < 1e-9 and search.result.queries == 40
