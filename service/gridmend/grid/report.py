"""A network's power flow and violations, in the state that its file gives."""

import numpy as np
from pydantic import BaseModel

from gridmend.grid.checker import judge, loop_violation, violations
from gridmend.grid.model import Grid, build_grid
from gridmend.grid.powerflow import Flow
from gridmend.grid.situation import from_file
from gridmend.grid.topology import components, trace
from gridmend_contracts import Network, Violation


class NetworkReport(BaseModel):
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
    notes: tuple[str, ...]


def check_network(
    network: Network, v_min_pu: float | None = None, v_max_pu: float | None = None
) -> NetworkReport:
    """With a live loop or no solution, `loss_kw` is None and `voltages` is empty."""
    grid = build_grid(network, v_min_pu, v_max_pu)
    verdict = judge(grid, from_file(grid), grid.normally_closed)
    live, flow = verdict.tree.live, verdict.flow
    buses = [bus.id for bus in network.buses]
    found = violations(grid, verdict)
    seen = {frozenset(violation.elements) for violation in found}
    return NetworkReport(
        buses=len(buses),
        switches=len(network.switches),
        open=grid.open_switches(grid.normally_closed),
        load_kw=grid.load_kw.sum(),
        served_kw=grid.load_kw[live].sum(),
        loss_kw=flow.loss_kw if flow else None,
        dark=tuple(bus for bus, lit in zip(buses, live, strict=False) if not lit),
        violations=(*found, *(v for v in _fixed_loops(grid) if frozenset(v.elements) not in seen)),
        voltages=_voltages(network, flow) if flow else {},
        line_to_line=tuple(b.id for b in network.buses if not b.grounded and len(b.phases) > 1),
        notes=network.notes,
    )


def _voltages(network: Network, flow: Flow) -> dict[str, float]:
    if flow.phases is None:
        return {bus.id: v for bus, v in zip(network.buses, flow.v_pu.tolist(), strict=False)}
    return {
        f"{bus.id}.{phase}": v_pu[phase - 1]
        for bus, v_pu in zip(network.buses, flow.phases.nodes["v_pu"].tolist(), strict=False)
        for phase in sorted(bus.phases)
    }


def _fixed_loops(grid: Grid) -> list[Violation]:
    """Loops with no switch in them, live or not. No plan can ever feed one."""
    zone = components(grid.graph, ~grid.switched)
    tree = trace(grid.graph, ~grid.switched, zone == np.arange(len(zone)))
    return [loop_violation(grid, tree, chord) for chord in tree.chords.tolist()]
