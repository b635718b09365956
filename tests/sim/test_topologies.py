"""Tests normally closed loops, neutral conductors, and the loading of transformer windings."""

import math

import numpy as np
import pytest

from gridmend_contracts import Network
from gridmend_sim.hazards import foresee
from gridmend_sim.plant import Plant
from support.balanced_networks import one_line
from support.dss_oracle import Oracle
from support.simulator import fault, indicated, started
from support.small import network
from support.unbalanced_networks import ALL, KV, line, lopsided

# Two transformers feed the busbar m, through u and v. Its feeders to b and d have a tie.
SUBSTATION = "s-u s-v u-m v-m m-a a-b m-c c-d b/d"


def substation():
    plain = network(SUBSTATION, {"b": 100, "d": 100})
    switches = (
        s.model_copy(update={"kind": "breaker"}) if s.id in ("ma", "mc") else s
        for s in plain.switches
    )
    return Plant(plain.model_copy(update={"switches": tuple(switches)}))


def test_only_a_loop_with_a_tie_in_it_is_a_hazard():
    plant = substation()
    assert plant.loops() == []
    assert plant.flow("su").to_kva == pytest.approx(plant.flow("sv").to_kva)
    plant.set_switch("vm", False)
    assert foresee(plant, "vm", True).loop == ()
    assert foresee(plant, "bd", True).loop == ("ab", "bd", "cd", "ma", "mc")


def test_two_grids_may_run_in_parallel():
    plant = Plant(network("s-a t-a", {"a": 1000}, sources="st"))
    plant.set_switch("ta", False)
    assert not foresee(plant, "ta", True).loop
    plant.set_switch("ta", True)
    assert plant.solution.grid_kva["s"] == pytest.approx(plant.solution.grid_kva["t"], abs=0.01)


@pytest.mark.parametrize(
    ("element", "tripped", "lit"),
    [
        ("bus:b", {"ma"}, {"su", "sv", "um", "vm", "ma", "ab"}),
        ("bus:m", {"su", "sv"}, {"su", "sv", "um", "vm"}),
        ("branch:sv", {"sv"}, {"su", "sv", "um", "vm"}),
    ],
)
def test_fault_current_takes_both_ways_through_a_substation(element, tripped, lit):
    field = started(fault(1, element), plant=substation())
    field.advance(1.01)
    assert indicated(field) == lit
    field.advance(1.06)
    assert (field.plant.open_switches - {"bd"}, field.plant.feeds()) == (tripped, [])


def test_both_breakers_of_a_loop_keep_their_indicators_lit():
    field = started(fault(1, "bus:u"), plant=substation())
    field.advance(2)
    assert indicated(field) == {"su", "sv", "um", "vm"}


def test_phases_may_part_and_rejoin():
    plant = Plant(
        Network(
            buses=[{"id": name, "base_kv": KV, "phases": ALL} for name in "ab"],
            branches=[line("a", "b", [p], ohm=p) | {"id": f"p{p}"} for p in ALL],
            switches=[{"id": "p2", "branch": "p2"}],
            loads=[{"id": "b", "bus": "b", "phases": ALL, "p_kw": [990, 980, 970]}],
            sources=[{"id": "a", "bus": "a", "phases": ALL}],
        )
    )
    assert plant.solution.phases.v_pu[1] == pytest.approx([0.99, 0.98, 0.97], abs=2e-4)
    assert (plant.loops(), plant.violations()) == ([], [])
    plant.set_switch("p2", False)
    assert plant.absent_phases == {"b": {2}}


FOUR_WIRE = """
new circuit.c basekv=0.4 bus1=a mvasc3=1e9 mvasc1=1e9
new line.l phases=4 bus1=a.1.2.3.4 bus2=b.1.2.3.4 length=1 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.1|.02 .1|.02 .02 .1|.02 .02 .02 .1] xmatrix=[.05|.01 .05|.01 .01 .05|.01 .01 .01 .05]
new reactor.a phases=1 bus1=a.4 bus2=a.0 r=1e-8 x=0
new reactor.b phases=1 bus1=b.4 bus2=b.0 r=2 x=0.5
new load.x phases=1 bus1=b.2.4 kv=0.23 kw=20 kvar=5 vminpu=0.5 vmaxpu=2
"""


def test_voltages_are_judged_to_the_neutral(tmp_path):
    (path := tmp_path / "four.dss").write_text(FOUR_WIRE)
    circuit = Oracle(path).circuit
    circuit.SetActiveBus("b")
    volts = np.array(circuit.ActiveBus.Voltages).view(complex)
    ohm = 0.2 * np.ones((4, 4)) + 0.8 * np.eye(4)
    wires = {"r_ohm": (0.1 * ohm).tolist(), "x_ohm": (0.05 * ohm).tolist(), "neutral": "both"}
    bus = {"base_kv": 0.4, "phases": ALL, "neutral": True}
    load = {"phases": [2], "p_kw": [20], "q_kvar": [5], "neutral": True}
    plant = Plant(
        Network(
            buses=[
                bus | {"id": "a", "earthing_ohm": (0, 0)},
                bus | {"id": "b", "earthing_ohm": (2, 0.5)},
            ],
            branches=[line("a", "b") | wires],
            loads=[load | {"id": "x", "bus": "b"}],
            sources=[{"id": "a", "bus": "a", "phases": ALL}],
        )
    )
    expected = abs(volts[:3] - volts[3]) * math.sqrt(3) / 400
    assert plant.solution.phases.v_pu[1] == pytest.approx(expected, abs=1e-5)
    assert plant.solution.phases.drawn_kva["load:x"] == pytest.approx([0, 20 + 5j, 0], abs=1e-3)
    assert plant.solution.loss_kw == pytest.approx(circuit.LineLosses[0], abs=1e-3)


@pytest.mark.parametrize(
    ("rated", "loading"),
    [
        (lopsided(rating_kva=2400, winding_shares=[1 / 3] * 6), 1.25),
        (lopsided(rating_kva=2400, winding_shares=[1 / 3] * 4 + [1 / 6] * 2), 2.5),
        (one_line(900, r=10, x=0, rating_kva=800, winding_shares=[1, 0.5]), 2.5),
    ],
)
def test_a_transformer_is_as_loaded_as_its_worst_winding(rated, loading):
    assert [v.value for v in Plant(rated).violations()] == pytest.approx([loading])
