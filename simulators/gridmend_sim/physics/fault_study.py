"""Fault currents, from OpenDSS's short-circuit impedance at the faulted bus.

As in OpenDSS's own fault study, each fault is bolted and loads are impedances. Only grid sources
feed a fault.
"""

import math
from collections.abc import Iterable, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend_contracts import Branch, Network, Shunt
from gridmend_sim.physics.balanced import BalancedPowerFlow
from gridmend_sim.physics.balanced_model import bus_name
from gridmend_sim.physics.solution import Solution
from gridmend_sim.physics.taps import Positions
from gridmend_sim.physics.topology import Tree
from gridmend_sim.physics.unbalanced.flow import UnbalancedPowerFlow

_SOURCE_X_OVER_R = 10.0


class FaultCurrents(NamedTuple):
    """The currents in amperes of faults at one bus."""

    all_phases_a: float
    """The highest current when every phase is faulted."""
    between_phases_a: float | None
    """The lowest current of a fault between two phases, if the bus has two."""
    to_ground_a: dict[int, float]
    """The current of a fault from each phase to ground. A balanced network has none."""


def has_fault_data(network: Network) -> bool:
    """Whether the network has grid sources, and gives the impedance of each."""
    grids = [source for source in network.sources if source.kind == "grid"]
    return bool(grids) and all(grid.fault_mva or grid.r_ohm or grid.x_ohm for grid in grids)


class FaultStudy:
    """The fault currents of one network, in an OpenDSS engine of its own."""

    def __init__(self, network: Network) -> None:
        self._buses = {bus.id: (at, bus) for at, bus in enumerate(network.buses)}
        studied = _studied(network)
        self._faults: set[str] = set()
        self._behind = {bus.id for bus in studied.buses[len(network.buses) :]}
        self._flow = (BalancedPowerFlow if network.balanced else UnbalancedPowerFlow)(studied)

    def currents(
        self, tree: Tree, grids: Set[str], positions: Positions, buses: Iterable[str]
    ) -> dict[str, FaultCurrents]:
        """Returns the fault currents at those of the `buses` that the `grids` feed."""
        before = self._solve(tree, grids, positions)
        fed = (bus for bus in buses if tree.source_of.get(bus) in grids)
        return {bus: self._at(bus, before) for bus in fed} if before else {}

    def during_fault(
        self, tree: Tree, grids: Set[str], positions: Positions, bus: str, phase: int | None
    ) -> Solution | None:
        """Returns the flows while a bus has a bolted fault, on one phase or else on all."""
        at, part = self._buses[bus]
        balanced = isinstance(self._flow, BalancedPowerFlow)
        phases = (phase,) if phase and not balanced else part.phases
        engine, nodes = self._flow.engine, ".".join(map(str, (bus_name(at), *phases)))
        # OpenDSS cannot delete an element, so each fault is made once and then switched.
        if (name := f"Fault.{nodes.replace('.', '_')}") not in self._faults:
            self._faults.add(name)
            engine.dss.Text.Command(f"New {name} phases={len(phases)} bus1={nodes} r=1e-7")
        engine.switch(name, True)
        during = self._solve(tree, grids, positions)
        engine.switch(name, False)
        return during

    def _solve(self, tree: Tree, grids: Set[str], positions: Positions) -> Solution | None:
        source_of = {bus: source for bus, source in tree.source_of.items() if source in grids}
        added = {_behind(grid): grid for grid in grids if _behind(grid) in self._behind}
        tree = replace(tree, source_of=source_of | added, branches=tree.branches.union(added))
        if isinstance(self._flow, BalancedPowerFlow):
            return self._flow.solve(tree.branches, grids, {}, (), positions)
        return self._flow.solve(tree, grids, {}, {}, {}, (), positions)

    def _at(self, name: str, before: Solution) -> FaultCurrents:
        at, bus = self._buses[name]
        volts, ohm = 1e3 * before.phasors_pu[at], self._flow.engine.short_circuit_ohm(bus_name(at))
        if isinstance(self._flow, BalancedPowerFlow):
            three_a = float(abs(volts[0] / ohm[0, 0])) / (math.sqrt(3) * bus.base_kv)
            return FaultCurrents(three_a, three_a * math.sqrt(3) / 2, {})
        own = sorted(bus.phases)
        volts = volts[np.array(own) - 1] * math.sqrt(3) / bus.base_kv
        ohm = ohm[: len(own), : len(own)]
        between = (
            abs((volts[i] - volts[j]) / (ohm[i, i] + ohm[j, j] - ohm[i, j] - ohm[j, i]))
            for i in range(len(own))
            for j in range(i)
        )
        return FaultCurrents(
            float(np.abs(np.linalg.solve(ohm, volts)).max()),
            min(map(float, between), default=None),
            dict(zip(own, np.abs(volts / ohm.diagonal()).tolist(), strict=True)),
        )


def _behind(grid: str) -> str:
    """The id of the bus and the branch that are added behind a grid source."""
    return f"\0{grid}"


def _studied(network: Network) -> Network:
    """Returns the network with loads as shunts, and a branch for each source's `fault_mva`."""
    buses, branches, sources = list(network.buses), list(network.branches), []
    for grid in (source for source in network.sources if source.kind == "grid"):
        if grid.fault_mva and not (grid.r_ohm or grid.x_ohm):
            bus, name = next(bus for bus in buses if bus.id == grid.bus), _behind(grid.id)
            r_ohm = bus.base_kv**2 / grid.fault_mva / math.hypot(1, _SOURCE_X_OVER_R)
            own = r_ohm * np.eye(len(grid.phases))
            line = Branch(
                id="source",
                from_bus="behind",
                to_bus="bus",
                phases=grid.phases,
                r_ohm=own.tolist(),
                x_ohm=(own * _SOURCE_X_OVER_R).tolist(),
            )
            buses.append(bus.model_copy(update={"id": name, "neutral": False}))
            branches.append(
                line.model_copy(update={"id": name, "from_bus": name, "to_bus": bus.id})
            )
            sources.append(grid.model_copy(update={"bus": name, "neutral": False}))
        else:
            sources.append(grid)
    shared = Shunt.model_fields.keys() - {"closed", "control"}
    loads = (
        Shunt.model_construct(**{key: value for key, value in load if key in shared})
        for load in network.loads
    )
    parts = {"buses": tuple(buses), "branches": tuple(branches), "sources": tuple(sources)}
    return network.model_copy(update={**parts, "loads": (), "shunts": (*network.shunts, *loads)})
