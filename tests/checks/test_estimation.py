"""The state estimator, against readings that OpenDSS gives."""

from dataclasses import replace

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.network.model import build_grid
from gridmend.powerflow.estimation.estimator import estimate
from gridmend.powerflow.flow import solve_flow
from gridmend_sim.plant import Plant
from support import metering
from support.small import network

LINES = "branch:l13", "branch:l58", "branch:l67", "branch:l3"
POWER = "p_kw", "q_kvar"


@pytest.fixture(scope="module")
def site(feeder):
    grid = feeder("ieee123-regulated")
    return grid, Plant(grid.network)


def draw(site, seed, elements=None, **factors):
    (grid, plant), rng = site, np.random.default_rng(seed)
    metering.set_loads(plant, metering.load_factors(grid, rng, 0.3) | factors)
    head = f"source:{grid.network.sources[0].id}"
    elements = [head, *elements] if elements else metering.metered_elements(grid, rng, 0.05)
    return metering.noisy(plant, elements, rng)


def run(site, readings):
    """Returns the estimate, and the RMS voltage error with it and with the file's loads."""
    positions = metering.plant_positions(*site)
    found = estimate(site[0], metering.snapshot_of(site[0], readings, positions))
    both = found.kva, site[0].nominal_kva
    errors = (metering.voltage_errors_pu(*site, kva, positions) for kva in both)
    return found, *(np.sqrt(np.nanmean(error**2)) for error in errors)


def total_kw(grid, kva, loads):
    return kva[[grid.demand_of[f"load:{load}"] for load in loads]].real.sum()


def test_a_few_meters_halve_the_voltage_error_and_none_is_named(site):
    results = [run(site, draw(site, seed)) for seed in range(1000, 1012)]
    assert not any(found.contradicted for found, _, _ in results)
    ours, files = np.linalg.norm([result[1:] for result in results], axis=0)
    assert ours < files / 2


@pytest.mark.parametrize("fields", [("i_a",), ("p_kw",), POWER])
def test_each_quantity_by_phase_gives_the_load_of_each_phase(site, fields):
    grid = site[0]
    heavy = {load.id: 1.5 for load in grid.network.loads if load.phases == (2,)}
    line = draw(site, 0, ["branch:l115"], **heavy)["branch:l115"]
    found, ours, files = run(site, {"branch:l115": {field: line[field] for field in fields}})
    true_kw = 1.5 * total_kw(grid, grid.nominal_kva, heavy)
    assert total_kw(grid, found.kva, heavy) == pytest.approx(true_kw, rel=0.1)
    assert ours < files / 2


@pytest.mark.parametrize(
    ("element", "gain", "fields", "words"),
    [
        ("branch:l58", -1, POWER, "wrong sign"),
        ("branch:l58", 1000, POWER, "its current times its voltage"),
        ("branch:l58", 3, (*POWER, "i_a"), "times what the other"),
        ("branch:l58", 0.2, (*POWER, "i_a"), "times what the other"),
        ("branch:l58", np.array([1, -1, 1]), POWER, "on phase 2 has the wrong sign"),
        ("load:s48", -1, POWER, "wrong sign"),
        ("load:s48", 10, POWER, "times what the other"),
        ("bus:67", 3**-0.5, ("v_pu",), "voltage is about 0.5"),
        ("bus:67", 120, ("v_pu",), "not possible"),
    ],
)
def test_one_wrong_meter_is_named_and_does_no_harm(site, element, gain, fields, words):
    readings = draw(site, 3, [*LINES, "load:s48", "bus:67", "bus:13"])
    found, error_pu, _ = run(site, metering.scaled(readings, element, gain, fields))
    assert list(found.contradicted) == [element]
    assert words in str(found.contradicted[element])
    assert error_pu < 0.003


def test_two_wrong_meters_are_both_named(site):
    readings = draw(site, 3, [*LINES, "load:s48"])
    readings = metering.scaled(metering.scaled(readings, "branch:l67", 10), "load:s48", -1)
    assert run(site, readings)[0].contradicted.keys() == {"branch:l67", "load:s48"}


def test_a_real_overload_is_believed(site):
    grid = site[0]
    lateral = metering.loads_below(grid, metering.normal_tree(grid), "branch:l2")
    found = run(site, draw(site, 4, [*LINES, "branch:l2"], **dict.fromkeys(lateral, 5)))[0]
    true_kw = 5 * total_kw(grid, grid.nominal_kva, lateral)
    assert not found.contradicted
    assert total_kw(grid, found.kva, lateral) == pytest.approx(true_kw, rel=0.05)


def test_a_low_voltage_that_no_load_explains_is_neither_named_nor_fitted(site):
    readings = draw(site, 5, [*LINES, "bus:67", "bus:13", "bus:48"])
    found, error_pu, _ = run(site, metering.scaled(readings, "bus:48", 0.85, ("v_pu",)))
    assert not found.contradicted and error_pu < 0.003


def test_a_source_voltage_that_differs_from_the_file_does_not_bend_the_loads(site):
    buses = ["bus:67", "bus:13", "bus:48", "bus:83"]
    readings = high = draw(site, 6, buses)
    for bus in buses:
        high = metering.scaled(high, bus, 1.03, ("v_pu",))
    assert run(site, high)[1] < run(site, readings)[1] + 0.0005


def test_a_weak_feeder_is_fitted_too():
    """At three times its load this feeder is near collapse, and the loads' reaction matters."""
    plant = Plant(read_network("baran-wu-33"))
    grid, rng = build_grid(plant.network), np.random.default_rng(0)
    metering.set_loads(plant, {k: 3 * f for k, f in metering.load_factors(grid, rng, 0.2).items()})
    flows = {branch: plant.flow(branch).from_kva for branch in ("1-2", "6-7", "6-26")}
    readings = {
        f"branch:{branch}": {"p_kw": np.array([kva.real]), "q_kvar": np.array([kva.imag])}
        for branch, kva in flows.items()
    }
    found = estimate(grid, metering.snapshot_of(grid, readings))
    flow = solve_flow(grid, metering.normal_tree(grid), grid.node_power_pu(found.kva))
    fitted = [1000 * flow.inflow_pu[grid.node_of[f"bus:{bus}"]] for bus in (2, 7, 26)]
    assert fitted == pytest.approx(list(flows.values()), rel=0.01) and not found.contradicted


def test_a_held_demand_stays_and_the_total_is_kept():
    grid = build_grid(network("s-a a-b b-c", dict.fromkeys("abc", 100), ohm=0.01))
    snapshot = metering.snapshot_of(grid, {"branch:sa": {"p_kw": np.array([500.0])}})
    found = estimate(grid, replace(snapshot, held=np.array([True, False, False])))
    assert found.kva.real == pytest.approx([100, 200, 200], rel=0.01)
