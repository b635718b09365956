"""The true voltages and flows of the network, whatever the service believes."""

from dataclasses import dataclass
from functools import cached_property

from gridmend_contracts import Network, Violation
from gridmend_sim.dispatch import Injections, Island, dispatch
from gridmend_sim.physics.balanced import Physics
from gridmend_sim.physics.limits import Limits
from gridmend_sim.physics.phased.physics import PhasedPhysics
from gridmend_sim.physics.solution import Solution
from gridmend_sim.state import PlantState


@dataclass(frozen=True)
class Flow:
    """Power is positive from `from_bus` to `to_bus`, at both ends."""

    from_kva: complex
    to_kva: complex
    from_a: float
    to_a: float


class Plant(PlantState):
    """Voltages and flows are those of the load: a fault adds no current to them."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._phased = None if self.balanced else PhasedPhysics(network)
        self._limits = Limits(network)

    def reset(self) -> None:
        """The OpenDSS circuit is kept."""
        super().reset()
        self._solved: tuple[object, Solution | None] = None, None

    def islands(self) -> list[Island]:
        source_of, found = self.tree.source_of, []
        for reference in self.tree.references:
            others = (unit for name, unit in self.running().items() if name != reference)
            followers = [unit for unit in others if source_of[unit.source.bus] == reference]
            load_kva = sum(map(self.drawn_kva, self.loads_of(reference)), 0j)
            found.append(Island(self.units[reference], followers, load_kva))
        return found

    def outputs_kva(self) -> dict[str, complex]:
        """Of the generators that run. Only an island needs a power flow for it."""
        if not self.tree.references:
            return {name: unit.steady_kva for name, unit in self.running().items()}
        return self.solution.output_kva if self.solution else {}

    def overloaded(self) -> list[str]:
        """References that are past a rating, or in a voltage collapse."""
        references = self.tree.references
        if not references or (solution := self.solution) is None:
            return list(references)
        return [name for name in references if self.units[name].overload(solution.output_kva[name])]

    @cached_property
    def solution(self) -> Solution | None:
        """None where the load is more than the network can carry at any voltage."""
        # An operation is tried before it is made, so the same state often comes twice running.
        state = self.open_switches, self.supplies(), self._factors, self.limits_kw, dict(self.units)
        if state != self._solved[0]:
            self._solved = state, dispatch(self._solve, self.running(), self.islands())
        return self._solved[1]

    def _solve(self, injections: Injections) -> Solution | None:
        tree, grids = self.tree, self.supplies()
        units = (self.units[reference] for reference in tree.references)
        held = {unit.source.id: unit.setting.v_pu or unit.source.v_pu for unit in units}
        if self._phased:
            served = filter(self.is_served, self._nominal_kva)
            factors = {load: self.load_factor(load) for load in served}
            return self._phased.solve(tree, grids, held, factors, injections, self.absent_phases)
        drawn = [self.drawn_kva(load) for load in self._nominal_kva]
        drawn += [-sum(injections.get(unit.id, ()), 0j) for unit in self.generators]
        return self._physics.solve(tree.branches, set(grids), held, drawn)

    def voltage_pu(self, bus: str) -> float | None:
        """Of its lowest phase."""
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

    def violations(self) -> list[Violation]:
        """Limits that are exceeded. Buses that lack a phase stand for all that follows."""
        if lacking := [f"bus:{bus}" for bus in self.absent_phases]:
            return [Violation(kind="missing_phase", elements=(bus,)) for bus in lacking]
        if self.solution is None:
            return [Violation(kind="no_solution", elements=())]
        given_kva = self.solution.output_kva
        overloads = (self.units[name].overload(given_kva[name]) for name in self.tree.references)
        return [
            *self._limits.exceeded(self.solution, self.tree.source_of),
            *filter(None, overloads),
        ]

    def standing_violations(self) -> list[Violation]:
        """Those that are left with every controlled switch open, and so no plan can mend."""
        with self.restored():
            for switch in self.network.switches:
                if switch.controlled:
                    self.set_switch(switch.id, False)
            return self.violations()

    @cached_property
    def _physics(self) -> Physics:
        return Physics(self.network)
