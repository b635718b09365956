"""Play a scenario on a simulated network, as its controllers, over MQTT."""

import argparse
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from gridmend.cli.networks import load_network, network_path, positive
from gridmend_contracts import InputError

if TYPE_CHECKING:
    from gridmend_sim.field import Field


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="a file or a bundled name, such as one-fault")
    parser.add_argument("--site", required=True, help="the site in the topics")
    parser.add_argument("--broker", required=True, metavar="URL", help="mqtt://HOST:PORT")
    parser.add_argument(
        "--speed", type=positive, default=1.0, metavar="X", help="times real time (default: 1)"
    )


def run(args: argparse.Namespace) -> int:
    from gridmend_sim.signals import run_until_signal
    from gridmend_sim.wire import Wire, parse_broker

    address = parse_broker(args.broker)
    if not (args.site and args.site.isprintable()):
        raise InputError("--site: cannot be empty or hold a control character")
    field, _ = load_field(args.scenario)

    async def play() -> int:
        wire = Wire(field, args.site, address, lambda entry: print(entry, flush=True), args.speed)
        await wire.run()
        return int(any(entry.kind == "unsafe" for entry in field.timeline))

    return run_until_signal(play())


def load_field(name: str) -> tuple["Field", Path]:
    """The field for a scenario, on this machine's clock, and the path of its network."""
    from gridmend_contracts.scenario import read_scenario
    from gridmend_sim.field import Field
    from gridmend_sim.plant import Plant
    from gridmend_sim.scenarios import scenario_path
    from gridmend_sim.scenarios.names import check_names

    path = scenario_path(name)
    scenario = read_scenario(path)
    try:
        plant = Plant(load_network(scenario.network, beside=path))
    except InputError as error:
        raise InputError(f"{path}: network: {error}") from None
    check_names(scenario, plant.network, str(path))
    field = Field(plant, scenario, lambda _: datetime.now(UTC))
    return field, network_path(scenario.network, beside=path)
