"""The live part of a balanced network, as the arrays of an optimal power flow.

Power is in pu of `base_kva`, which is chosen from the load so that solvers see values near 1.
"""

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gridmend.dispatch.opf.costs import dispatchable
from gridmend.network.islands import firm_kw
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import build_grid
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Branch, Bus, InputError, Network, Shunt, Source

MAX_BUSES = 1000
_LEAST_Z_PU = 1e-6
"""Replaces a smaller impedance, such as a switch's zero, so that its admittance is finite."""


@dataclass(frozen=True, eq=False)
class System:
    """The buses, branches, sources and compensators of an optimal power flow, with their limits.

    Each `_range` array has two rows: the lowest values and the highest. An absent limit is
    infinite.
    """

    base_kva: float
    dark: tuple[str, ...]  # Buses that no source reaches.

    buses: tuple[Bus, ...]
    v_range: Floats
    load: Complexes
    shunt: Complexes  # Drawn at 1 pu, apart from compensators' reactive power.

    branches: tuple[Branch, ...]
    ends: Indices
    z: Complexes
    y_half: Complexes
    tap: Complexes  # The complex ratio. For a free tap, this is only the phase shift.
    free_taps: Indices  # The branches whose tap the optimiser may move.
    tap_range: Floats  # For each of `free_taps`.
    s_max: Floats
    i_max: Floats
    angle_range: Floats  # Radians.

    sources: tuple[Source, ...]
    source_bus: Indices
    references: Indices  # One source in each connected part.
    p_range: Floats
    q_range: Floats
    source_s_max: Floats

    compensators: tuple[Shunt, ...]
    compensator_bus: Indices
    compensator_range: Floats


def build_system(
    network: Network, v_min_pu: float | None = None, v_max_pu: float | None = None
) -> System:
    """Returns the system that is live with the switches as the network file has them."""
    if not network.balanced:
        raise InputError("the optimal power flow needs a balanced network")
    if len(network.buses) > MAX_BUSES:
        raise InputError(f"the optimal power flow is limited to {MAX_BUSES:,} buses")
    grid = build_grid(network, v_min_pu, v_max_pu)
    closed = [k for k in range(grid.branch_count) if grid.normally_closed[k]]
    lit, references = _live(network, [network.branches[k] for k in closed])
    buses = tuple(bus for bus in network.buses if bus.id in lit)
    at = {bus.id: i for i, bus in enumerate(buses)}
    used = [k for k in closed if network.branches[k].from_bus in lit]
    branches, edges = tuple(network.branches[k] for k in used), grid.edges[used]
    sources = tuple(source for source in network.sources if source.bus in lit)

    load_kva, shunt_kva = np.zeros((2, len(buses)), np.complex128)
    shed = {switch.load for switch in network.switches if not switch.closed}
    for load in network.loads:
        if load.bus in lit and load.id not in shed:
            load_kva[at[load.bus]] += load.total_kva
    shunts = [shunt for shunt in network.shunts if shunt.bus in lit and shunt.closed]
    compensators = tuple(shunt for shunt in shunts if shunt.q_min_kvar is not None)
    for shunt in shunts:
        kva = shunt.total_kva
        shunt_kva[at[shunt.bus]] += kva if shunt.q_min_kvar is None else kva.real
    base_kva = float(abs(load_kva).sum()) / math.sqrt(len(buses)) or BASE_KVA
    rebase = base_kva / BASE_KVA

    nodes = [grid.node_of[f"bus:{bus.id}"] for bus in buses]
    v_range = np.array([grid.v_min_pu[nodes], grid.v_max_pu[nodes]])
    for source in references:
        if not source.controls_voltage:
            _hold(v_range[:, at[source.bus]], source)
    free_taps = np.array([k for k, b in enumerate(branches) if b.tap_min is not None], np.int64)
    tap, z = edges["tap"].copy(), edges["z"] * rebase
    tap[free_taps] /= abs(tap[free_taps])
    return System(
        base_kva=base_kva,
        dark=tuple(bus.id for bus in network.buses if bus.id not in lit),
        buses=buses,
        v_range=v_range,
        load=load_kva / base_kva,
        shunt=shunt_kva / base_kva,
        branches=branches,
        ends=np.array([(at[b.from_bus], at[b.to_bus]) for b in branches], int).reshape(-1, 2).T,
        z=np.where(abs(z) < _LEAST_Z_PU, 1j * _LEAST_Z_PU, z),
        y_half=edges["y_half"] / rebase,
        tap=tap,
        free_taps=free_taps,
        tap_range=_range([(b.tap_min, b.tap_max) for b in branches])[:, free_taps],
        s_max=edges["s_max"] / rebase,
        i_max=edges["i_max"] / rebase,
        angle_range=np.radians(_range([(b.angle_min_deg, b.angle_max_deg) for b in branches])),
        sources=sources,
        source_bus=np.array([at[source.bus] for source in sources]),
        references=np.array([sources.index(source) for source in references]),
        p_range=_range([_p_range_kw(network, source) for source in sources]) / base_kva,
        q_range=_range([_q_range_kvar(source) for source in sources]) / base_kva,
        source_s_max=np.array([source.rating_kva or math.inf for source in sources]) / base_kva,
        compensators=compensators,
        compensator_bus=np.array([at[shunt.bus] for shunt in compensators], np.int64),
        compensator_range=_range([(c.q_min_kvar, c.q_max_kvar) for c in compensators]) / base_kva,
    )


def _live(network: Network, branches: list[Branch]) -> tuple[set[str], list[Source]]:
    """Returns the live buses, and the reference source of each connected part."""
    graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in branches)
    graph.add_nodes_from(bus.id for bus in network.buses)
    able = [source for source in network.sources if source.kind == "grid" or source.grid_forming]
    able.sort(key=lambda s: (s.kind != "grid", s.controls_voltage, -(s.rating_kw or 0)))
    lit: set[str] = set()
    references = []
    for source in able:
        if source.bus not in lit:
            lit |= nx.node_connected_component(graph, source.bus)
            references.append(source)
        elif source.kind == "grid" and not source.controls_voltage:
            raise InputError(
                f"source {source.id!r}: it is joined to another grid source, so its power cannot"
                " be chosen; open a switch between them, or give it controls_voltage"
            )
    if not references:
        raise InputError("no source is the grid or grid-forming, so nothing is live")
    return lit, references


def _hold(v_range: Floats, source: Source) -> None:
    """Fixes a bus's voltage range at its source's voltage, which must lie within that range."""
    if not v_range[0] <= source.v_pu <= v_range[1]:
        raise InputError(
            f"source {source.id!r}: it holds {source.v_pu:g} pu, and bus {source.bus!r} allows"
            f" {v_range[0]:g} to {v_range[1]:g}"
        )
    v_range[:] = source.v_pu


def _p_range_kw(network: Network, source: Source) -> tuple[float | None, float | None]:
    if not dispatchable(source):
        return source.total_kva.real, source.total_kva.real
    highest = [kw for kw in (source.p_max_kw, firm_kw(network, source) or None) if kw is not None]
    lowest = source.p_min_kw if source.kind == "grid" else source.p_min_kw or 0.0
    return lowest, min(highest, default=None)


def _q_range_kvar(source: Source) -> tuple[float | None, float | None]:
    given = source.q_min_kvar, source.q_max_kvar
    holds = source.kind == "grid" or source.grid_forming or source.controls_voltage
    if holds or given != (None, None) or (source.rating_kva and dispatchable(source)):
        return given
    return source.total_kva.imag, source.total_kva.imag


def _range(pairs: list[tuple[float | None, float | None]]) -> Floats:
    given = np.array(pairs, np.float64).reshape(-1, 2).T
    return np.where(np.isnan(given), [[-math.inf], [math.inf]], given)
