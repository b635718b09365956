"""A Newton-Raphson AC power flow for meshed networks with voltage-controlled buses.

The optimal power flow uses it to verify each state that a convex program proposes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmend.checks.checker import LIMIT_TOLERANCE
from gridmend.dispatch.opf.system import System
from gridmend.network.jit import Complexes, Floats
from gridmend_contracts.parts import Part

_TOLERANCE_PU = 1e-9
_MAX_STEPS = 20


@dataclass(frozen=True, eq=False)
class State:
    """An operating point: the bus voltages, and the settings of sources, taps and compensators."""

    v: Complexes
    output: Complexes  # Of each source.
    taps: Floats  # The ratios of the taps that the optimiser may move.
    compensation: Floats  # The reactive power that each compensator draws at 1 pu.


def power_flow(system: System, start: State) -> State | None:
    """Solves the power flow at the set-points in `start`. Returns None if it does not converge."""
    y, count = admittance(system, start), len(system.buses)
    balancing = np.zeros(len(system.sources), bool)
    balancing[system.references] = True
    holding = balancing | [source.controls_voltage for source in system.sources]
    angles, sizes = (
        np.setdiff1d(np.arange(count), system.source_bus[held]) for held in (balancing, holding)
    )
    wanted = -system.load
    np.add.at(wanted, system.source_bus, start.output)
    angle, size = np.angle(start.v), abs(start.v)
    for _ in range(_MAX_STEPS):
        v = size * np.exp(1j * angle)
        power = v * (y @ v).conj()
        extra = power - wanted
        error = np.concatenate((extra.real[angles], extra.imag[sizes]))
        if abs(error).max(initial=0) < _TOLERANCE_PU:
            sharing = np.bincount(system.source_bus, holding)[system.source_bus].clip(1)
            more = extra[system.source_bus]
            more = more.real * balancing + 1j * more.imag * holding / sharing
            return replace(start, v=v, output=start.output + more)
        own, across = sparse.diags(power), sparse.diags(v) @ (y @ sparse.diags(v)).conj()
        by_angle = (1j * (own - across)).tocsr()[:, angles]
        by_size = (own + across).tocsr()[:, sizes]  # For a relative change.
        both = sparse.hstack((by_angle, by_size), "csr")
        try:
            step = splu(sparse.vstack((both[angles].real, both[sizes].imag), "csc")).solve(error)
        except RuntimeError:  # Singular.
            return None
        angle[angles] -= step[: len(angles)]
        size[sizes] *= 1 - step[len(angles) :].clip(-0.5, 0.5)
    return None


def loss_kw(system: System, state: State) -> float:
    series = (_behind_tap(system, state) - state.v[system.ends[1]]) / system.z
    return float(system.z.real @ abs(series) ** 2) * system.base_kva


def broken_limits(system: System, state: State) -> list[str]:
    """Returns the names of the limits that the state breaks, with the worst first."""
    found = [
        (excess[i], limit_name(parts[i], what))
        for parts, what, excess in excesses(system, state)
        for i in np.flatnonzero(~(excess <= LIMIT_TOLERANCE)).tolist()
    ]
    return [name for _, name in sorted(found, reverse=True)]


def limit_name(part: Part, what: str) -> str:
    return f"{type(part).__name__.lower()}:{part.id} {what}"


def excesses(system: System, state: State) -> Iterator[tuple[Sequence[Part], str, Floats]]:
    """Yields each kind of limit as its elements, its name, and how far each element exceeds it."""
    near, far = _behind_tap(system, state), state.v[system.ends[1]]
    series = (near - far) / system.z
    amps = abs(np.array([series + system.y_half * near, series - system.y_half * far]))
    kva = (amps * abs(np.array([near, far]))).max(axis=0)
    yield system.branches, "rating_kva", kva / system.s_max - 1
    yield system.branches, "rating_a", amps.max(axis=0) / system.i_max - 1
    yield system.sources, "rating_kva", abs(state.output) / system.source_s_max - 1
    across = np.angle(state.v[system.ends[0]] / far)
    for parts, what, value, (lowest, highest) in (
        (system.buses, "voltage", abs(state.v), system.v_range),
        (system.branches, "angle", across, system.angle_range),
        (system.sources, "kW", state.output.real, system.p_range),
        (system.sources, "kvar", state.output.imag, system.q_range),
    ):
        yield parts, f"lowest {what}", lowest - value
        yield parts, f"highest {what}", value - highest


def _ratios(system: System, state: State) -> Complexes:
    ratios = system.tap.copy()
    ratios[system.free_taps] *= state.taps
    return ratios


def _behind_tap(system: System, state: State) -> Complexes:
    return np.asarray(state.v[system.ends[0]] / _ratios(system, state))


def admittance(system: System, state: State) -> sparse.csr_matrix:
    """Returns the bus admittance matrix, with the state's taps and compensators."""
    (i, j), tap, series = system.ends, _ratios(system, state), 1 / system.z
    own, buses, at = series + system.y_half, np.arange(len(system.buses)), system.compensator_bus
    entries = (
        (own / abs(tap) ** 2, i, i),
        (own, j, j),
        (-series / tap.conj(), i, j),
        (-series / tap, j, i),
        (system.shunt.conj(), buses, buses),
        (-1j * state.compensation, at, at),
    )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)))
