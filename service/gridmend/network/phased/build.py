"""From the network model to `Grid.phased`."""

import math

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Records, records
from gridmend.network.phased.feeds import base_ohm, branch_feeds
from gridmend.network.phased.legs import add_legs
from gridmend.network.phased.tables import EDGE, FEED, NODE, POSITIVE_SEQUENCE, Phased, bits
from gridmend.network.units import BASE_KVA
from gridmend_contracts import InputError, Network, Source


def build_phased(
    network: Network,
    ends: Indices,
    base_kv: Floats,
    node_of: dict[str, int],
    demand_of: dict[str, int],
) -> Phased:
    buses, branches = network.buses, network.branches
    # Each node after the buses is a load's or a source's own, and has an edge after the branches.
    own = {node_of[f"load:{load.id}"]: load for load in network.loads}.items()
    inner = {node_of[f"source:{source.id}"]: source for source in network.sources}.items()
    extra = [part for i, part in sorted([*own, *inner], key=lambda x: x[0]) if i >= len(buses)]

    phases = [part.phases for part in (*buses, *extra)]
    homes = [*buses, *(buses[node_of[f"bus:{part.bus}"]] for part in extra)]
    nodes = records(
        len(phases),
        NODE,
        conductors=[bits(some) for some in phases],
        unbalance_max=[bus.unbalance_max or math.inf for bus in buses] + [math.inf] * len(extra),
    )
    nodes["count"] = np.bitwise_count(nodes["conductors"])
    nodes["line_to_line"] = (nodes["count"] > 1) & [not bus.grounded for bus in homes]
    for source in network.sources:
        if source.kind == "grid":
            _hold_voltage(nodes, node_of[f"source:{source.id}"], source)

    feeds = np.zeros((ends.shape[1], 2), FEED)
    from_kv, to_kv = base_kv[ends[:, : len(branches)]]
    feeds[: len(branches)] = branch_feeds(branches, from_kv, to_kv)
    for k, part in enumerate(extra, len(branches)):
        slots = np.array(part.phases) - 1
        feeds["a"][k][:, slots, slots] = 1
        if isinstance(part, Source):
            ohm = np.array(part.r_ohm or 0) + 1j * np.array(part.x_ohm or 0)
            feeds["z"][k][:, slots[:, None], slots] = ohm / base_ohm(base_kv[ends[0, k]])

    used = [(bits(b.phases), bits(b.to_phases)) for b in branches]
    used += [(bits(part.phases),) * 2 for part in extra]
    base_a = BASE_KVA * math.sqrt(3) / base_kv
    unlimited = [math.inf] * len(extra)
    edges = records(
        len(used),
        EDGE,
        from_node=ends[0],
        s_max=[(b.rating_kva or math.inf) / BASE_KVA for b in branches] + unlimited,
        i_max=np.array([b.rating_a or math.inf for b in branches] + unlimited) / base_a[ends[1]],
        base_a=base_a[ends[0]],
        needs=np.array(used).reshape(-1, 2),
    )
    edges["gives"] = edges["needs"][:, ::-1]
    edges["whole"] = edges["gives"] == nodes["conductors"][ends[::-1].T]
    return Phased(nodes, edges, feeds, *add_legs(network, nodes, base_kv, node_of, demand_of))


def _hold_voltage(nodes: Records, node: int, source: Source) -> None:
    if bits(source.phases) != nodes["conductors"][node]:
        raise InputError(f"source {source.id!r}: it must list every phase of bus {source.bus!r}")
    slots = np.array(source.phases) - 1
    pattern: Complexes = POSITIVE_SEQUENCE[slots]
    if source.phasors:
        size, degrees = np.array(source.phasors).T
        pattern = size * np.exp(1j * np.radians(degrees))
    turn = np.exp(1j * np.radians(source.angle_deg))
    nodes["source_v"][node, slots] = source.v_pu * turn * pattern
