"""Run the service for one site."""

import argparse
from typing import TYPE_CHECKING

from gridmend.api.networks import read_network
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Config
from gridmend_contracts.files import naming

if TYPE_CHECKING:
    from gridmend.network.model import Grid
    from gridmend.runtime.protocols.sparkplug.mapping import SiteMap


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (--config FILE | --network NETWORK --site SITE) [options]"
    add_settings(parser, Config)


def load_site(config: Config) -> "tuple[Grid, SiteMap | None]":
    network = read_network(config.network, overlay=config.overlay)
    from gridmend.control.fitness import check_policy
    from gridmend.network.islands import build_island_grid
    from gridmend.runtime.protocols.sparkplug.mapping import read_mapping

    site_map = None
    if config.sparkplug_file:
        site_map = read_mapping(config.sparkplug_file, network, config.site)
        network = site_map.network
    with naming(config.network):
        grid = build_island_grid(network, *config.policy.limit_settings)
        check_policy(grid, config.policy)
    return grid, site_map


def run(args: argparse.Namespace) -> int:
    config = read_settings(args, Config)
    grid, site_map = load_site(config)
    from gridmend.runtime.broker.claim import RivalError
    from gridmend.runtime.daemon import log, serve
    from gridmend.runtime.monitoring.observer import configure_logging
    from gridmend.runtime.protocols.sparkplug.payload import require_protobuf

    if site_map:
        require_protobuf()
    configure_logging()
    for note in grid.network.notes:
        log.warning("the network file is not fully represented", note=note)
    try:
        serve(config, grid, site_map, mode_caps=args.mode is not None)
    except RivalError as error:
        log.error("another instance commands this site, so this one stops", cause=str(error))
        return 1
    return 0
