"""The flags of `torch-zo attack`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...attacks import scorer, search
from .. import usage

DESCRIPTION = (
    "Find one small perturbation that makes a classifier misread several images, from its scores "
    "alone. It attacks an MNIST network on images of one digit, or with --model and --folder a "
    "classifier of your own."
)
IMAGES, DIGIT = 10, 3


def add_to(parser: ArgumentParser) -> None:
    """Declare the flags."""
    count, steps = usage.integer(1), f"the budget, in units of {search.QUERIES_PER_STEP} queries"
    add = parser.add_argument
    add("--images", type=count, metavar="N", help=f"how many to attack; {IMAGES} by default")
    add("--steps", type=count, default=1000, metavar="N", help=f"{steps}; 1000 by default")
    add("--linf", type=float, default=math.inf, help="the most that a pixel in [0, 1] may change")
    add("--kappa", type=float, help="the weight of the distortion; lower it to fool more images")
    add("--seed", type=usage.seed, default=0)
    add(
        "--out",
        type=usage.output_folder,
        default="outputs/attack",
        metavar="DIR",
        help="where to save the perturbation and a figure; %(default)s by default",
    )

    add = parser.add_argument_group("MNIST").add_argument
    add("--digit", type=int, choices=range(10), help=f"{DIGIT} by default")
    add("--data", type=Path, metavar="DIR", help="use all of MNIST, downloaded to DIR")

    add = parser.add_argument_group("your own classifier").add_argument
    add("--model", type=Path, metavar="FILE", help="saved by torch.export or TorchScript")
    add("--folder", type=Path, metavar="DIR", help="the images to attack")
    add("--size", type=count, nargs=2, metavar=("HEIGHT", "WIDTH"), help="resize them first")
    add("--scores", choices=scorer.KINDS, help="what the model returns, if that is ambiguous")

    add = parser.add_argument_group("comparing optimizers").add_argument
    add("--optimizer", choices=search.OPTIMIZERS, default="HARP")
    add("--hessian", choices=["auto", "diagonal", "lowrank", "full"], default="auto")
    add("--compare", action="store_true", help="also tune and run ZOAdaMM and ZOSGD")
    add("--replicates", type=count, default=1, metavar="N", help="seeds to run, from --seed on")


def check(parser: ArgumentParser, args: Namespace) -> None:
    """Exit with a usage error if the flags do not fit together."""
    if args.hessian != "auto" and (args.compare or args.optimizer not in search.SECOND_ORDER):
        parser.error("--hessian needs a second-order --optimizer, and no --compare")
    if bool(args.model) != bool(args.folder) or ((args.size or args.scores) and not args.model):
        parser.error("--model and --folder need each other, and --size and --scores need both")
    if args.model and (args.data or args.digit is not None):
        parser.error("--data and --digit are for MNIST; drop them, or --model")
    if not (0 < args.linf <= 1 or args.linf == math.inf):
        parser.error("--linf is on a scale of 0 to 1: for 8 levels of 255, pass 0.031")
    if args.kappa is not None and not 0 < args.kappa < math.inf:
        parser.error("--kappa must be above 0")
