"""Compares gridmend with OpenDSS on random radial states, once regulators have settled."""

import contextlib
import random
from typing import NamedTuple

import numpy as np
from dss import DSS, DSSException

from gridmend.checks.checker import judge
from gridmend.checks.radiality import barred_chords, missing_phases
from gridmend.formats import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.network.topology import trace
from gridmend.powerflow.flow import phase_voltages
from gridmend_contracts import Switch


def grid_of(path, more_switches=0):
    """Reads an OpenDSS feeder, and adds switches to `more_switches` of its three-phase lines."""
    network = read_network(path)
    taken = {switch.branch for switch in network.switches}
    lines = [b.id for b in network.branches if b.r_ohm and len(b.phases) == 3 and b.id not in taken]
    added = [Switch(id=line, branch=line) for line in random.Random(0).sample(lines, more_switches)]
    return build_grid(network.model_copy(update={"switches": (*network.switches, *added)}))


def radial_states(grid, count, seed=0):
    """Yields random radial switching states.

    Each opens up to three switches, and then closes most of the ties that make no loop and leave no
    bus short of a phase.
    """
    draw = random.Random(seed)
    switches = grid.switched.nonzero()[0].tolist()
    ties = [k for k in switches if not grid.normally_closed[k]]
    others = [k for k in switches if grid.normally_closed[k]]
    for _ in range(count):
        closed = grid.normally_closed.copy()
        closed[draw.sample(others, draw.randint(1, min(3, len(others))))] = False
        for k in draw.sample(ties, len(ties)):
            closed[k] = draw.random() < 0.8
            tree = trace(grid.graph, closed, grid.sources)
            closed[k] &= not (len(barred_chords(grid, tree)) or missing_phases(grid, tree))
        yield closed


class Comparison(NamedTuple):
    """How gridmend's result for one switching state differs from OpenDSS's."""

    verdict: object
    settled_pu: float  # The largest difference in voltage, when each side sets its own taps.
    equal_taps_pu: float
    same_positions: bool
    hunts: bool  # Whether OpenDSS's controls fail to settle.


class Peer:
    """OpenDSS running a feeder's original script, to compare gridmend's results with."""

    def __init__(self, path, grid):
        DSS.AllowChangeDir = DSS.AllowEditor = False
        self.path, self.grid, self.dss = path, grid, DSS.NewContext()
        self.circuit = self.dss.ActiveCircuit

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command = command

    def load(self):
        """Loads the script afresh, because a control's result depends on its previous one."""
        self.run("clear", f'redirect "{self.path}"')
        # At its usual gain, OpenDSS's iteration for a generator that holds voltage often swings.
        self.run("batchedit generator..* pvfactor=0.02")
        self.run("set mode=snap controlmode=static maxiterations=2000 maxcontroliter=300", "solve")

    def move(self, edge, close):
        branch = self.grid.network.branches[edge]
        for name in (branch.id, *branch.aliases):
            if close and not self.grid.normally_closed[edge]:
                self.run(f"line.{name}.enabled=yes")
            self.run(*(f"{'close' if close else 'open'} line.{name} {end}" for end in (1, 2)))

    def compare(self, closed):
        grid = self.grid
        verdict = judge(grid, from_file(grid), closed)
        if verdict.flow is None:
            return Comparison(verdict, np.nan, np.nan, False, False)
        self.load()
        for edge in (closed != grid.normally_closed).nonzero()[0]:
            self.move(edge, closed[edge])
        self._drop_dead(verdict.tree.live)
        hunts = False
        try:
            self.run("solve")
        except DSSException:
            hunts = True
        settled_pu, (taps, capacitors) = (
            self.error_pu(verdict),
            grid.controls.named(verdict.positions),
        )
        same = True
        for regulator in grid.network.regulators:
            if verdict.tree.live[grid.ends[0, grid.edge_of[f"branch:{regulator.branch}"]]]:
                self.circuit.RegControls.Name = regulator.id
                same &= self.circuit.RegControls.TapNumber == taps[regulator.id]
                self.circuit.RegControls.TapNumber = taps[regulator.id]
        for shunt in grid.network.capacitors:
            if verdict.tree.live[grid.node_of[f"bus:{shunt.bus}"]]:
                self.circuit.Capacitors.Name = shunt.id
                same &= bool(self.circuit.Capacitors.States[0]) == capacitors[shunt.id]
                self.circuit.Capacitors.States = [int(capacitors[shunt.id])]
                self.run(f"close capacitor.{shunt.id} 1")
        with contextlib.suppress(DSSException):
            self.run("set controlmode=off tolerance=1e-7", "solve")
        return Comparison(verdict, settled_pu, self.error_pu(verdict), same, hunts)

    def _drop_dead(self, live):
        """Disables the generators in dead areas, which OpenDSS would otherwise let feed them."""
        circuit, dead = self.circuit, []
        for kind in circuit.Generators, circuit.PVSystems, circuit.Storages:
            for _ in kind:
                bus = circuit.ActiveCktElement.BusNames[0].split(".")[0].lower()
                if not live[self.grid.node_of[f"bus:{bus}"]]:
                    dead.append(circuit.ActiveCktElement.Name)
        self.run(*(f"disable {name}" for name in dead))

    def error_pu(self, verdict):
        phasors = np.array(self.circuit.AllBusVolts).view(complex)
        volts = dict(zip(self.circuit.AllNodeNames, phasors, strict=True))
        ours, worst = phase_voltages(self.grid, verdict.flow).tolist(), 0.0
        for bus, v_pu, live in zip(self.grid.network.buses, ours, verdict.tree.live, strict=False):
            for at, phase in enumerate(bus.phases if live else ()):
                across = volts[f"{bus.id}.{phase}"] * 3**0.5
                if not bus.grounded and len(bus.phases) > 1:
                    other = bus.phases[(at + 1) % len(bus.phases)]
                    across = volts[f"{bus.id}.{phase}"] - volts[f"{bus.id}.{other}"]
                worst = max(worst, abs(abs(across) / 1000 / bus.base_kv - v_pu[phase - 1]))
        return worst
