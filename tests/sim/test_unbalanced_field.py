"""Limits, missing phases, fuses and storms on unbalanced networks."""

import math
from dataclasses import replace

import pytest

from gridmend.cli.simulate import load_field
from gridmend_contracts import InputError, Network, topics
from gridmend_sim.devices import meters
from gridmend_sim.hazards import foresee
from gridmend_sim.plant import Plant
from gridmend_sim.storm import Storm, draw_storm, run_storm
from gridmend_sim.storm.floor import floor
from support.scripted import Scripted
from support.simulator import event, fault, notes, order, scenario, shared_plant, started
from support.unbalanced_networks import ALL, KV, line, lopsided


def fused():
    """Returns a plant with a breaker, a switch worked only by hand, and a fused lateral."""
    return Plant(
        Network(
            buses=[{"id": name, "base_kv": KV, "phases": ALL} for name in "abc"]
            + [{"id": "d", "base_kv": KV, "phases": [2]}],
            branches=[line("a", "b", ohm=1), line("b", "c"), line("c", "d", [2], aliases=["spur"])],
            switches=[
                {"id": "head", "branch": "ab", "kind": "breaker"},
                {"id": "hand", "branch": "bc", "controlled": False},
                {"id": "fuse", "branch": "cd", "kind": "fuse", "controlled": False},
            ],
            loads=[
                {"id": "c", "bus": "c", "p_kw": [300]},
                {"id": "d", "bus": "d", "phases": [2], "p_kw": [50]},
            ],
            sources=[{"id": "a", "bus": "a", "phases": ALL}],
        )
    )


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        (lopsided(), {}),
        (lopsided({"v_max_pu": 0.95}), {"undervoltage": 0.8, "overvoltage": 1}),
        (lopsided({"v_min_pu": 0.5, "unbalance_max": 0.02}), {"unbalance": 0.2 / 2.8}),
        (lopsided({"grounded": False, "v_min_pu": 0.95}), {"undervoltage": math.sqrt(2.44 / 3)}),
        (lopsided(rating_a=80), {"overload": 1.25}),
        (lopsided(rating_kva=500), {"overload": 2}),
        (lopsided(source={"v_pu": 1.1}, tap=1.1, rating_a=80), {"overload": 1.25}),
        (lopsided(source={"phasors": [(1.2, 0), (1, -120), (1, 120)]}), {"overvoltage": 1.2}),
    ],
)
def test_limits_hold_for_each_phase(network, expected):
    found = {violation.kind: violation.value for violation in Plant(network).violations()}
    assert found == pytest.approx(expected, abs=1e-6)


def test_readings_follow_the_order_of_an_elements_phases():
    source, load = meters.read_all(Plant(lopsided()), {})
    assert source.values["p_kw"] == pytest.approx((0, 1000, 0), abs=0.01)
    assert source.values["v_pu"] == (1, 1, 1)
    assert load.values["p_kw"] == pytest.approx((800, 0), abs=0.01)
    assert load.values["v_pu"] == pytest.approx((0.8, 1))


def test_a_collapse_leaves_no_trace():
    plant = Plant(lopsided())
    plant.set_load_factors({"b": 2})
    assert [violation.kind for violation in plant.violations()] == ["no_solution"]
    plant.reset()
    assert plant.voltage_pu("b") == pytest.approx(0.8)


def test_a_single_phase_tie_into_a_three_phase_area():
    field = started(event(1, "operate", switch="sw4", action="open"), plant=shared_plant("ieee123"))
    plant = field.plant
    assert foresee(plant, "sw8", True).missing_phase == ()  # A loop, with every phase there.
    field.advance(2)
    order(field, "sw8", "close")
    assert notes(field, "unsafe") == ["close sw8 feeds bus 93 without all its phases"]
    assert {violation.kind for violation in plant.violations()} == {"missing_phase"}
    assert (plant.is_served("s94a"), plant.is_served("s96b")) == (True, False)
    assert plant.solution is not None


def test_a_fuse_blows_silently_until_the_repair():
    repair = event(9, "repair", element="branch:cd")
    field = started(fault(1, "branch:spur"), repair, plant=fused(), reclose_s=[0.5])
    field.advance(8)
    assert (field.plant.open_switches, field.plant.served_kw()) == ({"fuse"}, 300)
    assert field.telemetry.faults == {"branch:cd": True}
    field.advance(10)
    assert (field.plant.open_switches, field.plant.served_kw()) == (set(), 350)
    assert {p.name for p in field.telemetry.take() if p.channel is topics.SWITCH_STATE} == {"head"}


def test_a_fault_above_the_fuse_trips_the_breaker_and_commands_reach_no_silent_switch():
    field = started(fault(1, "bus:c"), plant=fused())
    field.advance(2)
    assert order(field, "hand", "open") == []
    assert (field.plant.open_switches, set(field.stations)) == ({"head"}, {"", "head"})


def test_a_scenario_may_name_an_alias_but_no_silent_controller(tmp_path):
    (tmp_path / "fused.json").write_text(fused().network.model_dump_json())
    path, head = tmp_path / "s.toml", 'network = "fused.json"\n[[events]]\nat_s = 1\n'
    path.write_text(head + 'kind = "fault"\nelement = "branch:spur"')
    field, *_ = load_field(str(path))
    field.advance(2)
    assert field.plant.faults == ("branch:cd",)
    path.write_text(head + 'kind = "controller"\ncontroller = "hand"\nonline = false')
    with pytest.raises(InputError, match=r"events\[0\].controller: the network has no controller"):
        load_field(str(path))


@pytest.mark.parametrize(
    ("plant", "steps", "kind"),
    [
        (
            lambda: shared_plant("ieee123"),
            [(4, "sw4", "open"), (5, "sw8", "close")],
            "missing_phase",
        ),
        (fused, [(4, "hand", "open")], "blocked_switch"),
    ],
)
def test_the_judge_notices(plant, steps, kind):
    outcome = run_storm(Storm(0, scenario(metered=False), calm_s=10), plant(), Scripted(steps))
    assert [b.kind for b in outcome.breaches if b.kind != "not_restored"] == [kind]


@pytest.mark.parametrize(
    ("name", "element", "expected_kw"),
    [
        ("ieee13", "bus:675", 3466 - 170 - 843),  # With bus rg60 above its limit throughout.
        ("ieee123", "bus:67", 2065 + 320),  # Through sw7, and never through sw8.
    ],
)
def test_the_floor(name, element, expected_kw):
    plant = shared_plant(name)
    plant.reset()
    plant.set_fault(element, True)
    assert floor(plant, set(), []).served_kw == expected_kw


def test_the_floor_leaves_out_what_a_blown_fuse_feeds():
    plant = fused()
    plant.set_switch("fuse", False)
    assert (floor(plant, {"hand", "fuse"}, []).served_kw, plant.open_switches) == (300, {"fuse"})


def test_storms_trouble_only_controlled_switches():
    plant, blows = fused(), 0
    for seed in range(25):
        storm = draw_storm(seed, plant.network)
        named = {
            getattr(e, key, None) for e in storm.scenario.events for key in ("switch", "controller")
        }
        assert named <= {None, "head"}
        blows += run_storm(replace(storm, outages=()), plant, Scripted()).counts.get("blows", 0)
    assert blows
