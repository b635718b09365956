"""Marks a breaker at the head of each feeder, since most models leave out the protection."""

from collections import defaultdict
from typing import NamedTuple

from gridmend.formats.fields import Fields

_SUBTRANSMISSION_KV = 40  # Every distribution voltage is below this.
_SECONDARY_KV = 1
# A branch with less impedance than this is taken to be a busbar and not a line.
_BUSBAR_OHM = 0.01


class _Exit(NamedTuple):
    """One way out of a bus: the bus at the far end of a branch, and that branch's switch."""

    to_bus: str
    switch: Fields | None
    in_station: bool  # True for a transformer, or for a branch too short to be a line.

    @property
    def closed(self) -> bool:
        return self.switch is None or self.switch["closed"]


def add_breakers(parts: dict[str, list[Fields]], sources: list[str]) -> None:
    """Marks the first controlled switch on each path from a source or substation as a breaker.

    `sources` lists the buses of the grid sources. If a parallel transformer bypasses the first
    switch, that switch cannot clear a fault, so the next one becomes a breaker too.
    """
    switch_on = {switch["branch"]: switch for switch in parts["switches"] if "branch" in switch}
    kv = {bus["id"]: bus["base_kv"] for bus in parts["buses"]}
    around, roots = defaultdict(list), list(sources)
    for branch in parts["branches"]:
        low, high = sorted((branch["from_bus"], branch["to_bus"]), key=kv.__getitem__)
        ohms = [
            abs(ohm) for key in ("r_ohm", "x_ohm") for row in branch.get(key, ()) for ohm in row
        ]
        in_station = kv[low] != kv[high] or max(ohms, default=0) < _BUSBAR_OHM
        for near, far in ((low, high), (high, low)):
            around[near].append(_Exit(far, switch_on.get(branch["id"]), in_station))
        if _SECONDARY_KV < kv[low] < _SUBTRANSMISSION_KV < kv[high]:
            roots.append(low)
    waiting, seen = list(roots), set(roots)
    while waiting:
        for way in around[waiting.pop()]:
            passes = way.closed
            if way.switch and way.switch.get("controlled", True):
                way.switch["kind"] = "breaker"
                passes &= way.in_station and _fed_around(way, around, roots)
            if passes and way.to_bus not in seen:
                seen.add(way.to_bus)
                waiting.append(way.to_bus)


def _fed_around(skipped: _Exit, around: dict[str, list[_Exit]], roots: list[str]) -> bool:
    """Returns whether the bus beyond a switch also has a supply that bypasses the switch.

    Only closed paths inside the substation count.
    """
    waiting, seen = [skipped.to_bus], {skipped.to_bus}
    while waiting:
        for way in around[waiting.pop()]:
            if way.in_station and way.closed and way.switch is not skipped.switch:
                waiting += {way.to_bus} - seen
                seen.add(way.to_bus)
    return not seen.isdisjoint(roots)
