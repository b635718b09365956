"""Judges how long each brief parallel lasts, and brings about a storm's mishap during one.

A parallel may outlast its time only while the service cannot end it: while the service or the
broker is down, or neither of the transfer's two switches works. A lost or late command starts the
time again. Once nothing hinders the service, it has the parallel's own time to end it.
"""

from collections import Counter
from functools import partial
from random import Random

from gridmend_contracts import scenario as events
from gridmend_sim.devices.parallels import Parallel
from gridmend_sim.field import Field
from gridmend_sim.storm.host import Host
from gridmend_sim.storm.judge import Judge
from gridmend_sim.storm.model import Breach, Outage, Storm

_LOOK_S = 0.25


class ParallelWatch:
    def __init__(
        self, storm: Storm, field: Field, host: Host, judge: Judge, counts: Counter[str]
    ) -> None:
        self._storm, self._field, self._host = storm, field, host
        self._judge, self._counts, self._mishap = judge, counts, storm.mishap
        self._free_since_s, self._lost = 0.0, 0

    def begin(self, opening: str) -> None:
        """Watches the parallel that is being made, and that the switch `opening` is to end."""
        self._counts["parallels"] += 1
        self._free_since_s = self._field.agenda.now_s
        self._lost = self._counts["commands lost or late"]
        self._field.agenda.after(0, partial(self._start, opening))

    def _start(self, opening: str) -> None:
        if parallel := self._field.parallels.on:
            self._make_mishap(opening)
            self._look(parallel, opening)

    def _make_mishap(self, opening: str) -> None:
        field, now_s, mishap = self._field, self._field.agenda.now_s, self._mishap
        self._mishap, left_s = None, self._storm.calm_s - now_s
        if mishap is None or left_s <= 0:
            return
        self._counts["mishaps in a parallel"] += 1
        if mishap == "stuck":
            field.play(events.Stuck(at_s=now_s, switch=opening))
        elif mishap == "tag":
            field.play(events.Flags(at_s=now_s, switch=opening, tagged=True))
        else:
            for_s = Random(f"mishap {self._storm.seed}").uniform(0, min(left_s, 40))
            self._host.begin_outage(Outage(now_s, mishap, for_s))

    def _look(self, parallel: Parallel, opening: str) -> None:
        now_s, lost = self._field.agenda.now_s, self._counts["commands lost or late"]
        if self._field.parallels.on is not parallel:
            if (lasted_s := now_s - parallel.since_s) > parallel.most_s + _LOOK_S:
                detail = (
                    f"the parallel at {parallel.closed} could not be ended for {lasted_s:.0f} s"
                )
                self._judge.excuse(Breach("long_parallel", now_s, detail))
            return
        switches_work = any(map(self._works, (parallel.closed, opening)))
        if lost != self._lost or not (self._host.broker.subscribed and switches_work):
            self._free_since_s, self._lost = now_s, lost
        if now_s - self._free_since_s > parallel.most_s:
            detail = f"the parallel at {parallel.closed} outlasts its {parallel.most_s:g} s"
            self._judge.breach("long_parallel", detail)
        else:
            self._field.agenda.after(_LOOK_S, partial(self._look, parallel, opening))

    def _works(self, switch: str) -> bool:
        """Whether a switch would obey a command, and the service has no reason to withhold one."""
        device = self._field.devices[switch]
        station = self._field.stations[device.controller or ""]
        in_time = abs(station.offset_s) <= self._storm.settings.ack_timeout_s / 4
        obeys = station.online and in_time and not (device.stuck or device.block())
        return obeys and self._judge.knowledge.seems_usable(switch)
