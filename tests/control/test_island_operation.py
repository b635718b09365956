"""Black start, set-points and the way back to the grid, on s-a-b-c with generators at b and c."""

import pytest

from gridmend.runtime.journal.replay import replay
from support.bench import Bench
from support.small import network, unit, with_units

LOADS = {"a": 200, "b": 100, "c": 150}


def microgrid(sync=(), gb=None, gc=None, lines="s-a a-b b-c", settings=None, **options):
    plain = network(lines, LOADS, priorities={"b": 100, "c": 10})
    switches = [s.model_copy(update={"sync_check": s.id in sync}) for s in plain.switches]
    plain = plain.model_copy(update={"switches": switches})
    units = unit("b", **{"kw": 200} | (gb or {})), unit("c", **{"kw": 100} | (gc or {}))
    return Bench(with_units(plain, *units, **settings or {}), return_delay=10, **options)


def supply(bench, v_pu):
    bench.measure("source:s", v_pu=v_pu)


def blackout(**options):
    bench = microgrid(**options)
    supply(bench, 0.0)
    return bench, bench.run(30).split()


def served(bench):
    live = bench.service.core.site.model.tree.live
    return "".join(load for load in LOADS if live[bench.grid.node_of[f"load:{load}"]])


def test_a_blackout_is_met_with_a_black_start_by_priority():
    bench, commands = blackout()
    start = commands.index("gb:forming")
    assert {"-b", "-c"} <= set(commands[:start]) and {"-sa", "-ab"} & set(commands[:start])
    assert commands[start + 1 :] == ["+b", "+c"]
    assert (bench.plan["state"], bench.plan["served_kw"]) == ("done", 250)
    assert [island["reference"] for island in bench.plan["islands"]] == ["gb"]
    gb, gc = bench.sources["gb"], bench.sources["gc"]
    assert (gb["droop_kw"], gc["droop_kw"], gc["role"]) == (200, 100, "following")
    assert gb["p_kw"] == pytest.approx(2 * gc["p_kw"], rel=1e-3)
    assert gb["p_kw"] + gc["p_kw"] == pytest.approx(250, rel=0.03)
    assert not replay(bench.service.journal).differences


def test_no_load_is_closed_before_the_followers_share():
    bench, _ = blackout()
    order = [(name, body.get("action") or body["role"]) for name, body in bench.bodies]
    assert order.index(("gc", "following")) < order.index(("b", "close"))


def test_no_mix_of_obeyed_set_points_overloads_a_source():
    bench, _ = blackout()
    set_kw, load_kw = {"gb": 0, "gc": 0}, 0
    for name, body in bench.bodies:
        if body.get("action") == "close":
            load_kw += LOADS[name]
        elif "role" in body:
            set_kw[name] = body["p_kw"]
        for source, rating_kw in (("gb", 200), ("gc", 100)):
            output_kw = set_kw[source] + (load_kw - sum(set_kw.values())) * rating_kw / 300
            assert -0.5 <= output_kw <= rating_kw + 0.5


def test_with_a_synchronism_check_nobody_loses_supply_on_the_way_back():
    bench, _ = blackout(sync=("sa", "ab"))
    supply(bench, 1.0)
    back = bench.run(40).split()
    joined = max(back.index(close) for close in ("+sa", "+ab") if close in back)
    assert back[joined + 1] == "gb:following"
    assert not any(command.startswith("-") for command in back)
    assert bench.opened == "" and bench.notes("end")
    assert all(state["droop_kw"] is None for state in bench.sources.values())
    assert not bench.service.core.site.state.taken_over.sources


def test_without_one_the_island_is_dropped_first():
    bench, _ = blackout()
    supply(bench, 1.0)
    back = bench.run(40).split()
    assert back.index("gb:following") < max(back.index(c) for c in ("+sa", "+ab") if c in back)
    assert bench.opened == "" and bench.notes("end")


def test_a_synchronising_switch_that_does_not_close_leaves_the_island_running():
    bench, _ = blackout(sync=("sa", "ab"))
    bench.stuck |= {"sa", "ab"}
    supply(bench, 1.0)
    bench.run(90)
    assert bench.sources["gb"]["role"] == "forming" and served(bench) == "bc"
    assert "an island still runs" in bench.ask("reset", element="event")["reason"]


def test_a_source_that_never_reported_is_not_counted_on():
    bench, _ = blackout(silent=["gc"])
    assert served(bench) == "b" and "gc" not in dict(bench.bodies)


def test_with_no_source_heard_from_the_grid_restores_as_ever():
    bench = microgrid(lines="s-a a-b b-c c/s", silent=["gb", "gc"])
    bench.trip("sa", fault="bus:a")
    assert bench.run() == "-ab +cs"


@pytest.mark.parametrize("flags", [{"tagged": True}, {"remote": False}, {"trip": "failure"}])
def test_a_blocked_source_is_not_commanded(flags):
    bench = microgrid(gc={"kw": 120})
    bench.report_source("gb", role="following", **flags)
    supply(bench, 0.0)
    assert "gc:forming" in bench.run(30)
    assert "gb" not in dict(bench.bodies) and served(bench) == "b"


def test_a_reference_that_does_not_start_is_latched_and_another_starts():
    bench = microgrid(gc={"kw": 120})
    bench.stuck.add("gb")
    supply(bench, 0.0)
    assert "gc:forming" in bench.run(60)
    assert bench.status["latched"] == {"source:gb": "it did not start"} and served(bench) == "b"
    assert bench.ask("reset", element="source:gb")["accepted"]


def test_a_follower_that_ignores_its_set_points_carries_nothing():
    bench = microgrid()
    bench.stuck.add("gc")
    supply(bench, 0.0)
    bench.run(60)
    assert "source:gc" in bench.status["latched"] and served(bench) == "b"


def test_load_is_shed_when_a_follower_fails():
    bench, _ = blackout()
    bench.report_source("gc", role="off", trip="failure")
    assert bench.run(10) and served(bench) == "b"


def test_a_follower_switched_off_by_hand_stays_off():
    bench, _ = blackout()
    bench.report_source("gc", role="off")
    bench.run(60)
    assert (
        bench.sources["gc"]["role"] == "off"
        and served(bench) == "b"
        and "source:gc" in bench.status["latched"]
    )


def test_load_is_shed_when_the_energy_would_not_last():
    bench, _ = blackout(gc={"energy_kwh": 400}, settings={"endurance_h": 4})
    assert served(bench) == "bc"
    bench.measure("source:gc", soc=0.25)
    bench.run(20)
    assert served(bench) == "b"


def test_a_load_too_large_for_one_step_stays_dark():
    bench, _ = blackout(gb={"step_kw": 80}, gc={"step_kw": 40})
    assert served(bench) == "b"


def test_a_fault_in_an_island_is_isolated_and_the_rest_restarted():
    bench, _ = blackout()
    bench.report_source("gb", role="off", trip="fault")
    bench.report_source("gc", role="following")
    bench.fault("bus:c")
    commands = bench.run(30).split()
    assert commands.index("-bc") < commands.index("gb:forming") and served(bench) == "b"


def test_an_unexplained_fault_trip_keeps_the_island_dark():
    bench, _ = blackout()
    bench.report_source("gb", role="off", trip="fault")
    bench.report_source("gc", role="following")
    assert "forming" not in bench.run(60)


def test_after_an_overload_the_island_restarts_with_more_in_hand():
    bench, _ = blackout(gb={"kw": 170})
    assert served(bench) == "bc"
    bench.report_source("gb", role="off", trip="overload")
    bench.report_source("gc", role="following")
    assert "gb:forming" in bench.run(30) and served(bench) == "b"


def test_a_crew_keeps_a_source_from_starting():
    bench = microgrid()
    supply(bench, 0.0)
    bench.report("bc", hot_line=True)
    assert "forming" not in bench.run(30)


def test_advise_sends_nothing_to_a_source_until_approved():
    bench, _ = blackout(mode="advise")
    assert (
        not bench.bodies
        and {"source": "gb", "action": "start"}.items()
        <= next(step for step in bench.plan["steps"] if step["source"]).items()
    )
    assert bench.ask("approve", plan_id=bench.plan["plan_id"])["accepted"]
    bench.run(30)
    assert served(bench) == "bc" and bench.sources["gc"]["p_kw"] > 50


def test_a_restart_of_the_service_leaves_the_island_as_it_is():
    bench, _ = blackout(sync=("sa", "ab"))
    bench.start()
    assert bench.run(30) == "" and served(bench) == "bc"
    supply(bench, 1.0)
    bench.run(40)
    assert bench.opened == "" and bench.sources["gb"]["droop_kw"] is None


def test_the_grid_takes_an_island_over_as_soon_as_it_can_reach_it():
    bench = microgrid(lines="s-a a-b b-c c/s", sync=("cs",))
    bench.report("cs", tagged=True)
    bench.trip("sa", fault="bus:a")
    assert "gb:forming" in bench.run(30)
    bench.report("cs", tagged=False)
    assert bench.run(30) == "+cs gb:following"


def test_two_islands_are_pooled_through_a_synchronism_check():
    bench = microgrid(sync=("bc",), gb={"kw": 190}, gc={"kw": 160}, lines="s-a a-b b/c s-c")
    bench.report("bc", tagged=True)
    supply(bench, 0.0)
    bench.run(30)
    assert bench.sources["gb"]["role"] == bench.sources["gc"]["role"] == "forming"
    bench.measure("source:gc", available_kw=100)
    bench.report("bc", tagged=False)
    assert bench.run(30) == "+bc gc:following" and served(bench) == "bc"


@pytest.mark.parametrize(("source", "stock"), [("gb", {"soc": 0.0}), ("gc", {"available_kw": 0})])
def test_an_empty_source_is_not_commanded_without_end(source, stock):
    gb = {"kw": 400, "energy_kwh": 4000}
    bench, _ = blackout(gb=gb, gc={"kw": 120}, settings={"endurance_h": 4})
    sent = len(bench.bodies)
    bench.measure(f"source:{source}", **stock)
    bench.run(120)
    assert len(bench.bodies) - sent < 10 and not bench.status["violations"]


def test_an_overloaded_island_is_relieved_where_nobody_may_be_interrupted():
    bench, _ = blackout(interrupt_healthy=False)
    bench.report_source("gc", role="off", trip="failure")
    assert bench.run(30) == "-c"


def test_a_reference_joined_by_hand_follows_where_nobody_may_be_interrupted():
    bench, _ = blackout(sync=("sa",), interrupt_healthy=False)
    supply(bench, 1.0)
    bench.run(1)
    bench.report("sa", True)
    assert bench.run(5).startswith("gb:following")


def test_after_a_refusal_an_island_is_not_planned_to_the_brim():
    plain = network("s-a a-b", {"a": 100, "b": 99}, ohm=0.01, priorities={"a": 10})
    bench = Bench(with_units(plain, unit("a", 200)), close_hold=3)
    supply(bench, 0.0)
    while "+a" not in bench.run(0.5):
        pass
    bench.measure("load:a", p_kw=102)
    bench.run(1.5)
    bench.measure("load:a", p_kw=101)
    while not bench.notes("refused"):
        bench.run(0.1)
    firm_pu = bench.service._solving[1].problem.pool.firm_pu
    assert firm_pu / bench.grid.pool.firm_pu == pytest.approx([0.985])


def test_set_points_in_flight_are_still_answered_after_the_incident_is_closed():
    bench = microgrid(auto_return=False)
    bench.stuck.add("gc")
    supply(bench, 0.0)
    bench.run(4)
    supply(bench, 1.0)
    bench.report("bc", False)
    bench.run(0.1)
    assert bench.ask("reset", element="event")["accepted"]
    *_, command = (body for name, body in bench.bodies if name == "gc")
    bench.stuck.clear()
    echoed = ("role", "p_kw", "q_kvar", "droop_kw", "command_id")
    bench.report_source("gc", **{name: command[name] for name in echoed})
    bench.run(30)
    assert "source:gc" not in bench.status["latched"]


@pytest.mark.parametrize("change", ["stops", "goes offline"])
def test_a_change_at_a_source_that_is_already_out_of_use_outdates_the_plan(change):
    units = unit("b", kw=200), unit("c", kw=100).model_copy(update={"grid_forming": False})
    bench = Bench(with_units(network("s-a a-b b-c", LOADS), *units), mode="advise")
    bench.report_source("gc", role="off")
    bench.report_source("gc", role="following")
    supply(bench, 0.0)
    bench.run(10)
    offered = bench.plan["plan_id"]
    assert "source:gc" in bench.status["latched"]
    if change == "stops":
        bench.report_source("gc", role="off")
    else:
        bench.send("controller/gc/status", online=False)
    assert not bench.ask("approve", plan_id=offered)["accepted"]
