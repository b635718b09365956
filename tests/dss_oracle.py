"""OpenDSS's own answer for a script, with no help from our reader."""

import math
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from gridmend.grid.report import check_network

DATA = Path(__file__).parents[2] / "shared/data/opendss"


def published(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in ../shared/data/opendss")
    return DATA / name


class Oracle:
    """Solves a script with its controls, and then holds them."""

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
        for line in closed:
            self.run(f"line.{line}.enabled=yes", f"close line.{line} 1", f"close line.{line} 2")
        self.run(*(f"line.{line}.enabled=no" for line in opened), "solve")

    @property
    def loss_kw(self):
        return self.circuit.Losses[0] / 1000

    def errors_pu(self, network):
        """How far `check` is from OpenDSS, by node."""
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


def switched(network, opened, closed):
    position = dict.fromkeys(opened, False) | dict.fromkeys(closed, True)
    assert position.keys() <= {switch.id for switch in network.switches}
    switches = [
        s.model_copy(update={"closed": position.get(s.id, s.closed)}) for s in network.switches
    ]
    return network.model_copy(update={"switches": tuple(switches)})
