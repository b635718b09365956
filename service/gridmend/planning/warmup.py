"""Compiles the kernels, or loads them from the cache, so that the first real solve is on time."""

from gridmend.checks.checker import judge
from gridmend.checks.limits import as_filed
from gridmend.checks.protection import load_protection
from gridmend.network.model import Grid, build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.proof.prover import Prover, can_prove
from gridmend.powerflow.sensitivity import load_kernel
from gridmend.powerflow.short_circuit import load_fault_kernels
from gridmend_contracts import Branch, Bus, Load, Network, Source, Switch
from gridmend_contracts.plan import Objective


def warm_up_for(grid: Grid, objective: Objective = "restore", meshed: bool = False) -> None:
    """Prepares for solves on this grid: loads its kernels, and builds its cached tables."""
    warm_up(grid.plain or meshed, objective, meshed)
    if meshed and not grid.plain:
        warm_up(False, objective)
    if grid.parallel_s.any():  # A loop takes the nodal power flow, even on a plain grid.
        judge(grid, from_file(grid), grid.normally_closed | (grid.parallel_s > 0), in_parallel=True)
    as_filed(grid)
    load_protection(grid)


def warm_up(
    plain: bool = True,
    objective: Objective = "restore",
    meshed: bool = False,
    short_circuit: bool = False,
) -> None:
    """Compiles or loads the planner's kernels, by planning a fault on a four-bus ring.

    The ring is too weak for all its load, so the solve calls every kernel that a real one needs.
    `plain` selects the kernels for grids where `Grid.plain` is true.
    """
    buses = "abcd"
    ring = [(near + far, near, far) for near, far in zip(buses, "bcda", strict=True)]
    network = Network(
        single_phase=not plain,
        buses=tuple(Bus(id=bus, base_kv=10) for bus in buses),
        branches=tuple(
            Branch(id=name, from_bus=near, to_bus=far, r_ohm=((6,),), x_ohm=((1,),))
            for name, near, far in ring
        ),
        switches=tuple(Switch(id=name, branch=name, closed=name != "da") for name, _, _ in ring),
        loads=tuple(Load(id=bus, bus=bus, p_kw=(1000 if plain else 330,)) for bus in buses),
        sources=(Source(id="a", bus="a"),),
    )
    grid = build_grid(network)
    load_kernel(grid)
    if short_circuit:
        load_fault_kernels(grid)
    situation = from_file(grid, ["bus:b"], meshed)
    problem = Problem(situation, budget_s=1, objective=objective)
    solve(grid, problem, max_work=50_000)
    # The proof of a restoration plan calls every kernel that any proof does.
    restoring = Problem(situation, budget_s=1)
    if can_prove(grid, restoring):
        list(Prover(grid, restoring, solve(grid, restoring, max_work=0)).run())
    if meshed:
        judge(grid, from_file(grid, meshed=True), grid.switched)
