"""Run a broker, the service and a simulated feeder on this machine, and watch a restoration."""

import argparse

from gridmend.cli.networks import add_overlay_argument
from gridmend.cli.simulate import NetworkSettings, load_field


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        nargs="?",
        default="one-fault",
        help="a file, or one-fault (the default), unreported, stuck-switch, repair, "
        "several-faults, unbalanced, cable-fault, regulated, microgrids, blackout, clouds",
    )
    add_overlay_argument(parser)
    parser.add_argument(
        "--stay", action="store_true", help="keep running, to fault lines from the page"
    )


def run(args: argparse.Namespace) -> int:
    from gridmend_sim.demo.play import run_demo
    from gridmend_sim.signals import run_until_signal

    given = NetworkSettings(overlay=args.overlay)
    first, network, overlay = load_field(args.scenario, given)
    runs = first.scenario.runs

    async def play() -> int:
        for at, each in enumerate(runs or [None]):
            field = load_field(args.scenario, given)[0] if at else first
            stay = args.stay and at + 1 >= len(runs)
            if status := await run_demo(field, network, overlay, stay, each):
                return status
        return 0

    return run_until_signal(play())
