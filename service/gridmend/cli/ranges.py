"""The flags that say how far loads and renewable generation may stray from nominal."""

import argparse
import math

from gridmend.cli.networks import number_or_nan


def add_range_arguments(parser: argparse.ArgumentParser, budget: bool = True) -> None:
    for flag, what in ("load", "load"), ("generation", "renewable source"):
        parser.add_argument(
            f"--{flag}-range",
            type=_fraction,
            metavar="X",
            help=f"each {what} may be this fraction above or below nominal, such as 0.3",
        )
    if not budget:
        return
    parser.add_argument(
        "--uncertainty-budget",
        type=_non_negative,
        metavar="N",
        help="how many of them may be at an end of their range at once; default: all",
    )


def _fraction(text: str) -> float:
    if not 0 <= (number := number_or_nan(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a fraction from 0 to 1, such as 0.35")
    return number


def _non_negative(text: str) -> float:
    if not 0 <= (number := number_or_nan(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")
    return number
