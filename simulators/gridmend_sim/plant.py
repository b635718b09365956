"""The plant: the network's true state with its power flow, whatever the service has been told."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridmend_contracts import Network, Violation
from gridmend_contracts.controls import Regulator
from gridmend_sim.cache import LruCache
from gridmend_sim.dispatch import Injections, IslandSources, dispatch
from gridmend_sim.physics.balanced import BalancedPowerFlow
from gridmend_sim.physics.control_bench import ControlBench
from gridmend_sim.physics.fault_study import FaultCurrents, FaultStudy, has_fault_data
from gridmend_sim.physics.limits import Levels, Limits, Rule, worsened
from gridmend_sim.physics.sensing import Sensed
from gridmend_sim.physics.settling import Rest, come_to_rest
from gridmend_sim.physics.solution import Solution
from gridmend_sim.physics.taps import Positions
from gridmend_sim.physics.unbalanced.flow import UnbalancedPowerFlow
from gridmend_sim.state import PlantState

_KEPT_BUSES = 50_000
"""The size of the cache of power flows, as a total number of buses over all of them."""
_KEPT_STATES = 20_000
_KEPT_STUDIES = 500
_OHMS = ("r_ohm", "x_ohm")


class StepViolations(NamedTuple):
    """The violations just after a step (`brief`), and once taps and capacitors have `settled`."""

    brief: list[Violation]
    settled: list[Violation]

    def worse_than(self, earlier: "StepViolations") -> list[Violation]:
        return worsened(self.settled, earlier.settled) + worsened(self.brief, earlier.brief)


@dataclass(frozen=True)
class Flow:
    """The power and current at both ends of a branch.

    Power is positive from `from_bus` to `to_bus`, at both ends.
    """

    from_kva: complex
    to_kva: complex
    from_a: float
    to_a: float


class Plant(PlantState):
    """The network's true state, with its voltages, flows, fault currents and violations."""

    def __init__(self, network: Network, rule: Rule | None = None) -> None:
        # Each has one OpenDSS engine for each `impedance_factor` that has been met.
        self._flows: dict[float, BalancedPowerFlow | UnbalancedPowerFlow] = {}
        self._studies: dict[float, FaultStudy] = {}
        self._fault_currents = LruCache[dict[str, FaultCurrents]](_KEPT_STUDIES)
        self.limits = Limits(network, rule or Rule())
        # Results are cached because each operation is tried before it is made, and because storms
        # meet the same states many times.
        self._solutions = LruCache[Solution | None](2 + _KEPT_BUSES // len(network.buses))
        self._readings = LruCache[dict[str, Sensed]](_KEPT_STATES)
        self._rests = LruCache[Rest](_KEPT_STATES)
        super().__init__(network)

    def reset(self) -> None:
        """Returns to the network file's state, and lets taps and capacitors settle.

        The OpenDSS circuit is reused.
        """
        super().reset()
        self._unsteady_as_found = self.settle()
        self.found = [*filter(None, [self.levels()])]
        """The states whose violations are as-found: the normal one, and the one before the
        incident.
        """
        self._normal_found = self.found

    def mark_found(self) -> None:
        """Records the state just before an incident, so that its violations count as as-found."""
        self.found = [*self._normal_found, *filter(None, [self.levels()])]

    def islands(self) -> list[IslandSources]:
        """Returns the generators and the load of each island."""
        source_of, found = self.tree.source_of, []
        for reference in self.tree.references:
            others = (unit for name, unit in self.running().items() if name != reference)
            followers = [unit for unit in others if source_of[unit.source.bus] == reference]
            load_kva = sum(map(self.drawn_kva, self.loads_of(reference)), 0j)
            found.append(IslandSources(self.units[reference], followers, load_kva))
        return found

    def outputs_kva(self) -> dict[str, complex]:
        """Returns each running generator's output. Only islands need a power flow for this."""
        if not self.tree.references:
            return {name: unit.steady_kva for name, unit in self.running().items()}
        return self.solution.output_kva if self.solution else {}

    def overloaded(self) -> list[str]:
        """Returns the islands' references that are overloaded, or all of them in a collapse."""
        references = self.tree.references
        if not references or (solution := self.solution) is None:
            return list(references)
        return [name for name in references if self.units[name].overload(solution.output_kva[name])]

    @cached_property
    def solution(self) -> Solution | None:
        """The present power flow, or None if the network cannot carry the load at any voltage."""
        return self._solutions.get(
            self._state(), lambda: dispatch(self._solve, self.running(), self.islands())
        )

    def _state(self) -> Hashable:
        """Returns a cache key made of everything that the power flow depends on."""
        loads = tuple(self._factors.items()), tuple(self.limits_kw.items())
        units = tuple((unit.setting, unit.factor) for unit in self.units.values())
        return self._circuit(), units, loads

    def _circuit(self) -> Hashable:
        """Returns a cache key made of everything that the fault currents depend on."""
        positions = self.positions.values()
        return self.open_switches, tuple(self.supplies()), self.impedance_factor, *positions

    def fault_currents(self, buses: Iterable[str]) -> dict[str, FaultCurrents]:
        """Returns the fault currents at those of the `buses` that a grid source feeds.

        There are none unless the network gives every grid source's impedance.
        """
        if not has_fault_data(self.network):
            return {}
        factor, wanted = self.impedance_factor, tuple(buses)
        if factor not in self._studies:
            self._studies[factor] = FaultStudy(_with_impedance(self.network, factor))
        study, grids = self._studies[factor], set(self.supplies())
        return self._fault_currents.get(
            (self._circuit(), wanted),
            lambda: study.currents(self.tree, grids, self.positions, wanted),
        )

    def relay_current_a(self, branch: str, bus: str, phase: int | None) -> float | None:
        """Returns the highest current in a branch during a fault at a bus, with its load."""
        if not self.fault_currents([bus]):
            return None
        study, grids = self._studies[self.impedance_factor], set(self.supplies())
        during = study.during_fault(self.tree, grids, self.positions, bus, phase)
        return float(during.i_a[self.branch_index[branch], 0]) if during else None

    def angle_deg(self, switch: str) -> float:
        """Returns the largest angle between the two sides of an open switch, on any phase."""
        if self.solution is None:
            return 0.0
        ends = [self.bus_index[bus] for bus in self.topology.buses_beside(switch)]
        one, other = self.solution.phasors_pu[ends]
        across = one * other.conj()
        return float(np.abs(np.angle(across[across != 0], deg=True)).max(initial=0))

    def sensed(self) -> dict[str, Sensed]:
        """Returns the reading of each regulator and capacitor that is live and free to move."""
        read = self._readings.get(
            self._state(), lambda: self.solution.sensed if self.solution else {}
        )
        held = self.manual | self.stuck
        return {name: sensed for name, sensed in read.items() if name not in held}

    def settle(self) -> list[Violation]:
        """Moves taps and capacitors to where they come to rest.

        Returns a violation for each regulator that hunts, or that runs away to its last tap.
        """
        if not self.can_move:
            return []

        def sense(positions: Positions) -> dict[str, Sensed]:
            self.set_positions(positions)
            return self.sensed()

        start, key = self.positions, (self._state(), self.manual | self.stuck)
        rest = self._rests.get(key, lambda: come_to_rest(self._bench, start, sense))
        self.set_positions(rest.positions)
        return list(self._unsteady(start, rest))

    def _unsteady(self, start: Positions, rest: Rest) -> Iterator[Violation]:
        for regulator in self.network.regulators:
            name, at = f"regulator:{regulator.id}", (f"branch:{regulator.branch}",)
            tap, ends = rest.positions[name], (regulator.tap_min, regulator.tap_max)
            if name in rest.hunting:
                yield Violation(kind="hunting", elements=at)
            elif tap != start[name] and tap in ends and self._is_back_fed(regulator):
                yield Violation(kind="runaway", elements=at)

    def _is_back_fed(self, regulator: Regulator) -> bool:
        """Whether a regulator is fed from its regulated side without being in a reverse mode."""
        ends = self.topology.ends[regulator.branch]
        held, other = ends if regulator.side == "from" else ends[::-1]
        reverse, sensed = regulator.reverse, self.sensed().get(f"regulator:{regulator.id}")
        backwards_kw = -sensed.kva.real if sensed else 0.0
        if reverse and reverse.mode != "cogeneration" and backwards_kw > reverse.threshold_kw:
            return False
        return self.tree.upstream.get(other, ("", ""))[1] == held

    def _solve(self, injections: Injections) -> Solution | None:
        tree, grids = self.tree, self.supplies()
        units = (self.units[reference] for reference in tree.references)
        held = {unit.source.id: unit.setting.v_pu or unit.source.v_pu for unit in units}
        if self.impedance_factor not in self._flows:
            true = _with_impedance(self.network, self.impedance_factor)
            build = BalancedPowerFlow if self.balanced else UnbalancedPowerFlow
            self._flows[self.impedance_factor] = build(true)
        flow = self._flows[self.impedance_factor]
        if isinstance(flow, UnbalancedPowerFlow):
            served = filter(self.is_served, self._nominal_kva)
            factors = {load: self.load_factor(load) for load in served}
            lacking = self.absent_phases
            return flow.solve(tree, grids, held, factors, injections, lacking, self.positions)
        drawn = [self.drawn_kva(load) for load in self._nominal_kva]
        drawn += [-sum(injections.get(unit.id, ()), 0j) for unit in self.generators]
        return flow.solve(tree.branches, set(grids), held, drawn, self.positions)

    def voltage_pu(self, bus: str) -> float | None:
        """Returns the voltage of a bus's lowest phase: 0 if it is dead, and None in a collapse."""
        if not self.is_live(bus):
            return 0.0
        return float(self.solution.v_pu[self.bus_index[bus]]) if self.solution else None

    def flow(self, branch: str) -> Flow | None:
        if branch not in self.tree.branches:
            return Flow(0j, 0j, 0.0, 0.0)
        if self.solution is None:
            return None
        at = self.branch_index[branch]
        into_from, into_to = self.solution.into_kva[at].tolist()
        return Flow(into_from, -into_to, *self.solution.i_a[at].tolist())

    def levels(self) -> Levels | None:
        """Returns the present voltages and loadings, or None if there is no power flow."""
        if self.solution is None:
            return None
        live = np.array([bus in self.tree.source_of for bus in self.bus_index])
        return self.limits.measure(self.solution, live)

    def allowed(self, restoring: bool) -> Levels:
        """Returns the limits on a settled state, in a restoration or else in normal operation."""
        return self.limits.settled(restoring, self.found)

    def step_violations(self, settled: Levels, brief: Levels | None = None) -> StepViolations:
        """Returns the violations now, and those after taps and capacitors have settled.

        The plant is left unchanged.
        """
        if not self.can_move:
            return StepViolations([], self.violations(settled))
        at_once = self.violations(brief or self.limits.brief(settled))
        with self.restored():
            allowed = [] if self.limits.strict else self._unsteady_as_found
            unsteady = [violation for violation in self.settle() if violation not in allowed]
            return StepViolations(at_once, unsteady + self.violations(settled))

    def violations(self, allowed: Levels | None = None) -> list[Violation]:
        """Returns the present violations of the `allowed` limits, by default the normal ones.

        If any live bus lacks a phase, only the missing phases are reported.
        """
        if lacking := [f"bus:{bus}" for bus in self.absent_phases]:
            return [Violation(kind="missing_phase", elements=(bus,)) for bus in lacking]
        if self.solution is None or (levels := self.levels()) is None:
            return [Violation(kind="no_solution", elements=())]
        given_kva = self.solution.output_kva
        overloads = (self.units[name].overload(given_kva[name]) for name in self.tree.references)
        return [
            *self.limits.exceeded(levels, allowed or self.limits.normal),
            *filter(None, overloads),
        ]

    def unavoidable_violations(self) -> list[Violation]:
        """Returns the violations that remain with every controlled switch open.

        No plan can remove these.
        """
        with self.restored():
            for switch in self.network.switches:
                if switch.controlled:
                    self.set_switch(switch.id, False)
            self.settle()
            return self.violations()

    @cached_property
    def running_bench(self) -> ControlBench:
        """The controls that run in the scenario's time. `settle` makes its trials on a copy."""
        return ControlBench(self.network)

    @cached_property
    def _bench(self) -> ControlBench:
        return ControlBench(self.network)


def _with_impedance(network: Network, factor: float) -> Network:
    """Returns the network with each branch's `r_ohm` and `x_ohm` multiplied by a factor."""
    if factor == 1:
        return network
    branches = (
        branch.model_copy(
            update={key: (factor * np.array(getattr(branch, key))).tolist() for key in _OHMS}
        )
        for branch in network.branches
    )
    return network.model_copy(update={"branches": tuple(branches)})
