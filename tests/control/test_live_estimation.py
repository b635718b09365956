"""The state estimator in the live service."""

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend_sim.plant import Plant
from support import metering
from support.bench import START, Bench

WEAK = {"ct": 160, "du": 1}  # The ties carry c and d only at 80% of nominal or less.
# The breaker sa feeds a, b and e, and c and d through bc. Each load is 100 kW in the file.
RIGHT = {"switch:sa": 500, "switch:bc": 200, "load:a": 100, "load:b": 100, "load:e": 100}


def scan(bench, **changed):
    def read():
        for element, kw in RIGHT.items():
            bench.measure(element, p_kw=changed.get(element.partition(":")[2], kw))

    return read


def loads_kw(bench, loads="abcde"):
    kva = bench.service.core.site.loads.present_kva
    return [kva[bench.grid.demand_of[f"load:{load}"]].real for load in loads]


def named(bench):
    return list(bench.service.core.site.state.senders.problems)


@pytest.mark.parametrize("gain", [0.1, 10])
def test_a_wrong_meter_is_named_and_left_out_until_it_agrees(ring, gain):
    bench = ring()
    bench.run(6, scan(bench, bc=200 * gain))
    assert named(bench) == ["contradicted:switch:bc"]
    assert "the meter at switch:bc is wrong" in bench.status["problems"][0]
    assert loads_kw(bench, "cd") == pytest.approx([100, 100], rel=0.03)
    bench.run(4, scan(bench, bc=150, sa=450))
    assert not bench.status["problems"]
    assert loads_kw(bench, "cd") == pytest.approx([75, 75], rel=0.03)


@pytest.mark.parametrize("kw", [-100, 1000, 100_000])
def test_a_wrong_load_meter_is_named_and_its_load_is_estimated(ring, kw):
    bench = ring()
    bench.run(6, scan(bench, b=kw))
    assert named(bench) == ["contradicted:load:b"]
    assert loads_kw(bench) == pytest.approx([100] * 5, rel=0.06)


def test_a_low_meter_does_not_let_too_much_be_restored_even_before_it_is_named(ring):
    bench = ring(WEAK)
    scan(bench, bc=20)()
    bench.run(2)
    assert not named(bench)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc -cd +sa +ct"


def test_a_named_meter_is_not_believed_when_its_witness_falls_silent(ring):
    bench = ring()
    bench.run(6, scan(bench, bc=20))
    bench.run(70, lambda: bench.measure("switch:bc", p_kw=20))
    assert named(bench) == ["contradicted:switch:bc"]
    assert min(loads_kw(bench, "cd")) >= 99


@pytest.mark.parametrize("head_kw", [None, 1100])
def test_a_real_overload_is_believed(ring, head_kw):
    bench = ring()
    bench.run(6, scan(bench, bc=800, sa=head_kw))
    assert not named(bench)
    assert loads_kw(bench, "cd") == pytest.approx([400, 400], rel=0.03)


def test_a_meter_is_not_named_for_being_ahead_of_slower_ones(ring):
    bench = ring()
    scan(bench)()
    bench.run(20, lambda: bench.measure("switch:sa", p_kw=150))
    assert not named(bench) and min(loads_kw(bench)) > 95
    bench.run(3, scan(bench, sa=150, bc=60, a=30, b=30, e=30))
    assert not named(bench) and loads_kw(bench) == pytest.approx([30] * 5, rel=0.03)


def test_a_reading_from_before_a_switching_is_not_used(ring):
    bench = ring(mode="off")
    bench.run(2)
    bench.report("bc", False)
    bench.run(1)
    bench.measure("switch:sa", p_kw=900, age_s=2)
    bench.run(3)
    assert loads_kw(bench) == [100] * 5


def test_an_estimate_may_only_rise_while_a_meter_says_that_a_closed_line_is_dead(ring):
    bench = ring()
    bench.measure("switch:bc", p_kw=0)
    bench.run(3, lambda: bench.measure("switch:sa", p_kw=300))
    assert loads_kw(bench) == [100] * 5
    bench.run(3, lambda: bench.measure("switch:sa", p_kw=600))
    assert loads_kw(bench) == pytest.approx([119] * 5, rel=0.01)


@pytest.fixture(scope="module")
def plant():
    return Plant(read_network("ieee123-regulated"))


def send(bench, readings):
    for element, values in readings.items():
        bench.measure(element, **metering.as_json(values))


def test_the_checker_sees_the_plants_voltages(plant):
    bench, rng = Bench(plant.network, mode="off"), np.random.default_rng(1)
    grid = bench.grid
    metering.set_loads(plant, metering.load_factors(grid, rng, 0.3, 0.3))
    for name, at in plant.positions.items():
        position = {"tap": at} if name.startswith("regulator") else {"closed": bool(at)}
        bench.send(f"{name.replace(':', '/')}/state", **position)
    elements = metering.metered_elements(grid, rng, 0.1)

    def error_pu():
        flow = bench.service.core.site.model.verdict.flow
        return np.sqrt(np.mean((flow.v_low_pu[: grid.bus_count] - plant.solution.v_pu) ** 2))

    bench.run(1)
    assert error_pu() > 0.005
    bench.run(4, lambda: send(bench, metering.noisy(plant, elements, rng)))
    assert error_pu() < 0.002 and not named(bench)


def test_a_dead_phase_does_not_lower_its_loads(plant):
    bench = Bench(plant.network, mode="off")
    bench.run(4, lambda: bench.measure("switch:sw1", p_kw=[0, 900, 1200]))
    assert (bench.service.core.site.loads.present_kva.real >= bench.grid.nominal_kva.real).all()
    assert not named(bench)


def test_a_fault_report_does_not_wait_for_an_estimate(plant):
    bench, rng = Bench(plant.network), np.random.default_rng(0)
    metering.set_loads(plant, {load.id: 0.5 for load in plant.network.loads})
    elements = metering.metered_elements(bench.grid, rng, 0.5)
    send(bench, metering.noisy(plant, elements, rng))
    bench.run(0.21)
    meters = bench.service.core.meters
    assert meters.estimate_due() < START.timestamp() + bench.now + 0.01  # It is under way.
    bench.trip("sw1", fault="bus:57")
    assert bench.commands
    bench.run(3)
    # The switching has ended the estimate, so only the loads that have meters are lower.
    lowered = bench.service.core.site.loads.present_kva.real < bench.grid.nominal_kva.real
    assert {bench.grid.demand_names[d] for d in lowered.nonzero()[0]} < set(elements)


def test_a_meter_that_goes_wrong_is_noticed_when_every_load_has_a_meter(ring):
    bench = ring()

    def scan_all(head_kw):
        scan(bench, sa=head_kw)()
        bench.measure("load:c", p_kw=100)
        bench.measure("load:d", p_kw=100)

    bench.run(5, lambda: scan_all(500))
    assert not named(bench) and bench.service.core.meters.estimate_due() == np.inf
    bench.run(5, lambda: scan_all(1500))
    assert named(bench) == ["contradicted:switch:sa"]
