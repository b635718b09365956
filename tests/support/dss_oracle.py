"""Uses OpenDSS as an independent reference, for power flows and for the steps of a plan."""

import math
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from gridmend.checks.report import check_network
from gridmend_contracts import Step
from gridmend_contracts.scenario import controller_of
from gridmend_sim.devices import meters
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import foresee, foresee_setting
from gridmend_sim.narration import describe_hazards

DATA = Path(__file__).parents[3] / "shared/data/opendss"
IEEE123 = "ieee123/IEEE123Switches.dss"


def published(name):
    """Returns the path of a published OpenDSS feeder, or skips the test if it is missing."""
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in ../shared/data/opendss")
    return DATA / name


class Oracle:
    """An OpenDSS script as solved by OpenDSS itself, without gridmend's reader.

    Regulators and capacitors settle first, and are then held where they are.
    """

    def __init__(self, path):
        DSS.AllowChangeDir = False
        self.dss = DSS.NewContext()
        self.circuit = self.dss.ActiveCircuit
        self.run(f'redirect "{path}"', "set maxiterations=200 maxcontroliter=100", "solve")
        self.run("set controlmode=off tolerance=1e-9", "solve")

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command = command

    def switch(self, opened, closed):
        self.run("set controlmode=off")
        for line in closed:
            self.run(f"line.{line}.enabled=yes", f"close line.{line} 1", f"close line.{line} 2")
        self.run(*(f"line.{line}.enabled=no" for line in opened), "solve")

    def run_controls(self, now_s):
        """Lets the controls make the moves that are due by `now_s`, and start new timers."""
        solution = self.circuit.Solution
        self.run("set controlmode=time")
        solution.Seconds = now_s
        solution.DoControlActions()
        solution.SolveNoControl()
        solution.SampleControlDevices()

    def positions(self):
        circuit = self.circuit
        taps = {f"regulator:{each.Name}": each.TapNumber for each in circuit.RegControls}
        return taps | {f"capacitor:{c.Name}": int(c.States[0]) for c in circuit.Capacitors}

    @property
    def loss_kw(self):
        return self.circuit.Losses[0] / 1000

    def errors_pu(self, network):
        """Returns the difference in voltage between `gridmend check` and OpenDSS at each node."""
        report = check_network(network)
        assert report.voltages, report.violations
        phasors = np.array(self.circuit.AllBusVolts).view(complex)
        volts = dict(zip(self.circuit.AllNodeNames, phasors, strict=True))
        buses = {bus.id: bus for bus in network.buses}
        errors = {}
        for node, v_pu in report.voltages.items():
            name, phase = node.rsplit(".", 1)
            bus, across = buses[name], volts.get(node, 0) * math.sqrt(3)
            if name in report.line_to_line:
                other = bus.phases[(bus.phases.index(int(phase)) + 1) % len(bus.phases)]
                across = volts.get(node, 0) - volts.get(f"{name}.{other}", 0)
            errors[node] = abs(abs(across) / 1000 / bus.base_kv - v_pu)
        return errors


def replay_plan(plant, faults, plan):
    """Replays a plan on the simulator's plant, and yields each problem on the way or at the end.

    Once a source in an island has voltage, it shares load by droop in proportion to its rating.
    """
    plant.reset()
    for fault in faults:
        plant.set_fault(fault, True)
    for step in plan.sequence:
        if isinstance(step, Step):
            hazards = foresee(plant, step.switch, step.action == "close")
            plant.set_switch(step.switch, step.action == "close")
        else:
            role = "forming" if step.action == "start" else "following"
            setting = Setting(role, droop_kw=plant.units[step.source].available_kw)
            hazards = foresee_setting(plant, step.source, setting)
            plant.set_source(step.source, setting)
        harms = describe_hazards(plant, hazards, dict.fromkeys(faults, True), ())
        yield from (f"{step!r} {harm}" for harm in harms)
        for unit in (unit for island in plant.islands() for unit in island.followers):
            if controller_of(unit.source) and not unit.setting.droop_kw:
                plant.set_source(unit.source.id, Setting(droop_kw=unit.available_kw))
    yield from (f"it ends with {violation}" for violation in plant.violations())
    yield from (f"it ends with {feed.fault} fed" for feed in plant.feeds())
    if not math.isclose(plant.weighted_load(), plan.objective, abs_tol=1e-6):
        yield f"the objective is {plant.weighted_load():g}, and not {plan.objective:g}"
    given_kva = plant.outputs_kva()
    for source, output in (item for island in plan.islands for item in island.outputs.items()):
        if abs(given_kva.get(source, 0) - complex(output.p_kw, output.q_kvar)) > 0.1:
            yield f"{source} gives {given_kva.get(source, 0):.2f} kVA, and not {output!r}"


def switched(network, opened, closed):
    """Returns the network with some switches opened and others closed."""
    position = dict.fromkeys(opened, False) | dict.fromkeys(closed, True)
    assert position.keys() <= {switch.id for switch in network.switches}
    switches = [
        s.model_copy(update={"closed": position.get(s.id, s.closed)}) for s in network.switches
    ]
    return network.model_copy(update={"switches": tuple(switches)})


def assert_agrees(plant, oracle):
    """Asserts that an unbalanced plant's voltages, losses and meters match OpenDSS's."""
    circuit, solution = oracle.circuit, plant.solution
    phasors = np.array(circuit.AllBusVolts).view(complex)
    volts = dict(zip(circuit.AllNodeNames, phasors, strict=True))
    for bus, found in zip(plant.network.buses, solution.phases.v_pu, strict=True):
        v = np.array([volts.get(f"{bus.id}.{phase}", 0) for phase in bus.phases])
        across = v * math.sqrt(3) if bus.grounded else v - np.roll(v, -1)
        expected = abs(across) / 1e3 / bus.base_kv
        assert found[np.array(bus.phases) - 1] == pytest.approx(expected, abs=1e-5), bus.id
    assert solution.loss_kw == pytest.approx(oracle.loss_kw, abs=0.05)
    assert sum(solution.grid_kva.values()) == pytest.approx(-complex(*circuit.TotalPower), abs=0.1)
    for reading in meters.read_all(plant, {}):
        if reading.kind == "load":
            circuit.SetActiveElement(f"load.{reading.name}")
            expected_kw = sum(circuit.ActiveCktElement.Powers[::2])
            assert sum(reading.values["p_kw"]) == pytest.approx(expected_kw, abs=0.02)
        elif reading.kind == "branch":
            circuit.SetActiveElement(f"line.{reading.name}")
            line = circuit.ActiveCktElement
            assert reading.values["i_a"] == pytest.approx(line.CurrentsMagAng[:6:2], abs=0.05)
            assert reading.values["q_kvar"] == pytest.approx(line.Powers[1:6:2], abs=0.1)
