"""The console command, `torch-zo`. Its flags are public, and its modules are not."""

import argparse

from . import predict
from .attack import flags as attack_flags
from .attack import program as attack
from .finetune import flags as finetune_flags
from .finetune import program as finetune

# For each: its summary, the module with its flags, and the one that runs it.
_COMMANDS = {
    "finetune": ("tune a transformers model on a file", finetune_flags, finetune),
    "predict": ("run a tuned model on a file", predict, predict),
    "attack": ("fool an image classifier from its scores", attack_flags, attack),
}


def parser() -> argparse.ArgumentParser:
    """Build the parser.

    Each subcommand sets `run`, which takes its own parser and the parsed flags.
    """
    top = argparse.ArgumentParser(prog="torch-zo", description="Zeroth-order tools for PyTorch.")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (summary, flags, program) in _COMMANDS.items():
        own = commands.add_parser(name, help=summary, description=flags.DESCRIPTION)
        flags.add_to(own)
        own.set_defaults(run=program.run, parser=own)
    return top


def main(argv: list[str] | None = None) -> None:
    """Run the subcommand that `argv` names."""
    args = parser().parse_args(argv)
    args.run(args.parser, args)
