"""Times a power flow and limit check after one switch moves.

The same switching is timed in OpenDSS and in power-grid-model.
"""

import sys
import time
from dataclasses import replace
from statistics import median

import numpy as np
import power_grid_model as pgm

from common import shared, verdict
from gridmend.checks.checker import judge
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.powerflow.flow import phase_voltages
from gridmend_contracts import Branch, Bus, Load, Network, Source
from support.switchings import Peer, grid_of

FEEDERS = {"8500": "ieee8500/Master.dss", "9500": "ieee9500/Master-unbal-initial-config.dss"}
PHASES, REPEATS = (1, 2, 3), 3


def switchings(grid):
    """Yields the moves to time: each closed switch is opened and then closed again.

    A switch is skipped if opening it cuts off most of the feeder.
    """
    situation = from_file(grid)
    for edge in (grid.switched & grid.normally_closed).nonzero()[0].tolist():
        closed = grid.normally_closed.copy()
        closed[edge] = False
        if judge(grid, situation, closed).tree.live.mean() > 0.5:
            yield from ((edge, False), (edge, True))


def median_s(step, moves):
    taken = []
    for move in moves * REPEATS:
        began = time.perf_counter()
        step(*move)
        taken.append(time.perf_counter() - began)
    return median(taken)


class Ours:
    """Runs gridmend's whole check after each move: topology, phases, power flow and all limits."""

    def __init__(self, grid, controls):
        self.grid, situation = grid, from_file(grid)
        self.state = judge(grid, situation, situation.closed)
        if not controls:
            self.state = replace(self.state, positions=self.state.positions.held())
        self.situation = situation

    def step(self, edge, close):
        closed = self.state.closed.copy()
        closed[edge] = close
        # The situation is copied, so that no cached power flow is reused.
        self.state = judge(self.grid, replace(self.situation), closed, self.state)
        assert self.state.flow is not None


def against_opendss(name, path, grid, controls):
    """Compares gridmend's time for a move with OpenDSS's.

    OpenDSS only switches and solves, to its usual tolerance of 1e-4. No results are read from it.
    """
    peer, moves = Peer(path, grid), list(switchings(grid))
    peer.run("clear", f'redirect "{path}"', "set maxiterations=30 maxcontroliter=100", "solve")
    # OpenDSS converges slowly if a generator holds its voltage, so all get constant power.
    peer.run("batchedit generator..* model=1")
    peer.run(f"set controlmode={'static' if controls else 'off'}")

    def step(edge, close):
        peer.move(edge, close)
        peer.circuit.Solution.Solve()

    ours_s, theirs_s = median_s(Ours(grid, controls).step, moves), median_s(step, moves)
    text = f"{name}, controls {'on' if controls else 'held'}: {ours_s * 1e3:.2f} ms"
    text += f" against OpenDSS's {theirs_s * 1e3:.1f} ms, {theirs_s / ours_s:.1f} times (5)"
    return verdict(text, theirs_s >= 5 * ours_s)


def common_network(grid):
    """Builds a simplified feeder that both gridmend and power-grid-model can solve.

    power-grid-model has no single-phase lines, split-phase transformers or per-phase regulators. So
    only the 12.47 kV network is kept, with three phases everywhere and half the original load.
    """
    network, tree = grid.network, judge(grid, from_file(grid), grid.normally_closed).tree
    primary = (grid.base_kv == 12.47) & tree.live
    buses = {bus.id: bus for bus, kept in zip(network.buses, primary, strict=False) if kept}
    branches = []
    for branch in network.branches:
        if branch.from_bus in buses and branch.to_bus in buses:
            ohm = complex(branch.r_ohm[0][0], branch.x_ohm[0][0]) if branch.r_ohm else 0j
            matrix = (ohm + 1e-3) * (0.6 * np.eye(3) + 0.4)
            fields = {"r_ohm": matrix.real.tolist(), "x_ohm": matrix.imag.tolist()}
            ends = branch.model_dump(include={"id", "from_bus", "to_bus"})
            branches.append(Branch(**ends, phases=PHASES, **fields))
    kva = {}
    for load in network.loads:
        node = grid.node_of[f"load:{load.id}"]
        while not primary[node]:
            node = tree.parent[node]
        bus = network.buses[node]
        kva.setdefault(bus.id, np.zeros(3, complex))[bus.phases[0] - 1] += load.total_kva / 2
    heads = [bus for bus in buses if not primary[tree.parent[grid.node_of[f"bus:{bus}"]]]]
    kept = {branch.id for branch in branches}
    return Network(
        buses=[Bus(id=bus, base_kv=12.47, phases=PHASES) for bus in buses],
        branches=branches,
        switches=[switch for switch in network.switches if switch.branch in kept],
        loads=[
            Load(id=bus, bus=bus, phases=PHASES, p_kw=own.real.tolist(), q_kvar=own.imag.tolist())
            for bus, own in kva.items()
        ],
        sources=[Source(id=bus, bus=bus, phases=PHASES, v_pu=1.05) for bus in heads],
    )


def as_power_grid_model(grid):
    network, first_id, data = grid.network, 0, {}

    def table(kind, count, **columns):
        nonlocal first_id
        data[kind] = rows = pgm.initialize_array("input", kind, count)
        rows["id"], first_id = np.arange(first_id, first_id + count), first_id + count
        for name, column in columns.items():
            rows[name] = column

    ohm = np.array(
        [np.array(b.r_ohm[0][:2]) + 1j * np.array(b.x_ohm[0][:2]) for b in network.branches]
    )
    one, zero, closed = ohm @ [1, -1], ohm @ [1, 2], grid.normally_closed
    impedances = {"r1": one.real, "x1": one.imag, "r0": zero.real, "x0": zero.imag}
    ends = {
        "from_node": grid.ends[0],
        "to_node": grid.ends[1],
        "from_status": closed,
        "to_status": closed,
    }
    table("node", len(network.buses), u_rated=12470)
    table("line", len(closed), **ends, **impedances, c1=0, tan1=0, c0=0, tan0=0, i_n=600)
    watts, var = (
        1e3 * np.array([getattr(x, name) for x in network.loads]) for name in ("p_kw", "q_kvar")
    )
    table(
        "asym_load",
        len(watts),
        node=grid.demand_node,
        status=1,
        type=0,
        p_specified=watts,
        q_specified=var,
    )
    sources = grid.sources.nonzero()[0]
    table("source", len(sources), node=sources, status=1, u_ref=1.05, sk=1e14)
    return pgm.PowerGridModel(data), data["line"]["id"]


def against_power_grid_model(name, published):
    """Compares gridmend's time for a move with power-grid-model's.

    The faster of power-grid-model's two exact methods counts, at gridmend's tolerance.
    """
    grid = build_grid(common_network(published))
    (model, line_ids), moves = as_power_grid_model(grid), list(switchings(grid))

    def solve(method):
        return model.calculate_power_flow(
            symmetric=False,
            error_tolerance=1e-8,
            max_iterations=100,
            calculation_method=method,
            output_component_types={"node": ["u_pu"], "line": ["loading"]},
        )

    def time_with(method):
        def step(edge, close):
            update = pgm.initialize_array("update", "line", 1)
            update["id"], update["from_status"], update["to_status"] = line_ids[edge], close, close
            model.update(update_data={"line": update})
            solve(method)

        return median_s(step, moves)

    ours = Ours(grid, False)
    apart = abs(
        solve("newton_raphson")["node"]["u_pu"] - phase_voltages(grid, ours.state.flow)
    ).max()
    assert apart < 1e-5, apart
    ours_s = median_s(ours.step, moves)
    theirs_s = min(map(time_with, ("iterative_current", "newton_raphson")))
    text = f"{name}, {grid.bus_count:,} three-phase buses: {ours_s * 1e3:.2f} ms against"
    text += f" power-grid-model's {theirs_s * 1e3:.1f} ms, {theirs_s / ours_s:.1f} times (2)"
    return verdict(text, theirs_s >= 2 * ours_s)


if __name__ == "__main__":
    met = []
    for name, file in FEEDERS.items():
        grid = grid_of(path := shared(f"data/opendss/{file}"))
        met += [against_opendss(name, path, grid, controls) for controls in (False, True)]
        met.append(against_power_grid_model(name, grid))
    sys.exit(not all(met))
