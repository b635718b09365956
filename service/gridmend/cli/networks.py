"""Flags that several commands share, for the network and its limits, and parsers for numbers."""

import argparse
import math
import sys
from pathlib import Path
from typing import get_args

from gridmend.api.networks import bundled_networks
from gridmend.api.options import SolveOptions
from gridmend_contracts import Network
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.plan import LimitMode


def print_notes(name: str, network: Network) -> None:
    """Prints what the file's reader left out or assumed, to standard error."""
    for note in network.notes:
        print(f"gridmend: {name}: note: {note}", file=sys.stderr)


def add_overlay_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overlay", type=Path, metavar="FILE", help="changes to the network")


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", help=f"a file, or one of {', '.join(bundled_networks())}")
    add_overlay_argument(parser)
    parser.add_argument("--v-min", type=positive, metavar="PU", help="for every bus")
    parser.add_argument("--v-max", type=positive, metavar="PU", help="for every bus")
    parser.add_argument("--json", action="store_true", help="output for programs")


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limits",
        choices=get_args(LimitMode),
        help="as-found: emergency limits, and violations from before the fault may stay (default);"
        " strict: the normal limits, and nothing past them",
    )
    parser.add_argument(
        "--brief-v-max", type=positive, metavar="PU", help="until the taps have moved; default: 1.1"
    )


def number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def positive(text: str) -> float:
    if not 0 < (number := number_or_nan(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count from 1 to 10,000,000")
    return int(text)


def solve_options(args: argparse.Namespace, chance: ChanceOptions) -> SolveOptions:
    """Collects the parsed flags into `SolveOptions`.

    Each flag has the same name as its field, and the parser has already checked its value.
    """
    given = {name: value for name, value in vars(args).items() if name in SolveOptions.model_fields}
    return SolveOptions(**given, chance=chance)
