"""Trace the trade-off between objectives, and pick the best compromise."""

import argparse
import importlib.util
import math
import sys
from pathlib import Path

from gridmend.api.networks import read_network
from gridmend.cli.chance import add_chance_arguments, chance_options
from gridmend.cli.networks import add_network_arguments, print_notes
from gridmend.cli.outputs import PICTURES, check_folder, check_picture, writing
from gridmend.cli.ranges import add_range_arguments
from gridmend_contracts import InputError
from gridmend_contracts.files import naming

_MOST_POINTS = 1000
# Each set of objectives that can be combined, with the module whose `trace(network, args)` computes
# their front.
_FAMILIES = {
    ("cost", "loss", "emission"): "gridmend.cli.opf_front",
    ("served", "margin"): "gridmend.cli.margin_front",
}
_RESTORING = "--objectives served,margin"


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    parser.add_argument(
        "--objectives",
        type=_names,
        default="cost,loss",
        metavar="A,B",
        help=f"from {' or '.join(map(','.join, _FAMILIES))}; default: cost,loss",
    )
    parser.add_argument("--points", type=_count, default=20, metavar="N", help="default: 20")
    parser.add_argument(
        "--weights", type=_weights, metavar="A,B", help="for the compromise; default: equal"
    )
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the points there too")
    parser.add_argument("--plot", type=Path, metavar="FILE", help=", ".join(PICTURES))
    parser.add_argument(
        "--fault", action="append", default=[], metavar="ELEMENT", help=f"with {_RESTORING}"
    )
    add_range_arguments(parser, budget=False)
    add_chance_arguments(parser, "preference")


def run(args: argparse.Namespace) -> int:
    args.weights = args.weights or [1.0] * len(args.objectives)
    _check_arguments(args)
    network = read_network(args.network, overlay=args.overlay)
    print_notes(args.network, network)
    from gridmend.cli.fronts import as_json, as_table, write_csv

    module = next(name for family, name in _FAMILIES.items() if args.objectives[0] in family)
    with naming(args.network):
        front = importlib.import_module(module).trace(network, args)
    print(as_json(front) if args.json else as_table(front), flush=True)
    if len(front.points) < args.points and len(front.objectives) > 1:
        kept = f"{len(front.points)} distinct point(s), of {args.points} asked for"
        print(f"gridmend: {args.network}: the front has {kept}", file=sys.stderr)
    writers = [(args.csv, write_csv)] if args.csv else []
    if args.plot:
        from gridmend.cli.front_plot import write_plot

        writers.append((args.plot, write_plot))
    for path, write in writers:
        with writing(path):
            write(front, path)
    return 0


def _check_arguments(args: argparse.Namespace) -> None:
    """Refuses flags that do not fit together, before any slow solve. Also sets `args.chance`."""
    if len(args.weights) != len(args.objectives):
        raise InputError(f"--weights: give one for each of {', '.join(args.objectives)}")
    restoring = args.objectives[0] in ("served", "margin")
    args.chance = chance_options(args, restoring, _RESTORING)
    for name in () if restoring else ("fault", "load_range", "generation_range"):
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')}: this goes only with {_RESTORING}")
    if restoring and len(args.objectives) < 2:
        raise InputError("--objectives: served and margin go together")
    if args.csv:
        check_folder(args.csv)
    if args.plot:
        check_picture(args.plot)
    if args.plot and len(args.objectives) < 2:
        raise InputError("--plot: a plot needs two objectives or more")


def _names(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    if len(set(names)) < len(names) or not any(set(names) <= set(each) for each in _FAMILIES):
        known = " or ".join(map(",".join, _FAMILIES))
        raise argparse.ArgumentTypeError(f"{text!r}: choose from {known}, each at most once")
    return names


def _count(text: str) -> int:
    if not (text.isdecimal() and 2 <= int(text) <= _MOST_POINTS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a count from 2 to {_MOST_POINTS:,}")
    return int(text)


def _weights(text: str) -> list[float]:
    try:
        weights = [float(part) for part in text.split(",")]
    except ValueError:
        weights = []
    if not 0 < sum(weights) < math.inf or min(weights) < 0:
        raise argparse.ArgumentTypeError(f"{text!r}: give numbers of 0 or more, not all 0")
    return weights
