"""What the demands are expected to be, and the ways in which they may differ from that.

The unknowns are numbers with a mean of 0 and a standard deviation of 1. In this order, they are:
each demand's size, each demand's reactive power, factors that groups of demands have in common,
and errors in the voltages that sources and regulators hold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above
from gridmend.powerflow.estimation.readings import VOLTAGE, Readings, flow_meters_above

# Standard deviations, as fractions of the expected power. A section is the part of a feeder that
# lies between one flow meter and the next ones.
_OWN, _OWN_KVAR = 0.3, 0.1
_FEEDER, _FEEDER_KVAR, _PHASE, _SECTION, _SECTION_KVAR = 0.5, 0.2, 0.15, 0.15, 0.05
_GENERATION = 0.5
_METERED = 0.02
_SOURCE_PU, _REGULATOR_PU = 0.02, 0.01
_LEAST_KVA = 1e-3


@dataclass(frozen=True)
class Prior:
    """The expected demands, and the effect of each unknown."""

    mean_kva: Complexes
    size_kva: Complexes  # For each demand: the effect of its first unknown.
    kvar: Floats  # The effect of its second.
    on_demands: Any  # A sparse matrix from the unknowns to the kW and kvar of each demand in turn.
    on_voltages: Floats  # A matrix from the last unknowns to the rows.
    lowest: Floats  # For each unknown: the value below which a load would be negative.
    phase: Indices  # For each demand: the slot of the one phase that feeds it, or else 3.
    section: Indices  # For each demand: the node of the flow meter above it. Negative for none.
    section_of_unknown: Indices  # Likewise. Negative also for an unknown of several sections.

    def demands(self, unknowns: Floats) -> Complexes:
        return np.asarray(self.mean_kva + (self.on_demands @ unknowns).view(np.complex128))

    def unknowns(self, kva: Complexes) -> Floats:
        """Returns values of the unknowns that give these demands."""
        change = kva - self.mean_kva
        size = change.real / self.size_kva.real
        kvar = (change.imag - size * self.size_kva.imag) / self.kvar
        return np.concatenate((size, kvar, np.zeros(len(self.lowest) - 2 * len(kva))))


def build_prior(grid: Grid, tree: Tree, readings: Readings, silent_taps: Mask) -> Prior:
    """Builds the prior. A demand with a meter of its own is expected to draw what that reads."""
    mean, metered, count = readings.read_kva, readings.meter_of >= 0, len(grid.nominal_kva)
    above, phase = flow_meters_above(tree, readings.rows), _serving_phases(grid, tree)
    section = above[grid.demand_node].clip(-1)
    root = nearest_above(tree, tree.parent < 0)
    topmost = (above == np.arange(len(above))) & ((tree.parent < 0) | (above[tree.parent] < 0))
    feeder = np.where(above >= 0, nearest_above(tree, topmost), root)[grid.demand_node]
    free = ~metered & tree.live[grid.demand_node]
    loads, generators = free & (mean.real > 0), free & (grid.nominal_kva.real < 0)

    # A large load is many customers, so its variance goes with its size and not with the square.
    usual_kva = np.maximum(abs(grid.nominal_kva), _LEAST_KVA)
    typical_kva = abs(mean[loads]).mean() if loads.any() else 0.0
    spread = np.where(loads, np.sqrt(abs(mean) * typical_kva), usual_kva)
    read = np.maximum(abs(mean).clip(0.1 * usual_kva, 3 * usual_kva), 0.01 * abs(mean))
    shape = np.where(abs(mean.real) > 0.1 * abs(mean), mean, 1 + 0j)
    size = shape / abs(shape) * np.sign(shape.real)
    size *= np.where(metered, _METERED * read, _OWN * spread)
    kvar = np.where(metered, np.where(readings.has_kvar, _METERED, _OWN) * read, _OWN_KVAR * spread)

    fed_by = _demand_phases(grid, phase)
    every, reactive = np.arange(count), 1j * abs(mean)
    lowest = np.where(generators, -2 * usual_kva, -mean.real.clip(0)) / size.real
    parts = [
        (every, every, size, np.where(metered, 0, lowest), section),
        (every, every, 1j * kvar, np.full(count, -np.inf), section),
    ]
    for members, group, kva, share in (
        (loads, feeder, mean, _FEEDER),
        (loads, feeder * 4 + fed_by, mean, _PHASE),
        (loads & (section >= 0), section, mean, _SECTION),
        (loads, feeder, reactive, _FEEDER_KVAR),
        (loads & (section >= 0), section, reactive, _SECTION_KVAR),
        (generators, feeder, grid.nominal_kva, _GENERATION),
    ):
        names, column = np.unique(group[members], return_inverse=True)
        least = np.full(len(names), -np.inf if kva is reactive else -1 / share)
        own = names if group is section else np.full(len(names), -1)
        parts.append((every[members], column, share * kva[members], least, own))
    on_voltages = _voltage_errors(grid, tree, readings.rows, root, phase, silent_taps)
    nothing, extra = every[:0], on_voltages.shape[1]
    parts.append((nothing, nothing, size[:0], np.full(extra, -np.inf), np.full(extra, -1)))

    starts = np.cumsum([0, *(len(part[3]) for part in parts)])
    demand, _, effect, lowest, sections = map(np.concatenate, zip(*parts, strict=True))
    column = np.concatenate([part[1] + start for part, start in zip(parts, starts, strict=False)])
    places = np.concatenate((2 * demand, 2 * demand + 1)), np.tile(column, 2)
    entries = np.concatenate((effect.real, effect.imag))
    on_demands = coo_array((entries, places), shape=(2 * count, starts[-1]))
    return Prior(mean, size, kvar, on_demands, on_voltages, lowest, fed_by, section, sections)


def _serving_phases(grid: Grid, tree: Tree) -> Indices:
    """Returns the slot of the single-phase lateral that each node is on, or else 3."""
    nodes = grid.circuit.nodes
    if grid.balanced:
        return np.full(len(nodes), 3)
    lateral = nearest_above(tree, nodes["count"] == 1)
    return np.where(lateral >= 0, nodes["phases"][lateral] >> 1, 3).astype(np.int64)


def _demand_phases(grid: Grid, phase: Indices) -> Indices:
    """Returns the slot of the one phase that feeds each demand, or else 3."""
    legs, found = grid.circuit.legs, phase[grid.demand_node]
    alone = legs[(np.bincount(legs["demand"]) == 1)[legs["demand"]] & (found[legs["demand"]] == 3)]
    found[alone["demand"]] = alone["one"]
    return found


def _voltage_errors(
    grid: Grid, tree: Tree, rows: Records, root: Indices, phase: Indices, silent_taps: Mask
) -> Floats:
    """Returns the effect on the rows of each source's voltage, and of each tap that is unknown.

    Without these unknowns, loads would be bent to explain a voltage that they did not cause.
    """
    node, is_voltage = rows["node"], rows["quantity"] == VOLTAGE
    regulated = np.isin(tree.via, grid.controls.regulators["edge"][silent_taps])
    zone = nearest_above(tree, regulated)[node] if regulated.any() else np.full(len(node), -1)
    slot = np.where(phase[node] < 3, phase[node], rows["slot"] % 4)
    columns = [
        error_pu * (members[:, None] & (group[:, None] == np.unique(group[members])))
        for members, group, error_pu in (
            (is_voltage, root[node], _SOURCE_PU),
            (is_voltage & (zone >= 0), zone * 4 + slot, _REGULATOR_PU),
        )
    ]
    return np.hstack(columns)
