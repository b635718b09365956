import numpy as np
import pytest

from gridmend.checks.checker import judge
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend_contracts import Source
from support.oracle import random_case
from support.rankings import with_everything
from support.small import network


def all_closed(grid, meshed=True):
    return judge(grid, from_file(grid, meshed=meshed), np.ones(len(grid.edges), bool))


def pandapower_flow(feeder):
    pandapower = pytest.importorskip("pandapower")

    net = pandapower.create_empty_network()
    at = {bus.id: pandapower.create_bus(net, bus.base_kv) for bus in feeder.buses}
    for source in feeder.sources:
        pandapower.create_ext_grid(net, at[source.bus], source.v_pu)
    for create, parts in (
        (pandapower.create_load, feeder.loads),
        (pandapower.create_shunt, feeder.shunts),
    ):
        for part in parts:
            mva = part.total_kva / 1000
            create(net, at[part.bus], p_mw=mva.real, q_mvar=mva.imag)
    for b in feeder.branches:
        ends, r, x = (at[b.from_bus], at[b.to_bus]), b.r_ohm[0][0], b.x_ohm[0][0]
        if b.tap != 1:  # On 1 MVA and 10 kV, an ohm is one per cent.
            pandapower.create_transformer_from_parameters(
                net, *ends, 1, 10 * b.tap, 10, r, np.hypot(r, x), 0, 0, b.shift_deg
            )
        else:
            nanofarad = b.b_us[0][0] * 1e3 / (2 * np.pi * 50) if b.b_us else 0
            pandapower.create_line_from_parameters(net, *ends, 1, r, x, nanofarad, 1)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10, calculate_voltage_angles=True)
    return net


@pytest.mark.parametrize("seed", range(8))
def test_the_flow_is_pandapowers(seed):
    feeder = with_everything(random_case(seed, generation=seed % 2)[0], seed)
    flow, net = all_closed(build_grid(feeder)).flow, pandapower_flow(feeder)
    assert flow.v_pu[: len(feeder.buses)] == pytest.approx(net.res_bus.vm_pu.values, abs=1e-7)
    loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert flow.loss_kw == pytest.approx(1000 * loss_mw, rel=1e-5)
    supplied = net.res_ext_grid.p_mw.values + 1j * net.res_ext_grid.q_mvar.values
    assert flow.inflow_pu[: len(supplied)] == pytest.approx(supplied, abs=1e-6)
    lines = [(k, b) for k, b in enumerate(feeder.branches) if b.tap == 1]
    for (k, branch), row in zip(lines, net.res_line.itertuples(), strict=True):
        mva = max(np.hypot(row.p_from_mw, row.q_from_mvar), np.hypot(row.p_to_mw, row.q_to_mvar))
        loading = max(mva / (branch.rating_kva or np.inf), row.i_ka / (branch.rating_a or np.inf))
        assert flow.loading[k] == pytest.approx(1000 * loading, abs=1e-5)


def test_loops_are_defects_unless_allowed():
    grid = build_grid(network("s-a a/t", {"a": 100}, sources="st"))
    assert [defect.kind for defect in all_closed(grid, meshed=False).defects] == ["loop"]
    assert not all_closed(grid).defects


def test_a_loop_of_no_impedance_shares_its_current():
    ring = network("s-a a-t", {"a": 100}, sources="st", ohm=0, ratings_kva={"sa": 100, "at": 100})
    assert all_closed(build_grid(ring)).flow.loading == pytest.approx([0.5, 0.5], abs=1e-5)
    unequal = (Source(id="s", bus="s"), Source(id="t", bus="t", v_pu=1.01))
    shorted = all_closed(build_grid(ring.model_copy(update={"sources": unequal})))
    assert [defect.kind for defect in shorted.defects] == ["no_solution"]


@pytest.mark.parametrize(("shifts", "defects"), [((30, 0), ["loop"]), ((30, -30), [])])
def test_phase_shifts_round_a_loop_must_cancel(shifts, defects):
    ring = network("s-a a-t", {"a": 100}, sources="st")
    pairs = zip(ring.branches, shifts, strict=True)
    branches = tuple(branch.model_copy(update={"shift_deg": shift}) for branch, shift in pairs)
    verdict = all_closed(build_grid(ring.model_copy(update={"branches": branches})))
    assert [defect.kind for defect in verdict.defects] == defects


def test_too_much_load_has_no_solution():
    verdict = all_closed(build_grid(network("s-a a-b s-b", {"a": 1e5})))
    assert [defect.kind for defect in verdict.defects] == ["no_solution"]
