"""The OpenDSS elements that stand for each part of an unbalanced network.

Every bus is scaled to 1 kV to ground, so a voltage in kV is also in pu, and 1 S draws 1 MVA.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Branch, Bus, Response, Source
from gridmend_contracts.phases import GROUND, NEUTRAL
from gridmend_sim.physics.balanced_model import LEAST_BRANCH_OHM, SOURCE_OHM, SPARE_S, pair
from gridmend_sim.physics.taps import Matrix

Parts = dict[str, str]
"""The property string of each OpenDSS element, by the element's name."""

HERTZ = 60
LEAST_GROUNDING_S = 1e-6
"""A tiny admittance that ties a floating winding to ground, as OpenDSS needs. It draws 1 VA."""
_MODELS = {"power": 1, "impedance": 2, "exponential": 4, "current": 5, "zip": 8}
# By default a load turns into an impedance below 0.95 pu, which would hide a sag.
_CONSTANT_POWER = Response(v_max_pu=100, v_min_pu=0.001, v_low_pu=0.0005)


def terminal(bus: str, phases: Sequence[int]) -> str:
    return ".".join((bus, *map(str, phases)))


def is_delta(leg: tuple[int, int]) -> bool:
    return leg[1] not in (GROUND, NEUTRAL)


def branch_nodes(branch: Branch, buses: Sequence[str]) -> list[str]:
    ends = zip(buses, branch.conductors, strict=True)
    return [terminal(bus, [conductor]) for bus, conductors in ends for conductor in conductors]


def branch_parts(
    name: str, branch: Branch, buses: tuple[str, str], kv: tuple[float, float], regulated: bool
) -> tuple[Parts, Matrix]:
    """Returns a branch's OpenDSS elements and its admittance matrix.

    The matrix has the from bus's conductors first, and then the to bus's.
    """
    ends, nodes = branch.conductors, branch_nodes(branch, buses)
    if given := branch.admittance:
        scale = np.repeat(kv, list(map(len, ends))) / math.sqrt(3)
        siemens = (np.array(given.g_s) + 1j * np.array(given.b_s)) * np.outer(scale, scale)
        for end in (slice(len(ends[0])), slice(len(ends[0]), None)):
            own = siemens[end, end]
            if np.linalg.svd(own, compute_uv=False).min() < LEAST_GROUNDING_S:
                own += LEAST_GROUNDING_S * np.eye(len(own))
        return mesh(name, nodes, siemens, regulated), siemens
    base_ohm = kv[1] ** 2 / 3
    ohm = _invertible((np.array(branch.r_ohm) + 1j * np.array(branch.x_ohm)) / base_ohm)
    charging_s = 1e-6 * base_ohm * np.array(branch.b_us or np.zeros(ohm.shape))
    series = np.linalg.inv(ohm)
    own, across = series + 0.5j * charging_s, -series / branch.tap
    siemens = np.block([[own / branch.tap**2, across], [across, own]])
    if branch.tap != 1 or regulated:
        return mesh(name, nodes, siemens, regulated), siemens
    return _line(name, buses, ends[0], ohm, charging_s), siemens


def mesh(name: str, nodes: Sequence[str], siemens: Matrix, regulated: bool = False) -> Parts:
    """Returns reactors that together have a given symmetric admittance matrix.

    There is one reactor between each pair of conductors, and one from each conductor to ground.
    """
    parts: Parts = {}
    rows, spare = ((siemens + siemens.T) / 2).tolist(), SPARE_S * regulated
    for i, j in combinations(range(len(nodes)), 2):
        parts |= reactor(f"{name}_{i}_{j}", nodes[i], nodes[j], -rows[i][j] or spare)
    for i, node in enumerate(nodes):
        parts |= reactor(f"{name}_{i}", node, ground(node), sum(rows[i]) or spare)
    return parts


def ground(node: str) -> str:
    return terminal(node.partition(".")[0], [0])


def reactor(name: str, start: str, end: str, siemens: complex) -> Parts:
    if not siemens:
        return {}
    return {f"Reactor.{name}": f"phases=1 bus1={start} bus2={end} Z={pair(1 / complex(siemens))}"}


def earthing(name: str, bus: Bus) -> Parts:
    """Returns the reactor that connects a bus's neutral to ground."""
    node, siemens = terminal(name, [NEUTRAL]), complex(LEAST_GROUNDING_S)
    if bus.earthing_ohm is not None:
        ohm = complex(*bus.earthing_ohm) / (bus.base_kv**2 / 3)
        siemens = 1 / (ohm if abs(ohm) > LEAST_BRANCH_OHM else LEAST_BRANCH_OHM)
    return reactor(f"e{name}", node, ground(node), siemens)


def grid_parts(name: str, source: Source, bus: str, kv: float) -> Parts:
    """Returns a source's OpenDSS elements: a voltage source for each phase, then any impedance."""
    ohm = np.array(source.r_ohm or 0) + 1j * np.array(source.x_ohm or 0)
    behind, stiff = name if ohm.any() else bus, pair(complex(0, SOURCE_OHM))
    star = f" bus2={terminal(bus, [NEUTRAL])}" if source.neutral else ""
    phasors = source.phasors or [(1.0, -120.0 * (phase - 1)) for phase in source.phases]
    parts = {
        f"Vsource.{name}_{phase}": f"phases=1 bus1={behind}.{phase} basekv=1 Z1={stiff} Z0={stiff} "
        f"pu={source.v_pu * size!r} angle={source.angle_deg + degrees!r}{star}"
        for phase, (size, degrees) in zip(source.phases, phasors, strict=True)
    }
    if ohm.any():
        ohm = _invertible(ohm / (kv**2 / 3))
        parts |= _line(name, (behind, bus), source.phases, ohm, np.zeros(ohm.shape))
    return parts


def load_fields(bus: str, leg: tuple[int, int], rated_pu: float, response: Response | None) -> str:
    """Returns the OpenDSS properties of one leg of a load, at zero power."""
    law = response or _CONSTANT_POWER
    fields = (
        f"phases=1 bus1={terminal(bus, leg)} conn={'delta' if is_delta(leg) else 'wye'} "
        f"kv={rated_pu!r} kw=0 kvar=0 model={_MODELS[law.model]} "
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
