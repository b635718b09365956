"""The OpenDSS elements that stand for each part of an unbalanced network.

Every bus is scaled to 1 kV to ground, so a voltage in kV is also in pu, and 1 S draws 1 MVA.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Branch, Response, Source
from gridmend_sim.physics.balanced_model import LEAST_BRANCH_OHM, SOURCE_OHM, pair

Matrix = NDArray[np.complex128]
Parts = dict[str, str]
"""Each element's properties, by its name."""

HERTZ = 60
LEAST_GROUNDING_S = 1e-6
"""Holds a floating winding near ground, which OpenDSS needs, and draws 1 VA."""
_MODELS = {"power": 1, "impedance": 2, "exponential": 4, "current": 5, "zip": 8}
# By default a load turns into an impedance below 0.95 pu, which would hide a sag.
_CONSTANT_POWER = Response(v_max_pu=100, v_min_pu=0.001, v_low_pu=0.0005)


def terminal(bus: str, phases: Sequence[int]) -> str:
    return ".".join((bus, *map(str, phases)))


def branch_parts(
    name: str, branch: Branch, buses: tuple[str, str], kv: tuple[float, float]
) -> tuple[Parts, Matrix]:
    """Also its admittance between the from bus's conductors and then the to bus's."""
    ends = (branch.phases, branch.to_phases)
    nodes = [terminal(bus, [p]) for bus, phases in zip(buses, ends, strict=True) for p in phases]
    if given := branch.admittance:
        scale = np.repeat(kv, list(map(len, ends))) / math.sqrt(3)
        siemens = (np.array(given.g_s) + 1j * np.array(given.b_s)) * np.outer(scale, scale)
        for end in (slice(len(branch.phases)), slice(len(branch.phases), None)):
            own = siemens[end, end]
            if np.linalg.svd(own, compute_uv=False).min() < LEAST_GROUNDING_S:
                own += LEAST_GROUNDING_S * np.eye(len(own))
        return mesh(name, nodes, siemens), siemens
    base_ohm = kv[1] ** 2 / 3
    ohm = _invertible((np.array(branch.r_ohm) + 1j * np.array(branch.x_ohm)) / base_ohm)
    charging_s = 1e-6 * base_ohm * np.array(branch.b_us or np.zeros(ohm.shape))
    series = np.linalg.inv(ohm)
    own, across = series + 0.5j * charging_s, -series / branch.tap
    siemens = np.block([[own / branch.tap**2, across], [across, own]])
    if branch.tap != 1:
        return mesh(name, nodes, siemens), siemens
    return _line(name, buses, branch.phases, ohm, charging_s), siemens


def mesh(name: str, nodes: Sequence[str], siemens: Matrix) -> Parts:
    """Any symmetric admittance is a reactor between each two conductors, and one to ground."""
    parts: Parts = {}
    siemens = (siemens + siemens.T) / 2
    for i, j in combinations(range(len(nodes)), 2):
        parts |= reactor(f"{name}_{i}_{j}", nodes[i], nodes[j], -siemens[i, j])
    for i, node in enumerate(nodes):
        parts |= reactor(f"{name}_{i}", node, ground(node), siemens[i].sum())
    return parts


def ground(node: str) -> str:
    return terminal(node.partition(".")[0], [0])


def reactor(name: str, start: str, end: str, siemens: complex) -> Parts:
    if not siemens:
        return {}
    return {f"Reactor.{name}": f"phases=1 bus1={start} bus2={end} Z={pair(1 / complex(siemens))}"}


def grid_parts(name: str, source: Source, bus: str, kv: float) -> Parts:
    """A voltage for each phase, in their order, and then any impedance that they stand behind."""
    ohm = np.array(source.r_ohm or 0) + 1j * np.array(source.x_ohm or 0)
    behind, stiff = name if ohm.any() else bus, pair(complex(0, SOURCE_OHM))
    phasors = source.phasors or [(1.0, -120.0 * (phase - 1)) for phase in source.phases]
    parts = {
        f"Vsource.{name}_{phase}": f"phases=1 bus1={behind}.{phase} basekv=1 Z1={stiff} Z0={stiff} "
        f"pu={source.v_pu * size!r} angle={source.angle_deg + degrees!r}"
        for phase, (size, degrees) in zip(source.phases, phasors, strict=True)
    }
    if ohm.any():
        ohm = _invertible(ohm / (kv**2 / 3))
        parts |= _line(name, (behind, bus), source.phases, ohm, np.zeros(ohm.shape))
    return parts


def load_fields(bus: str, leg: tuple[int, int], rated_pu: float, response: Response | None) -> str:
    """One leg, at zero power."""
    law = response or _CONSTANT_POWER
    fields = (
        f"phases=1 bus1={terminal(bus, leg)} conn={'delta' if leg[1] else 'wye'} kv={rated_pu!r} "
        f"kw=0 kvar=0 model={_MODELS[law.model]} "
        f"vminpu={law.v_min_pu!r} vlowpu={law.v_low_pu!r} vmaxpu={law.v_max_pu!r}"
    )
    if law.exponents:
        fields += f" cvrwatts={law.exponents[0]!r} cvrvars={law.exponents[1]!r}"
    if law.zip_p and law.zip_q:
        fields += f" zipv={[*law.zip_p, *law.zip_q, law.v_cut_pu]}"
    return fields


def _line(
    name: str,
    buses: tuple[str, str],
    phases: Sequence[int],
    ohm: Matrix,
    charging_s: NDArray[np.float64],
) -> Parts:
    start, end = (terminal(bus, phases) for bus in buses)
    return {
        f"Line.{name}": f"phases={len(phases)} bus1={start} bus2={end} length=1 "
        f"rmatrix={_triangle(ohm.real)} xmatrix={_triangle(ohm.imag)} "
        f"cmatrix={_triangle(charging_s * 1e9 / (math.tau * HERTZ))}"
    }


def _invertible(ohm: Matrix) -> Matrix:
    if np.linalg.svd(ohm, compute_uv=False).min() < LEAST_BRANCH_OHM:
        ohm = ohm + 1j * LEAST_BRANCH_OHM * np.eye(len(ohm))
    return (ohm + ohm.T) / 2


def _triangle(matrix: NDArray[np.float64]) -> str:
    rows = (" ".join(map(repr, row[: at + 1])) for at, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"
