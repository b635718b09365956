"""What an operation would do to the plant as it truly is."""

from dataclasses import dataclass

from gridmend_contracts import Violation
from gridmend_sim.limits import worsened
from gridmend_sim.plant import Plant


@dataclass(frozen=True)
class Hazards:
    fed: tuple[str, ...] = ()
    """Faults that a close energises."""
    broken: tuple[str, ...] = ()
    """Faults whose current a load-break switch has to break."""
    loop: tuple[str, ...] = ()
    """The branches of a new live loop, or of a path between two sources."""
    missing_phase: tuple[str, ...] = ()
    """Buses that a close feeds without all their phases, the nearest first."""
    violations: tuple[Violation, ...] = ()
    """Limits that are newly exceeded, or exceeded by more."""
    energised: frozenset[str] = frozenset()
    """Buses that were dead."""


def foresee(plant: Plant, switch: str, close: bool) -> Hazards:
    """Leaves the plant as it was."""
    if plant.is_closed(switch) == close:
        return Hazards()
    if close:
        return _of_closing(plant, switch)
    if plant.topology.switches[switch].kind != "load_break":
        return Hazards()
    return Hazards(broken=tuple(feed.fault for feed in plant.feeds() if switch in feed.switches))


def _of_closing(plant: Plant, switch: str) -> Hazards:
    if not any(plant.is_live(bus) for bus in plant.topology.buses_beside(switch)):
        return Hazards()
    before, lacking_before = plant.tree, plant.absent_phases
    fed_before = {feed.fault for feed in plant.feeds()}
    plant.set_switch(switch, True)
    fed = tuple(feed.fault for feed in plant.feeds() if feed.fault not in fed_before)
    energised = frozenset(plant.tree.source_of.keys() - before.source_of.keys())
    loop = plant.loops()[-1] if len(plant.tree.chords) > len(before.chords) else ()
    lacking = tuple(bus for bus in plant.absent_phases if bus not in lacking_before)
    violations = [] if loop or lacking else plant.violations()
    plant.set_switch(switch, False)
    if violations:
        violations = worsened(violations, plant.violations())
    return Hazards(
        fed=fed, loop=loop, missing_phase=lacking, violations=tuple(violations), energised=energised
    )
