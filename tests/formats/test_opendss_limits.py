"""Tests the voltage limits and ratings read from OpenDSS.

The expected loadings are computed from OpenDSS's own currents.
"""

import math

import numpy as np
import pytest

from gridmend.checks.report import check_network
from gridmend.formats.overlay import apply_overlay
from gridmend_contracts.overlay import Overlay
from support.small_circuits import (
    BANK,
    ON_B,
    OPEN_DELTA,
    THREE_ON_B,
    THREE_WINDINGS,
    UNIT,
    node_volts,
)

WYE_BANK = "".join(
    f"new transformer.u{n} phases=1 buses=[a.{n} b.{n}] kvs=[7.2 7.2] kvas=[{kva} {kva}] xhl=1\n"
    for n, kva in ((1, 500), (2, 250), (3, 500))
)
# Each case names its most loaded winding, and that winding's rated amperes without OpenDSS's margin
# of 10%.
LOADED = {
    "one phase": (
        f"{BANK} %imag=0\nnew load.b bus1=b.3 phases=1 kv=2.4 kw=400",
        "t",
        1,
        1000 / 3 / 2.4018,
    ),
    "unlike the base": (f"{BANK} kvs=[13.2 4.16]\nnew load.b bus1=b kv=4.16 kw=9", "t", 0, 43.739),
    "unlike units": (WYE_BANK + THREE_ON_B, "u2", 1, 250 / 7.2),
    "open delta": (OPEN_DELTA, "r1", 0, 500 / 12.47),
    "closed delta": (
        "".join(
            f"new transformer.u{n} {UNIT} buses=[a.{n}.{m} b.{n}.{m}] kvs=[12.47 12.47]\n"
            for n, m in ("12", "23", "31")
        )
        + "disable load.uneven\nnew load.b bus1=b conn=delta kv=12.47 kw=900",
        "u1",
        1,
        500 / 12.47,
    ),
    "in parallel": (
        f"{BANK} %imag=0 %rs=[0 0]\nnew transformer.u like=t buses=[a b] xhl=10{ON_B}",
        "t",
        1,
        138.79,
    ),
    "half of a centre tap": (
        """new transformer.t phases=1 windings=3 buses=[a.3 b.1.0 b.0.2] kvs=[7.2 .12 .12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new load.b bus1=b.2 phases=1 kv=.12 kw=30""",
        "t",
        2,
        50 / 0.24,
    ),
}


def amperes(oracle, unit, terminal):
    """Returns OpenDSS's current into each conductor at one terminal of a transformer."""
    oracle.circuit.SetActiveElement(unit)
    element = oracle.circuit.ActiveCktElement
    return np.array(element.Currents).view(complex).reshape(element.NumTerminals, -1)[terminal]


@pytest.mark.parametrize("name", LOADED)
def test_a_transformer_is_loaded_as_its_fullest_winding(both, name):
    text, unit, winding, rated_a = LOADED[name]
    network, oracle = both(text)
    branch = network.branches[-1]
    volts = node_volts(oracle)
    base_kv = {bus.id: bus.base_kv for bus in network.buses}
    ends = [("a", n) for n in branch.phases] + [("b", n) for n in branch.to_phases]
    y_s = np.array(branch.admittance.g_s) + 1j * np.array(branch.admittance.b_s)
    flowing_a = abs(y_s @ [volts[f"{bus}.{node}"] for bus, node in ends])
    full_a = [branch.rating_kva * math.sqrt(3) / base_kv[bus] for bus, _ in ends]
    loading = max(flowing_a / full_a / branch.winding_shares)
    own_a = abs(amperes(oracle, f"transformer.{unit}", winding)).max()
    assert loading == pytest.approx(own_a / rated_a / 1.1, rel=2e-3)
    assert branch.emergency_kva == pytest.approx(branch.rating_kva * 1.5 / 1.1)


@pytest.mark.parametrize(
    ("loads", "overloaded"),
    [
        ("", []),
        ("load.b.kw=850\nload.c.kw=20", ["t.primary"]),
        ("load.b.kw=100\nload.c.kw=250", ["t.2"]),
    ],
)
def test_each_of_three_windings_has_its_own_rating(small, loads, overloaded):
    network = small(f"{THREE_WINDINGS} kvas=[1000 1200 300] normhkva=1000\n{loads}")
    found = [v.elements for v in check_network(network).violations if v.kind == "overload"]
    assert found == [(f"branch:{name}",) for name in overloaded]


def test_a_band_for_every_bus_spares_a_star_bus(small):
    overlay = Overlay.model_validate({"defaults": {"buses": {"v_min_pu": 0.95}}})
    buses = apply_overlay(small(THREE_WINDINGS), overlay).buses
    assert {bus.id: bus.v_min_pu for bus in buses if bus.v_min_pu != 0.95} == {"t.star": 0}


def test_only_a_rating_that_the_file_sets_holds(small):
    network = small("""new linecode.plain r1=1
        new linecode.rated normamps=400 emergamps=450
        new line.b bus1=a bus2=b linecode=plain
        new line.c bus1=a bus2=c linecode=rated
        new line.d bus1=a bus2=d linecode=plain normamps=100
        new line.e bus1=a bus2=e normamps=700
        new line.f bus1=a bus2=f emergamps=50
        new line.near bus1=a bus2=g normamps=100 c1=0 c0=0
        new line.round bus1=a bus2=g normamps=100 c1=0 c0=0 length=4
        new reactor.h bus1=a bus2=h x=1""")
    assert {b.id: (b.rating_a, b.emergency_a) for b in network.branches} == {
        "head": (None, None),
        "b": (None, None),
        "c": (400, 450),
        "d": (100, 150),
        "e": (700, 700),
        "f": (50, 50),
        "near": (125, 187.5),  # The shorter line takes four fifths.
        "h": (None, None),
    }


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ("", (0.9, 1.05, 0.9, 1.08)),
        ("set normvminpu=.975 emergvmaxpu=1.06", (0.975, 1.05, 0.9, 1.06)),
        ("set normvmax=1.04\nsolve emergvminpu=.92", (0.9, 1.04, 0.92, 1.08)),
    ],
)
def test_voltage_bands(small, options, limits):
    bus = small(options).buses[1]
    assert (bus.v_min_pu, bus.v_max_pu, bus.emergency_v_min_pu, bus.emergency_v_max_pu) == limits
