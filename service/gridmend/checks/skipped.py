"""Says which checks and results are left out, because a network lacks their data."""

from collections.abc import Iterator, Sequence

from gridmend.network.model import Grid
from gridmend_contracts import Switch

_NAMED = 3


def skipped_checks(grid: Grid) -> Iterator[tuple[str, str]]:
    """Yields a fixed name for each kind of missing data, with a sentence on what is skipped."""
    network = grid.network
    devices = [switch for switch in network.switches if switch.kind != "load_break"]
    unrated = [device for device in devices if not device.interrupt_a]
    if unrated or not devices:
        yield (
            "interrupting_ratings",
            f"interrupting ratings: {_lack(unrated, devices, 'interrupt_a')}",
        )
    unset = [device for device in devices if not _has_pickup(device)]
    if unset or not devices:
        yield "pickups", f"load past a pickup, and reach: {_lack(unset, devices, 'pickup_a')}"
    if ideal := [
        source.id
        for source in network.sources
        if source.kind == "grid" and grid.protection.ideal[grid.node_of[f"source:{source.id}"]]
    ]:
        yield (
            "source_impedance",
            f"interrupting ratings behind source {_some(ideal)}: no impedance or fault_mva is"
            " given, so fault currents are overstated",
        )
    if grid.balanced and grid.protection.has_data:
        yield "zero_sequence", "faults to ground: a balanced network has no zero-sequence data"
    if not grid.parallel_s.any():
        yield "parallel", "brief parallels: no switch has parallel_s, so transfers open first"
    if all(branch.faults_per_year is None for branch in network.branches):
        yield "failure_rates", "the network's own failure rates: no branch has faults_per_year"
    if all(load.customers == 1 for load in network.loads):
        yield "customers", "customer counts: no load has customers, so each load counts as one"


def _has_pickup(device: Switch) -> bool:
    groups = device.setting_groups
    return bool(device.pickup_a) or sum(bool(group.pickup_a) for group in groups) == 2


def _lack(lacking: Sequence[Switch], devices: Sequence[Switch], field: str) -> str:
    if len(lacking) == len(devices):
        return f"no breaker or fuse has {field}"
    return f"{field} is not given for {_some([device.id for device in lacking])}"


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:_NAMED]) + f" and {len(ids) - _NAMED} more" * (len(ids) > _NAMED)
