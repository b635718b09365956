"""Each published method restores supply from the service, by configuration alone."""

import pytest

from gridmend.control.configuration_checks import check_policy
from support.bench import Bench
from support.small import network, unit, with_units

PLAIN = network("s-a a-b b-c b/t", {"b": 300, "c": 400}, "st", ratings_kva={"bt": 500})
ISLAND = with_units(network("s-a a-b b-c", {"b": 300, "c": 400}), unit("b", 350))


@pytest.mark.parametrize(
    ("plain", "settings"),
    [
        (PLAIN, {"method": "misocp"}),
        (PLAIN, {"method": "qc", "topology": "meshed"}),
        (PLAIN, {"method": "ccg", "load_range": 0.1}),
        (PLAIN, {"method": "chance", "load_range": 0.1, "epsilon": 0.1}),
        (ISLAND, {"method": "sdp"}),
        (ISLAND, {"method": "milp"}),
    ],
)
def test_a_method_plans_and_its_plan_is_carried_out(plain, settings):
    bench = Bench(plain, **settings)
    check_policy(bench.grid, bench.policy)
    bench.trip("sa", fault="bus:a")
    bench.run(20)
    assert (bench.plan["state"], bench.plan["served_kw"]) == ("done", 300)
    assert bench.service.core.site.state.planning.plan.result.method.name == settings["method"]
