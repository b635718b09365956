"""A network's power flow and violations, in the state that its file gives."""

import numpy as np
from pydantic import BaseModel

from gridmend.grid.checker import judge, loop_violation, violations
from gridmend.grid.model import Grid, build_grid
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
    voltages: dict[str, float]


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
        voltages=dict(zip(buses, flow.v_pu.tolist(), strict=False)) if flow else {},
    )


def _fixed_loops(grid: Grid) -> list[Violation]:
    """Loops with no switch in them, live or not. No plan can ever feed one."""
    zone = components(grid.graph, ~grid.switched)
    tree = trace(grid.graph, ~grid.switched, zone == np.arange(len(zone)))
    return [loop_violation(grid, tree, chord) for chord in tree.chords.tolist()]
