"""Brief parallels, with pandapower's power flow of the loop as the truth."""

import pandapower as pp
import pytest

from gridmend.checks.checker import Operation, UnsafeError, check_plan, check_step, judge
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.sequence import order_steps
from support.small import network, with_switches

LOADS_KW = {"a": 2000, "b": 500, "c": 100}


def two_feeders(ratings_kva=None, angle_deg=0.0, **tie):
    plain = network("s-a a-b b/c t-c", LOADS_KW, "st", ratings_kva=ratings_kva)
    s, t = plain.sources
    plain = plain.model_copy(update={"sources": (s, t.model_copy(update={"angle_deg": angle_deg}))})
    return build_grid(with_switches(plain, bc=tie))


def transfer(grid):
    """Returns the steps that move b to the other feeder."""
    steps, _ = order_steps(grid, from_file(grid), grid.closed_but(["ab"]))
    return " ".join("-+"[close] + grid.switch_at[edge] for edge, close in steps)


def in_pandapower(angle_deg, tie_closed):
    net = pp.create_empty_network()
    bus = {name: pp.create_bus(net, 10) for name in "sabct"}
    for near, far in ("sa", "ab", "bc", "tc"):
        line = pp.create_line_from_parameters(net, bus[near], bus[far], 1, 1.0, 0.5, 0, 1)
        net.line.loc[line, "in_service"] = tie_closed or near != "b"
    for name, kw in LOADS_KW.items():
        pp.create_load(net, bus[name], kw / 1e3)
    pp.create_ext_grid(net, bus["s"])
    pp.create_ext_grid(net, bus["t"], va_degree=angle_deg)
    pp.runpp(net, calculate_voltage_angles=True, numba=False)
    return net


def test_only_a_tie_that_allows_it_closes_before_the_open():
    assert transfer(two_feeders()) == "-ab +bc"
    assert transfer(two_feeders(parallel_s=30)) == "+bc -ab"


def test_the_loops_current_is_checked():
    line = in_pandapower(3, True).res_line.loc[2]
    loop_kva = abs(complex(line.p_to_mw, line.q_to_mvar)) * 1e3
    assert loop_kva > 2 * LOADS_KW["b"]
    assert transfer(two_feeders({"bc": 1.01 * loop_kva}, 3, parallel_s=30)) == "+bc -ab"
    assert transfer(two_feeders({"bc": 0.97 * loop_kva}, 3, parallel_s=30)) == "-ab +bc"


def test_the_angle_is_checked():
    angles = in_pandapower(3, False).res_bus.va_degree
    across_deg = abs(angles[2] - angles[3])
    for share, steps in ((1.01, "+bc -ab"), (0.99, "-ab +bc")):
        grid = two_feeders(None, 3, parallel_s=30, parallel_angle_deg=share * across_deg)
        assert transfer(grid) == steps


def test_nothing_but_an_open_on_the_loop_may_follow_a_parallel():
    plain = network("s-a a-b b/c t-c c-d a/e", dict.fromkeys("abcde", 100), "st")
    grid = build_grid(with_switches(plain, bc={"parallel_s": 30}, ab={"controlled": False}))
    situation = from_file(grid)
    situation.operable[:] = True
    close = Operation(grid.switch_edge("bc"), True)
    joined = check_step(grid, situation, judge(grid, situation, situation.closed), close)
    for switch, closes in (("cd", False), ("ae", True), ("ab", False)):
        with pytest.raises(UnsafeError, match="must open a remote switch"):
            check_step(grid, situation, joined, Operation(grid.switch_edge(switch), closes))
    with pytest.raises(UnsafeError, match="leave two feeds in parallel"):
        check_plan(grid, situation, [close])
