"""Evaluates a feeder or an island for the search, in each scenario of demand.

An island's sources share its load by their firm power, as in `gridmend.powerflow.islands`. That
rule is written twice on purpose, so that a mistake here cannot pass the checker.
"""

from gridmend.network.jit import Records, inline_kernel, inner_kernel
from gridmend.network.units import BASE_KVA
from gridmend.planning.search.moves import feeder_of
from gridmend.planning.search.sweep import sweep_feeder
from gridmend.planning.search.walk import DIVERGED, OVERLOAD_WEIGHT, NodalWork, Walk

_ROUNDS = 5
# An island loaded above this share of its firm power is not solved. No voltage sag would reduce its
# load enough.
_HOPELESS = 1.25
_CUT_VIOLATION = 0.02  # About as much as 0.01 pu past a voltage limit.


@inner_kernel
def evaluate(walk: Walk, result: Records) -> None:
    """Fills `result` with the loss, peak loading and violations of the feeder or island at its
    head.

    With several scenarios, the loss and loading are those of the first. The violations are those of
    the first scenario that has any.
    """
    tally = walk.tally[0]
    loss = peak = 0.0
    for case in range(tally.first_case, max(tally.cases, 1)):
        if case != tally.case:
            _enter(walk, walk.nodal, case)
        _sweep(walk, result)
        if case == tally.first_case:
            loss, peak = result.loss, result.peak
        if result.violation:
            break
    result.loss, result.peak = loss, peak
    if tally.cut_terms:
        _add_cuts(walk, result)


@inner_kernel
def _add_cuts(walk: Walk, result: Records) -> None:
    """Adds a violation for each cut that holds, and whose first zone is on this feeder."""
    tally, cuts, start = walk.tally[0], walk.cuts, 0
    while start < tally.cut_terms:
        at, first = start, cuts[start]
        while at < first.end and walk.zones[cuts[at].zone].up == cuts[at].link:
            at += 1
        if at == first.end and feeder_of(walk, first.zone) == result.head:
            result.violation += _CUT_VIOLATION
            result.worst = first.zone  # A zone has the number of one of its nodes.
        tally.work += (1 + at - start) // 4
        start = first.end


@inner_kernel
def _enter(walk: Walk, nodal: NodalWork | None, case: int) -> None:
    """Changes the demands in the search's tables to those of scenario number `case`."""
    tally = walk.tally[0]
    old, new = walk.cases[tally.case], walk.cases[case]
    for d in range(len(new)):
        change, node = new[d].change - old[d].change, walk.nodes[new[d].node]
        node.p += change.real
        node.q += change.imag
        walk.zones[node.zone].p += change.real
        walk.zones[node.zone].q += change.imag
        if nodal is not None:
            _add_demand(nodal, d, new[d].node, change)
    for unit in walk.units:
        unit.present += new[unit.demand].change - old[unit.demand].change
        unit.drawn, unit.firm = unit.present, new[unit.demand].firm
    tally.case = case
    tally.work += len(new) // 4


@inline_kernel
def _sweep(walk: Walk, result: Records) -> None:
    head = walk.edges[result.head]
    if head.starts and head.closed:
        _sweep_island(walk, result)
    else:
        sweep_feeder(walk, result)


@inner_kernel
def _sweep_island(walk: Walk, result: Records) -> None:
    """Solves an island, iterating its sources' shares until they cover its load and losses."""
    tally = walk.tally[0]
    need, heaviest = _mark_zones(walk, result.head)
    free, capacity, best_rank, best_edge = 0j, 0.0, len(walk.units), -1
    allowed = 1.0
    for unit in walk.units:
        unit.inside = walk.zones[walk.nodes[unit.node].zone].mark == tally.mark
        if unit.inside:
            need -= unit.present
            capacity += unit.firm
            free -= 0j if unit.firm else unit.present
            if unit.edge >= 0 and tally.cases:
                allowed = max(allowed, walk.edges[unit.edge].loading_max)
            if unit.edge >= 0 and unit.rank < best_rank:
                best_rank, best_edge = unit.rank, unit.edge
    loading = (need.real - free.real) / capacity
    # The reference carries the unbalance, so it must be the best-ranked source in the island.
    if best_edge != result.head:
        loading = max(loading, _HOPELESS * allowed)
    result.loss, result.violation = 0.0, 0.0
    for sharing in range(1, _ROUNDS + 1 if loading < _HOPELESS * allowed else 1):
        used = min(max(need.real / max(free.real, 1e-12), 0.0), 1.0)
        share = (need - used * free) * (1 / capacity)
        loading, followed = share.real if share.real > -1e-8 else 1 - share.real, 0j
        for unit in walk.units:
            if unit.inside:
                output = share * unit.firm if unit.firm else -used * unit.present
                loading = max(loading, abs(output) / unit.s_max)
                output = 0j if unit.edge == result.head else output
                followed += output
                _draw(walk, walk.nodal, unit, -output)
        tally.sharing = sharing
        sweep_feeder(walk, result)
        assumed, need = need, complex(result.p, result.q) + followed
        if result.violation >= DIVERGED or abs(need - assumed) < 1e-6 * capacity:
            break
    tally.sharing = 0
    for unit in walk.units:
        _draw(walk, walk.nodal, unit, unit.present)
    if loading > allowed + 1e-7:
        result.worst = result.worst if result.violation else heaviest
        result.violation += OVERLOAD_WEIGHT * min(loading - allowed, 100.0)


@inner_kernel
def _mark_zones(walk: Walk, head: int) -> tuple[complex, int]:
    """Marks an island's zones, and returns its total demand and the best zone to shed.

    The best zone to shed is the one that draws the most power per unit of weighted load.
    """
    zones, queue, tally = walk.zones, walk.queue, walk.tally[0]
    tally.mark += 1
    queue[0] = heaviest = walk.edges[head].to_zone
    at, count, demand, most = 0, 1, 0j, 0.0
    while at < count:
        zone = zones[queue[at]]
        zone.mark = tally.mark
        demand += complex(zone.p, zone.q)
        if zone.weighted_load and zone.p > most * zone.weighted_load:
            heaviest, most = queue[at], zone.p / zone.weighted_load
        at += 1
        for slot in range(zone.first, zone.last):
            if zones[walk.zone_links[slot].other].up == walk.zone_links[slot].edge:
                queue[count] = walk.zone_links[slot].other
                count += 1
    tally.work += count
    return demand, heaviest


@inner_kernel
def _draw(walk: Walk, nodal: NodalWork | None, unit: Records, power: complex) -> None:
    """Sets the power that a generator draws in the search's tables. Generation is negative."""
    change, unit.drawn = power - unit.drawn, power
    walk.nodes[unit.node].p += change.real
    walk.nodes[unit.node].q += change.imag
    if nodal is not None:
        _add_demand(nodal, unit.demand, unit.node, change)
        nodal.state.islanded[unit.demand] = power != unit.present


@inline_kernel
def _add_demand(nodal: NodalWork, demand: int, node: int, change_pu: complex) -> None:
    nodal.state.demand_kva[demand] += change_pu * BASE_KVA
    nodal.state.power_pu[node] += change_pu
