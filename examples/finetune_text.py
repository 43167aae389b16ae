"""Fine-tune an encoder or a language model on your labelled text, with no backward pass.

    python examples/finetune_text.py sentence-transformers/all-MiniLM-L6-v2 train.tsv

This is `torch-zo finetune` with other defaults; see docs/finetune.md. Run the same command again
to resume from the checkpoint.
"""

import argparse

from torch_zo.commands.finetune import program
from torch_zo.commands.finetune.flags import add_to


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_to(parser)
    parser.set_defaults(
        text_column="sentence", label_column="label", forwards=1500, out="outputs/finetune_text"
    )
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = flags()
    program.run(parser, parser.parse_args(argv))


if __name__ == "__main__":
    main()
