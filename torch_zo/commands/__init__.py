"""The console command, `torch-zo`. Its flags are public, and its modules are not."""

import argparse

from .attack import flags, program


def parser() -> argparse.ArgumentParser:
    """Each subcommand sets `run`, which takes its own parser and the parsed flags."""
    top = argparse.ArgumentParser(prog="torch-zo", description="Zeroth-order tools for PyTorch.")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    attack = commands.add_parser(
        "attack", help="fool an image classifier from its scores", description=flags.DESCRIPTION
    )
    flags.add_to(attack)
    attack.set_defaults(run=program.run, parser=attack)
    return top


def main(argv: list[str] | None = None) -> None:
    """Run the subcommand that `argv` names."""
    args = parser().parse_args(argv)
    args.run(args.parser, args)
