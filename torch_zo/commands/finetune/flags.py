"""The flags of `torch-zo finetune`."""

from argparse import ArgumentParser
from pathlib import Path

from .. import usage
from ..tables.reading import FORMATS

DESCRIPTION = (
    "Fine-tune a transformers model on labelled text, on prompts and completions, or on chats, "
    "with no backward pass. Run the same command again to resume."
)


def add_to(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add, count = parser.add_argument, usage.integer(1)
    add("model", metavar="MODEL", help="a hub id or a folder")
    add("train", type=Path, metavar="FILE", help=FORMATS)
    add(
        "--validation",
        type=Path,
        metavar="FILE",
        help="by default a tenth of FILE, up to 1,000 rows",
    )
    add(
        "--out",
        type=usage.output_folder,
        default="outputs/finetune",
        metavar="DIR",
        help="where to save the checkpoint and the model; %(default)s by default",
    )

    add = parser.add_argument_group("reading the file").add_argument
    add("--text-column", metavar="NAME", help="text or sentence by default")
    for name in "label", "prompt", "completion", "messages":
        add(f"--{name}-column", metavar="NAME", help=f"{name} by default")
    add(
        "--classes",
        action="store_true",
        help="take each label as one class, even if it looks like a score or like several labels",
    )
    add("--encoding", help=usage.ENCODING)

    add = parser.add_argument_group("training").add_argument
    add(
        "--forwards",
        type=usage.integer(0),
        metavar="N",
        help="the budget, resumed runs included; by default three epochs, within 150 to 2,000",
    )
    add(
        "--patience",
        type=count,
        metavar="N",
        help="stop after this many steps without a lower held-out loss; by default 100 or more",
    )
    add("--batch-size", type=count, default=16, metavar="N", help="%(default)s by default")
    add(
        "--max-length",
        type=usage.integer(4),
        metavar="N",
        help="tokens to train on in a row; by default as many as the model can read",
    )
    add("--lora", action="store_true", help="tune LoRA adapters, and merge them at the end")
    add(
        "--describe",
        action="append",
        default=[],
        metavar="LABEL=SENTENCE",
        help="start a new classifier from what each label means",
    )
    add(
        "--optimizer",
        choices=["LayerHARP", "HARP", "ZOSGD"],
        help="by default the checkpoint's, or LayerHARP",
    )
    add("--seed", type=usage.seed, default=0)
    add("--device", type=usage.device, help=usage.DEVICE)
