"""Run the service for one site."""

import argparse

from gridmend.cli.networks import load_network
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Config
from gridmend_contracts.files import naming


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, Config)


def run(args: argparse.Namespace) -> int:
    config = read_settings(args, Config)
    network = load_network(config.network, overlay=config.overlay)
    from gridmend.grid.islands import build_island_grid
    from gridmend.planning.methods import require_solvers
    from gridmend.runtime.claim import RivalError
    from gridmend.runtime.daemon import log, serve
    from gridmend.runtime.observe import configure_logging

    with naming(config.network):
        grid = build_island_grid(network, config.v_min, config.v_max)
    require_solvers(config.method)
    configure_logging()
    for note in network.notes:
        log.warning("the network file is not fully represented", note=note)
    try:
        serve(config, grid)
    except RivalError as error:
        log.error("another instance commands this site, so this one stops", cause=str(error))
        return 1
    return 0
