"""Write a network in gridmend's own format, which needs no other library to read."""

import argparse
from pathlib import Path

from gridmend.api.networks import read_network
from gridmend.cli.networks import add_overlay_argument, print_notes
from gridmend.cli.outputs import writing
from gridmend_contracts import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", help="a file or a bundled name")
    parser.add_argument("out", type=Path, metavar="OUT.json", help="replaced if it exists")
    add_overlay_argument(parser)


def run(args: argparse.Namespace) -> int:
    from gridmend.formats.native import dump_native

    if args.out.suffix.lower() != ".json":
        raise InputError(f"{args.out}: the name of the file to write must end in .json")
    network = read_network(args.network, overlay=args.overlay)
    print_notes(args.network, network)
    with writing(args.out):
        args.out.write_text(dump_native(network), encoding="utf-8")
    print(f"{args.out}: {len(network.buses)} buses, {len(network.switches)} switches")
    return 0
