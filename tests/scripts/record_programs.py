"""Saves, in the current folder, what the programs of a release leave in mid-run.

    cd tests/fixtures/COMMIT && PYTHONPATH=RELEASE python ../../scripts/record_programs.py

Tests import the set-ups from here, and continue the runs.
"""

import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import nn

import torch_zo as zo
from tests.integrations import tiny_models as tiny
from torch_zo import commands
from torch_zo.integrations.transformers import RewardConfig, ZerothOrderRewardTrainer

ASK = {"role": "user", "content": "say good"}
FILES = {
    "labels": [{"text": f"{w} {n}", "label": w} for n in range(10) for w in ("good", "bad")],
    "chats": 20 * [{"messages": [ASK, {"role": "assistant", "content": "yes 1"}]}],
}
RECORDED_FORWARDS = 40
X = torch.linspace(-1, 1, 64).view(16, 4).sin()


def finetune(name, forwards):
    flags = ["--out", name, f"--forwards={forwards}", *["--lora"] * (name == "labels")]
    commands.main(["finetune", "base", f"{name}.jsonl", *flags])


def record_finetune(inputs, folder):
    """Save a run on each file of `inputs` in `folder`, unless that exists."""
    if folder.exists():
        return
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(inputs / "base", "base")
        for name in FILES:
            shutil.copy(inputs / f"{name}.jsonl", ".")
            finetune(name, RECORDED_FORWARDS)
            (folder / name).mkdir(parents=True)
            for file in "checkpoint.pt", "held_out.jsonl":
                shutil.copy(Path(name, file), folder / name)


def rewarded():
    def total(completion_ids):
        return [*map(sum, completion_ids)]

    quiet = {"use_cpu": True, "disable_tqdm": True, "report_to": []}
    args = RewardConfig("rewards", max_completion_length=4, max_steps=3, save_steps=2, **quiet)
    return ZerothOrderRewardTrainer("base", total, args, [{"prompt": "say"}, {"prompt": "no"}])


def layered(**gains):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 3))
    return model, zo.LayerHARP(model, seed=0, **gains)


def classified(model):
    return lambda: zo.cross_entropy(model(X), X[:, :3].argmax(1))


def lab():
    return zo.AskTell([0.0, 0.0], budget=40, batch_size=4, checkpoint="lab.pt", seed=0)


def main():
    torch.manual_seed(0)
    tiny.saved(tiny.llama(num_hidden_layers=1), "base")
    for name, rows in FILES.items():
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        finetune(name, 25)
    Path("labels/adapter/README.md").unlink()
    rewarded().train()
    shutil.rmtree("rewards/checkpoint-3")
    for name in "training_args.bin", "tokenizer.json":  # The first has this machine's paths.
        Path("rewards/checkpoint-2", name).unlink()
    model, opt = layered(lr=0.1, eps=0.01)
    for _ in range(3):
        opt.step(classified(model))
    torch.save({"model": model.state_dict(), "opt": opt.state_dict()}, "given_gains.pt")
    dcp.save({"opt": opt.state_dict()}, checkpoint_id="distributed", no_dist=True)
    search = lab()
    for _ in range(3):
        search.tell(points := search.ask(), (points - 3).square().sum(1))


if __name__ == "__main__":
    main()
