"""Sorts measurements into rows of the network's voltages and flows, and the power of demands."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.estimation.steps import Steps
from gridmend.powerflow.rated import RatedPower
from gridmend_contracts import Measurement
from gridmend_contracts.messages import by_phase

DEAD_BELOW_PU = 0.5
VOLTAGE, ACTIVE, REACTIVE, CURRENT = range(4)
ALL_PHASES = -1

ROW = np.dtype(
    [
        ("meter", "i8"),
        ("quantity", "i8"),
        ("node", "i8"),  # For a flow: the node that it feeds, or the node of its source.
        ("slot", "i8"),  # The phase, or ALL_PHASES for total power or a mean.
        ("value", "f8"),  # In pu. Power is positive towards the loads.
        ("error", "f8"),  # The standard deviation of the reading.
    ]
)

_ERROR = 0.01
_LUMPED_CURRENT_ERROR = 0.05  # One number for unequal currents may be their mean or their highest.
_HIGHEST_PU = 1.5  # No network runs at a higher voltage.
_MOST_MISMATCH = 1.4  # Between a meter's power, and its current times its voltage.
_LEAST_A = 2.0  # A smaller current is not measured well enough to check the power by.
_LEAST_REVERSE_SHARE = 0.05  # Of the load below a meter. A smaller reverse flow may be noise.
_MOST_ROWS = 1500  # The work grows with the square of the rows, and the memory with the rows.
_METERS_A_STEP = 40

Quantity = Literal["power", "reactive power", "current", "voltage"]


class Contradiction(NamedTuple):
    """What is wrong with a meter: it reads `gain` times the value that `witness` implies."""

    quantity: Quantity
    gain: float
    phase: int | None = None  # Set if only this phase is wrong.
    witness: Literal["others", "itself", "network"] = "others"

    @property
    def is_turned(self) -> bool:
        """Whether the estimate can still use the readings, with the opposite sign."""
        return self.witness == "network" and self.quantity == "power"

    def __str__(self) -> str:
        what = self.quantity + (f" on phase {self.phase}" if self.phase else "")
        if self.witness == "itself":
            return f"its power is {self.gain:.3g} times its current times its voltage"
        if self.is_turned:
            return "its power has the wrong sign, since no generation below it could export so much"
        if self.witness == "network":
            return f"its voltage of {self.gain:.3g} pu is not possible"
        if self.gain < 0:
            return f"its {what} has the wrong sign, by the other measurements"
        return f"its {what} is about {self.gain:.2g} times what the other measurements imply"


@dataclass(frozen=True)
class Readings:
    """One set of measurements, sorted. Meters are numbered as in `names`."""

    names: list[str]
    rows: Records
    meter_of: Indices  # For each demand: the meter that reads it, or -1.
    read_kva: Complexes  # For each demand: its reading at rated voltage, or else as expected.
    has_kvar: Mask  # For each demand: whether its reactive power was read too.
    refused: Mask  # For each demand: whether its meter contradicts itself.
    self_evident: dict[int, Contradiction]  # By meter. These need no other meter to show them.


def usable_voltage_pu(reading: Measurement) -> float | None:
    """Returns a reading's mean voltage, unless it is missing or not that of a live network."""
    if reading.v_pu is None:
        return None
    v_pu = by_phase(reading.v_pu)
    return sum(v_pu) / len(v_pu) if DEAD_BELOW_PU <= min(v_pu) <= max(v_pu) < _HIGHEST_PU else None


def demand_kva(nominal_kva: complex, element: str, reading: Measurement) -> complex:
    """Returns the power that a reading shows a demand to draw. The file supplies missing kvar."""
    assert reading.p_kw is not None
    p_kw = sum(by_phase(reading.p_kw))
    if reading.q_kvar is not None:
        q_kvar = sum(by_phase(reading.q_kvar))
    else:
        q_kvar = p_kw * nominal_kva.imag / nominal_kva.real if nominal_kva.real else 0.0
    return complex(p_kw, q_kvar) * (-1 if element.startswith("source:") else 1)


class Places:
    """Says what a measurement at each element of a grid stands for."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.rated = grid, RatedPower(grid)
        network = grid.network
        self.demands: dict[str, list[int]] = {name: [d] for name, d in grid.demand_of.items()}
        for d, load in enumerate(network.loads):
            self.demands.setdefault(f"bus:{load.bus}", []).append(d)
        self.supplies: dict[str, int] = {}
        for source in network.sources:
            self.demands.pop(f"bus:{source.bus}", None)
            if source.kind == "grid":
                name = f"source:{source.id}"
                self.supplies[name] = self.supplies[f"bus:{source.bus}"] = grid.node_of[name]
        self._phases = {f"bus:{bus.id}": bus.phases for bus in network.buses}
        self._phases |= {f"load:{load.id}": load.phases for load in network.loads}
        self._phases |= {f"source:{source.id}": source.phases for source in network.sources}
        for name, k in grid.edge_of.items():
            if k < grid.branch_count:
                self._phases[name] = network.branches[k].phases
            else:  # A load's own switch, or the start of a generator.
                self._phases[name] = self._phases[grid.node_names[grid.ends[:, k].max()]]

    def slots(self, element: str) -> list[int]:
        """Returns the phase slots that the numbers of a reading by phase belong to."""
        return [0] if self.grid.balanced else [phase - 1 for phase in self._phases[element]]

    def node(self, element: str) -> int:
        """Returns the node at which an element is measured. For a branch, that is its from end."""
        k = self.grid.edge_of.get(element)
        return self.grid.node_of[element] if k is None else int(self.grid.ends[0, k])

    def base_a(self, element: str) -> float:
        base_a = BASE_KVA * math.sqrt(3) / float(self.grid.base_kv[self.node(element)])
        return base_a / 3 if self.grid.balanced else base_a


class _Values(NamedTuple):
    """One meter's numbers in pu. Each list has one number, or one for each of `slots`."""

    slots: list[int]
    v: list[float]
    p: list[float]
    q: list[float]
    i: list[float]


def sort_readings(
    places: Places, tree: Tree, measurements: Mapping[str, Measurement], expected_kva: Complexes
) -> Steps[Readings]:
    """Sorts the measurements, and leaves out those of dead parts and those that cannot be true."""
    grid, live, count = places.grid, tree.live, len(expected_kva)
    meter_of, read_kva = np.full(count, -1), expected_kva.copy()
    has_kvar, refused = np.zeros((2, count), bool)
    rows: list[tuple[int, int, int, int, float, float]] = []
    self_evident: dict[int, Contradiction] = {}
    for meter, (element, reading) in enumerate(measurements.items()):
        if meter % _METERS_A_STEP == _METERS_A_STEP - 1:
            yield
        node, values = places.node(element), _in_pu(places, element, reading)
        if not live[node] or (values.v and max(values.v) < DEAD_BELOW_PU):
            continue
        v_pu = usable_voltage_pu(reading)
        if wrong := _check_alone(values, v_pu or 1.0, _LEAST_A / places.base_a(element)):
            self_evident[meter], own = wrong, places.demands.get(element, [])
            refused[own], read_kva[own] = True, grid.nominal_kva[own]
            continue
        if v_pu:
            slots = _slots_of(values.v, values)
            rows += [
                (meter, VOLTAGE, node, slot, v, _ERROR)
                for slot, v in zip(slots, values.v, strict=True)
            ]
        if (demands := places.demands.get(element)) is not None:
            if shares := _share(places, element, reading, values, demands):
                meter_of[demands], read_kva[demands] = meter, shares
                has_kvar[demands] = bool(values.p and values.q)
        elif (fed := _fed_node(places, tree, element)) is not None:
            sign = 1 if fed != node or element in places.supplies else -1
            if element in grid.edge_of and grid.base_kv[fed] != grid.base_kv[node]:
                values = _lumped(values)  # A transformer's phases differ from side to side.
            rows += [(meter, row[0], fed, *row[1:]) for row in _flow_rows(values, sign)]
    table = _thinned(np.array(rows, ROW))
    yield
    self_evident |= _turn_reversed(grid, tree, table, read_kva)
    return Readings(list(measurements), table, meter_of, read_kva, has_kvar, refused, self_evident)


def flow_meters_above(tree: Tree, rows: Records) -> Indices:
    """Returns, for each node, the nearest node at or above it whose inflow is measured."""
    measured = np.zeros(len(tree.via), bool)
    measured[rows["node"][(rows["quantity"] == ACTIVE) | (rows["quantity"] == CURRENT)]] = True
    return nearest_above(tree, measured)


def totals_below(grid: Grid, tree: Tree, rows: Records, by_demand: Floats) -> Floats:
    """Sums each column over the demands below each node whose inflow is measured."""
    above = flow_meters_above(tree, rows)
    owner, totals = above[grid.demand_node], np.zeros((len(above), by_demand.shape[1]))
    np.add.at(totals, owner[owner >= 0], by_demand[owner >= 0])
    for node in tree.order[above[tree.order] == tree.order][::-1].tolist():
        if (parent := tree.parent[node]) >= 0 and above[parent] >= 0:
            totals[above[parent]] += totals[node]
    return totals


def _in_pu(places: Places, element: str, reading: Measurement) -> _Values:
    slots, fields = places.slots(element), (reading.v_pu, reading.p_kw, reading.q_kvar, reading.i_a)
    bases = 1.0, BASE_KVA, BASE_KVA, places.base_a(element)
    v, p, q, i = (
        [] if field is None else [number / base for number in by_phase(field)]
        for field, base in zip(fields, bases, strict=True)
    )
    v, p, q, i = (
        numbers if len(numbers) in (0, len(slots)) else [lump(numbers)]
        for numbers, lump in ((v, _mean), (p, sum), (q, sum), ([*map(abs, i)], max))
    )
    if len(q) > len(p) > 0:
        q = [sum(q)]
    return _Values(slots, v, p, q, i if any(i) else [])


def _mean(numbers: list[float]) -> float:
    return sum(numbers) / len(numbers)


def _lumped(values: _Values) -> _Values:
    p, q, i = values.p and [sum(values.p)], values.q and [sum(values.q)], values.i
    slots = values.slots if len(values.slots) > 1 else [ALL_PHASES]
    return _Values(slots, values.v, p, q, i and [_mean(i)])


def _slots_of(numbers: list[float], values: _Values) -> list[int]:
    return values.slots if len(numbers) == len(values.slots) else [ALL_PHASES]


def _check_alone(values: _Values, v_pu: float, least_pu: float) -> Contradiction | None:
    """Checks that a meter's voltage is possible, and that its power agrees with its current."""
    if values.v and max(values.v) >= _HIGHEST_PU:
        return Contradiction("voltage", max(values.v), witness="network")
    if not (any(values.p) and values.i):
        return None
    count = len(values.slots)
    kvar = values.q if len(values.q) == len(values.p) else [0.0] * len(values.p)
    apparent = sum(map(math.hypot, values.p, kvar))
    product = v_pu * _mean(values.i) * count
    # Without all of the power by phase, the current may rightly be the larger.
    is_whole = len(values.p) == len(values.q) == len(values.i) == count
    too_low = is_whole and apparent * _MOST_MISMATCH < product
    if max(apparent, product) > least_pu * count and (
        too_low or apparent > product * _MOST_MISMATCH
    ):
        return Contradiction("power", apparent / product, witness="itself")
    return None


def _share(
    places: Places, element: str, reading: Measurement, values: _Values, demands: list[int]
) -> list[complex] | None:
    """Returns the power of each demand behind one meter. Several share it as their file values."""
    nominal = places.grid.nominal_kva[demands].tolist()
    total, v_pu = sum(nominal), usable_voltage_pu(reading)
    if any(values.p) or (values.p and v_pu):
        kva = demand_kva(total, element, reading)
    elif values.i and total.real > 0:
        apparent_kva = (v_pu or 1.0) * _mean(values.i) * len(values.slots) * BASE_KVA
        kva = apparent_kva * total / abs(total)
    else:
        return None
    parts = [part.real / total.real if total.real else 1 / len(nominal) for part in nominal]
    return [
        places.rated.of(d, kva * part, v_pu) if v_pu else kva * part
        for d, part in zip(demands, parts, strict=True)
    ]


def _fed_node(places: Places, tree: Tree, element: str) -> int | None:
    """Returns the node that gets all the power through an element. On a loop there is none."""
    k, grid = places.grid.edge_of.get(element), places.grid
    if k is None:
        node = places.supplies.get(element)
        return node if node is not None and tree.live[node] else None
    fed = (node for node in grid.ends[:, k].tolist() if tree.via[node] == k)
    return None if grid.looped[k] else next(fed, None)


def _flow_rows(values: _Values, sign: int) -> Iterator[tuple[int, int, float, float]]:
    """Yields the quantity, slot, value and error of each flow. A zero may be a dead meter's."""
    p, q, i = values.p, values.q, values.i
    if any(p):
        sizes = list(map(math.hypot, p, q if len(q) == len(p) else [0.0] * len(p)))
        for slot, value, size in zip(_slots_of(p, values), p, sizes, strict=True):
            yield ACTIVE, slot, sign * value, _ERROR * size
        sizes = sizes if len(q) == len(p) else [sum(sizes)]
        for slot, value, size in zip(_slots_of(q, values), q, sizes, strict=False):
            yield REACTIVE, slot, sign * value, _ERROR * size
        if len(i) <= len(p):  # The current adds no detail, and has served to check the power.
            return
    for slot, value in zip(_slots_of(i, values), i, strict=False):
        yield CURRENT, slot, value, value * (_ERROR if slot >= 0 else _LUMPED_CURRENT_ERROR)


def _thinned(rows: Records) -> Records:
    """Keeps the work bounded. Flows go first, and whole meters are kept or left out evenly."""
    kept, room = np.ones(len(rows), bool), _MOST_ROWS
    is_voltage = rows["quantity"] == VOLTAGE
    for group in ~is_voltage, is_voltage:
        if (count := int(group.sum())) > room:
            place = np.unique(rows["meter"][group], return_inverse=True)[1]
            kept[group] = place * room // count != (place - 1) * room // count
        room = max(room - count, 0)
    return rows[kept]


def _turn_reversed(
    grid: Grid, tree: Tree, rows: Records, kva: Complexes
) -> dict[int, Contradiction]:
    """Turns the flows that export more than the generation below could, and returns their meters.

    A meter that counts outward power as positive is no mistake, whichever way its branch is drawn.
    """
    active = rows[rows["quantity"] == ACTIVE]
    total_kw = np.bincount(active["meter"], active["value"]) * BASE_KVA
    if not (total_kw < 0).any():
        return {}
    most_kw = np.maximum(-np.minimum(kva.real, grid.nominal_kva.real), 0)
    below_kw = totals_below(grid, tree, rows, np.c_[most_kw, kva.real.clip(0)])
    found = {}
    is_power = (rows["quantity"] == ACTIVE) | (rows["quantity"] == REACTIVE)
    for meter in (total_kw < 0).nonzero()[0].tolist():
        own = is_power & (rows["meter"] == meter)
        node = rows["node"][own][0]
        generation_kw, load_kw = below_kw[node]
        if -total_kw[meter] > 2 * generation_kw:
            rows["value"][own] *= -1
            backwards = tree.via[node] >= 0 and grid.ends[0, tree.via[node]] == node
            if not backwards and -total_kw[meter] > max(_LEAST_REVERSE_SHARE * load_kw, 1.0):
                found[meter] = Contradiction("power", -1.0, witness="network")
    return found
