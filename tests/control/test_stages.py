"""The later stages of a plan: feeders that have a mode of their own, and crews."""

import pytest

from gridmend.control.configuration_checks import check_policy
from gridmend.control.policy import Policy
from gridmend_contracts import InputError
from support.bench import Bench
from support.small import network, with_switches

MANUAL = {"controlled": False}


def two_feeders(**policy):
    """Two feeders from one bus, with a tie between their ends."""
    return Bench(network("s-a a-b b-c s-d d-e c/e", dict.fromkeys("abcde", 100)), **policy)


def approve(bench):
    assert bench.plan["state"] == "proposed"
    assert bench.ask("approve", plan_id=bench.plan["plan_id"])["accepted"]
    return bench.run()


def orders(bench):
    sent = (step for step in bench.plan["steps"] if step["manual"] and step["state"] == "sent")
    return [f"{step['action']} {step['switch']}" for step in sent]


def confirm(bench, switch, position):
    assert bench.ask("confirm", element=f"switch:{switch}", position=position)["accepted"]
    return bench.run()


def test_a_feeder_that_is_off_is_left_alone_and_takes_no_load():
    bench = two_feeders()
    assert bench.ask("mode", feeder="sd", mode="off")["accepted"]
    bench.start()
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa" and bench.status["feeder_modes"] == {"sd": "off"}
    bench.trip("sd", fault="bus:e")
    assert bench.run() == ""
    bench.ask("mode", feeder="sd")
    assert bench.run() == "-de +sd"


@pytest.mark.parametrize(
    "modes", [{"feeder_modes": "sd=advise"}, {"mode": "advise", "feeder_modes": {"sa": "auto"}}]
)
def test_only_the_steps_that_use_an_advised_feeder_wait(modes):
    bench = two_feeders(**modes)
    bench.trip("sa", fault="bus:b")
    assert bench.run(100) == "-ab -bc +sa"
    assert approve(bench) == "+ce"
    bench.fault("bus:b", active=False)
    assert "ce" not in bench.run(100)
    approve(bench)
    assert bench.opened == "ce" and bench.notes("end")


def test_a_fault_on_an_advised_feeder_waits_for_approval():
    bench = two_feeders(feeder_modes="sa=advise")
    bench.trip("sa", fault="bus:b")
    assert bench.run(100) == ""
    assert approve(bench) == "-ab -bc +sa +ce"


def test_the_sites_off_stops_every_feeder():
    bench = two_feeders(mode="off", feeder_modes="sa=auto")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == ""


def test_a_feeder_must_be_named_by_a_switch_that_feeds_it():
    bench = two_feeders()
    assert not bench.ask("mode", feeder="ce", mode="off")["accepted"]
    with pytest.raises(InputError, match="'nine' is not a switch"):
        check_policy(bench.grid, Policy(feeder_modes="nine=off"))


def with_crew_out(ring, **options):
    """Only a crew at bc can cut c off from the fault. The remote stage has brought back d."""
    bench = ring(switches={"bc": MANUAL}, return_delay=1, **options)
    bench.trip("sa", fault="bus:b")
    assert bench.run(100) == "-ab -cd +sa +du"
    assert approve(bench) == "" and orders(bench) == ["open bc"]
    return bench


def test_crews_take_the_second_stage_and_the_way_back(ring):
    bench = with_crew_out(ring)
    assert bench.run(3600) == ""
    assert confirm(bench, "bc", "open") in ("+cd", "+ct")
    assert bench.plan["served_kw"] == 400 and not bench.status["latched"]
    bench.start()
    bench.fault("bus:b", active=False)
    bench.run(100)
    while not bench.notes("end"):
        confirm(bench, "bc", "closed") if orders(bench) else approve(bench)
    assert bench.opened == "ct du"


def test_with_crews_off_there_is_no_second_stage(ring):
    bench = ring(switches={"bc": MANUAL}, crews=False)
    bench.trip("sa", fault="bus:b")
    bench.run(100)
    assert bench.plan["state"] == "done"


def test_a_crew_that_cannot_operate_the_switch_latches_it(ring):
    bench = with_crew_out(ring)
    assert confirm(bench, "bc", "closed") == ""
    assert bench.status["latched"] == {"switch:bc": "it did not open"} and not orders(bench)


@pytest.mark.parametrize("upset", ["fault", "restart", "abort"])
def test_a_withdrawn_order_leaves_the_switch_in_doubt_until_it_is_confirmed(ring, upset):
    bench = ring(switches={"ct": MANUAL, "du": MANUAL}, return_delay=1)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa"
    approve(bench)
    [order] = orders(bench)
    if upset == "fault":
        bench.trip("sa", fault="bus:e")
        assert bench.run() == "-ae -cd +sa"  # The zone beside the tie becomes a buffer.
    elif upset == "restart":
        bench.start()
    else:
        bench.ask("abort", plan_id=bench.plan["plan_id"])
        bench.ask("mode", mode="auto")
    bench.ask("reset", element="all")
    bench.fault("bus:b", active=False)
    bench.run()
    assert f"the order to {order} is withdrawn" in bench.status["problems"][0]
    assert not (bench.closed["bc"] and bench.closed["cd"])
    confirm(bench, order.split()[1], "open")
    assert bench.closed["bc"] and bench.closed["cd"] and not bench.status["problems"]


def test_only_a_switch_with_no_controller_is_confirmed(ring):
    bench = ring(switches={"cd": MANUAL})
    for element in ("switch:ab", "switch:nine", "bus:a", "all"):
        assert not bench.ask("confirm", element=element, position="open")["accepted"]
    confirm(bench, "cd", "open")
    assert bench.status["latched"]["switch:cd"] == "it was opened by hand"


@pytest.mark.parametrize("confirmed_after_s", [0.5, 60])
def test_a_trip_before_the_confirmation_may_be_the_crews_close(confirmed_after_s):
    plain = network("s-a a-b b-c c/d t-d", dict.fromkeys("abcd", 100), "st")
    bench = Bench(with_switches(plain, cd=MANUAL))
    bench.trip("sa", fault="bus:b")
    bench.run()
    assert approve(bench) == "" and orders(bench) == ["close cd"]
    bench.trip("td")
    bench.run(confirmed_after_s)
    confirm(bench, "cd", "closed")
    assert "bus:c" in bench.plan["faults"] and not bench.closed["td"]
