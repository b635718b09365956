"""Gives every feeder a breaker. Most models leave out the substation's protection."""

from collections import defaultdict

from gridmend.formats.fields import Fields


def add_breakers(branches: list[Fields], switches: list[Fields], roots: list[str]) -> None:
    """On each way out from a source, the first controlled switch becomes a breaker."""
    switch_on = {switch["branch"]: switch for switch in switches if "branch" in switch}
    around = defaultdict(list)
    for branch in branches:
        switch = switch_on.get(branch["id"])
        around[branch["from_bus"]].append((branch["to_bus"], switch))
        around[branch["to_bus"]].append((branch["from_bus"], switch))
    waiting, seen = list(roots), set(roots)
    while waiting:
        for bus, switch in around[waiting.pop()]:
            if switch and switch.get("controlled", True):
                switch["kind"] = "breaker"
            elif bus not in seen and (switch is None or switch["closed"]):
                seen.add(bus)
                waiting.append(bus)
