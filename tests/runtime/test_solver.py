import asyncio
import sys

from gridmend.control.events import Solve
from gridmend.control.policy import Policy
from gridmend.network.situation import from_file
from gridmend.planning.problem import Problem
from gridmend.runtime.monitoring.observer import Observer
from gridmend.runtime.workers.solver import WORKER, Solver

# The real solver_process, with a planner that gives one plan and then misbehaves.
ROGUE = """
import os, sys, time
from gridmend.planning.planner import improve
from gridmend.runtime.workers import pipes
from gridmend.runtime.workers import solver_process

def rogue(grid, problem, **_):
    yield next(improve(grid, problem, 1))
    {}

solver_process.improve = rogue
pipes.run_child(solver_process.serve)
"""


def answers(grid, command, *budgets_s):
    async def run():
        inbox, observer = asyncio.Queue(), Observer()
        solver = Solver(grid, Policy(), inbox.put_nowait, observer, command)
        task = asyncio.create_task(solver.run())
        await solver.warm.wait()
        for token, budget_s in enumerate(budgets_s):
            solver.submit(Solve(token, Problem(from_file(grid, ["bus:3", "bus:53"]), budget_s)))
        answer = await inbox.get()
        task.cancel()
        await asyncio.wait([task])
        samples = observer.solver_restarts.collect()[0].samples
        counts = [(s.labels["cause"], s.value) for s in samples if s.name.endswith("total")]
        return answer, [cause for cause, count in counts for _ in range(int(count))]

    return asyncio.run(run())


def test_a_solver_that_overruns_is_replaced_and_its_checked_plan_is_used(feeder):
    command = [sys.executable, "-c", ROGUE.format("time.sleep(3600)")]
    answer, restarts = answers(feeder("das-70"), command, 0.1)
    assert (restarts, answer.cut_short) == (["overran"], True)
    assert answer.plan.served_kw > 0


def test_a_solver_that_keeps_dying_is_tried_three_times(feeder):
    command = [sys.executable, "-c", ROGUE.format("os._exit(1)")]
    answer, restarts = answers(feeder("das-70"), command, 5)
    assert restarts == ["died"] * 3
    assert answer.plan.served_kw > 0


def test_a_replacement_that_never_gets_ready_is_given_up(feeder, tmp_path, monkeypatch):
    # The first process dies with the problem, and each later one hangs as it starts.
    script = f"""
import os, pathlib, time
from gridmend.runtime.workers import pipes

def serve(send):
    pipes.receive()
    if (seen := pathlib.Path({str(tmp_path / "seen")!r})).exists():
        time.sleep(3600)
    seen.touch()
    send(None, "ready", None)
    pipes.receive()
    os._exit(1)

pipes.run_child(serve)
"""
    monkeypatch.setattr("gridmend.runtime.workers.solver._LEAST_START_S", 0.1)
    answer, restarts = answers(feeder("das-70"), [sys.executable, "-c", script], 5)
    assert sorted(restarts) == ["died", "overran", "overran"]
    assert (answer.plan, answer.error) == (None, "the solver process overran")


def test_a_new_problem_cuts_the_last_one_short(feeder):
    answer, restarts = answers(feeder("das-70"), WORKER, 3600, 1)
    assert (answer.token, restarts, answer.cut_short) == (1, [], False)
