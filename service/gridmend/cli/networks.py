"""Turns the NETWORK argument, a file or a bundled name, into a network."""

import argparse
import importlib.util
import math
import os
import sys
from pathlib import Path
from typing import get_args

from gridmend_contracts import InputError, Network
from gridmend_contracts.plan import LimitMode


def bundled_networks() -> dict[str, Path]:
    # Found without importing the simulator, which the daemon must not load.
    package = importlib.util.find_spec("gridmend_sim")
    assert package is not None and package.origin is not None
    return {path.stem: path for path in sorted(Path(package.origin).parent.glob("feeders/*.json"))}


def network_path(name: str, beside: Path | None = None) -> Path:
    """A relative path is taken from the folder of `beside`, or else from the working folder."""
    path = beside.parent / name if beside else Path(name)
    bundled = bundled_networks()
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on an overlong name
        return path
    if name.lower() in bundled:
        return bundled[name.lower()]
    if path.suffix:
        return path
    raise InputError(f"{name}: neither a file nor a bundled network ({', '.join(bundled)})")


def load_network(name: str, beside: Path | None = None, overlay: Path | None = None) -> Network:
    from gridmend.formats import read_network

    return read_network(network_path(name, beside), overlay)


def print_notes(name: str, network: Network) -> None:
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


def positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count from 1 to 10,000,000")
    return int(text)


def is_meshed(args: argparse.Namespace) -> bool:
    """With no `--topology`, the method decides."""
    return bool(args.topology == "meshed" if args.topology else args.method == "qc")
