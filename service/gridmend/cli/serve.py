"""Run the service for one site."""

import argparse
from typing import TYPE_CHECKING

from gridmend.api.networks import read_network
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Config
from gridmend_contracts.files import naming

if TYPE_CHECKING:
    from gridmend.network.model import Grid
    from gridmend.runtime.protocols.routing import Adapters


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (--config FILE | --network NETWORK --site SITE) [options]"
    add_settings(parser, Config)


def load_site(config: Config) -> "tuple[Grid, Adapters]":
    """Reads the network and the mapping files, and checks the settings against the network."""
    network = read_network(config.network, overlay=config.overlay)
    from gridmend.control.configuration_checks import check_policy
    from gridmend.network.islands import build_island_grid
    from gridmend.runtime.protocols.routing import read_adapters

    adapters = read_adapters(config, network)
    with naming(config.network):
        grid = build_island_grid(adapters.network, *config.policy.limit_settings)
        check_policy(grid, config.policy)
    return grid, adapters


def run(args: argparse.Namespace) -> int:
    config = read_settings(args, Config)
    grid, adapters = load_site(config)
    from gridmend.runtime.broker.claim import RivalError
    from gridmend.runtime.daemon import log, serve
    from gridmend.runtime.monitoring.observer import configure_logging

    adapters.require_libraries()
    configure_logging()
    for note in grid.network.notes:
        log.warning("the network file is not fully represented", note=note)
    try:
        serve(config, grid, adapters, caps_mode=args.mode is not None)
    except RivalError as error:
        log.error("another instance commands this site, so this one stops", cause=str(error))
        return 1
    return 0
