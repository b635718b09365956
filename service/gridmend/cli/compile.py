"""Compile the planner ahead, so that later starts are quick."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Set NUMBA_CACHE_DIR to choose where the compiled code is kept."


def run(args: argparse.Namespace) -> int:
    from gridmend.planning.warmup import warm_up

    # The objective "balance" also uses the kernels of the other objectives, so all get compiled.
    for plain, meshed in ((True, False), (False, False), (True, True)):
        warm_up(plain, "balance", meshed, short_circuit=True)
    return 0
