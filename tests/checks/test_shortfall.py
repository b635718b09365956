from gridmend.checks.checker import judge
from gridmend.checks.shortfall import binding_limits
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.plan_output import as_plan
from support.small import network


def test_a_fault_behind_a_dark_load_is_not_named_as_its_limit():
    grid = build_grid(network("s-a a-b b-c", dict.fromkeys("abc", 100), ratings_kva={"sa": 150}))
    situation = from_file(grid, ["bus:c"], tripped=["sa"])
    plan = as_plan(grid, (), judge(grid, situation, situation.closed), 200)
    [limit] = binding_limits(grid, situation, plan)
    assert limit.startswith("closing sa would cause overload at branch:sa")
