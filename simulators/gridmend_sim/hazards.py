"""Predicts what harm an operation would do, by trying it on the plant's true state."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from gridmend_contracts import Violation
from gridmend_sim import dark_areas
from gridmend_sim.dispatch import SLACK_KVA, Setting
from gridmend_sim.physics.limits import worsened
from gridmend_sim.plant import Plant, StepViolations
from gridmend_sim.relay_limits import relay_violations


@dataclass(frozen=True)
class Hazards:
    """The consequences of one operation. All but `energised` and `parallel` describe harm."""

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
    parallel: tuple[str, ...] = ()
    """The branches of a new loop that the network allows for a short time."""
    protection: tuple[Violation, ...] = ()
    """Interrupting ratings, pickups, reaches and a parallel's angle that are newly exceeded."""
    onto_backfeed: tuple[str, ...] = ()
    """The buses of unknown generators whose sections are joined with no synchronism check."""
    onto_healthy_poles: tuple[str, ...] = ()
    """The breakers with one pole open whose partly live areas are joined in that way."""
    shed: tuple[str, ...] = ()
    """The switches whose shed is undone, or in whose shed area a switch is operated."""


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
    if plant.is_closed(switch) == close:
        return Hazards()
    found, beside = (
        _on_live_side(plant, switch, close, restoring),
        plant.topology.buses_beside(switch),
    )
    # Within a shed area, a fault may be isolated and a switch may return to normal. Both only make
    # the area ready for its release.
    prepares = close == plant.topology.switches[switch].closed or (plant.faults and not close)
    inside = (s for s, area in plant.shed.items() if area.issuperset(beside) and not prepares)
    within = {*inside, *plant.shed.keys() & {switch}}
    joined = beside if close and not plant.topology.switches[switch].sync_check else ()
    back_fed, partly_live = dark_areas.back_fed(plant), dark_areas.partly_live(plant)
    breakers = {partly_live[bus] for bus in joined if bus in partly_live} - {switch}
    return replace(
        found,
        shed=tuple(sorted({*found.shed, *within})),
        onto_backfeed=tuple(sorted({back_fed[bus] for bus in joined if bus in back_fed})),
        onto_healthy_poles=tuple(sorted(breakers)),
    )


def foresee_transfer(plant: Plant, closed: str, opening: str, restoring: bool) -> Hazards:
    """Returns the hazards of the opening that ends a parallel, against the state before it."""

    def move(done: bool) -> None:
        plant.set_switch(closed, done)
        plant.set_switch(opening, not done)

    with plant.restored():
        move(False)
        return _hazards_of(plant, move, restoring)


def _on_live_side(plant: Plant, switch: str, close: bool, restoring: bool) -> Hazards:
    """Returns the hazards that an operation has for what the known sources feed."""
    part = plant.topology.switches[switch]
    if not any(map(plant.is_live, plant.topology.buses_beside(switch))):
        return Hazards()

    def move(done: bool) -> None:
        plant.set_switch(switch, close == done)

    if close:
        joined = () if part.sync_check else joined_systems(plant, switch)
        found = _hazards_of(plant, move, restoring, may_parallel=part.controlled)
        if found.parallel and (angle := plant.angle_deg(switch)) > part.parallel_angle_deg + 0.01:
            at, most = (f"switch:{switch}",), part.parallel_angle_deg
            wide = Violation(kind="angle", elements=at, value=angle, limit=most)
            found = replace(found, protection=(wide,))
        return replace(found, out_of_sync=joined)
    if feeds := plant.feeds():
        broken = (feed.fault for feed in feeds if switch in feed.carrying)
        return Hazards(broken=tuple(broken) if part.kind == "load_break" else ())
    if not (plant.forming() or plant.network.regulators):
        return Hazards()
    caused = _hazards_of(plant, move, restoring).violations
    return Hazards(violations=tuple(filter(_can_be_caused_by_opening, caused)))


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
    found = _hazards_of(
        plant, lambda done: plant.set_source(source, setting if done else old), restoring
    )
    unknown = {at for bus, at in dark_areas.back_fed(plant).items() if bus in found.energised}
    return replace(found, onto_backfeed=tuple(sorted(unknown)))


def foresee_group(plant: Plant, switch: str, group: int) -> Hazards:
    """Returns the hazards of putting a setting group in force, and leaves the plant unchanged."""
    before = relay_violations(plant)
    with plant.restored():
        plant.groups[switch] = group
        return Hazards(protection=tuple(worsened(relay_violations(plant), before)))


def foresee_limit(plant: Plant, load: str, p_kw: float | None, restoring: bool = True) -> Hazards:
    """Returns the hazards of a new limit on a load's power, and leaves the plant unchanged."""
    old_kw = plant.limits_kw.get(load)
    return _hazards_of(
        plant, lambda done: plant.set_limit(load, p_kw if done else old_kw), restoring
    )


def _hazards_of(
    plant: Plant, make: Callable[[bool], None], restoring: bool, may_parallel: bool = False
) -> Hazards:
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
    after, steps, relays, parallel = StepViolations([], []), [], [], loop[:0]
    if may_parallel and not loops_before and plant.topology.parallel_s(loop):
        loop, parallel = (), loop
        # A parallel is over before a tap can move.
        if plant.can_move:
            after = StepViolations(plant.violations(plant.limits.brief(allowed)), [])
        else:
            after = plant.step_violations(allowed)
    elif not (loop or lacking):
        after, steps = plant.step_violations(allowed), load_steps(plant, had)
        relays = relay_violations(plant)
    make(False)
    violations = (after.worse_than(plant.step_violations(allowed)) if any(after) else []) + steps
    return Hazards(
        fed=fed,
        loop=loop,
        missing_phase=lacking,
        violations=tuple(violations),
        energised=energised,
        backfed=backfed,
        parallel=parallel,
        protection=tuple(worsened(relays, relay_violations(plant)) if relays else ()),
        shed=tuple(switch for switch, area in plant.shed.items() if area & energised),
    )
