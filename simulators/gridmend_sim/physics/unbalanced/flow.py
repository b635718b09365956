"""Each phase's voltages and flows for a switching state, solved by OpenDSS."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Network
from gridmend_contracts.phases import NEUTRAL
from gridmend_sim.physics.balanced_model import bus_name
from gridmend_sim.physics.engine import Engine
from gridmend_sim.physics.sensing import Instruments
from gridmend_sim.physics.solution import ByPhase, Solution
from gridmend_sim.physics.taps import Admittances, Matrix, Positions, slots
from gridmend_sim.physics.topology import Tree
from gridmend_sim.physics.unbalanced.elements import branch_nodes, mesh
from gridmend_sim.physics.unbalanced.model import TOLERANCE_PU, WIDTH, build_model

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


class UnbalancedPowerFlow:
    """The power flow of an unbalanced network, in an OpenDSS engine of its own.

    Each solve sends OpenDSS only what has changed since the last one.
    """

    def __init__(self, network: Network) -> None:
        self._model = model = build_model(network)
        self.engine = Engine(model.commands)
        self._network, self._admittances = network, Admittances(network, model.siemens)
        self._instruments = Instruments(network, self._admittances)
        self._capacitors = {f"capacitor:{shunt.id}": shunt.bus for shunt in network.capacitors}
        circuit, buses = self.engine.dss.Circuit, network.buses
        self._buses, self._branches = [b.id for b in buses], [b.id for b in network.branches]
        index = {bus: at for at, bus in enumerate(self._buses)}
        ends = [(index[branch.from_bus], index[branch.to_bus]) for branch in network.branches]
        self._ends = np.array(ends, dtype=np.intp).reshape(-1, 2)
        self._end_kv = np.array([bus.base_kv for bus in buses])[self._ends] / math.sqrt(3)
        self._has = np.array([[phase in bus.phases for phase in (1, 2, 3)] for bus in buses])
        self._floating = np.array(
            [not (bus.grounded or bus.neutral) and len(bus.phases) > 1 for bus in buses]
        )
        self._next = np.where(np.roll(self._has, -1, axis=1), [1, 2, 0], [2, 0, 1])
        # OpenDSS lacks a conductor that nothing is connected to. Index -1 stands for zero volts.
        node = {name: at for at, name in enumerate(circuit.AllNodeNames())}
        self._nodes = np.array(
            [
                [node.get(f"{bus_name(at)}.{p}", -1) for p in (1, 2, 3, NEUTRAL)]
                for at in index.values()
            ]
        )
        place = {name: at for at, name in enumerate(circuit.AllElementNames())}
        self._leg_places = [place[f"Load.l{at}"] for at in range(len(model.legs))]
        self._sources = {s.id: (s.phases, index[s.bus], s.neutral) for s in network.sources}
        self._grids = [source.id for source in network.sources if source.kind == "grid"]
        self._in_service = set(model.groups)
        self._leg_kva = [0j] * len(model.legs)

    def solve(
        self,
        tree: Tree,
        grids: Iterable[str],
        references: Mapping[str, float],
        factors: Mapping[str, float],
        injections: Mapping[str, Sequence[complex]],
        lacking: Iterable[str],
        positions: Positions,
    ) -> Solution | None:
        """Returns the power flow for a switching state, or None if there is no solution.

        `references` gives the voltage in pu that each island's reference holds. `factors` scales
        the loads, and `injections` gives the kVA on each generator's legs. A load or generator that
        is in neither has zero power. `lacking` lists the live buses that are missing a phase.
        """
        for source, v_pu in references.items():
            for part in self._model.groups[f"source:{source}"]:
                self.engine.hold(part, v_pu)
        grids = [*grids, *references]
        scale = {f"load:{load}": factor for load, factor in factors.items()}
        given = {f"source:{source}": legs for source, legs in injections.items()}
        leg_kva = [
            -given[leg.element][leg.place]
            if leg.element in given
            else leg.nominal_kva * scale.get(leg.element, 0)
            for leg in self._model.legs
        ]
        wanted = {f"branch:{branch}" for branch in tree.branches}
        wanted.update(f"bus:{bus}" for bus in tree.source_of)
        wanted.update(f"source:{grid}" for grid in grids)
        wanted.update(f"leak:{bus}" for bus in lacking)
        wanted.update(
            name
            for name, bus in self._capacitors.items()
            if positions[name] and bus in tree.source_of
        )
        self._set_taps(positions)
        self._apply(wanted & self._model.groups.keys(), leg_kva)
        bus_kv = self._settle(np.array([[bus in tree.source_of] for bus in self._buses]))
        if bus_kv is None:
            return None
        in_service = np.array([branch in tree.branches for branch in self._branches], dtype=bool)
        end_kv = bus_kv[self._ends] * in_service.reshape(-1, 1, 1)
        amperes = 1e3 * (self._admittances.siemens @ end_kv.reshape(-1, 2 * WIDTH, 1))
        amperes = amperes.reshape(end_kv.shape)
        into_kva = end_kv * amperes.conj()
        drawn_kva = self._drawn_kva(bus_kv)
        for grid in (*self._grids, *references):
            _, bus, to_neutral = self._sources[grid]
            across_kv = bus_kv[bus, :3] - bus_kv[bus, 3] * to_neutral
            drawn_kva[f"source:{grid}"] = across_kv * self._grid_a(grid).conj() * (grid in grids)
        phases = ByPhase(
            v_pu=self._judged_pu(bus_kv),
            unbalance=_unbalance(bus_kv[:, :3]) * self._has.all(axis=1),
            into_kva=into_kva[:, :, :3],
            i_a=np.abs(amperes[:, :, :3]) / self._end_kv[:, :, None],
            drawn_kva=drawn_kva,
        )
        return Solution(
            v_pu=phases.v_pu.min(axis=1, where=self._has, initial=np.inf),
            into_kva=into_kva.sum(axis=2),
            i_a=phases.i_a.max(axis=2),
            grid_kva={grid: -complex(drawn_kva[f"source:{grid}"].sum()) for grid in grids},
            sensed=self._instruments.read(bus_kv, in_service.tolist()),
            phasors_pu=bus_kv[:, :3],
            phases=phases,
        )

    def _set_taps(self, positions: Positions) -> None:
        for at in self._admittances.set_taps(positions):
            branch = self._network.branches[at]
            nodes, used = (
                branch_nodes(branch, [*map(bus_name, self._ends[at])]),
                slots(branch, WIDTH),
            )
            siemens = self._admittances.siemens[at][np.ix_(used, used)]
            self.engine.edit(mesh(f"r{at}", nodes, siemens, regulated=True))

    def _apply(self, in_service: set[str], leg_kva: list[complex]) -> None:
        for group in in_service ^ self._in_service:
            for part in self._model.groups[group]:
                self.engine.switch(part, group in in_service)
        # `Edit` also updates the load's part of the system admittance matrix, which determines the
        # voltage of a floating neutral.
        edits = [
            f"Edit Load.l{at} kw={new.real!r} kvar={new.imag!r}"
            for at, (old, new) in enumerate(zip(self._leg_kva, leg_kva, strict=True))
            if old != new
        ]
        if edits:
            self.engine.dss.Text.Commands(edits)
        self._in_service, self._leg_kva = in_service, leg_kva

    def _settle(self, live: NDArray[np.bool_]) -> Matrix | None:
        """Solves the circuit and returns each bus's conductor voltages, or None if that fails.

        Rounding errors can keep a floating neutral drifting, so that OpenDSS never reports
        convergence. The result is accepted anyway if a second solve gives the same phase voltages.
        """
        self.engine.forget()
        earlier_pu = None
        for _ in range(2):
            node_kv, converged = self.engine.solve()
            if not np.isfinite(node_kv).all():
                return None
            bus_kv: Matrix = np.append(node_kv, 0)[self._nodes] * live
            v_pu = self._judged_pu(bus_kv)
            moved_pu = np.inf if earlier_pu is None else np.abs(v_pu - earlier_pu).max()
            if converged or moved_pu < 100 * TOLERANCE_PU:
                return bus_kv
            earlier_pu = v_pu
        return None

    def _judged_pu(self, bus_kv: Matrix) -> NDArray[np.float64]:
        """Returns the voltages that limits apply to: to neutral or ground, or else line to line."""
        bus_kv = bus_kv[:, :3] - bus_kv[:, 3:]
        across = (bus_kv - np.take_along_axis(bus_kv, self._next, axis=1)) / math.sqrt(3)
        return np.asarray(np.abs(np.where(self._floating[:, None], across, bus_kv)) * self._has)

    def _drawn_kva(self, bus_kv: Matrix) -> dict[str, Matrix]:
        """Returns the power that each load and generator draws on each phase.

        The power of a leg between two phases is split between them, as a wattmeter on each phase
        would show it.
        """
        # OpenDSS reports the power that a load draws as that element's losses.
        taken_kva = np.asarray(self.engine.dss.Circuit.AllElementLosses()).view(np.complex128)
        to_ground = np.pad(bus_kv, ((0, 0), (1, 0))).tolist()
        drawn: dict[str, list[complex]] = {}
        for leg, kva in zip(self._model.legs, taken_kva[self._leg_places].tolist(), strict=True):
            (one, other), kv = leg.conductors, to_ground[leg.bus]
            by_conductor = drawn.setdefault(leg.element, [0j] * 4)
            if other == NEUTRAL:
                by_conductor[one] += kva
            elif across := kv[one] - kv[other]:
                by_conductor[one] += kva * kv[one] / across
                by_conductor[other] -= kva * kv[other] / across
        return {element: np.array(kva[1:]) for element, kva in drawn.items()}

    def _grid_a(self, grid: str) -> Matrix:
        """Returns the current into a source on each phase, at the model's 1 kV scale."""
        dss, amperes = self.engine.dss, np.zeros(3, np.complex128)
        parts = self._model.groups[f"source:{grid}"]
        for phase, part in zip(self._sources[grid][0], parts, strict=False):
            dss.Circuit.SetActiveElement(part)
            amperes[phase - 1] = complex(*dss.CktElement.Currents()[:2])
        return amperes


def _unbalance(bus_kv: Matrix) -> NDArray[np.float64]:
    one, two = np.abs(bus_kv @ _TURNS), np.abs(bus_kv @ _TURNS.conj())
    # The larger is the positive sequence, whichever way the phases turn.
    return np.asarray(np.minimum(one, two) / np.maximum(one, two).clip(min=1e-12))
