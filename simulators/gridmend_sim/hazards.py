"""Predicts what harm an operation would do, by trying it on the plant's true state."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from gridmend_contracts import Violation
from gridmend_sim.dispatch import SLACK_KVA, Setting
from gridmend_sim.plant import Plant, StepViolations


@dataclass(frozen=True)
class Hazards:
    """The consequences of one operation. Every field but `energised` describes harm."""

    fed: tuple[str, ...] = ()
    """Faults that a close or a start energises."""
    broken: tuple[str, ...] = ()
    """Faults whose current a load-break switch has to break."""
    loop: tuple[str, ...] = ()
    """The branches of a new live loop, or of a path between two grid sources."""
    missing_phase: tuple[str, ...] = ()
    """Buses that are newly fed without all their phases, the nearest first."""
    violations: tuple[Violation, ...] = ()
    """Limits that are newly exceeded or exceeded by more, at once or when taps have settled."""
    energised: frozenset[str] = frozenset()
    """The dead buses that the operation makes live."""
    out_of_sync: tuple[str, ...] = ()
    """The sources of an island and another live system, joined with no synchronism check."""
    backfed: tuple[str, ...] = ()
    """Lost grid sources that an island energises."""


class Supplied(NamedTuple):
    """The buses and loads that have supply at one moment."""

    buses: Set[str]
    loads: Set[str]


def supplied(plant: Plant) -> Supplied:
    """Returns the buses and loads that have supply now.

    The loads are listed only if some generator has a `step_kw`, since nothing else needs them.
    """
    stepped = any(unit.step_kw for unit in plant.generators)
    loads = set(filter(plant.is_served, plant.topology.loads if stepped else ()))
    return Supplied(plant.tree.source_of.keys(), loads)


def load_steps(plant: Plant, before: Supplied) -> list[Violation]:
    """Returns a violation for each island that has picked up too much load since `before`.

    The limit is the sum of `step_kw` over the reference and the droop generators that were already
    live.
    """
    found = []
    for island in plant.islands():
        helping = (
            u for u in island.followers if u.setting.droop_kw and u.source.bus in before.buses
        )
        most_kw = sum(unit.source.step_kw or math.inf for unit in (island.reference, *helping))
        if most_kw < math.inf:
            name = island.reference.source.id
            picked = (load for load in plant.loads_of(name) if load not in before.loads)
            step_kw = sum(plant.drawn_kva(load).real for load in picked)
            if step_kw > most_kw + SLACK_KVA:
                at = (f"source:{name}",)
                found.append(Violation(kind="load_step", elements=at, value=step_kw, limit=most_kw))
    return found


def joined_systems(plant: Plant, switch: str) -> tuple[str, ...]:
    """Returns the two sources that closing a switch would put in parallel.

    The result is empty unless both sides are live, from different sources, and at least one side is
    an island.
    """
    tree = plant.tree
    sides = {tree.source_of.get(bus) for bus in plant.topology.buses_beside(switch)}
    live = sorted(filter(None, sides))
    return tuple(live) if len(live) == 2 and not sides.isdisjoint(tree.references) else ()


def foresee(plant: Plant, switch: str, close: bool, restoring: bool = True) -> Hazards:
    """Returns the hazards of opening or closing a switch, and leaves the plant unchanged.

    The emergency limits apply if `restoring` is true, and the normal limits otherwise.
    """
    part = plant.topology.switches[switch]
    if plant.is_closed(switch) == close:
        return Hazards()
    if not any(map(plant.is_live, plant.topology.buses_beside(switch))):
        return Hazards()

    def move(done: bool) -> None:
        plant.set_switch(switch, close == done)

    if close:
        joined = () if part.sync_check else joined_systems(plant, switch)
        return replace(_hazards_of(plant, move, restoring), out_of_sync=joined)
    if feeds := plant.feeds():
        broken = (feed.fault for feed in feeds if switch in feed.carrying)
        return Hazards(broken=tuple(broken) if part.kind == "load_break" else ())
    if not (plant.forming() or plant.network.regulators):
        return Hazards()
    found = _hazards_of(plant, move, restoring).violations
    return Hazards(violations=tuple(filter(_can_be_caused_by_opening, found)))


def _can_be_caused_by_opening(violation: Violation) -> bool:
    """Whether a violation can be blamed on the opening of a switch.

    An opening can cut an island's reference off from the generators that help it, or make a
    regulator hunt or run away.
    """
    at_source = any(name.startswith("source:") for name in violation.elements)
    return at_source or violation.kind in ("hunting", "runaway")


def foresee_setting(plant: Plant, source: str, setting: Setting, restoring: bool = True) -> Hazards:
    """Returns the hazards of giving a generator a setting, and leaves the plant unchanged."""
    old = plant.units[source].setting
    return _hazards_of(
        plant, lambda done: plant.set_source(source, setting if done else old), restoring
    )


def foresee_limit(plant: Plant, load: str, p_kw: float | None, restoring: bool = True) -> Hazards:
    """Returns the hazards of a new limit on a load's power, and leaves the plant unchanged."""
    old_kw = plant.limits_kw.get(load)
    return _hazards_of(
        plant, lambda done: plant.set_limit(load, p_kw if done else old_kw), restoring
    )


def _hazards_of(plant: Plant, make: Callable[[bool], None], restoring: bool) -> Hazards:
    """Returns the hazards of a change that `make(True)` applies and `make(False)` undoes."""
    before, lacking_before, had = plant.tree, plant.absent_phases, supplied(plant)
    fed_before, backfed_before = {feed.fault for feed in plant.feeds()}, plant.backfeeds()
    loops_before, allowed = len(plant.loops()), plant.allowed(restoring)
    make(True)
    fed = tuple(feed.fault for feed in plant.feeds() if feed.fault not in fed_before)
    energised = frozenset(plant.tree.source_of.keys() - before.source_of.keys())
    loop = loops[-1] if len(loops := plant.loops()) > loops_before else ()
    lacking = tuple(bus for bus in plant.absent_phases if bus not in lacking_before)
    backfed = tuple(grid for grid in plant.backfeeds() if grid not in backfed_before)
    after = StepViolations([], []) if loop or lacking else plant.step_violations(allowed)
    steps = [] if loop or lacking else load_steps(plant, had)
    make(False)
    violations = (after.worse_than(plant.step_violations(allowed)) if any(after) else []) + steps
    return Hazards(fed, (), loop, lacking, tuple(violations), energised, backfed=backfed)
