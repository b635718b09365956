"""Tests that the stored contingency plans match the problems that real faults then pose."""

import pytest

from gridmend.api.networks import read_network
from gridmend.control.flisr.contingency import contingency_base
from gridmend.planning.contingency import ContingencyPlans, single_faults
from gridmend.planning.planner import solve
from gridmend.runtime import virtual
from support.bench import Bench

WORK = 250_000


@pytest.fixture(scope="module")
def scanned():
    bench = Bench(read_network("baran-wu-33"), cold_load_factor=1.2)
    ahead = ContingencyPlans(bench.grid)
    ahead.look(contingency_base(bench.service.core.site))
    while ahead.waiting:
        ahead.work(max_work=WORK)
    return ahead


def problem_after(monkeypatch, fault, before=lambda bench: None):
    bench, asked = Bench(read_network("baran-wu-33"), cold_load_factor=1.2), []
    monkeypatch.setattr(virtual, "solve", lambda *job: asked.append(job[1]) or solve(*job))
    before(bench)
    bench.trip("1-2", fault=fault)
    bench.run()
    return bench.grid, asked[0]


def test_each_zone_and_each_closed_switched_branch_is_planned(scanned):
    bench = Bench(read_network("baran-wu-33"))
    assert len(single_faults(bench.grid, bench.service.core.site.model.situation)) == 33 + 32
    assert len(scanned) == 65


@pytest.mark.parametrize("fault", ["bus:3", "bus:8", "branch:6-26", "load:30"])
def test_the_real_fault_finds_its_plan(scanned, monkeypatch, fault):
    grid, problem = problem_after(monkeypatch, fault)
    warmed = scanned.warmed(problem)
    assert warmed.searched
    assert solve(grid, warmed, WORK).objective >= solve(grid, problem, WORK).objective


def test_a_plan_for_another_load_is_only_a_start_and_is_checked_again(scanned, monkeypatch):
    def heavier(bench):
        for load in bench.grid.network.loads:
            bench.measure(f"load:{load.id}", p_kw=1.1 * load.p_kw[0])
        bench.run(2)

    grid, problem = problem_after(monkeypatch, "bus:3", heavier)
    warmed = scanned.warmed(problem)
    plan = solve(grid, warmed, WORK)
    assert warmed.hint is not None and not warmed.searched
    assert (grid.end_of(plan) != warmed.hint).any() and not plan.violations


def test_interrupted_work_keeps_nothing_and_is_done_again():
    bench = Bench(read_network("baran-wu-33"))
    ahead = ContingencyPlans(bench.grid)
    ahead.look(contingency_base(bench.service.core.site))
    ahead.work(lambda: True)
    assert (len(ahead), len(ahead.waiting)) == (0, 65)


def test_no_contingency_is_planned_during_an_incident():
    bench = Bench(read_network("baran-wu-33"))
    bench.trip("1-2", fault="bus:8")
    assert contingency_base(bench.service.core.site) is None
