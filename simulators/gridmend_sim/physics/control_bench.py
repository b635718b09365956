"""Runs OpenDSS's own regulator and capacitor controls, with their delays.

The controls live in a separate OpenDSS circuit, like relays on a test bench, and are fed the
readings that they would get in the plant. So the plant's power flow depends only on the plant's
state, and an operation can be tried without disturbing a running timer.
"""

import cmath
import math
from collections.abc import Mapping
from typing import NamedTuple

from gridmend_contracts import Network
from gridmend_contracts.controls import CapacitorControl, Regulator
from gridmend_sim.physics import control_bench_model as model
from gridmend_sim.physics.engine import Engine
from gridmend_sim.physics.sensing import Sensed, side_bus
from gridmend_sim.physics.taps import Positions

_TAP_CHANGE = 0
_ROUNDING_S = 1e-4
"""An upper bound on the rounding of the times that OpenDSS prints from its control queue."""


class _Action(NamedTuple):
    """One pending entry in OpenDSS's control queue."""

    handle: int
    at_s: float
    is_tap: bool
    name: str


class ControlBench:
    """The controls of all regulators and switched capacitors, in an OpenDSS circuit of their own.

    Call `start` first. Call `sample` after each change in the plant, and `act` at the time that
    `sample` returns.
    """

    def __init__(self, network: Network) -> None:
        self._engine = Engine(())
        self._dss = self._engine.dss
        able = (each for each in network.regulators if each.tap_min < each.tap_max)
        self._regulators = {f"r{at}": regulator for at, regulator in enumerate(able)}
        self._capacitors = {
            f"c{at}": (f"capacitor:{shunt.id}", shunt.control)
            for at, shunt in enumerate(network.capacitors)
            if shunt.control and shunt.control.has_settings
        }
        kv = {bus.id: bus.base_kv for bus in network.buses}
        self._commands = ["Clear", "New Circuit.bench phases=1 basekv=1 bus1=unused"]
        for name, regulator in self._regulators.items():
            base_kv = kv[side_bus(network, regulator)]
            self._commands += model.regulator_commands(name, regulator, base_kv)
        self._positions: dict[str, int] = {}

    def start(self, positions: Positions, sensed: Mapping[str, Sensed]) -> None:
        """Resets the controls to time zero, with no timer running.

        Each reversible regulator starts in the mode that suits the direction of its power flow.
        """
        dss, commands, self._positions = self._dss, [*self._commands], dict(positions)
        for name, (element, control) in self._capacitors.items():
            commands += model.capacitor_commands(name, control, positions[element])
        dss.Text.Commands([*commands, "Set controlmode=time", "MakeBusList"])
        self.place(positions)
        if reversible := {n: r.reverse for n, r in self._regulators.items() if r.reverse}:
            self.sample(0.0, sensed)
            for name in self._regulators:
                self._cancel(name)
            dss.Solution.DoControlActions()
            dss.Text.Commands(
                [f"RegControl.{n}.revdelay={r.delay_s}" for n, r in reversible.items()]
            )
            for name, (element, _) in self._capacitors.items():
                self._place_capacitor(name, positions[element])

    def place(self, positions: Positions) -> None:
        """Sets taps and capacitors directly, as an operation by hand does."""
        for name, regulator in self._regulators.items():
            self._select_winding(name)
            tap = positions[f"regulator:{regulator.id}"]
            self._dss.Transformers.Tap(model.bench_tap(regulator, tap))
        for name, (element, _) in self._capacitors.items():
            if positions[element] != self._positions[element]:
                self._place_capacitor(name, positions[element])
        self._positions = dict(positions)

    def sample(self, now_s: float, sensed: Mapping[str, Sensed]) -> float | None:
        """Feeds the controls their readings, and returns when `act` is next due, if ever.

        A device that has no reading in `sensed` stays where it is.
        """
        dss, idle = self._dss, set()
        for name, regulator in self._regulators.items():
            if (reading := sensed.get(f"regulator:{regulator.id}")) is None:
                idle.add(name)
            self._inject_regulator(name, regulator, reading or _reading_on_target(regulator))
        for name, (element, control) in self._capacitors.items():
            reading = sensed.get(element) or _reading_that_holds(control, self._positions[element])
            by_kvar = control.on_above_kvar is not None
            drawn_a = (reading.kva / reading.v_pu).conjugate() if by_kvar else reading.i_a
            self._inject(name, reading.v_pu, -drawn_a)
        dss.Solution.Seconds(now_s)
        dss.Solution.SolveNoControl()
        dss.Solution.SampleControlDevices()
        for name in idle.intersection(action.name for action in self._queue()):
            self._cancel(name)
        return min((action.at_s for action in self._queue()), default=None)

    def act(self, now_s: float) -> dict[str, int]:
        """Makes the moves that are due, and returns the new position of each device that moved."""
        dss, moved, until_s = self._dss, {}, now_s + _ROUNDING_S
        due = {action.name for action in self._queue() if action.is_tap and action.at_s <= until_s}
        dss.Solution.Seconds(until_s)
        dss.Solution.DoControlActions()
        for name, regulator in self._regulators.items():
            element = f"regulator:{regulator.id}"
            self._select_winding(name)
            tap = round((dss.Transformers.Tap() - 1) * regulator.ratio / regulator.step_pu)
            if tap != self._positions[element]:
                moved[element] = tap
            elif name in due:
                self._cancel(name)  # At its last tap, OpenDSS would try again for ever.
        for name, (element, _) in self._capacitors.items():
            dss.Capacitors.Name(name)
            if (closed := int(dss.Capacitors.States()[0])) != self._positions[element]:
                moved[element] = closed
        self._positions |= moved
        return moved

    def _inject_regulator(self, name: str, regulator: Regulator, sensed: Sensed) -> None:
        tap = model.bench_tap(regulator, self._positions[f"regulator:{regulator.id}"])
        ratio = tap if model.tap_winding(regulator) == 2 else 1 / tap
        # The voltage source is at the regulated winding, and the current source at the other.
        self._inject(name, sensed.terminal_pu, sensed.i_a * ratio)
        if regulator.reverse:
            self._inject(f"{name}p", 1, (sensed.kva - sensed.terminal_pu * sensed.i_a).real * ratio)
        if regulator.sensing.bus is not None:
            self._engine.hold(f"{name}r", sensed.v_pu)

    def _inject(self, name: str, v_pu: float, i_a: complex) -> None:
        self._engine.hold(name, v_pu)
        source = self._dss.Isource
        source.Name(name)
        source.Amps(abs(i_a))
        source.AngleDeg(math.degrees(cmath.phase(i_a)))

    def _select_winding(self, name: str) -> None:
        self._dss.Transformers.Name(name)
        self._dss.Transformers.Wdg(model.tap_winding(self._regulators[name]))

    def _place_capacitor(self, name: str, closed: int) -> None:
        self._dss.Text.Command(f"Capacitor.{name}.states=[{closed}]")
        self._engine.switch(f"Capacitor.{name}", bool(closed))

    def _cancel(self, name: str) -> None:
        """Stops a regulator's timer."""
        for action in self._queue():
            if action.name == name and action.is_tap:
                self._dss.CtrlQueue.Delete(action.handle)
        self._dss.RegControls.Name(name)
        self._dss.RegControls.Reset()

    def _queue(self) -> list[_Action]:
        if not self._dss.CtrlQueue.QueueSize():
            return []
        rows = (row.split(",") for row in self._dss.CtrlQueue.Queue()[1:])
        return [
            _Action(
                int(handle), 3600 * int(hour) + float(s), int(code) == _TAP_CHANGE, name.strip()
            )
            for handle, hour, s, code, _, name in rows
        ]


def _reading_on_target(regulator: Regulator) -> Sensed:
    """Returns a reading exactly at a regulator's target, so that the regulator does not move."""
    return Sensed(regulator.v_pu, terminal_pu=regulator.v_pu)


def _reading_that_holds(control: CapacitorControl, closed: int) -> Sensed:
    """Returns a reading at which a capacitor's control keeps its present position."""
    if closed:
        i_a, kvar = (control.on_above_a or 0) + 1, (control.on_above_kvar or 0) + 1
        return Sensed((control.off_above_pu or 1) / 2, i_a, complex(0, kvar))
    return Sensed((control.on_below_pu or 0) + 1, 0j, complex(0, (control.off_below_kvar or 0) - 1))
