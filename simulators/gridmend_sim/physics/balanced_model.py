"""Translates a balanced network into OpenDSS commands.

The circuit has one phase, which carries the three-phase power. Every bus is scaled to 1 kV, so a
voltage in kV is also in pu, and a branch between voltage levels needs no transformer. Elements are
named by their position in the network, so users' ids never reach OpenDSS's parser.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from gridmend_contracts import Branch, Network
from gridmend_sim.physics.taps import Matrix

# Small enough to drop no measurable voltage, and large enough to keep the matrix solvable.
SOURCE_OHM = 1e-9
LEAST_BRANCH_OHM = 1e-8
SPARE_S = 1e-15
"""A negligible admittance, for an element that is zero now but is needed at another tap."""


@dataclass(frozen=True)
class DssModel:
    """The OpenDSS commands for a balanced network, and the names of the elements that they make."""

    commands: tuple[str, ...]
    siemens: Matrix
    """Each branch's 2 by 2 admittance matrix at 1 kV, from end voltages to end currents."""
    branch_parts: dict[str, tuple[str, ...]]
    """The OpenDSS elements that make up each branch."""
    grid_parts: dict[str, str]
    """The OpenDSS voltage source of each grid source and each grid-forming generator."""
    capacitor_parts: dict[str, tuple[str, ...]]


def bus_name(index: int) -> str:
    return f"b{index}"


def build_model(network: Network) -> DssModel:
    """Builds the OpenDSS model of a balanced network.

    The model has an OpenDSS load for each of the network's loads, and then for each generator. All
    start at zero power.
    """
    bus = {part.id: bus_name(index) for index, part in enumerate(network.buses)}
    base_kv = {part.id: part.base_kv for part in network.buses}
    # OpenDSS requires a first source. Putting it on an unused bus lets all the real sources be
    # modelled the same way.
    parts = {"Circuit.plant": "phases=1 basekv=1 bus1=unused"}
    grid_parts, branch_parts, capacitor_parts = {}, {}, {}
    siemens = np.zeros((len(network.branches), 2, 2), np.complex128)
    regulated = {regulator.branch for regulator in network.regulators}
    for index, source in enumerate(network.sources):
        if source.kind == "grid" or source.grid_forming:
            grid_parts[source.id] = f"Vsource.g{index}"
            ohm = pair(complex(0, SOURCE_OHM))
            parts[grid_parts[source.id]] = (
                f"phases=1 bus1={bus[source.bus]} basekv=1 pu={source.v_pu!r} Z1={ohm} Z0={ohm} "
                f"angle={source.angle_deg!r}"
            )
    for index, branch in enumerate(network.branches):
        siemens[index] = _two_port(branch, base_kv[branch.to_bus])
        ends = bus[branch.from_bus], bus[branch.to_bus]
        made = two_port_parts(index, ends, siemens[index], branch.id in regulated)
        branch_parts[branch.id] = tuple(made)
        parts |= made
    for index, shunt in enumerate(network.shunts):
        made = _shunt(f"Reactor.s{index}", bus[shunt.bus], shunt.total_kva.conjugate() / 1e3)
        if shunt.control:
            capacitor_parts[f"capacitor:{shunt.id}"] = tuple(made)
        parts |= made
    for index, drawer in enumerate((*network.loads, *network.generators)):
        # By default a load turns into an impedance below 0.95 pu, which would hide a sag.
        parts[f"Load.l{index}"] = (
            f"phases=1 bus1={bus[drawer.bus]} kv=1 kw=0 kvar=0 model=1 "
            "vminpu=0.001 vlowpu=0.0005 vmaxpu=100"
        )
    commands = (
        *(f"New {name} {fields}" for name, fields in parts.items()),
        "Set controlmode=off tolerance=1e-9 maxiterations=200",
        "MakeBusList",
    )
    return DssModel(commands, siemens, branch_parts, grid_parts, capacitor_parts)


def _two_port(branch: Branch, to_kv: float) -> Matrix:
    ohm = complex(branch.r_ohm[0][0], branch.x_ohm[0][0]) / to_kv**2
    series = 1 / (ohm if abs(ohm) > LEAST_BRANCH_OHM else complex(0, LEAST_BRANCH_OHM))
    own = series + (0.5e-6j * branch.b_us[0][0] * to_kv**2 if branch.b_us else 0)
    ratio = cmath.rect(branch.tap, math.radians(branch.shift_deg))
    return np.array([[own / branch.tap**2, -series / ratio.conjugate()], [-series / ratio, own]])


def two_port_parts(
    index: int, buses: tuple[str, str], siemens: Matrix, regulated: bool
) -> dict[str, str]:
    """Returns the OpenDSS elements of a branch's pi model: a series element and two shunts."""
    name, (start, end), spare = f"Reactor.r{index}", buses, SPARE_S * regulated
    (ff, ft), (tf, tt) = siemens.tolist()
    if ft == tf:
        own = -ft
        series = f"phases=1 bus1={start} bus2={end} Z={pair(1 / own)}"
    else:
        # A phase shift is not reciprocal. Nor is a three-phase reactor whose Z1 and Z2 differ, so
        # two of its conductors serve as the two ends. A large diagonal keeps it invertible.
        own = complex(3 * abs(ft))
        turns = (cmath.rect(1, k * math.tau / 3) for k in range(3))
        z0, z1, z2 = (pair(1 / (own - ft / turn - tf * turn)) for turn in turns)
        series = f"phases=3 bus1={start}.1.0.0 bus2={end}.0.1.0 Z1={z1} Z2={z2} Z0={z0}"
    return {
        name: series,
        **_shunt(f"{name}f", start, ff - own or spare),
        **_shunt(f"{name}t", end, tt - own or spare),
    }


def _shunt(name: str, bus: str, siemens: complex) -> dict[str, str]:
    return {name: f"phases=1 bus1={bus} Z={pair(1 / siemens)}"} if siemens else {}


def pair(value: complex) -> str:
    return f"[{value.real!r}, {value.imag!r}]"
