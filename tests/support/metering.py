"""Meter readings from an OpenDSS plant whose loads are off the file, for the state estimator."""

from datetime import UTC, datetime

import numpy as np

from gridmend.network.topology import nearest_above, trace
from gridmend.powerflow.estimation.estimator import Snapshot
from gridmend.powerflow.flow import normal_positions, phase_voltages, solve_flow
from gridmend_contracts import Measurement

TS = datetime(2030, 1, 1, tzinfo=UTC)


def normal_tree(grid):
    return trace(grid.graph, grid.normally_closed, grid.sources)


def load_factors(grid, rng, own, common=0.0):
    """Draws each load's true size as a multiple of the file's.

    `own` is the standard deviation of a load's own error. All are also `common` up or down.
    """
    level = 1 + common * rng.choice((-1, 1))
    factors = level * (1 + own * rng.standard_normal(len(grid.network.loads))).clip(0.05)
    return dict(zip((load.id for load in grid.network.loads), factors.tolist(), strict=True))


def set_loads(plant, factors):
    plant.reset()
    plant.set_load_factors(factors)
    plant.settle()


def plant_positions(grid, plant):
    """Returns the taps and capacitors as the plant's controllers would report them."""
    positions, count = normal_positions(grid).copy(), len(grid.controls.regulators)
    numbers = [plant.positions[name] for name in grid.controls.names]
    positions.tap[:], positions.closed[:] = numbers[:count], numbers[count:]
    return positions


def read(plant, element):
    """Returns the exact readings by phase of a bus, a branch, a load or a grid source."""
    (kind, name), solved, network = element.split(":"), plant.solution.phases, plant.network

    def of(values, phases):
        return values[np.array(phases) - 1]

    if kind == "bus":
        at = plant.bus_index[name]
        return {"v_pu": of(solved.v_pu[at], network.buses[at].phases)}
    if kind == "branch":
        at = plant.branch_index[name]
        phases = network.branches[at].phases
        kva = of(solved.into_kva[at, 0], phases)
        return {"p_kw": kva.real, "q_kvar": kva.imag, "i_a": of(solved.i_a[at, 0], phases)}
    part = (plant.topology.loads if kind == "load" else plant.topology.sources)[name]
    kva = of(solved.drawn_kva[element], part.phases) * (1 if kind == "load" else -1)
    values = {"p_kw": kva.real, "q_kvar": kva.imag}
    if kind == "load":
        values["v_pu"] = of(solved.v_pu[plant.bus_index[part.bus]], part.phases)
    return values


def metered_elements(grid, rng, share, flows=True):
    """Returns the grid source, and the meters of a random share of the buses.

    A metered bus has its voltage, and the load at it. With `flows` it has the branch that feeds it.
    """
    tree, network = normal_tree(grid), grid.network
    live = tree.live[: grid.bus_count].nonzero()[0]
    chosen = rng.choice(live, round(share * grid.bus_count), replace=False).tolist()
    buses = [grid.node_names[bus] for bus in chosen]
    edges = [k for k in tree.via[chosen].tolist() if flows and 0 <= k < grid.branch_count]
    loads = [f"load:{load.id}" for load in network.loads if f"bus:{load.bus}" in set(buses)]
    return [f"source:{network.sources[0].id}", *buses, *(grid.edge_names[k] for k in edges), *loads]


def noisy(plant, elements, rng, noise=0.01):
    """Returns each element's readings, with an independent relative error on every number."""
    return {
        element: {
            field: values * (1 + noise * rng.standard_normal(len(values)))
            for field, values in read(plant, element).items()
        }
        for element in elements
    }


def scaled(readings, element, gain, fields=("p_kw", "q_kvar", "i_a")):
    """Returns the readings with one meter's gain wrong. By default its CT is what is wrong."""
    wrong = {
        field: values * (abs(gain) if field == "i_a" else gain) if field in fields else values
        for field, values in readings[element].items()
    }
    return readings | {element: wrong}


def as_json(values):
    return {field: numbers.tolist() for field, numbers in values.items()}


def snapshot_of(grid, readings, positions=None):
    """Returns a snapshot of the normal state. With no `positions`, the taps are not reported."""
    measurements = {
        element: Measurement(ts=TS, **as_json(values)) for element, values in readings.items()
    }
    silent = np.full(len(grid.controls.regulators), positions is None)
    positions = positions or normal_positions(grid)
    return Snapshot(normal_tree(grid), positions, measurements, grid.nominal_kva, silent)


def voltage_errors_pu(grid, plant, kva, positions):
    """Returns the checker's error at each bus and phase, and NaN where there is no voltage."""
    flow = solve_flow(grid, normal_tree(grid), grid.node_power_pu(kva), kva, positions)
    true = plant.solution.phases.v_pu
    return np.where(true > 0, phase_voltages(grid, flow)[: grid.bus_count] - true, np.nan)


def loads_below(grid, tree, branch):
    """Returns the ids of the loads that a branch feeds."""
    is_below = nearest_above(tree, tree.via == grid.edge_of[branch])[grid.demand_node] >= 0
    return [load.id for load, below in zip(grid.network.loads, is_below, strict=False) if below]
