"""Checks that breakers and fuses still do their job in a state of the switches.

- `interrupting`: no closed device may have to interrupt more than its rating.
- `pickup`: load may not pass a device's phase or ground pickup.
- `reach`: a device must see a bolted fault anywhere in its section, with a margin.

A device's section is all that it feeds, up to the next breaker or fuse. Fault currents are taken
with no load and with the taps of the normal state, so they depend on the switches alone.

A state may break a rule as far as the network file's normal state does, and a little more. It may
also break it as far as the state that the plan starts from.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.checks.extremes import in_scenario, net_load_gain
from gridmend.checks.limits import SLACK_RATING
from gridmend.checks.radiality import barred_chords
from gridmend.checks.verdict import LIMIT_TOLERANCE, Verdict, judge
from gridmend.network.circuit import Circuit
from gridmend.network.jit import Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.ranges import corner, vertices
from gridmend.network.ratings import SECONDARY_KV
from gridmend.network.setting_groups import pickups_a
from gridmend.network.situation import Situation, barrier, from_file
from gridmend.network.topology import Tree, below, nearest_above
from gridmend.powerflow.currents import load_currents_a
from gridmend.powerflow.flow import carrying, normal_positions
from gridmend.powerflow.islands import dispatched_flow
from gridmend.powerflow.short_circuit import (
    FAULTED_PHASES,
    TO_GROUND,
    FaultStudy,
    duties_a,
    fault_study,
    seen_currents_a,
)
from gridmend_contracts import Violation

Rule = Literal["interrupting", "pickup", "reach"]
RULES: tuple[Rule, ...] = ("pickup", "interrupting", "reach")
REACH_MARGIN = 1.5
"""The smallest fault current in a section must be this many times the pickup."""
_UNSEEN = 1e3  # Caps the stress of a fault that a device cannot see at all.
_KEPT_STATES = 16


class Stress(NamedTuple):
    """How near a state is to breaking one rule. Entries are by node for reach, or else by edge."""

    ratio: Floats  # Above 1 the rule is broken. Zero where it does not apply.
    limit_a: Floats
    device: Indices  # The edge of the breaker or fuse.


class Breach(NamedTuple):
    """The places at which a state breaks one rule by more than it may."""

    rule: Rule
    places: Indices  # The worst first.
    stress: Stress

    def violation(self, grid: Grid, place: int | None = None) -> Violation:
        """Describes one of the places, by default the worst."""
        at = int(self.places[0]) if place is None else place
        ratio, limit_a, device = (part[at] for part in self.stress)
        elements = [f"switch:{grid.switch_at[int(device)]}"]
        if self.rule == "reach":
            elements, ratio = [*elements, grid.node_names[at]], (ratio < _UNSEEN) / ratio
        return Violation(
            kind=self.rule, elements=tuple(elements), value=ratio * limit_a, limit=limit_a
        )


def breaches(
    grid: Grid,
    situation: Situation,
    state: Verdict,
    rules: tuple[Rule, ...] = RULES,
    start: Verdict | None = None,
) -> Iterator[Breach]:
    """Yields the rules that a state breaks. `start` stands in for the situation's own state."""
    for rule in rules if grid.protection.has_data and state.flow is not None else ():
        stress = _stress(grid, situation, state, rule)
        if stress.ratio.max() > 1 + LIMIT_TOLERANCE:
            most = allowed_stress(grid, situation, rule, start)
            if len(places := _worst_first(stress.ratio / most)):
                yield Breach(rule, places, stress)


def protection_harm(
    grid: Grid,
    situation: Situation,
    state: Verdict,
    rules: tuple[Rule, ...] = RULES,
    start: Verdict | None = None,
) -> Violation | None:
    """Returns the first violation among the `breaches`, or None if there is none."""
    found = next(breaches(grid, situation, state, rules, start), None)
    return found and found.violation(grid)


def protection_violations(grid: Grid, situation: Situation, state: Verdict) -> Iterator[Violation]:
    """Yields each device's worst violation of each rule, as-found ones included."""
    for rule in RULES if grid.protection.has_data and state.flow is not None else ():
        stress = _stress(grid, situation, state, rule)
        breach = Breach(rule, _worst_first(stress.ratio), stress)
        firsts = np.unique(stress.device[breach.places], return_index=True)[1]
        yield from (breach.violation(grid, at) for at in breach.places[np.sort(firsts)].tolist())


def allowed_stress(
    grid: Grid, situation: Situation, rule: Rule, start: Verdict | None = None
) -> Floats:
    """Returns the highest `Stress.ratio` that each place may have."""
    now = _stress(grid, situation, start, rule).ratio if start else _at_start(grid, situation, rule)
    return np.maximum(_as_found(grid, rule), now)


def load_protection(grid: Grid) -> None:
    """Loads the kernels and finds the as-found violations, so that the first check is on time."""
    for rule in RULES if grid.protection.has_data else ():
        _as_found(grid, rule)


def _worst_first(ratio: Floats) -> Indices:
    places = (ratio > 1 + LIMIT_TOLERANCE).nonzero()[0]
    return places[np.argsort(-ratio[places], stable=True)]


class _Known(NamedTuple):
    """What has been worked out for one network."""

    as_found: dict[Rule, Floats]
    in_faults: dict[bytes, dict[Rule, Stress]]  # By state and pickups.


_KNOWN: WeakKeyDictionary[Circuit, _Known] = WeakKeyDictionary()


def _as_found(grid: Grid, rule: Rule) -> Floats:
    known = _KNOWN.setdefault(grid.circuit, _Known({}, {})).as_found
    if rule not in known:
        normal = from_file(grid)
        ratio = _stress(grid, normal, judge(grid, normal, normal.closed), rule).ratio
        known[rule] = np.where(ratio > 1 + LIMIT_TOLERANCE, ratio * (1 + SLACK_RATING), 1.0)
    return known[rule]


@lru_cache(maxsize=len(RULES))
def _at_start(grid: Grid, situation: Situation, rule: Rule) -> Floats:
    isolated = judge(grid, situation, situation.closed & ~barrier(grid, situation))
    return _stress(grid, situation, isolated, rule).ratio


def _stress(grid: Grid, situation: Situation, state: Verdict, rule: Rule) -> Stress:
    if state.flow is None:
        return _unstressed(len(grid.node_names if rule == "reach" else grid.edge_names))
    tree = state.tree
    pickups = pickups_a(grid, tree, situation.fixed_groups)
    if rule == "pickup":
        return _by_load(grid, situation, state, pickups)
    known = _KNOWN.setdefault(grid.circuit, _Known({}, {})).in_faults
    key = b"".join(part.tobytes() for part in (tree.via, tree.chords, pickups))
    if (found := known.get(key)) is None:
        if len(known) >= _KEPT_STATES:
            known.clear()
        found = known[key] = _by_faults(grid, tree, pickups)
    return found[rule]


def _unstressed(count: int) -> Stress:
    return Stress(np.zeros(count), np.zeros(count), np.arange(count))


def _by_load(grid: Grid, situation: Situation, state: Verdict, pickups: Floats) -> Stress:
    """Compares load with the pickups. With ranges, each device's load is also at its heaviest."""
    assert state.flow is not None
    tree, stress = state.tree, _unstressed(len(pickups))
    edges = np.flatnonzero(np.isfinite(pickups).any(axis=1))
    ratios = load_currents_a(grid, tree, state.flow, edges) / pickups[edges]
    if situation.ranges is not None and len(edges):

        def in_case(factors: Floats) -> Floats:
            case_grid, case = in_scenario(grid, situation, factors)
            flow = dispatched_flow(case_grid, tree, case, state.positions.held(), state.flow)
            # A case with no solution is for `gridmend.checks.robust` to refuse.
            return load_currents_a(grid, tree, flow, edges) / pickups[edges] if flow else ratios

        gain = net_load_gain(grid, situation)
        heavy = in_case(corner(situation.ranges, gain))
        if situation.ranges.budget < len(gain):
            for at in np.flatnonzero((heavy > 1).any(axis=1)).tolist():
                fed = below(tree, edges[at])[grid.demand_node]
                heavy[at] = in_case(vertices(situation.ranges, (gain * fed)[None])[0])[at]
        ratios = np.maximum(ratios, heavy)
    stress.ratio[edges], stress.limit_a[edges] = ratios.max(1), pickups[edges, ratios.argmax(1)]
    return stress


def _by_faults(grid: Grid, tree: Tree, pickups: Floats) -> dict[Rule, Stress]:
    """Compares fault currents with the interrupting ratings, and with the pickups."""
    positions, ratings_a = normal_positions(grid), grid.protection.interrupt_a
    study, duty = fault_study(grid, tree, positions), _unstressed(len(ratings_a))
    # A source with no impedance would give any current, so no rating can be judged behind one.
    unknown = grid.protection.ideal[nearest_above(tree, grid.sources)]
    rated = np.isfinite(ratings_a) & carrying(grid, tree) & ~unknown[grid.ends].any(axis=0)
    if len(edges := rated.nonzero()[0]):
        duty.limit_a[edges] = ratings_a[edges]
        duty.ratio[edges] = duties_a(study, edges) / ratings_a[edges]
    # On a loop, the device nearest to a fault trips first. The other then sees all the current.
    if len(added := barred_chords(grid, tree)):
        study = fault_study(grid, tree._replace(chords=np.setdiff1d(tree.chords, added)), positions)
    return {"interrupting": duty, "reach": _reach(study, tree, pickups)}


def _reach(study: FaultStudy, tree: Tree, pickups: Floats) -> Stress:
    """Compares the faults at each node with the pickups of the device that protects the node."""
    grid = study.grid
    stress = _unstressed(len(tree.via))
    top = nearest_above(tree, (tree.via >= 0) & grid.protection.clears[tree.via.clip(0)])
    stress.device[:] = device = tree.via[top].clip(0)
    # A service transformer has a fuse of its own, whether the model shows it or not.
    is_secondary = (grid.base_kv <= SECONDARY_KV) & (grid.base_kv[top] > SECONDARY_KV)
    nodes = ((top >= 0) & ~is_secondary & np.isfinite(pickups[device]).any(axis=1)).nonzero()[0]
    if not len(nodes):
        return stress
    needed_a = REACH_MARGIN * pickups[device[nodes]]
    multiples = seen_currents_a(study, device[nodes], nodes) / needed_a[:, None]
    # An ungrounded bus has no ground fault to clear, and a ground relay alone clears no other.
    counts = np.repeat(np.isfinite(needed_a[:, :1]), len(FAULTED_PHASES), axis=1)
    counts[:, TO_GROUND] = ~grid.circuit.nodes["line_to_line"][nodes, None]
    best = np.where(counts & ~np.isnan(multiples[:, :, 0]), multiples.max(axis=2), np.inf)
    rows, kind = np.arange(len(nodes)), best.argmin(axis=1)
    stress.ratio[nodes] = 1 / best[rows, kind].clip(1 / _UNSEEN)
    element = np.where(np.isfinite(needed_a), multiples[rows, kind], -1).argmax(axis=1)
    stress.limit_a[nodes] = needed_a[rows, element]
    return stress
