"""Run a broker, the service and a simulated feeder on this machine, and watch a restoration."""

import argparse

from gridmend.cli.simulate import load_field


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        nargs="?",
        help="a file, or one-fault (the default), unreported, stuck-switch, repair, "
        "several-faults, unbalanced, cable-fault, microgrids, blackout, clouds",
    )
    parser.add_argument(
        "--stay", action="store_true", help="keep running, to fault lines from the page"
    )


def run(args: argparse.Namespace) -> int:
    from gridmend_sim.demo import run_demo
    from gridmend_sim.field import Field
    from gridmend_sim.scenarios import DEFAULT
    from gridmend_sim.signals import run_until_signal

    name = args.scenario or DEFAULT
    field, network, overlay = load_field(name)
    runs = field.scenario.runs

    async def play(field: Field) -> int:
        for at, each in enumerate(runs or [None]):
            field = load_field(name)[0] if at else field
            # The demo ends when supply is restored, however long the scenario asks to run.
            field.scenario = field.scenario.model_copy(update={"duration_s": None})
            stay = args.stay and at + 1 >= len(runs)
            if status := await run_demo(field, network, overlay, stay, each):
                return status
        return 0

    return run_until_signal(play(field))
