"""Tests islands in the plant, and the controllers of their generators."""

import json

import pytest

from gridmend_contracts import InputError, topics
from gridmend_sim.dispatch import Setting
from gridmend_sim.field import Field
from gridmend_sim.hazards import foresee
from gridmend_sim.plant import Plant
from gridmend_sim.scenarios.names import check_names
from support.simulator import clock, command, event, fault, scenario, shared_plant, site
from support.small import unit

BLACKOUT = (
    event(0, "supply", source="s", available=False),
    event(0, "operate", switch="sa", action="open"),
)


def darkened(*units, **options):
    plant = Plant(site(*units, **options))
    plant.set_supply("s", False)
    plant.set_switch("sa", False)
    return plant


def kw(plant):
    return {name: kva.real for name, kva in plant.outputs_kva().items()}


class Rig:
    """A field in a blackout, with every controller connected."""

    def __init__(self, *units, events=BLACKOUT, sync=(), **settings):
        self.field = Field(Plant(site(*units, sync=sync)), scenario(*events, **settings), clock)
        self.plant, self.sent, self.heard = self.field.plant, 0, {}
        for controller in self.field.stations:
            self.field.connect(controller)
        self.wait(0.5)

    def wait(self, seconds):
        self.field.advance(self.field.agenda.now_s + seconds)
        for sent in self.field.telemetry.take():
            self.heard[sent.channel, sent.name] = json.loads(sent.payload())

    def order(self, source, role, lasts_s=5, **set_points):
        self.sent += 1
        expires_at = clock(self.field.agenda.now_s + lasts_s)
        payload = command(role, f"c{self.sent}", expires_at, **set_points)
        self.field.command(topics.SOURCE_COMMAND, source, payload)
        self.wait(0.5)

    def play(self, kind, **fields):
        self.field.play(scenario(event(0, kind, **fields)).events[0])
        self.wait(0.5)

    def state(self, source):
        return self.heard[topics.SOURCE_STATE, source]

    def trip(self, source):
        return self.state(source)["role"], self.state(source).get("trip")


def test_sources_give_their_set_points_and_share_the_rest_by_droop():
    plant = darkened(unit("b", 300), unit("c", 300))
    plant.set_source("gb", Setting("forming", 10, 0, 100))
    plant.set_source("gc", Setting("following", 40, 0, 300))
    rest_kw = 250 + plant.solution.loss_kw - 50
    assert kw(plant) == pytest.approx({"gb": 10 + rest_kw / 4, "gc": 40 + rest_kw * 0.75}, abs=0.01)


@pytest.mark.parametrize(("set_kw", "given_kw"), [(900, 60), (-900, 0)])
def test_a_follower_stays_within_its_rating(set_kw, given_kw):
    plant = darkened(unit("b", 300), unit("c", 60))
    plant.set_source("gb", Setting("forming", droop_kw=100))
    plant.set_source("gc", Setting(p_kw=set_kw, droop_kw=100))
    assert kw(plant) == pytest.approx({"gb": 250 - given_kw, "gc": given_kw}, abs=0.5)


def test_sun_is_curtailed_and_keeps_nothing_alive():
    plant = darkened(unit("b", 20), unit("c", 900, False, technology="pv", p_kw=(900,)))
    assert (plant.served_kw(), kw(plant)) == (0, {})
    plant.set_source("gb", Setting("forming"))
    assert kw(plant) == pytest.approx({"gb": 0, "gc": 250.1}, abs=0.05)
    plant.set_source_factors({"gc": 0.1})
    assert kw(plant)["gc"] == 90
    assert [v.elements for v in plant.violations()] == [("source:gb",)]


def test_a_two_phase_reference_holds_only_its_own_phases():
    plant = Plant(shared_plant("ieee13-microgrids").network)
    plant.set_switch("645", False)
    plant.set_source("es", Setting("forming", v_pu=1.02))
    assert plant.solution.phases.v_pu[plant.bus_index["645"]] == pytest.approx([0, 1.02, 1.02])
    assert kw(plant)["es"] == pytest.approx(230 + plant.solution.loss_kw, abs=0.01)
    assert foresee(plant, "632-645", True).missing_phase[0] == "632"


def test_a_command_is_confirmed_with_its_set_points_and_forgotten_with_the_voltage():
    rig = Rig(unit("b", 300), unit("c", 300))
    assert rig.state("gc").keys() == {"ts", "role", "tagged", "remote"}
    rig.order("gb", "forming")
    rig.order("gc", "following", p_kw=12.345, q_kvar=1, droop_kw=7)
    echo = {"command_id": "c2", "p_kw": 12.345, "q_kvar": 1, "droop_kw": 7}
    assert echo.items() <= rig.state("gc").items()
    rig.order("gb", "off")
    assert (rig.plant.served_kw(), rig.state("gc")["role"]) == (0, "following")
    assert "p_kw" not in rig.state("gc")


def test_on_the_grid_a_source_gives_its_set_points_and_does_not_form():
    rig = Rig(unit("b", 300, p_kw=(20,)), events=())
    rig.order("gb", "forming")
    assert (rig.state("gb")["role"], kw(rig.plant)) == ("following", {"gb": 20})
    rig.order("gb", "following", p_kw=70, droop_kw=300)
    assert rig.plant.solution.grid_kva["s"].real == pytest.approx(180, abs=1)


@pytest.mark.parametrize(
    "trouble", [{"tagged": True}, {"remote": False}, {"stuck": True}, {"failed": True}]
)
def test_a_source_in_trouble_does_not_start(trouble):
    rig = Rig(unit("b", 300))
    rig.play("generator", source="gb", **trouble)
    rig.order("gb", "forming")
    assert rig.plant.served_kw() == 0
    rig.play("generator", source="gb", **{name: not flag for name, flag in trouble.items()})
    rig.order("gb", "forming", lasts_s=-1)
    assert rig.plant.served_kw() == 0
    rig.order("gb", "forming")
    assert rig.plant.served_kw() == 250


def test_an_overload_trips_the_reference_unless_help_comes_in_time():
    rig = Rig(unit("b", 200), unit("c", 200))
    rig.order("gb", "forming", droop_kw=200)
    assert rig.trip("gb") == ("forming", None)
    rig.wait(2)
    assert (rig.trip("gb"), rig.plant.served_kw()) == (("off", "overload"), 0)
    rig.order("gb", "forming", droop_kw=200)
    rig.order("gc", "following", droop_kw=200)
    rig.wait(10)
    assert (rig.trip("gb"), rig.plant.served_kw()) == (("forming", None), 250)


@pytest.mark.parametrize(("step_kw", "role"), [(140, "off"), (160, "forming")])
def test_too_large_a_step_of_load_trips_the_reference(step_kw, role):
    rig = Rig(unit("b", 300, step_kw=step_kw))
    rig.play("operate", switch="c", action="open")
    rig.order("gb", "forming")
    rig.play("operate", switch="c", action="close")
    assert rig.state("gb")["role"] == role


def test_a_fault_trips_the_reference_and_lights_the_indicators_on_the_way():
    rig = Rig(unit("b", 300), events=(*BLACKOUT, fault(2, "bus:c")))
    rig.order("gb", "forming")
    rig.wait(2)
    assert rig.trip("gb") == ("off", "fault")
    assert [name for name, device in rig.field.devices.items() if device.fault_seen] == ["bc"]


def test_energy_runs_out_for_good():
    rig = Rig(unit("b", 300, technology="fuel", energy_kwh=5, capacity_kwh=10))
    rig.order("gb", "forming")
    rig.wait(36)
    meter = rig.heard[topics.MEASUREMENT["source"], "gb"]
    assert (meter["soc"], meter["available_kw"]) == pytest.approx((0.261, 300), abs=0.001)
    rig.wait(40)
    rig.order("gb", "forming")
    assert rig.trip("gb") == ("off", "failure")
    assert rig.heard[topics.MEASUREMENT["source"], "gb"]["soc"] == 0


def test_a_cloud_overloads_the_island():
    points = [{"at_s": 5, "factor": 1}, {"at_s": 10, "factor": 0}]
    pv = unit("c", 200, False, technology="pv", p_kw=(200,))
    rig = Rig(unit("b", 100), pv, profiles=[{"sources": ["gc"], "points": points}])
    rig.order("gb", "forming")
    rig.wait(8)
    assert rig.trip("gb") == ("forming", None)
    rig.wait(4)
    assert rig.trip("gb") == ("off", "overload")


def test_a_reference_follows_while_it_is_joined_to_the_grid():
    rig = Rig(unit("b", 300), sync=["sa"])
    rig.order("gb", "forming", p_kw=30, droop_kw=300)
    assert foresee(rig.plant, "sa", True).backfed == ("s",)
    rig.play("supply", source="s", available=True)
    assert not foresee(rig.plant, "sa", True).out_of_sync
    rig.play("operate", switch="sa", action="close")
    assert (rig.plant.paralleled(), rig.plant.loops(), kw(rig.plant)) == (["gb"], [], {"gb": 30})
    rig.play("operate", switch="sa", action="open")
    assert kw(rig.plant)["gb"] == pytest.approx(250, abs=1)


@pytest.mark.parametrize(
    ("played", "said"),
    [
        (scenario(event(0, "generator", source="s", failed=True)), "no generator 's'"),
        (scenario(critical_loads=["x"]), "critical_loads: the network has no load 'x'"),
        (
            scenario(profiles=[{"sources": ["x"], "points": [{"at_s": 0, "factor": 1}]}]),
            "no generator 'x'",
        ),
    ],
)
def test_a_scenario_names_only_what_there_is(played, said):
    with pytest.raises(InputError, match=said):
        check_names(played, site(unit("b", 1)), "file")
