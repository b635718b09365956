"""Run a broker, the service and a simulated feeder on this machine, and watch a restoration."""

import argparse
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from gridmend.cli.networks import add_overlay_argument
from gridmend.cli.simulate import NetworkSettings, load_field
from gridmend_contracts.scenario import ForecastErrors

if TYPE_CHECKING:
    from gridmend_sim.field import Field

_RESTART = "parallel-restart"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        nargs="?",
        default="one-fault",
        help="a file, or one-fault (the default), unreported, stuck-switch, repair, "
        "several-faults, unbalanced, cable-fault, regulated, microgrids, blackout, clouds, "
        "long-outage, or a case of the acceptance test, "
        "such as backfeed, load-shed, crews or parallel",
    )
    add_overlay_argument(parser)
    parser.add_argument(
        "--stay", action="store_true", help="keep running, to fault lines from the page"
    )
    parser.add_argument(
        "--kill-in-parallel",
        action="store_true",
        help=f"kill and restart the service in its first parallel, as {_RESTART} always does",
    )


def _with_hindsight(field: "Field") -> float:
    """Returns the weighted kWh of a schedule that knows the scenario's true loads and sun."""
    from gridmend.api.scheduling import schedule
    from gridmend_sim.long_outage import forecast_of, outage_of

    scenario, network = field.scenario, field.plant.network
    assert scenario.forecast is not None
    exact = ForecastErrors(period_min=scenario.forecast.period_min)
    truth = forecast_of(scenario, network, exact, datetime.now(UTC))
    return schedule(network, truth, [f"source:{outage_of(scenario)[0]}"], budget=3).objective


def run(args: argparse.Namespace) -> int:
    from gridmend_sim.demo.play import run_demo
    from gridmend_sim.signals import run_until_signal

    given = NetworkSettings(overlay=args.overlay)
    first, network, overlay = load_field(args.scenario, given)
    runs = first.scenario.runs
    kill = args.kill_in_parallel or Path(args.scenario).stem.lower() == _RESTART

    best_kwh = _with_hindsight(first) if first.scenario.forecast else 0.0

    async def play() -> int:
        for at, each in enumerate(runs or [None]):
            field = load_field(args.scenario, given)[0] if at else first
            stay = args.stay and at + 1 >= len(runs)
            if status := await run_demo(field, network, overlay, stay, each, kill, best_kwh):
                return status
        return 0

    return run_until_signal(play())
