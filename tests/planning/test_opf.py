"""Tests the optimal power flow and its Pareto fronts against PYPOWER."""

from pathlib import Path

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.checks.report import check_network
from gridmend.dispatch.opf import conic
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.dispatch.opf.front import trace_front
from gridmend.dispatch.opf.optimum import PowerFlowOptimiser
from gridmend.dispatch.opf.system import build_system
from gridmend_contracts import Curve, InputError
from support.opf_oracle import TRUE_FRONTS, as_network, flow_at, optimum, pypower_case
from support.small import network, unit, with_units

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def optimiser(of, *objectives, **limits):
    return PowerFlowOptimiser(build_system(of, **limits), objectives or ["cost"])


def changed(of, group, name, **fields):
    parts = [p.model_copy(update=fields) if p.id == name else p for p in getattr(of, group)]
    return of.model_copy(update={group: tuple(parts)})


def assert_holds_in_pypower(case, point):
    result, loss_kw = flow_at(case, point)
    bus, gen = result["bus"], result["gen"][result["gen"][:, 7] > 0]
    voltages = np.array(list(point.voltages.values()))
    assert abs(voltages) == pytest.approx(bus[:, 7], abs=1e-7)
    assert loss_kw == pytest.approx(point.values["loss"], rel=1e-6)
    assert (bus[:, 12] - 2e-6 < bus[:, 7]).all() and (bus[:, 7] < bus[:, 11] + 2e-6).all()
    assert (gen[:, [9, 4]] - 1e-3 < gen[:, 1:3]).all() and (
        gen[:, 1:3] < gen[:, [8, 3]] + 1e-3
    ).all()


@pytest.mark.parametrize(
    ("name", "exact"), [("case14", True), ("case24_ieee_rts", True), ("case39", False)]
)
def test_cost_bound_and_prices(tmp_path, name, exact):
    case = pypower_case(name)
    point, truth = optimiser(as_network(case, tmp_path)).solve(), optimum(case)
    assert point.values["cost"] == pytest.approx(truth["f"], rel=1e-6)
    assert point.bound <= truth["f"] and point.exact == exact
    if exact:
        per_mwh = np.array(list(point.prices.values())) * 1e3
        assert per_mwh == pytest.approx(truth["bus"][:, 13], rel=1e-3)
    else:
        assert point.rank_ratio > 1e-3 and 1e-5 < point.gap < 1e-3


def test_outages_a_phase_shifter_and_a_limit_on_angle(tmp_path):
    case = pypower_case("case14")
    case["branch"][5, 10] = case["gen"][4, 7] = 0
    case["branch"][7, 9], case["branch"][0, 11:13] = 3, (-3, 3)
    point = optimiser(as_network(case, tmp_path), "cost", "loss").solve()
    assert np.angle(point.voltages["2"], deg=True) == pytest.approx(-3, abs=1e-3)
    assert point.values["cost"] == pytest.approx(optimum(case)["f"], rel=1e-5)
    assert_holds_in_pypower(case, point)


@pytest.mark.parametrize("name", TRUE_FRONTS)
def test_points_of_the_true_front(name):
    path = Path(__file__).parents[3] / f"shared/data/matpower/{name}.m"
    if not path.exists():
        pytest.skip(f"{name}.m is not in ../shared/data/matpower")
    both = optimiser(read_network(path), "cost", "loss")
    for cost, loss_kw in TRUE_FRONTS[name]:
        point = both.solve({"loss": loss_kw})
        assert point.values["cost"] == pytest.approx(cost, rel=1e-4)
        assert point.bound <= cost and point.values["loss"] < loss_kw + 0.1


def test_free_taps_and_a_compensator_cut_the_loss(tmp_path):
    case = pypower_case("case14")
    fixed = free = as_network(case, tmp_path)
    for name in ("4-7", "4-9", "5-6"):
        free = changed(free, "branches", name, tap_min=0.95, tap_max=1.05)
    free = changed(free, "shunts", "9", q_min_kvar=-30e3, q_max_kvar=0)
    point = optimiser(free, "loss").solve()
    assert point.values["loss"] < 0.99 * optimiser(fixed, "loss").solve().bound
    assert all(0.95 <= tap <= 1.05 for tap in point.taps.values())
    assert_holds_in_pypower(case, point)


def test_three_objectives():
    front = trace_front(optimiser(read_network("ieee30"), "cost", "loss", "emission"), 8)
    values = np.array([list(point.values.values()) for point in front.points])
    assert len(values) >= 7 and not front.failures
    assert (values[:, None] <= values).all(axis=2).sum() == len(values)
    least = [front.payoff[name][name] for name in ("cost", "loss", "emission")]
    assert values.min(axis=0) == pytest.approx(least, rel=0.03)


def radial(ohm=1.0, **fields):
    """Returns a feeder with a cheap grid source, and a costly generator at its far end."""
    plain = network("s-a a-b b/s", {"a": 500, "b": 1500}, ohm=ohm)
    fields = {"cost": Curve(per_kwh=0.3), "q_min_kvar": 0, "q_max_kvar": 0} | fields
    priced = changed(plain, "sources", "s", cost=Curve(per_kwh=0.1))
    return with_units(priced, unit("b", 1500, forming=False, **fields), switched=False)


@pytest.mark.parametrize("installed", [["CLARABEL", "ECOS"], ["CLARABEL"]])
def test_the_cone_form_holds_a_voltage_limit_as_the_checker_sees_it(monkeypatch, installed):
    if installed[-1] not in conic.cp.installed_solvers():
        pytest.skip("ECOS is not installed")
    monkeypatch.setattr(conic.cp, "installed_solvers", lambda: installed)
    cone = optimiser(radial(), "cost", "loss", v_min_pu=0.98)
    point = cone.solve()
    report = check_network(changed(radial(), "sources", "gb", p_kw=(point.outputs_kva["gb"].real,)))
    assert (cone.solver, point.exact) == (installed[-1], True)
    assert report.voltages["b"] == pytest.approx(0.98, abs=1e-6)
    assert report.loss_kw == pytest.approx(point.values["loss"], rel=1e-6)


def test_a_rating_in_amperes_on_a_switch_of_no_impedance():
    limited = changed(radial(ohm=0.0), "branches", "ab", rating_a=50)
    assert optimiser(limited).solve().outputs_kva["gb"] == pytest.approx(1500 - 866.025, abs=0.01)


def test_a_piecewise_cost_stops_at_its_corner():
    broken = radial(cost=Curve(points=((0, 0), (700, 35), (1500, 275))))
    assert optimiser(broken).solve().outputs_kva["gb"] == pytest.approx(700, abs=0.01)


def test_objectives_that_do_not_conflict_give_one_point():
    cheap = radial(cost=Curve(per_kwh=0.01))
    assert len(trace_front(optimiser(cheap, "cost", "loss"), 5).points) == 1


def test_an_infeasible_case_names_the_limits_that_conflict():
    tight = changed(radial(p_max_kw=400), "branches", "ab", rating_kva=1000)
    with pytest.raises(DispatchError, match="conflict") as caught:
        optimiser(tight).solve()
    named = set(str(caught.value).rpartition(": ")[2].split(", "))
    assert {"branch:ab rating_kva", "source:gb highest kW"} <= named and len(named) <= 3
    with pytest.raises(DispatchError, match="the cap on loss is too low"):
        optimiser(radial(), "cost", "loss").solve({"loss": 0.1})


def test_power_that_only_the_relaxation_can_burn_is_no_answer():
    surplus = changed(radial(p_min_kw=1500), "sources", "s", p_min_kw=600)
    with pytest.raises(DispatchError, match=r"not exact.*source:s lowest kW"):
        optimiser(surplus).solve()


def test_missing_data_names_the_generator():
    with pytest.raises(DispatchError, match="no cost data for generator source:gb;"):
        optimiser(radial(cost=None))
    with pytest.raises(InputError, match="source 'b': it is joined to another grid source"):
        build_system(network("s-a a-b", {"a": 10}, sources="sb"))
