"""Find one small perturbation that makes an MNIST classifier misread ten images of a digit.

This is `torch-zo attack`, with its own folder for the results. To attack a classifier from
Python, call `torch_zo.attacks.universal_attack`; docs/attack.md describes both.
"""

import sys

from torch_zo import commands


def main(argv: list[str] | None = None) -> None:
    flags = sys.argv[1:] if argv is None else argv
    commands.main(["attack", "--out", "outputs/mnist_attack", *flags])


if __name__ == "__main__":
    main()
