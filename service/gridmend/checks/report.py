"""The report of `gridmend check`: a network's power flow and violations in its normal state."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np
from pydantic import BaseModel, model_serializer

from gridmend.checks.checker import Verdict, judge, violations
from gridmend.checks.protection import protection_violations
from gridmend.checks.radiality import loop_violation
from gridmend.checks.skipped import skipped_checks
from gridmend.network.model import Grid, build_grid
from gridmend.network.situation import from_file
from gridmend.network.topology import loop_of, span
from gridmend.powerflow.currents import by_conductor
from gridmend.powerflow.flow import Flow, phase_voltages
from gridmend.powerflow.short_circuit import THREE_PHASE, TO_GROUND, fault_currents_a, fault_study
from gridmend_contracts import Network, Violation

_HIGHEST_KV = 1200
_LEAST_LOSS = 1e-4  # As a share of the load. Real feeders lose some hundred times more.


class FaultCurrents(BaseModel):
    """The currents of bolted faults at a bus. A fault that the bus cannot have is left out."""

    three_phase_a: float | None = None  # All three phases to ground: the largest of the currents.
    line_to_ground_a: float | None = None  # On the bus's lowest-numbered phase.

    @model_serializer
    def _given(self) -> dict[str, float]:
        return {name: amperes for name, amperes in self if amperes is not None}


class NetworkReport(BaseModel):
    """The size, power flow and violations of a network, in the state that its file gives."""

    buses: int
    switches: int
    open: tuple[str, ...]
    load_kw: float
    served_kw: float
    loss_kw: float | None
    dark: tuple[str, ...]
    violations: tuple[Violation, ...]
    voltages: dict[str, float]  # By BUS, or by BUS.PHASE on an unbalanced network.
    line_to_line: tuple[str, ...]  # Buses whose phases 1, 2 and 3 stand for 1-2, 2-3 and 3-1.
    taps: dict[str, int]  # By regulator, once it has settled.
    capacitors: dict[str, bool]  # Whether each switched one is on.
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # Warnings of likely mistakes in the file, such as wrong units.
    skipped: dict[str, str] = {}  # What is not checked or reported, by the data that it lacks.
    short_circuit: dict[str, FaultCurrents] | None = None  # By live bus, if it was asked for.


def check_network(
    network: Network,
    v_min_pu: float | None = None,
    v_max_pu: float | None = None,
    short_circuit: bool = False,
) -> NetworkReport:
    """Solves a network's normal state, and reports its power flow and violations.

    If the power flow has no solution, `loss_kw` is None and `voltages` is empty.
    """
    grid = build_grid(network, v_min_pu, v_max_pu)
    normal = from_file(grid)
    verdict = judge(grid, normal, grid.normally_closed)
    live, flow = verdict.tree.live, verdict.flow
    buses = [bus.id for bus in network.buses]
    taps, capacitors = grid.controls.named(verdict.positions)
    return NetworkReport(
        buses=len(buses),
        switches=len(network.switches),
        open=grid.open_switches(grid.normally_closed),
        load_kw=grid.load_kw.sum(),
        served_kw=grid.load_kw[live].sum(),
        loss_kw=flow.loss_kw if flow else None,
        dark=tuple(bus for bus, lit in zip(buses, live, strict=False) if not lit),
        violations=(
            *violations(grid, verdict),
            *_loops(grid),
            *protection_violations(grid, normal, verdict),
        ),
        voltages=_voltages(grid, flow) if flow else {},
        line_to_line=tuple(compress(buses, grid.circuit.nodes["line_to_line"])),
        taps=taps,
        capacitors=capacitors,
        notes=network.notes,
        doubts=tuple(_doubts(grid, verdict)),
        skipped=dict(skipped_checks(grid)),
        short_circuit=_fault_currents(grid, verdict) if short_circuit else None,
    )


def _fault_currents(grid: Grid, verdict: Verdict) -> dict[str, FaultCurrents]:
    """Returns the fault currents of each live bus, except at a source that has no impedance."""
    study = fault_study(grid, verdict.tree, verdict.positions, grid.nominal_kva)
    if verdict.flow and verdict.flow.phasors is not None:
        study = study._replace(v_pu=by_conductor(grid, verdict.flow.phasors))
    found = {}
    for bus, amperes in zip(
        grid.network.buses, fault_currents_a(study, np.arange(grid.bus_count)).tolist(), strict=True
    ):
        both = amperes[THREE_PHASE], amperes[TO_GROUND][min(bus.phases) - 1]
        three, one = (each if math.isfinite(each) else None for each in both)
        if three or one:
            found[bus.id] = FaultCurrents(three_phase_a=three, line_to_ground_a=one)
    return found


def _doubts(grid: Grid, verdict: Verdict) -> Iterator[str]:
    """Yields warnings of likely mistakes in the network file, such as wrong units."""
    network, served_kw = grid.network, grid.load_kw[verdict.tree.live].sum()
    if not any(source.kind == "grid" or source.grid_forming for source in network.sources):
        yield "there is no grid source and no grid-forming one, so nothing can be supplied"
    for switch in network.switches:
        settings = (
            switch.interrupt_a,
            switch.pickup_a,
            switch.ground_pickup_a,
            switch.setting_groups,
        )
        if switch.kind == "load_break" and any(settings):
            yield f"switch {switch.id!r} is no breaker or fuse, so its protection is not checked"
    if bus := next((bus for bus in network.buses if bus.base_kv > _HIGHEST_KV), None):
        yield f"bus {bus.id!r} has a base_kv of {bus.base_kv:,g}: is that in volts?"
    elif any(defect.kind == "no_solution" for defect in verdict.defects):
        yield "the load is more than the network can carry: are the units kW, kV and ohms?"
    elif verdict.flow and verdict.flow.loss_kw < _LEAST_LOSS * served_kw:
        yield "there is next to no loss: are loads in MW, or impedances in per unit?"


def _voltages(grid: Grid, flow: Flow) -> dict[str, float]:
    network = grid.network
    if grid.balanced:
        return {bus.id: v for bus, v in zip(network.buses, flow.v_pu.tolist(), strict=False)}
    return {
        f"{bus.id}.{phase}": v_pu[phase - 1]
        for bus, v_pu in zip(network.buses, phase_voltages(grid, flow).tolist(), strict=False)
        for phase in sorted(bus.phases)
    }


def _loops(grid: Grid) -> Iterator[Violation]:
    """Yields a violation for each loop in the normal state, live or dead.

    Parallel branches on different phases, such as a bank of single-phase regulators, are no loop.
    """
    tree = span(grid.graph, grid.looped, grid.sources)
    carried = np.bitwise_or.reduce(grid.circuit.passes[:, :, -1], axis=1)
    for chord in tree.chords.tolist():
        if np.bitwise_and.reduce(carried[loop_of(tree, grid.ends, chord)]):
            yield loop_violation(grid, tree, chord)
