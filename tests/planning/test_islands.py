import itertools
import random

import pytest

from gridmend.api.networks import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend_contracts import InputError, Source, Switch
from gridmend_sim.plant import Plant
from support.oracle import evaluate
from support.small import network, unit, with_units


def plan_for(network, *faults):
    grid = build_island_grid(network)
    return solve(grid, Problem(from_file(grid, faults), 1), 3_000_000)


def outputs_kw(plan):
    return {name: out.p_kw for island in plan.islands for name, out in island.outputs.items()}


def held_at_set_points(network, plan):
    """Returns the network as the plan leaves it, with each reference as a voltage source."""
    outputs = {name: out for island in plan.islands for name, out in island.outputs.items()}
    references, sources = {island.reference for island in plan.islands}, []
    for source in network.sources:
        count = len(source.phases)
        if source.id in references:
            sources.append(Source(id=source.id, bus=source.bus, phases=source.phases))
        elif out := outputs.get(source.id):
            powers = {"p_kw": (out.p_kw / count,) * count, "q_kvar": (out.q_kvar / count,) * count}
            sources.append(source.model_copy(update=powers))
    switches = [s.model_copy(update={"closed": s.id not in plan.open}) for s in network.switches]
    return network.model_copy(update={"sources": tuple(sources), "switches": tuple(switches)})


FEEDER = network("s-a a-b b-c", {"b": 100, "c": 150})


def test_an_area_with_no_grid_forming_source_stays_dark():
    plan = plan_for(with_units(FEEDER, unit("c", 500, forming=False), unit("a", 500)), "bus:a")
    assert (plan.served_kw, plan.islands, plan.proven) == (0, (), True)


def test_of_two_sources_the_larger_forms_and_the_other_follows():
    plan = plan_for(with_units(FEEDER, unit("b", 100), unit("c", 200)), "bus:a")
    assert ([island.reference for island in plan.islands], plan.served_kw) == (["gc"], 250)
    assert outputs_kw(plan) == pytest.approx({"gb": 83.33, "gc": 166.67}, abs=0.01)


def test_a_battery_and_a_load_alone_on_one_bus():
    alone = with_units(network("s-a", {"a": 40}), unit("a", 50), switched=False)
    assert plan_for(alone, "branch:sa").served_kw == 40


def test_the_grid_is_preferred_to_an_island():
    tied = network("s-a a-b b/t", {"b": 100}, "st")
    plan = plan_for(with_units(tied, unit("b", 500)), "bus:a")
    assert (plan.served_kw, plan.islands) == (100, ())


@pytest.mark.parametrize(
    ("settings", "fields", "served_kw"),
    [
        ({}, {}, 250),
        ({"reserve": 0.2}, {}, 150),
        ({"endurance_h": 4}, {"energy_kwh": 480}, 100),
        ({}, {"rating_kva": 160}, 150),
    ],
)
def test_reserve_endurance_and_ratings_limit_the_load(settings, fields, served_kw):
    plan = plan_for(with_units(FEEDER, unit("b", 300, **fields), **settings), "bus:a")
    assert plan.served_kw == served_kw


def test_surplus_sun_is_curtailed():
    pv = unit("c", 900, forming=False, technology="pv", p_kw=(900,))
    plan = plan_for(with_units(FEEDER, unit("b", 20), pv), "bus:a")
    assert outputs_kw(plan) == pytest.approx({"gb": 0, "gc": 250.1}, abs=0.05)


def test_an_island_starts_unloaded_and_takes_its_loads_by_priority():
    plain = network("s-a a-b b-c", {"b": 100, "c": 150}, priorities={"b": 10})
    plan = plan_for(with_units(plain, unit("b", 300)), "bus:a")
    [start] = plan.source_steps
    steps = [f"{step.action} {step.switch}" for step in plan.steps]
    assert {"open b", "open c", "open ab"} <= set(steps[: start.after_steps])
    assert steps[start.after_steps :] == ["close b", "close c"]


def test_a_grid_forming_source_needs_a_rating():
    with pytest.raises(InputError, match="source 'gb': it is grid-forming, so it needs a rating"):
        build_island_grid(with_units(FEEDER, unit("b", None)))


@pytest.mark.parametrize("seed", range(40))
def test_one_source_serves_as_much_as_exhaustive_search(seed):
    draw = random.Random(seed)
    loads = {bus: draw.randint(50, 700) for bus in "abcde"}
    priorities = {bus: draw.choice([1, 1, 5]) for bus in loads}
    plain = network("s-a a-b b-c a-d d-e c/e", loads, ohm=draw.uniform(1, 6), priorities=priorities)
    buses = tuple(bus.model_copy(update={"v_min_pu": 0.93}) for bus in plain.buses)
    switches = [Switch(id=bus, load=bus) for bus in draw.sample(sorted(loads), 3)]
    plain = plain.model_copy(update={"buses": buses, "switches": (*plain.switches, *switches)})
    rating_kw = draw.randint(300, 1800)
    plan = plan_for(plain.model_copy(update={"sources": (unit("s", rating_kw),)}))

    names, best = [switch.id for switch in plain.switches], 0
    for size in range(len(names) + 1):
        for opened in itertools.combinations(names, size):
            state = evaluate(plain, [], set(opened))
            if state and not state.excess:
                load_kw = sum(kw for bus, kw in loads.items() if bus in state.live - set(opened))
                best = max(best, state.weighted_load * (load_kw + state.loss_kw <= rating_kw))
    assert plan.objective == best <= plan.bound


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("ieee13-microgrids", "branch:632-671 branch:684-652"),
        ("ieee123-microgrids", "source:source branch:23-25 branch:35-40 branch:47-49 branch:97-98"),
        ("ieee123-microgrids", "source:source bus:57"),
    ],
)
def test_plans_for_the_bundled_microgrids_hold_in_opendss(name, faults):
    network = read_network(name)
    plan = plan_for(network, *faults.split())
    plant = Plant(held_at_set_points(network, plan))
    assert not plant.violations()
    assert not plant.loops()
    assert plant.served_kw() == pytest.approx(plan.served_kw)
    assert plant.solution.loss_kw == pytest.approx(plan.loss_kw, abs=0.05)
    ratings = {source.id: source.rating_kw for source in network.sources}
    assert all(0 <= kw <= ratings[source] for source, kw in outputs_kw(plan).items())


def test_the_published_13_node_case():
    network = read_network("ieee13-microgrids")
    plan = plan_for(network, "branch:632-671", "branch:684-652")
    assert (plan.objective, plan.proven) == (pytest.approx(210.2), True)
    assert [step.switch for step in plan.steps[-4:]] == ["675", "645", "646", "632"]


def test_a_reference_too_small_for_its_island_reaches_the_other_sources_first():
    plain = network("s-a a-b b-c c-d", {"b": 100, "c": 50, "d": 130})
    plan = plan_for(with_units(plain, unit("b", 200), unit("c", 100), switched=False), "bus:a")
    steps = [f"{step.action} {getattr(step, 'switch', 'source')}" for step in plan.sequence]
    assert plan.served_kw == 280
    assert steps[-3:] == ["start source", "close bc", "close cd"]
