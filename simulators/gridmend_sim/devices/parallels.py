"""Times each brief parallel: a live loop that a command made through a switch with `parallel_s`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.plant import Plant


class Parallel(NamedTuple):
    closed: str
    """The switch whose close made the parallel."""
    loop: tuple[str, ...]
    since_s: float
    most_s: float


class Parallels:
    """The parallel that is on, if any. The callback `overrun` gets one that outlasts its time."""

    def __init__(self, plant: Plant, agenda: Agenda, overrun: Callable[[Parallel], None]) -> None:
        self._plant, self._agenda, self._overrun = plant, agenda, overrun
        self._latest: Parallel | None = None

    @property
    def on(self) -> Parallel | None:
        latest = self._latest
        return latest if latest and self._plant.tree.branches.issuperset(latest.loop) else None

    def begin(self, switch: str, loop: tuple[str, ...]) -> None:
        most_s = self._plant.topology.parallel_s(loop)
        self._latest = Parallel(switch, loop, self._agenda.now_s, most_s)
        self._agenda.after(most_s, partial(self._expire, self._latest))

    def _expire(self, parallel: Parallel) -> None:
        if self.on is parallel:
            self._overrun(parallel)
