"""Runs the timers of voltage regulators and switched capacitors in the scenario's time."""

from collections.abc import Callable
from functools import partial

from gridmend_contracts import scenario as events
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.physics.sensing import Sensed
from gridmend_sim.plant import Plant


class Controls:
    """Moves regulator taps and capacitors when their controls' delays run out.

    The callback `move(name, position, by_hand)` must put the device in its new position and report
    the change.
    """

    def __init__(
        self, plant: Plant, agenda: Agenda, move: Callable[[str, int, bool], None]
    ) -> None:
        self._plant, self._agenda, self._move = plant, agenda, move
        self._due_s: float | None = None
        self._sampled: dict[str, Sensed] | None = None
        if plant.controls:
            plant.running_bench.start(plant.positions, plant.sensed())

    @property
    def busy(self) -> bool:
        """Whether the timer of any regulator or capacitor is running."""
        return self._due_s is not None

    def play(self, event: events.ControlChange) -> None:
        """Applies a scenario event: a device is put in manual, sticks, or is moved by hand."""
        plant, name = self._plant, event.device
        if event.auto is not None:
            plant.set_manual(name, not event.auto)
        if event.stuck is not None:
            plant.set_stuck(name, event.stuck)
        if event.position is not None and event.position != plant.positions[name]:
            self._move(name, event.position, True)
            plant.running_bench.place(plant.positions)
            self._sampled = None

    def review(self) -> None:
        """Gives the controls the plant's new readings, and schedules their next move."""
        if not self._plant.controls or (sensed := self._plant.sensed()) == self._sampled:
            return
        self._sampled = sensed
        due_s = self._plant.running_bench.sample(self._agenda.now_s, sensed)
        if due_s is not None and due_s != self._due_s:
            self._agenda.at(due_s, partial(self._act, due_s))
        self._due_s = due_s

    def _act(self, due_s: float) -> None:
        if due_s == self._due_s:
            self._due_s = self._sampled = None
            for name, position in self._plant.running_bench.act(due_s).items():
                self._move(name, position, False)
            self.review()
