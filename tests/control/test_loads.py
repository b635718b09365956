import pytest

from gridmend.api.networks import read_network
from gridmend.powerflow.rated import RatedPower
from gridmend_contracts import Shunt
from gridmend_sim.plant import Plant
from support.bench import Bench
from support.small import network

WEAK = {"ct": 160, "du": 1}  # The ties carry c and d only at 80% of nominal or less.


def meters(bench, kw, loads="abcde"):
    def read():
        live = bench.service.core.site.model.tree.live
        for load in loads:
            lit = live[bench.grid.node_of[f"load:{load}"]]
            bench.measure(f"load:{load}", p_kw=kw if lit else 0)

    return read


def estimate(bench, load):
    return bench.service.core.site.loads.present_kva[bench.grid.demand_of[f"load:{load}"]].real


def restore(bench):
    bench.trip("sa", fault="bus:b")
    return bench.run().removeprefix("-ab -bc ")


def test_with_no_measurement_the_file_counts(ring):
    assert restore(ring(WEAK)) == "-cd +sa +ct"


def test_light_measured_load_lets_more_be_restored(ring):
    bench = ring(WEAK)
    bench.run(20, meters(bench, 70))
    assert restore(bench) == "+sa +ct"


def test_the_zero_of_a_dead_meter_is_not_planned_with(ring):
    bench = ring(WEAK)
    bench.run(20, meters(bench, 100))
    meters(bench, 0)()  # The meters notice before the breaker reports.
    bench.run(1.5)
    assert restore(bench) == "-cd +sa +ct"


def test_a_dip_just_before_the_fault_gives_way_to_the_average(ring):
    bench = ring(WEAK)
    bench.run(100, meters(bench, 100))
    bench.run(2, meters(bench, 40))
    assert restore(bench) == "-cd +sa +ct"
    assert estimate(bench, "d") == pytest.approx(99, abs=1)


@pytest.mark.parametrize(("kw", "cautious"), [(70, 100), (130, 130)])
def test_a_silent_meter_goes_stale_and_a_cautious_value_is_used(ring, kw, cautious):
    bench = ring()
    bench.run(5, meters(bench, kw))
    bench.run(50)
    assert estimate(bench, "c") == kw
    bench.run(15)
    assert estimate(bench, "c") == cautious


def test_a_dark_load_keeps_its_past_through_a_long_outage_and_a_restart(ring):
    bench = ring(WEAK, mode="advise")
    bench.run(20, meters(bench, 70))
    restore(bench)
    bench.run(300)
    bench.start()
    bench.run()
    assert bench.plan["served_kw"] == 400


@pytest.mark.parametrize(
    ("head", "reading"),
    [
        ("switch:sa", {"p_kw": 400}),
        ("branch:sa", {"p_kw": [-100, -140, -160]}),
        ("source:s", {"p_kw": 400, "q_kvar": 1}),
        ("bus:s", {"p_kw": 400}),
        ("switch:sa", {"i_a": 400 / 3**0.5 / 10}),
    ],
)
def test_a_head_measurement_is_shared_among_the_unmetered_loads(ring, head, reading):
    bench = ring(loads={"d": 200})
    bench.measure("bus:a", p_kw=150)
    bench.measure(head, **reading)
    bench.run(2)
    shares = [estimate(bench, load) for load in "abcde"]
    assert shares == pytest.approx([150, 49.5, 49.5, 99, 49.5], rel=0.01)


def test_a_load_belongs_to_the_nearest_head(ring):
    bench = ring()
    bench.measure("switch:sa", p_kw=400)
    bench.measure("switch:bc", p_kw=40)
    bench.run(2)
    assert [estimate(bench, load) for load in "ac"] == pytest.approx([119, 20], abs=1)


def test_cold_load_is_allowed_for_until_it_has_passed(ring):
    bench = ring({"ct": 270, "du": 1}, cold_load_factor=1.5, cold_load_time=600)
    assert restore(bench) == "-cd +sa +ct"
    assert bench.run(500) == ""
    assert bench.run(200) == "+cd"


def test_an_overload_that_lasts_is_relieved_and_a_spike_is_not(ring):
    bench = ring({"ct": 220, "du": 1})
    assert restore(bench) == "+sa +ct"
    assert bench.run(2, meters(bench, 130)) + bench.run(60, meters(bench, 100)) == ""
    assert bench.run(10, meters(bench, 130)) == "-cd"


def test_more_load_is_picked_up_when_there_is_room(ring):
    bench = ring(WEAK)
    restore(bench)
    assert bench.run(100, meters(bench, 58, "c")) == ""  # It would fit, with nothing in hand.
    assert bench.run(100, meters(bench, 40, "c")) == "+cd"


def test_load_that_hovers_at_a_limit_does_not_make_it_hunt(ring):
    bench = ring({"ct": 205, "du": 1})
    restore(bench)
    swings = [bench.run(45, meters(bench, kw, "c")) for kw in (108, 100) * 6]
    assert "".join(swings) == "-cd"


def test_nobody_is_shed_for_an_overload_that_stood_before_the_event(ring):
    bench = ring(ratings_kva={"ae": 80})
    bench.report("bc", False, lockout=True, fault_seen=True)
    bench.fault("bus:c")
    assert bench.run(60) == "-cd +du"
    bench.measure("load:e", p_kw=130)
    assert bench.run(60) == "-ae"


def with_capacitor(**policy):
    """The one at c is within limits under the cold load, and not under the usual one.

    The lateral e-f is on another feeder, and overloaded from before.
    """
    loads = {"b": 10, "c": 800, "f": 100}
    plain = network("s-a a-b b-c b/t t-e e-f", loads, "st", ohm=0.1, ratings_kva={"ef": 90})
    ohms = {"r_ohm": ((8,),), "x_ohm": ((8,),)}
    branches = [b.model_copy(update=ohms) if b.id == "bt" else b for b in plain.branches]
    bank = Shunt(id="bank", bus="c", q_kvar=(-2000,))
    plain = plain.model_copy(update={"shunts": (bank,), "branches": tuple(branches)})
    bench = Bench(plain, cold_load_factor=2, **policy)
    bench.trip("sa", fault="bus:a")
    return bench


def test_a_close_must_also_hold_if_the_cold_load_does_not_come():
    bench = with_capacitor()
    assert bench.run(100) == "-ab -bc +bt"  # And the refusal sheds nobody on the other feeder.
    assert "overvoltage" in bench.notes("refused")[0]
    assert [violation["elements"] for violation in bench.status["violations"]] == [["branch:ef"]]


def test_a_plan_that_the_gate_would_stop_is_not_left_for_approval():
    bench = with_capacitor(mode="advise")
    bench.run()
    assert bench.ask("approve", plan_id=bench.plan["plan_id"])["accepted"]
    assert bench.run() == "-ab -bc +bt"


def test_a_pick_up_that_waits_for_approval_does_not_hold_up_relief(ring):
    bench = ring(WEAK, stale_after=1e5)
    restore(bench)
    bench.run(2000)
    assert bench.run(60, meters(bench, 40, "c")) == "" and bench.plan["state"] == "proposed"
    assert bench.run(30, meters(bench, 250, "c")) == "-ct"


def test_cold_load_on_one_phase_alone_is_not_planned_for():
    """That would raise another phase past its limit, and leave the whole feeder dark."""
    bench = Bench(read_network("ieee123"), cold_load_factor=1.5, load_range=0.1, stale_range=0.05)
    bench.trip("sw1", fault="bus:35")
    assert bench.run(30) == "-sw3 -sw4 +sw1"
    assert "closing sw4 would cause overvoltage" in bench.plan["dark"][1]["notes"][0]


def test_under_strict_limits_an_old_overload_that_has_been_dark_gets_no_slack():
    plain = network("s-a a-b b-c a-d", dict.fromkeys("abcd", 100), ratings_kva={"ab": 150})
    bench = Bench(plain, limits="strict")
    bench.trip("sa", fault="bus:d")
    assert bench.run() == "-ad -bc +sa"
    bench.report("ad", tagged=True)
    assert bench.run(100) == "" and not bench.status["violations"]


def test_a_reading_is_referred_to_the_rated_voltage(feeder):
    """OpenDSS gives what the meters read, for loads of every model and connection."""
    grid = feeder("ieee123")
    plant = Plant(grid.network)
    solved, rated, moved = plant.solution.phases, RatedPower(grid), 0
    for at, load in enumerate(grid.network.loads):
        drawn_kva = complex(solved.drawn_kva[f"load:{load.id}"].sum())
        v_pu = solved.v_pu[plant.bus_index[load.bus]][[phase - 1 for phase in load.phases]].mean()
        assert rated.of(at, drawn_kva, v_pu) == pytest.approx(load.total_kva, rel=0.02), load.id
        moved += drawn_kva != pytest.approx(load.total_kva, rel=0.04)
    assert moved >= 5
