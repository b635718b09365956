"""Gives every feeder a breaker. Most models leave out the substation's protection."""

from collections import defaultdict
from typing import NamedTuple

from gridmend.formats.fields import Fields

_SUBTRANSMISSION_KV = 40  # Above every distribution voltage.
_SECONDARY_KV = 1
_BUSBAR_OHM = 0.01


class _Way(NamedTuple):
    """A branch, as seen from one of its buses."""

    to_bus: str
    switch: Fields | None
    in_station: bool  # It is a transformer, or too short to be a line.

    @property
    def closed(self) -> bool:
        return self.switch is None or self.switch["closed"]


def add_breakers(parts: dict[str, list[Fields]], sources: list[str]) -> None:
    """On each way out from a source or a substation, the first controlled switch is a breaker.

    A switch that a parallel transformer feeds around cannot clear a fault, so the next is one too.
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
            around[near].append(_Way(far, switch_on.get(branch["id"]), in_station))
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


def _fed_around(skipped: _Way, around: dict[str, list[_Way]], roots: list[str]) -> bool:
    waiting, seen = [skipped.to_bus], {skipped.to_bus}
    while waiting:
        for way in around[waiting.pop()]:
            if way.in_station and way.closed and way.switch is not skipped.switch:
                waiting += {way.to_bus} - seen
                seen.add(way.to_bus)
    return not seen.isdisjoint(roots)
