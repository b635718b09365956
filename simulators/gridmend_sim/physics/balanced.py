"""A balanced network's voltages and flows for a switching state, solved by OpenDSS."""

import math
from collections.abc import Mapping, Sequence, Set

import numpy as np

from gridmend_contracts import Network
from gridmend_sim.physics.balanced_model import build_model, bus_name, two_port_parts
from gridmend_sim.physics.engine import Engine
from gridmend_sim.physics.sensing import Instruments
from gridmend_sim.physics.solution import Solution
from gridmend_sim.physics.taps import Admittances, Positions


class BalancedPowerFlow:
    """The power flow of a balanced network, in an OpenDSS engine of its own.

    Each solve sends OpenDSS only what has changed since the last one.
    """

    def __init__(self, network: Network) -> None:
        self._model = model = build_model(network)
        self.engine = Engine(model.commands)
        self._dss = dss = self.engine.dss
        index = {bus.id: at for at, bus in enumerate(network.buses)}
        ends = [(index[branch.from_bus], index[branch.to_bus]) for branch in network.branches]
        self._ends = np.array(ends, dtype=np.intp).reshape(-1, 2)
        self._end_kv = np.array([bus.base_kv for bus in network.buses])[self._ends]
        self._admittances = Admittances(network, model.siemens)
        self._instruments = Instruments(network, self._admittances)
        self._source_bus = {source.id: index[source.bus] for source in network.sources}
        self._branches = [branch.id for branch in network.branches]
        # OpenDSS has no node for a bus with nothing connected, so the unused source's node takes
        # its place.
        node = {name: at for at, name in enumerate(dss.Circuit.AllNodeNames())}
        self._unused_node = node["unused.1"]
        self._nodes = [node.get(f"{bus_name(at)}.1", self._unused_node) for at in index.values()]
        self._closed_branches: Set[str] = set(self._branches)
        self._closed_grids: Set[str] = set(model.grid_parts)
        self._switched_on = dict.fromkeys(model.capacitor_parts, 1)
        self._drawn_kva = [0j] * dss.Loads.Count()

    def solve(
        self,
        branches: Set[str],
        grids: Set[str],
        references: Mapping[str, float],
        drawn_kva: Sequence[complex],
        positions: Positions,
    ) -> Solution | None:
        """Returns the power flow with these branches and grid sources in service, or None.

        `references` gives the voltage in pu that each island's reference holds. `drawn_kva` gives
        the power drawn by each load, and then by each generator. Leave dead branches out of
        `branches`, because OpenDSS cannot solve an island with no path to ground.
        """
        for source, v_pu in references.items():
            self.engine.hold(self._model.grid_parts[source], v_pu)
        grids = {*grids, *references}
        self._apply(branches, grids, drawn_kva)
        self._place(positions)
        self.engine.forget()
        node_kv, converged = self.engine.solve()
        if not converged:
            return None
        node_kv[self._unused_node] = 0
        bus_kv = node_kv[self._nodes]
        in_service = np.array([branch in branches for branch in self._branches], dtype=bool)
        # OpenDSS leaves a stray voltage on a bus whose only source is switched out.
        live = np.zeros(len(bus_kv), dtype=bool)
        live[self._ends[in_service]] = True
        live[[self._source_bus[grid] for grid in grids]] = True
        end_kv = bus_kv[self._ends] * in_service.reshape(-1, 1)
        amperes = 1e3 * np.einsum("bij,bj->bi", self._admittances.siemens, end_kv)
        return Solution(
            v_pu=np.abs(bus_kv) * live,
            into_kva=end_kv * amperes.conj(),
            i_a=np.abs(amperes) / (math.sqrt(3) * self._end_kv),
            grid_kva={grid: self._delivered_kva(grid) for grid in grids},
            sensed=self._instruments.read((bus_kv * live).reshape(-1, 1), in_service.tolist()),
            phasors_pu=(bus_kv * live).reshape(-1, 1),
        )

    def _place(self, positions: Positions) -> None:
        """Sends changed regulator taps and capacitor states to OpenDSS."""
        for at in self._admittances.set_taps(positions):
            start, end = map(bus_name, self._ends[at])
            self.engine.edit(two_port_parts(at, (start, end), self._admittances.siemens[at], True))
        for capacitor, parts in self._model.capacitor_parts.items():
            if positions[capacitor] != self._switched_on[capacitor]:
                self._switched_on[capacitor] = positions[capacitor]
                for part in parts:
                    self.engine.switch(part, bool(positions[capacitor]))

    def _apply(self, branches: Set[str], grids: Set[str], drawn_kva: Sequence[complex]) -> None:
        """Sends changed branch, source and load states to OpenDSS."""
        for branch in branches ^ self._closed_branches:
            for part in self._model.branch_parts[branch]:
                self.engine.switch(part, branch in branches)
        for grid in grids ^ self._closed_grids:
            self.engine.switch(self._model.grid_parts[grid], grid in grids)
        loads = self._dss.Loads
        for at, (old, new) in enumerate(zip(self._drawn_kva, drawn_kva, strict=True)):
            if old != new:
                loads.Idx(at + 1)
                loads.kW(new.real)
                loads.kvar(new.imag)
        self._closed_branches, self._closed_grids = branches, grids
        self._drawn_kva = list(drawn_kva)

    def _delivered_kva(self, grid: str) -> complex:
        self._dss.Circuit.SetActiveElement(self._model.grid_parts[grid])
        return -complex(*self._dss.CktElement.Powers()[:2])
