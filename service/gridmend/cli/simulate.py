"""Play a scenario on a simulated network, as its controllers, over MQTT."""

import argparse
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from gridmend.cli.networks import add_overlay_argument, load_network, network_path, positive
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Connection
from gridmend_contracts import InputError

if TYPE_CHECKING:
    from gridmend_sim.field import Field


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="a file or a bundled name, such as one-fault")
    add_overlay_argument(parser)
    parser.add_argument(
        "--speed", type=positive, default=1.0, metavar="X", help="times real time (default: 1)"
    )
    add_settings(parser, Connection)


def run(args: argparse.Namespace) -> int:
    from gridmend.runtime.mqtt import connector
    from gridmend_sim.signals import run_until_signal
    from gridmend_sim.wire import Wire

    settings = read_settings(args, Connection)
    connect = connector(settings)
    field, *_ = load_field(args.scenario, args.overlay)

    async def play() -> int:
        wire = Wire(field, settings.site, connect, partial(print, flush=True), args.speed)
        await wire.run()
        return int(any(entry.kind == "unsafe" for entry in field.timeline))

    return run_until_signal(play())


def load_field(name: str, overlay: Path | None = None) -> tuple["Field", Path, Path | None]:
    """The field for a scenario, on this machine's clock, and the paths of its network and overlay.

    An overlay that is given here takes the place of the scenario's.
    """
    from gridmend_contracts.scenario import read_scenario
    from gridmend_sim.field import Field
    from gridmend_sim.plant import Plant
    from gridmend_sim.scenarios import scenario_path
    from gridmend_sim.scenarios.names import check_names

    path = scenario_path(name)
    scenario = read_scenario(path)
    if scenario.overlay and not overlay:
        overlay = path.parent / scenario.overlay
    try:
        plant = Plant(load_network(scenario.network, beside=path, overlay=overlay))
    except InputError as error:
        raise InputError(f"{path}: network: {error}") from None
    check_names(scenario, plant.network, str(path))
    field = Field(plant, scenario, lambda _: datetime.now(UTC))
    return field, network_path(scenario.network, beside=path), overlay
