"""Computes the floor: the load that a simple plan restores, and that any service must match.

The simple plan isolates each fault at the nearest usable switches, puts every other usable switch
in its normal position, and closes the best single tie. Any part that breaks a limit is left dark.
OpenDSS checks the plan under these rules:

- The plan is made as if no uncontrolled fuse had blown. The load behind blown fuses is then left
  out of the total.
- The plan must hold at 1% above nominal load. It must also hold with the uncertainty ranges and the
  cold load that the service is configured with (see `margins`).
- On a network with unbalance, regulators or switched capacitors, the plan must also hold at 1%
  below nominal load. There it may exceed a limit as far as the network does with every usable
  switch open.
- The emergency limits apply. An element that is past a limit in the normal state may go no further
  past it.
- Taps and capacitors start where they are, and settle before the tie is closed. Both the isolation
  and the closing of the tie must keep to the brief limits.
- A regulator may stop anywhere in its band, so a network with regulators keeps every voltage 0.01
  pu inside its limits.
- Each relay that takes commands has the setting group for its direction of feed.
"""

from collections.abc import Iterable, Set
from typing import NamedTuple

from gridmend_contracts import Violation
from gridmend_contracts.elements import split_element
from gridmend_sim.dispatch import Setting
from gridmend_sim.physics.limits import Levels
from gridmend_sim.plant import Plant, StepViolations
from gridmend_sim.relay_limits import relay_violations
from gridmend_sim.storm.margins import NO_MARGINS, Case, Margins, apply

LOAD_FACTOR = 1.01
"""A load a little above nominal, so that the floor never depends on a state right at a limit."""
LIGHT_FACTOR = 0.99
"""A load a little below nominal, since less load can worsen overvoltage and unbalance."""
BAND_PU = 0.01
RELAY_SLACK = 0.85
"""Keeps every relay 15% inside its settings, which covers the fault current of generators."""


class Floor(NamedTuple):
    served_kw: float = 0.0
    weighted_load: float = 0.0


def floor(
    plant: Plant, blocked: Set[str], keep_dark: Iterable[str], margins: Margins = NO_MARGINS
) -> Floor:
    """Returns the load that the simple plan serves from the grid, with no islands.

    The plan leaves the `blocked` switches as they are, and does not pick up the `keep_dark` buses.
    The plant is left unchanged.
    """
    with plant.restored():
        for source in plant.forming():
            plant.set_source(source, Setting())
        plant.lift_limits()
        return _from_the_grid(plant, blocked, keep_dark, margins)


def _from_the_grid(
    plant: Plant, blocked: Set[str], keep_dark: Iterable[str], margins: Margins
) -> Floor:
    was_open, topology = plant.open_switches, plant.topology
    # The service cannot see that a fuse has blown, and so must plan as if it had not.
    silent = (s for s in topology.switches.values() if not s.controlled)
    silent = (s for s in silent if s.kind == "fuse" or s.id in blocked)
    blown = {switch.id for switch in silent if switch.closed and switch.id in was_open}
    _set(plant, was_open - blown)
    usable = [switch for switch in topology.switches if switch not in blocked]
    dark = set(keep_dark)
    for fault in plant.faults:
        kind, name = split_element(fault)
        own = topology.branch_switch.get(name) if kind == "branch" else None
        if own in usable:
            usable.remove(own)
            plant.set_switch(own, False)
        elif own not in was_open - blown:
            dark.update(topology.buses_of(fault))
    normal = [switch for switch in usable if topology.switches[switch].closed]
    ties = [switch for switch in usable if not topology.switches[switch].closed]
    all_open = plant.open_switches.union(usable)
    trial = _Trial(plant, all_open, margins, blocked)
    best = _best(plant, _Blocks(plant, all_open, dark), trial, normal, ties)
    if best is None:
        return Floor()
    _set(plant, best | blown)
    return Floor(plant.served_kw(), plant.weighted_load())


class _Blocks:
    """The groups of buses that no usable switch separates."""

    def __init__(self, plant: Plant, all_open: frozenset[str], dark: Set[str]) -> None:
        topology = self._topology = plant.topology
        self.all_open = all_open
        self._tie_switches = {topology.branch_switch[branch] for branch in topology.ties}
        self._block: dict[str, set[str]] = {}
        for bus in plant.network.buses:
            if bus.id not in self._block:
                block = topology.reach(all_open, bus.id)
                self._block |= dict.fromkeys(block, block)
        self._fed = {
            b for grid in plant.supplies() for b in self._block[topology.sources[grid].bus]
        }
        self._barred = {other for bus in dark for other in self._block[bus]}

    def grow(self, *rounds: list[str]) -> frozenset[str]:
        """Returns the switches left open after picking up blocks outwards from the grid.

        Each round is a list of switches that may close, and picks up all it can before the next
        round starts.
        """
        live, opened = set(self._fed), set(self.all_open)
        for switches in rounds:
            # While no tie is closed, a loop can only be one that the normal state has.
            normal = self._tie_switches <= opened and self._tie_switches.isdisjoint(switches)
            waiting = {switch: self._topology.buses_beside(switch) for switch in switches}
            while ready := [s for s, buses in waiting.items() if not live.isdisjoint(buses)]:
                for switch in ready:
                    buses = waiting.pop(switch)
                    dead = [bus for bus in buses if bus not in live]
                    if len(buses) == 1 or (dead[0] not in self._barred if dead else normal):
                        opened.discard(switch)
                        live.update(*(self._block[bus] for bus in dead))
        return frozenset(opened)


class _Trial:
    """Checks a candidate plan at heavy and light load, for violations that the plan causes."""

    def __init__(
        self, plant: Plant, all_open: frozenset[str], margins: Margins, blocked: Set[str]
    ) -> None:
        self._plant = plant
        self._groups = {s: group for s, group in plant.groups.items() if s not in blocked}
        ties = frozenset(switch.id for switch in plant.network.switches if not switch.closed)
        can_rise = bool(plant.controls) or not plant.balanced
        cases = [(margins.heavy, LOAD_FACTOR)]
        cases += [(margins.light, LIGHT_FACTOR)] * (can_rise or bool(margins.light.sources))
        self._cases: list[tuple[Case, float, Levels, Levels, StepViolations]] = []
        for case, factor in cases:
            # As-found violations are measured without the margins, which must not loosen limits.
            apply(plant, Case(), factor)
            with plant.restored():
                _set(plant, ties)
                plant.settle()
                settled = plant.limits.settled(True, filter(None, [plant.levels()]), slack=False)
            limits = (
                self._with_band_margin(settled),
                self._with_band_margin(plant.limits.brief(settled)),
            )
            # A regulator above the first breaker may be out of limits whatever is switched.
            _set(plant, all_open)
            apply(plant, case, factor)
            unavoidable = plant.step_violations(*limits) if can_rise else StepViolations([], [])
            self._cases.append((case, factor, *limits, unavoidable))

    def violations(self) -> list[Violation]:
        for case, factor, settled, brief, unavoidable in self._cases:
            apply(self._plant, case, factor)
            if found := self._plant.step_violations(settled, brief).worse_than(unavoidable):
                return found
            for switch, group in self._groups.items():
                self._plant.groups[switch] = self._plant.group_due(switch, group)
            if found := relay_violations(self._plant, RELAY_SLACK):
                return found
        return []

    def _with_band_margin(self, limits: Levels) -> Levels:
        """Returns the limits, with voltages tightened by `BAND_PU` if there are regulators."""
        margin_pu = BAND_PU if self._plant.network.regulators else 0.0
        return limits._replace(buses=limits.buses - (margin_pu, margin_pu, 0))


def _best(
    plant: Plant, blocks: _Blocks, trial: _Trial, normal: list[str], ties: list[str]
) -> frozenset[str] | None:
    """Returns the switches that the best simple plan leaves open, or None if no plan holds."""
    while True:
        _set(plant, base := blocks.grow(normal))
        violations = trial.violations()
        shed = _to_shed(plant, violations, set(normal))
        if not shed:
            break
        normal = [switch for switch in normal if switch not in shed]
    if violations or plant.loops():
        return None
    plant.settle()
    base_kw, live, gains = plant.served_kw(), plant.tree.source_of, []
    for tie in ties:
        if sum(bus in live for bus in plant.topology.buses_beside(tie)) == 1:
            _set(plant, opened := blocks.grow(normal, [tie], normal))
            gains.append((plant.served_kw(), opened))
    for served_kw, opened in sorted(gains, key=lambda gain: -gain[0]):
        _set(plant, opened)
        if served_kw > base_kw and not (plant.loops() or trial.violations()):
            return opened
    return base


def _to_shed(plant: Plant, violations: Iterable[Violation], usable: Set[str]) -> set[str]:
    """Returns the nearest usable switch upstream of each violation."""
    shed = set()
    for violation in violations:
        buses = [bus for element in violation.elements for bus in plant.topology.buses_of(element)]
        for bus in buses or plant.tree.source_of:
            above = plant.topology.switches_above(plant.tree, bus)
            shed.update([switch for switch in above if switch in usable][:1])
    return shed


def _set(plant: Plant, opened: frozenset[str]) -> None:
    for switch in opened ^ plant.open_switches:
        plant.set_switch(switch, switch not in opened)
