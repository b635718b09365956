"""Works out what each regulator's and capacitor's control reads from its VT and CT."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmend_contracts import Network
from gridmend_contracts.controls import CapacitorControl, Regulator, Sensing, Side
from gridmend_contracts.parts import Shunt
from gridmend_contracts.phases import NEUTRAL
from gridmend_sim.physics.taps import Admittances, Matrix, at_side

_DEAD_PU = 0.2
"""The voltage below which a control counts as dead.

A conductor with no supply picks up less than this from its neighbours.
"""


class Sensed(NamedTuple):
    """The voltage, current and power that one control reads."""

    v_pu: float
    i_a: complex = 0j
    """The current out of a regulator, or into the branch that a capacitor's control monitors.

    Its angle is relative to the voltage.
    """
    kva: complex = 0j
    """The power in the same direction as `i_a`, summed over the device's phases."""
    terminal_pu: float = 0.0
    """The voltage at a regulator's own terminal. It differs from `v_pu` with a remote bus."""


def side_bus(network: Network, regulator: Regulator) -> str:
    """Returns the bus on the regulated side of a regulator."""
    branch = next(branch for branch in network.branches if branch.id == regulator.branch)
    return branch.from_bus if regulator.side == "from" else branch.to_bus


class Instruments:
    """The instrument transformers of all the network's regulators and switched capacitors."""

    def __init__(self, network: Network, admittances: Admittances) -> None:
        self._admittances, self._buses = admittances, network.buses
        self._regulators, self._capacitors = network.regulators, network.capacitors
        self._index = index = {bus.id: at for at, bus in enumerate(network.buses)}
        self._branches = {
            branch.id: (at, [index[branch.from_bus], index[branch.to_bus]])
            for at, branch in enumerate(network.branches)
        }
        # A balanced network's one phase carries the power of three.
        self._kv_per_base = math.sqrt(3) if network.balanced else 1 / math.sqrt(3)

    def read(self, bus_pu: Matrix, in_service: Sequence[bool]) -> dict[str, Sensed]:
        """Returns the reading of each live control, by `regulator:ID` or `capacitor:ID`."""
        found = {}
        for regulator in self._regulators:
            if in_service[self._branches[regulator.branch][0]]:
                found[f"regulator:{regulator.id}"] = self._regulator(regulator, bus_pu)
        for shunt in self._capacitors:
            if shunt.control and abs(bus_pu[self._index[shunt.bus], shunt.phases[0] - 1]):
                sensed = self._capacitor(shunt, shunt.control, bus_pu, in_service)
                found[f"capacitor:{shunt.id}"] = sensed
        return {name: sensed for name, sensed in found.items() if sensed.v_pu > _DEAD_PU}

    def _regulator(self, regulator: Regulator, bus_pu: Matrix) -> Sensed:
        sensing, admittances = regulator.sensing, self._admittances
        at, _ = self._branches[regulator.branch]
        siemens = admittances.of_unit(regulator) if regulator.unit else admittances.siemens[at]
        bus, into_a, into_kva = self._end(regulator.branch, regulator.side, siemens, bus_pu)
        phases = sensing.phases or regulator.phases[:1]
        own_pu = self._voltages(sensing, phases, bus, bus_pu)
        if sensing.bus is not None:
            remote_pu = self._voltages(sensing, phases, self._index[sensing.bus], bus_pu)
            v_pu = _chosen([abs(pu) for pu in remote_pu], sensing.choose)
            return Sensed(v_pu, terminal_pu=abs(own_pu[0]))
        sizes = [abs(pu) for pu in own_pu]
        v_pu = _chosen(sizes, sensing.choose)
        read = range(len(sizes)) if sensing.choose == "mean" else [sizes.index(v_pu)]
        out_a = [-into_a[phases[k] - 1] * sizes[k] / (own_pu[k] or 1) for k in read]
        carried = into_kva if regulator.unit else [into_kva[p - 1] for p in regulator.phases]
        return Sensed(v_pu, sum(out_a) / len(out_a), -sum(carried), v_pu)

    def _capacitor(
        self, shunt: Shunt, control: CapacitorControl, bus_pu: Matrix, in_service: Sequence[bool]
    ) -> Sensed:
        bus, sensing, i_a, kva = self._index[shunt.bus], control.sensing, 0.0, 0j
        if control.branch is not None:
            at, _ = self._branches[control.branch]
            siemens = self._admittances.siemens[at] * in_service[at]
            bus, into_a, into_kva = self._end(control.branch, control.side, siemens, bus_pu)
            phases = control.phases or shunt.phases
            i_a = _chosen([abs(into_a[phase - 1]) for phase in phases], control.choose)
            kva = sum(into_kva[phase - 1] for phase in phases)
        bus = bus if sensing.bus is None else self._index[sensing.bus]
        read_pu = self._voltages(sensing, sensing.phases or shunt.phases[:1], bus, bus_pu)
        return Sensed(_chosen([abs(pu) for pu in read_pu], sensing.choose), i_a, kva)

    def _end(
        self, branch: str, side: Side, siemens: Matrix, bus_pu: Matrix
    ) -> tuple[int, list[complex], list[complex]]:
        """Returns the bus at one end of a branch, and the amperes and kVA into each conductor."""
        _, ends = self._branches[branch]
        bus = ends[side == "to"]
        scaled_a = 1e3 * siemens[at_side(side, bus_pu.shape[1])] @ bus_pu[ends].ravel()
        into_a = scaled_a / (self._buses[bus].base_kv * self._kv_per_base)
        return bus, into_a.tolist(), (bus_pu[bus] * np.conj(scaled_a)).tolist()

    def _voltages(
        self, sensing: Sensing, phases: Sequence[int], at: int, bus_pu: Matrix
    ) -> list[complex]:
        bus, pu = self._buses[at], [0j, *bus_pu[at].tolist()]
        if not sensing.line_to_line:
            return [pu[phase] - pu[NEUTRAL if bus.neutral else 0] for phase in phases]
        if len(phases) == 2:
            return [(pu[phases[0]] - pu[phases[1]]) / math.sqrt(3)]
        ring = [*phases] if len(phases) == 3 else sorted(bus.phases)
        following = dict(zip(ring, [*ring[1:], ring[0]], strict=True))
        return [(pu[phase] - pu[following.get(phase, 0)]) / math.sqrt(3) for phase in phases]


def _chosen(values: Sequence[float], choose: str) -> float:
    if choose == "mean":
        return sum(values) / len(values)
    return max(values) if choose == "highest" else min(values)
