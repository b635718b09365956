"""Voltage regulators and switched capacitors as arrays: their settings and their positions.

A control is one regulator or one switched capacitor. `gridmend.powerflow.nodal.controls` moves
them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridmend.network.admittances import in_pu
from gridmend.network.circuit import Circuit
from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Floats, Indices, Mask, Records
from gridmend.network.units import BASE_KVA, base_a, base_ohm
from gridmend_contracts import Network, Regulator, Shunt
from gridmend_contracts.controls import Sensing, Target

MEAN, HIGHEST, LOWEST = range(3)
_CHOICES = {"mean": MEAN, "highest": HIGHEST, "lowest": LOWEST}
NEVER, REGULATE, TO_NEUTRAL, COGENERATION = range(4)
_REVERSE_MODES = {"regulate": REGULATE, "neutral": TO_NEUTRAL, "cogeneration": COGENERATION}

# A voltage sensor. It reads `count` voltages, each between the conductors `one` and `other`, and
# reports their mean, highest or lowest, as `choose` says.
_SENSOR = np.dtype(
    [
        *((name, "i8", (3,)) for name in ("one", "other", "slot")),
        ("count", "i8"),
        ("choose", "i8"),
        ("scale", "f8"),
    ]
)
_TARGET = np.dtype([("v_pu", "f8"), ("half_band", "f8"), ("drop", "c16"), ("size_drop", "f8")])
REGULATOR = np.dtype(
    [
        ("sensor", _SENSOR),
        ("own_sensor", _SENSOR),  # Reads its own terminal, even if it regulates a remote bus.
        ("forward", _TARGET),
        ("reverse", _TARGET),
        *((name, "i8") for name in ("edge", "other_node", "tap_min", "tap_max", "reverse_mode")),
        # +1 if raising the tap raises the regulated side's voltage, and -1 if it lowers it.
        ("lifts", "i8"),
        *((name, "f8") for name in ("ratio", "step", "given_turns", "v_limit", "threshold")),
        *((name, "f8") for name in ("delay_s", "tap_delay_s", "reverse_delay_s")),
    ]
)
CAPACITOR = np.dtype(
    [
        ("sensor", _SENSOR),
        ("terminal", "i8", (3,)),  # The terminals of `edge` that it monitors, by index there.
        *((name, "i8") for name in ("node", "edge", "count", "choose", "by_current")),
        # The capacitor switches on below `low_v` or above `high_flow`, and off above `high_v` or
        # below `low_flow`. The flow is reactive power, or current if `by_current` is set.
        *((name, "f8") for name in ("low_v", "high_v", "low_flow", "high_flow")),
        *((name, "f8") for name in ("on_delay_s", "off_delay_s", "dead_time_s")),
    ]
)
# One term of an entry in the admittance matrix of an edge with regulators. The term is divided by
# the turns ratios of the regulators `row_tap` and `column_tap`. It also adds to the current that
# the regulator `reader` measures at `slot`. Each of those three is -1 for no regulator.
TAP_TERM = np.dtype(
    [
        ("y", "c16"),
        *((name, "i8") for name in ("entry", "row", "column", "slot")),
        *((name, "i8") for name in ("row_tap", "column_tap", "reader")),
    ]
)


class Positions(NamedTuple):
    """The tap positions of the regulators, and the on or off states of the switched capacitors."""

    tap: Indices  # For each regulator.
    reversed: Mask  # For each regulator: whether it has changed to its reverse-flow mode.
    closed: Mask  # For each capacitor.
    auto: Mask  # For each regulator and then each capacitor: whether it moves automatically.

    def copy(self) -> "Positions":
        return Positions(
            self.tap.copy(), self.reversed.copy(), self.closed.copy(), self.auto.copy()
        )

    def held(self) -> "Positions":
        """Returns these positions with automatic control off, so that nothing moves."""
        return self._replace(auto=np.zeros_like(self.auto))


class Controls(NamedTuple):
    """The settings of all the regulators and switched capacitors of a network."""

    names: tuple[str, ...]  # `regulator:ID`, and then `capacitor:ID`.
    controllers: tuple[str, ...]
    regulators: Records
    capacitors: Records
    terms: Records
    given: Positions  # The positions in the network file.

    def named(self, positions: Positions) -> tuple[dict[str, int], dict[str, bool]]:
        """Returns the taps by regulator id, and the on or off states by capacitor id."""
        ids, count = [name.partition(":")[2] for name in self.names], len(self.regulators)
        return (
            dict(zip(ids[:count], positions.tap.tolist(), strict=True)),
            dict(zip(ids[count:], positions.closed.tolist(), strict=True)),
        )


def build_controls(
    network: Network, circuit: Circuit, node_of: dict[str, int], edge_of: dict[str, int], kv: Floats
) -> Controls:
    """Builds the tables of regulators and capacitors. `kv` has each node's base voltage."""
    shunts, balanced = network.capacitors, network.balanced
    regulators = np.zeros(len(network.regulators), REGULATOR)
    capacitors = np.zeros(len(shunts), CAPACITOR)
    for row, regulator in zip(regulators, network.regulators, strict=True):
        row["edge"] = edge_of[f"branch:{regulator.branch}"]
        _fill_regulator(row, regulator, circuit, node_of, kv, balanced)
    for row, shunt in zip(capacitors, shunts, strict=True):
        _fill_capacitor(row, shunt, circuit, node_of, edge_of, kv, balanced)
    terms = [
        term
        for edge in np.unique(regulators["edge"]).tolist()
        for term in _terms(circuit, edge, network.regulators, regulators["edge"] == edge, kv)
    ]
    switching = [bool(s.control and s.control.auto and s.control.has_settings) for s in shunts]
    given = Positions(
        tap=np.array([regulator.tap for regulator in network.regulators], np.int64),
        reversed=np.zeros(len(regulators), bool),
        closed=np.array([shunt.closed for shunt in shunts], bool),
        auto=np.array([regulator.auto for regulator in network.regulators] + switching, bool),
    )
    names = [f"regulator:{r.id}" for r in network.regulators]
    names += [f"capacitor:{shunt.id}" for shunt in shunts]
    controllers = [r.controller or r.id for r in network.regulators]
    controllers += [(s.control and s.control.controller) or s.id for s in shunts]
    return Controls(
        tuple(names), tuple(controllers), regulators, capacitors, np.array(terms, TAP_TERM), given
    )


def _end(circuit: Circuit, edge: int, side: str) -> tuple[int, Mask]:
    """Returns the node at an edge's "from" or "to" end, and marks the terminals at that end."""
    two_port = circuit.two_ports[edge]
    at_from = np.arange(two_port["size"]) < two_port["from_size"]
    return int(two_port[f"{side}_node"]), at_from == (side == "from")


def _sensor(circuit: Circuit, node: int, sensing: Sensing, usual: Sequence[int]) -> Records:
    """Returns a `_SENSOR` record. With no phases set, it reads the first of `usual` present."""
    conductor = circuit.nodes["conductor"][node]
    present = (conductor[:3] >= 0).nonzero()[0].tolist()
    first = next((phase - 1 for phase in usual if phase - 1 in present), present[0])
    slots = [phase - 1 for phase in sensing.phases] if sensing.phases else [first]
    others = [NEUTRAL] * len(slots)
    if sensing.line_to_line and len(slots) == 2:
        slots, others = slots[:1], slots[1:]
    elif sensing.line_to_line:
        others = [present[(present.index(slot) + 1) % len(present)] for slot in slots]
    one, other, slot = (np.resize(part, 3) for part in (conductor[slots], conductor[others], slots))
    scale = 1 / math.sqrt(3) if sensing.line_to_line else 1.0
    return one, other, slot, len(slots), _CHOICES[sensing.choose], scale


def _fill_regulator(
    row: Records,
    regulator: Regulator,
    circuit: Circuit,
    node_of: dict[str, int],
    kv: Floats,
    balanced: bool,
) -> None:
    sensing, reverse = regulator.sensing, regulator.reverse
    node = _end(circuit, row["edge"], regulator.side)[0]
    read_at = node if sensing.bus is None else node_of[f"bus:{sensing.bus}"]
    row["sensor"] = _sensor(circuit, read_at, sensing, regulator.phases)
    at_terminal = sensing if read_at == node else Sensing()
    row["own_sensor"] = _sensor(circuit, node, at_terminal, regulator.phases)
    # A regulator that senses a remote bus needs no line-drop compensation, and ignores reverse
    # flow.
    per_ohm = (read_at == node) * row["sensor"]["scale"] / base_ohm(kv[node], balanced)

    def target(given: Target) -> tuple[float, float, complex, float]:
        drop_ohm = complex(given.r_ohm, given.x_ohm)
        return given.v_pu, given.band_pu / 2, drop_ohm * per_ohm, given.z_ohm * per_ohm

    row["forward"] = target(regulator)
    if reverse and read_at == node:
        row["reverse"], row["reverse_mode"] = target(reverse), _REVERSE_MODES[reverse.mode]
        row["threshold"], row["reverse_delay_s"] = reverse.threshold_kw / BASE_KVA, reverse.delay_s
    row["other_node"] = sum(circuit.two_ports[["from_node", "to_node"]][row["edge"]].item()) - node
    row["lifts"] = 1 if regulator.tap_side in (None, regulator.side) else -1
    row["step"], row["v_limit"] = regulator.step_pu, regulator.v_limit_pu or math.inf
    row["given_turns"] = regulator.ratio + regulator.tap * regulator.step_pu
    for name in ("tap_min", "tap_max", "ratio", "delay_s", "tap_delay_s"):
        row[name] = getattr(regulator, name)


def _fill_capacitor(
    row: Records,
    shunt: Shunt,
    circuit: Circuit,
    node_of: dict[str, int],
    edge_of: dict[str, int],
    kv: Floats,
    balanced: bool,
) -> None:
    control = shunt.control
    assert control is not None
    node = row["node"] = node_of[f"bus:{shunt.bus}"]
    phases = control.phases or shunt.phases
    row["edge"], row["low_flow"], row["high_flow"] = -1, -math.inf, math.inf
    if control.branch is not None:
        row["edge"] = edge = edge_of[f"branch:{control.branch}"]
        node, there = _end(circuit, edge, control.side)
        read = (there & np.isin(circuit.terminals_of(edge)["slot"] + 1, phases)).nonzero()[0]
        row["terminal"], row["count"] = np.resize(read, 3), len(read)
    if control.on_above_kvar is not None and control.off_below_kvar is not None:
        row["low_flow"] = control.off_below_kvar / BASE_KVA
        row["high_flow"] = control.on_above_kvar / BASE_KVA
    if control.on_above_a is not None and control.off_below_a is not None:
        amperes = base_a(kv[node], balanced)
        row["low_flow"], row["high_flow"] = (
            control.off_below_a / amperes,
            control.on_above_a / amperes,
        )
        row["by_current"], row["choose"] = 1, _CHOICES[control.choose]
    sensing = control.sensing
    read_at = node if sensing.bus is None else node_of[f"bus:{sensing.bus}"]
    row["sensor"] = _sensor(circuit, read_at, sensing, phases)
    row["low_v"], row["high_v"] = control.on_below_pu or 0, control.off_above_pu or math.inf
    for name in ("on_delay_s", "off_delay_s", "dead_time_s"):
        row[name] = getattr(control, name)


def _terms(
    circuit: Circuit, edge: int, regulators: Sequence[Regulator], on_edge: Mask, kv: Floats
) -> Iterator[tuple[object, ...]]:
    """Yields the `TAP_TERM` records that make up the matrix of an edge with regulators.

    A regulator that has a `unit` (an admittance matrix of its own) scales just that part of the
    edge's matrix. The other regulators scale what is left, each on its own phases.
    """
    two_port, terminals = circuit.two_ports[edge], circuit.terminals_of(edge)
    rest = circuit.matrix_of(edge).copy(), np.full(len(terminals), -1), np.full(len(terminals), -1)
    parts = [rest]
    for at in on_edge.nonzero()[0].tolist():
        regulator = regulators[at]
        tapped = _end(circuit, edge, regulator.tap_side or regulator.side)[1]
        own = np.isin(terminals["slot"] + 1, regulator.phases)
        part = rest
        if unit := regulator.unit:
            end_kv = kv[[[two_port["from_node"]], [two_port["to_node"]]]]
            y_s = np.array([unit.g_s]) + 1j * np.array([unit.b_s])
            y_pu = in_pu(y_s, two_port["from_size"], end_kv)[0]
            parts.append(part := (y_pu, np.full(len(own), -1), np.full(len(own), -1)))
            rest[0][:] -= y_pu
        if unit or (own | (terminals["slot"] == NEUTRAL))[tapped].all():
            own[:] = True
        part[1][own & tapped] = at
        part[2][own & _end(circuit, edge, regulator.side)[1]] = at
    conductor, slot = terminals["conductor"], terminals["slot"]
    for y_pu, tap, reader in parts:
        for i, j in np.argwhere(y_pu).tolist():
            entry = two_port["first_entry"] + i * len(slot) + j
            yield y_pu[i, j], entry, conductor[i], conductor[j], slot[i], tap[i], tap[j], reader[i]
