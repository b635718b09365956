"""A dark feeder that can come back only once many zones are shed, each for its own overload."""

import pytest

from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend_contracts import Branch, Bus, Load, Network, Source, Switch

LATERALS, SPANS = 150, 6
WEAK = range(0, LATERALS, 5)


def comb(single_phase):
    """Switched laterals of 10 kW behind an open breaker. Some end in a span rated for less."""
    spans = [("s", "bar", None)]
    for lateral in range(LATERALS):
        buses = ["bar", *(f"{lateral}.{at}" for at in range(SPANS))]
        ratings_kva = [None] * (SPANS - 1) + [8 if lateral in WEAK else None]
        spans += zip(buses, buses[1:], ratings_kva, strict=False)
    ohm = {"r_ohm": ((0.01,),), "x_ohm": ((0.01,),)}
    return Network(
        single_phase=single_phase,
        buses=[Bus(id=bus, base_kv=10) for bus in ("s", *(far for _, far, _ in spans))],
        branches=[Branch(id=b, from_bus=a, to_bus=b, rating_kva=kva, **ohm) for a, b, kva in spans],
        switches=[
            Switch(id=b, branch=b, closed=a == "bar") for a, b, _ in spans if a in ("s", "bar")
        ],
        loads=[Load(id=str(n), bus=f"{n}.{SPANS - 1}", p_kw=(10,)) for n in range(LATERALS)],
        sources=[Source(id="s", bus="s")],
    )


@pytest.mark.parametrize("single_phase", [False, True])
def test_all_but_the_overloaded_laterals_come_back(single_phase):
    grid = build_grid(comb(single_phase))
    plan = solve(grid, Problem(from_file(grid), budget_s=0.01), max_work=2_000_000)
    assert set(plan.open) == {f"{lateral}.0" for lateral in WEAK}
    assert plan.served_kw == 10 * (LATERALS - len(WEAK))
