"""From what is believed to what a plan must respect. The interlocks on areas are here."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridmend.checks.checker import Verdict, judge, paralleled
from gridmend.checks.limits import normally, with_limits
from gridmend.checks.verdict import against
from gridmend.control.beliefs import Beliefs
from gridmend.control.policy import Policy
from gridmend.control.state import Memory, State
from gridmend.network.controls import COGENERATION, NEVER, Positions
from gridmend.network.curtailment import curtail
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate, spread
from gridmend.network.topology import Tree, path_up, reach, trace
from gridmend_contracts.plan import DarkCause


@dataclass(frozen=True, eq=False)
class View:
    grid: Grid  # With the limits that apply, and the sources as plans count on them.
    live_grid: Grid  # With the set-points that are in force.
    situation: Situation
    unlimited: Situation  # The same, with no load curtailed.
    light_kva: Complexes | None  # With no cold load and with all of islands' PV, if that differs.
    tree: Tree
    positions: Positions  # Of taps and capacitors, as they are now. `verdict` has them settled.
    maybe_closed: Mask  # Last known open, and not known now.
    guards: Mask  # Dead zones kept as buffers beside those.
    fed: tuple[str, ...]  # Faults that still have supply.
    isolating: list[int]  # Closed switches around the dead faults, and references in parallel.
    causes: dict[DarkCause, Mask]  # Why nodes are forbidden.

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.live_grid, self.situation, self.situation.closed)

    @cached_property
    def by_normal_limits(self) -> Verdict:
        return against(normally(self.live_grid), self.verdict)


def reported_faults(memory: Memory) -> list[str]:
    return list(dict.fromkeys(fault.element for fault in memory.faults.values() if fault.active))


def held(memory: Memory, kind: str) -> list[str]:
    return [name for hold in memory.holds.values() if hold.kind == kind for name in hold.elements]


def all_faults(memory: Memory) -> list[str]:
    return [*reported_faults(memory), *held(memory, "located")]


def lost_sources(grid: Grid, memory: Memory) -> Mask:
    """A fault on a source's own bus is for upstream protection to clear, so it is a loss too."""
    lost = [f"source:{source}" for source in memory.supply_lost]
    return locate(grid, [*lost, *reported_faults(memory)])[0] & grid.sources


def is_live(grid: Grid, closed: Mask, live: Mask, element: str) -> bool:
    if (k := grid.edge_of.get(element)) is None:
        return bool(live[grid.node_of[element]])
    exposed = closed[k] or element.startswith("switch:")
    return bool(exposed and live[grid.ends[:, k]].any())


def build_view(grid: Grid, policy: Policy, state: State, beliefs: Beliefs) -> View:
    (near, far), memory = grid.ends, state.memory
    grid = with_limits(grid, state.standing or {}, restoring=memory.incident is not None)
    closed = beliefs.closed.copy()
    lost = lost_sources(grid, memory)
    tree = trace(grid.graph, closed, grid.sources & ~lost)
    live, live_grid = tree.live, grid
    if pool := beliefs.fleet.planned(closed):
        live_grid = replace(grid, pool=beliefs.fleet.actual(pool, tree))
        grid = replace(grid, pool=pool)
    maybe = beliefs.doubtful & ~closed
    faults = all_faults(memory)
    fed = tuple(element for element in faults if is_live(grid, closed, live, element))

    operable = beliefs.operable & ~_around_fed(grid, closed, live, fed)
    operable &= ~_awaiting_protection(grid, memory, closed, live)
    operable &= ~_unsteady_supply(grid, memory, closed)
    # Dropping and feeding again one side of these would be the very close that they forbid.
    # So too where what must stay dark seems to have supply, through a switch in doubt.
    dark_before = memory.incident.dark_before if memory.incident else ()
    kept = locate(grid, (*held(memory, "crew"), *dark_before))[0]
    kept[grid.ends[:, maybe | beliefs.hot_line]] = True
    for node in (kept & live).nonzero()[0].tolist():
        operable[path_up(tree, node)] = False

    fixed = closed & ~operable
    dead_maybe = maybe & ~live[near] & ~live[far]
    joined = fixed | dead_maybe
    dead_edges = ~(closed & live[near])

    def dead_zones(elements: Iterable[str]) -> tuple[Mask, Mask]:
        nodes, edges = locate(grid, elements)
        edges &= dead_edges
        return spread(grid, joined, nodes & ~live, edges), edges

    fault_zones, faulted = dead_zones(faults)
    causes: dict[DarkCause, Mask] = {"fault": fault_zones}
    if lost.any():
        causes["supply_lost"] = reach(grid.graph, joined, lost) & ~live
    if beliefs.hot_line.any():
        tagged = (f"switch:{grid.switch_at[k]}" for k in beliefs.hot_line.nonzero()[0].tolist())
        causes["hot_line"] = dead_zones(tagged)[0]
    if crew := held(memory, "crew"):
        causes["by_hand"] = dead_zones(crew)[0]
    if dark_before:
        causes["dark_before"] = dead_zones(dark_before)[0]
    isolating = closed & operable & (faulted | (fault_zones[near] != fault_zones[far]))
    isolating &= ~(grid.load_switches & fault_zones[near])  # No supply comes through a load.
    if in_parallel := paralleled(grid, tree):
        isolating[in_parallel] = operable[in_parallel]
    if repaired := held(memory, "repaired"):
        causes["return_delay"], edges = dead_zones(repaired)
        faulted = faulted | edges

    danger = np.logical_or.reduce(list(causes.values()))
    warm_kva = _demand_kva(grid, beliefs, live)
    demand_kva = _with_cold_load(grid, policy, memory, beliefs, warm_kva)
    light_kva = _with_islands_pv(grid, state, closed, live, lost, warm_kva)
    power_pu = grid.node_power_pu(demand_kva)
    guards = _guard(grid, fixed, maybe, live, danger, power_pu, 1 + state.refusals)
    causes["unknown_position"] = guards
    ranges = beliefs.spread.ranges() if beliefs.spread else None
    forbidden, positions = danger | guards, beliefs.positions()
    unlimited = Situation(
        closed, operable, forbidden, faulted, power_pu, demand_kva, policy.meshed, ranges, positions
    )
    return View(
        grid=grid,
        live_grid=live_grid,
        situation=curtail(grid, unlimited, beliefs.limits_kw()),
        unlimited=unlimited,
        light_kva=None if demand_kva is light_kva else light_kva,
        tree=tree,
        positions=positions,
        maybe_closed=maybe,
        guards=guards,
        fed=fed,
        isolating=isolating.nonzero()[0].tolist(),
        causes=causes,
    )


def _touching(grid: Grid, nodes: Mask) -> Mask:
    return np.asarray(nodes[grid.ends[0]] | nodes[grid.ends[1]])


def _around_fed(grid: Grid, closed: Mask, live: Mask, fed: tuple[str, ...]) -> Mask:
    """Every switch on a feeder that still feeds a fault. Clearing it is for protection."""
    nodes, edges = locate(grid, fed)
    if not fed:
        return edges
    nodes[grid.ends[:, edges]] = True
    inside = closed & ~_touching(grid, grid.sources)
    return _touching(grid, reach(grid.graph, inside, nodes & live & ~grid.sources))


def _awaiting_protection(grid: Grid, memory: Memory, closed: Mask, live: Mask) -> Mask:
    """Every switch in an area that a breaker may yet reclose onto."""
    nodes, edges = locate(grid, (f"switch:{switch}" for switch in memory.reclosing))
    if not memory.reclosing:
        return edges
    return edges | _touching(grid, reach(grid.graph, closed, nodes & ~live))


def _unsteady_supply(grid: Grid, memory: Memory, closed: Mask) -> Mask:
    """The open switches that would put more load on a supply that has only just come back."""
    nodes, edges = locate(grid, (f"source:{source}" for source in memory.supply_back_at))
    if not memory.supply_back_at:
        return edges
    return ~closed & _touching(grid, reach(grid.graph, closed, nodes))


def _guard(
    grid: Grid,
    fixed: Mask,
    maybe: Mask,
    live: Mask,
    danger: Mask,
    power_pu: Complexes,
    load_factor: float,
) -> Mask:
    """A dead zone at one end of each switch that may be closed.

    With the zone cut off, it does not matter how the switch stands, so long as the other end can
    feed the zone on all its phases, with no regulator fed from behind. The zone's load is added to
    `power_pu` at that end. This leaves out the voltage drop within the zone, so the load is counted
    more than once after the checker has refused a plan.
    """
    guards = np.zeros(len(live), bool)
    dead_maybe = maybe & ~_touching(grid, live)
    for k in sorted(maybe.nonzero()[0].tolist(), key=lambda k: dead_maybe[k]):
        ends = grid.ends[:, k].tolist()
        if live[ends].all() or danger[ends].any():
            continue
        joined = fixed | dead_maybe
        joined[k] = False
        trees = {
            end: trace(grid.graph, joined, np.arange(len(live)) == end)
            for end in ends
            if not live[end]
        }
        zones = {end: tree.live for end, tree in trees.items()}
        unfit = {
            end: _lacks_a_phase(grid, end, sum(ends) - end) or fed_from_behind(grid, tree).any()
            for end, tree in trees.items()
        }
        end = min(
            zones, key=lambda e: (unfit[e], not guards[e], grid.weighted_load[zones[e]].sum())
        )
        if not guards[other := sum(ends) - end]:
            power_pu[other] += load_factor * power_pu[zones[end]].sum()
        guards |= zones[end]
    return guards


def fed_from_behind(grid: Grid, tree: Tree) -> Mask:
    """The nodes fed backwards through a regulator that would then run to its last tap."""
    regulators = grid.controls.regulators
    backwards = tree.via[regulators["other_node"]] == regulators["edge"]
    nodes = np.zeros(len(tree.via), bool)
    one_way = np.isin(regulators["reverse_mode"], (NEVER, COGENERATION))
    nodes[regulators["other_node"][backwards & one_way]] = True
    return nodes


def _lacks_a_phase(grid: Grid, node: int, fed_from: int) -> bool:
    if grid.balanced:
        return False
    phases = grid.circuit.nodes["phases"]
    return bool(phases[node] & ~phases[fed_from])


def _demand_kva(grid: Grid, beliefs: Beliefs, live: Mask) -> Complexes:
    kva = beliefs.unlimited(beliefs.fleet.at_rest(beliefs.present_kva))
    # Generation drops out with the supply, and comes back only minutes after it.
    return np.where((kva.real < 0) & ~live[grid.demand_node], 0, kva)


def _with_islands_pv(
    grid: Grid, state: State, closed: Mask, live: Mask, lost: Mask, kva: Complexes
) -> Complexes:
    """Off the grid, PV that is dark or curtailed gives more as soon as there is load for it."""
    if grid.pool is None or state.memory.incident is None:
        return kva
    on_grid = reach(grid.graph, closed & ~grid.starts, grid.sources & ~lost)
    sunny_kva = kva.copy()
    for unit, d in zip(grid.network.generators, grid.pool.demand.tolist(), strict=True):
        node, report = grid.demand_node[d], state.sources.get(unit.id)
        is_off = report is not None and report.role == "off"
        if unit.technology == "pv" and not (unit.grid_forming or on_grid[node] or is_off):
            most_kw = state.available_kw.get(unit.id, 0 if live[node] else unit.total_kva.real)
            sunny_kva.real[d] = min(kva.real[d], -most_kw)
    return kva if (sunny_kva == kva).all() else sunny_kva


def _with_cold_load(
    grid: Grid, policy: Policy, memory: Memory, beliefs: Beliefs, kva: Complexes
) -> Complexes:
    if not (memory.incident and memory.incident.cold_until):
        return kva
    cold = locate(grid, memory.incident.cold_until)[0][grid.demand_node]
    cold_kva = beliefs.average_kva * policy.cold_load_factor
    return np.where(cold & (cold_kva.real > kva.real), cold_kva, kva)
