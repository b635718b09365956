"""The flags that give demands ranges."""

import argparse
import math
from typing import TYPE_CHECKING

from gridmend_contracts import InputError

if TYPE_CHECKING:
    from gridmend.network.model import Grid
    from gridmend.network.ranges import Ranges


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
        type=_count,
        metavar="N",
        help="how many of them may be at an end of their range at once; default: all",
    )


def read_ranges(args: argparse.Namespace, grid: "Grid") -> "Ranges | None":
    """Those of the network, and those of the flags for the rest. None if nothing is uncertain."""
    from gridmend.network.ranges import ranges_of

    budget = args.uncertainty_budget
    if budget and ranges_of(grid, args.load_range, args.generation_range) is None:
        raise InputError(
            "--uncertainty-budget: nothing has a range; give --load-range or --generation-range"
        )
    return ranges_of(grid, args.load_range, args.generation_range, budget)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _fraction(text: str) -> float:
    if not 0 <= (number := _number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a fraction from 0 to 1, such as 0.35")
    return number


def _count(text: str) -> float:
    if not 0 <= (number := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")
    return number
