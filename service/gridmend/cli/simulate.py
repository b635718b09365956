"""Play a scenario on a simulated network, as its controllers, over MQTT."""

import argparse
import sys
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pydantic

from gridmend.api.networks import network_path, read_network
from gridmend.cli.networks import positive
from gridmend.cli.settings import add_settings, read_settings
from gridmend.control.policy import PerUnit
from gridmend.runtime.config import Connection
from gridmend_contracts import InputError
from gridmend_contracts.files import FileModel, naming
from gridmend_contracts.plan import LimitMode

if TYPE_CHECKING:
    from gridmend_sim.field import Field


class NetworkSettings(FileModel):
    """Network

    These settings override the scenario's, so that the simulator and the service can share one
    configuration. The line above is their title in the help.
    """

    network: str | None = pydantic.Field(
        None, min_length=1, description="a file or a bundled name, in place of the scenario's"
    )
    overlay: Path | None = pydantic.Field(
        None, description="a file of changes to the network, in place of the scenario's"
    )
    v_min: PerUnit | None = pydantic.Field(None, description="lowest voltage in pu, for every bus")
    v_max: PerUnit | None = pydantic.Field(None, description="highest voltage in pu, for every bus")
    limits: LimitMode | None = pydantic.Field(
        None, description="the rule of limits by which commands are judged; default: as-found"
    )
    brief_v_max: PerUnit | None = pydantic.Field(
        None, description="highest voltage in pu just after a step, until taps move; default: 1.10"
    )


class _Settings(NetworkSettings, Connection):
    """All the settings of `gridmend simulate`."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="a file or a bundled name, such as one-fault")
    parser.add_argument(
        "--speed", type=positive, default=1.0, metavar="X", help="times real time; default: 1"
    )
    parser.add_argument(
        "--force", action="store_true", help="play even where controllers are online"
    )
    add_settings(parser, _Settings)


def run(args: argparse.Namespace) -> int:
    from gridmend.runtime.broker.client import connector
    from gridmend_sim.signals import run_until_signal
    from gridmend_sim.wire import Wire

    settings = read_settings(args, _Settings)
    connect = connector(settings)
    field, network, overlay = load_field(args.scenario, settings)
    played = f"{network.name} with {overlay.name}" if overlay else network.name
    print(f"Simulating {played} as site {settings.site}, on {settings.broker}.", file=sys.stderr)

    async def play() -> int:
        wire = Wire(field, settings.site, connect, partial(print, flush=True), args.speed)
        if not args.force and (topic := await wire.find_controller()):
            raise InputError(
                f"{topic}: a controller is online, and the service would take simulated reports"
                " for real ones; use another --site, or --force"
            )
        await wire.run()
        return int(any(entry.kind == "unsafe" for entry in field.timeline))

    return run_until_signal(play())


def load_field(
    name: str, given: NetworkSettings | None = None
) -> tuple["Field", Path, Path | None]:
    """Builds the simulated network and controllers for a scenario, running in real time.

    Returns them as a `Field`, with the paths of the network and the overlay that were used.
    """
    from gridmend_contracts.scenario import read_scenario
    from gridmend_sim.field import Field
    from gridmend_sim.physics.limits import Rule
    from gridmend_sim.plant import Plant
    from gridmend_sim.scenarios import scenario_path
    from gridmend_sim.scenarios.names import check_names

    path, given = scenario_path(name), given or NetworkSettings()
    scenario = read_scenario(path)
    with naming(f"{path}: network" if given.network is None else "network"):
        file = network_path(given.network or scenario.network, None if given.network else path)
    overlay = given.overlay or (path.parent / scenario.overlay if scenario.overlay else None)
    network = read_network(str(file), overlay=overlay)
    brief_pu = given.brief_v_max or scenario.brief_v_max
    with naming(str(file)):
        plant = Plant(network, Rule(given.limits, given.v_min, given.v_max, brief_pu))
    check_names(scenario, network, str(path))
    return Field(plant, scenario, lambda _: datetime.now(UTC)), file, overlay
