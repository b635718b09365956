"""Compares gridmend's voltages with OpenDSS's, once regulators and capacitors have settled.

The states are random radial switchings of four IEEE feeders.
"""

import argparse
import sys

from common import shared, verdict
from support.switchings import Peer, grid_of, radial_states

# Each feeder, with the number of switches to add to it. IEEE 34 has none of its own.
FEEDERS = {
    "ieee34/ieee34Mod2.dss": 12,
    "ieee123/IEEE123Switches.dss": 12,
    "ieee8500/Master.dss": 0,
    "ieee9500/Master-unbal-initial-config.dss": 0,
}
BAND_PU = 2 / 120


def compare(file, more_switches, count, seed):
    path = shared(f"data/opendss/{file}")
    peer = Peer(path, grid := grid_of(path, more_switches))
    found = [peer.compare(closed) for closed in radial_states(grid, count, seed)]
    solved = [each for each in found if each.verdict.flow is not None]
    at_rest = [each for each in solved if not (each.hunts or each.verdict.unsettled.any())]
    settled_pu = max(each.settled_pu for each in at_rest)
    equal_pu = max(each.equal_taps_pu for each in solved)
    missed = sum(each.hunts and not each.verdict.unsettled.any() for each in solved)
    same = sum(each.same_positions for each in solved)
    refused = sum(each.verdict.unsettled.any() for each in solved)
    text = (
        f"{file}: settled within {settled_pu:.4f} pu ({BAND_PU:.4f}), and {equal_pu:.1e} at equal"
        f" taps (0.002). Of {count} states, {same} have every"
        f" tap and capacitor the same, {refused} are"
        f" refused as hunting or running away, {count - len(solved)} have no solution, and"
        f" {missed} hunt only in OpenDSS"
    )
    return verdict(text, settled_pu <= BAND_PU and equal_pu <= 0.002 and not missed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    met = [compare(file, more, args.count, args.seed) for file, more in FEEDERS.items()]
    sys.exit(not all(met))
