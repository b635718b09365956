"""The state of each switch: its position, whether that is certain, and its interlocks.

Starting a grid-forming source is treated as closing a switch named `source:ID`, which is called the
source's start. So one set of rules covers both.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridmend.control.model.fleet import Fleet
from gridmend.control.reasons import Cause, Reason
from gridmend.control.state import State
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend_contracts import Switch, SwitchState


@dataclass(frozen=True, eq=False)
class SwitchStates:
    """The states of all the switches, as masks over the grid's edges."""

    closed: Mask  # As last known.
    doubtful: Mask  # The position is not known now.
    operable: Mask  # No interlock on the device itself forbids a command.
    hot_line: Mask
    for_crews: Mask  # Manual switches that no interlock keeps a crew from operating.


class Switches:
    """Answers questions about switches from the present state."""

    def __init__(self, grid: Grid, state: State, fleet: Fleet) -> None:
        self._grid, self._state, self._fleet = grid, state, fleet
        self.by_name = {switch.id: switch for switch in grid.network.switches}
        edges = grid.starts.nonzero()[0].tolist()
        self.starts = {grid.switch_at[k]: grid.source_at(k) for k in edges}  # Source ids, by start.
        for name, source in self.starts.items():
            controller = fleet.controller(source)
            self.by_name[name] = Switch.model_construct(
                id=name, closed=False, controller=controller
            )
        self.of_controller: dict[str, list[str]] = defaultdict(list)
        for name in self.by_name:
            self.of_controller[self.controller(name)].append(name)
        self.breakers = grid.starts.copy()  # What protection can open. A source can trip too.
        tripping = (switch.id for switch in grid.network.switches if switch.kind == "breaker")
        self.breakers[[*map(grid.switch_edge, tripping)]] = True

        self.protective = self.breakers.copy()  # The breakers and the fuses.
        fuses = (switch.id for switch in grid.network.switches if switch.kind == "fuse")
        self.protective[[*map(grid.switch_edge, fuses)]] = True
        nowhere = np.zeros(len(grid.switched), bool)
        self._states = SwitchStates(grid.normally_closed, grid.switched, *[nowhere] * 3)
        self._rows: dict[str, tuple[bool, ...]] = {}  # Each switch's entries in the masks.
        self._stale = set(self.by_name)
        for part in (
            state.switches,
            state.relays,
            state.sources,
            state.out_of_touch,
            state.commands,
            state.latches,
        ):
            part.watch(self._mark_stale)

    @property
    def states(self) -> SwitchStates:
        """The same object is returned until the state of some switch differs."""
        if self._stale:
            self._states = self._refreshed(self._states)
            self._stale.clear()
        return self._states

    def interlock(self, switch: str) -> Reason | None:
        """Returns why the switch may not be commanded, or None if it may.

        `states` caches each answer until an entry for that same switch changes, in one of the parts
        that `__init__` watches. So a rule that reads anything else, such as another switch's
        position, belongs in `constraints`.
        """
        latches = self._state.latches
        if found := latches.reasons.get(switch) or self.doubt(switch):
            return found
        if switch in latches.barred:
            return Reason(Cause.BARRED)
        if switch in self.starts:
            return self._fleet.interlock(self.starts[switch])
        if switch in self._state.relays.shed:
            return Reason(Cause.SHED)
        reports = self._tag_reports(switch)
        if any(report.hot_line for report in reports):
            return Reason(Cause.HOT_LINE)
        if any(report.tagged for report in reports):
            return Reason(Cause.TAGGED)
        if not self.by_name[switch].controlled:
            return Reason(Cause.NO_CONTROLLER)
        return None if all(report.remote for report in reports) else Reason(Cause.LOCAL_CONTROL)

    def doubt(self, switch: str) -> Reason | None:
        """Returns why the switch's position is not known, or None if it is known."""
        report = self._state.switches.current.get(switch)
        command = self._state.commands.unanswered.get(switch)
        if command and command.kind == "order":
            return Reason(Cause.ORDER_WITHDRAWN)
        if self.is_contradicted(switch):
            return Reason(Cause.NO_VOLTAGE)
        if report is None and not self.is_expected(switch):
            return None  # It stands as the network file says.
        if self.is_offline(switch):
            return Reason(Cause.OFFLINE)
        if self.is_distrusted(switch):
            return Reason(Cause.DISTRUSTED)
        if report is None:
            return Reason(Cause.NOT_REPORTED)
        if report.position == "unknown":
            return Reason(Cause.POSITION_UNKNOWN)
        return Reason(Cause.UNANSWERED) if command and command.unsure else None

    def is_contradicted(self, switch: str) -> bool:
        """Whether the switch reports closed against the meters. It counts as open, in doubt."""
        latch = self._state.latches.reasons.get(switch)
        return latch is not None and latch.cause is Cause.NO_VOLTAGE and self.is_closed(switch)

    def is_closed(self, switch: str) -> bool:
        """Whether the switch was closed when its position was last known."""
        return self._state.switches.closed.get(switch, self.by_name[switch].closed)

    def last_report(self, switch: str) -> SwitchState | None:
        reports = self._state.switches
        return reports.current.get(switch) or reports.remembered.get(switch)

    def is_expected(self, switch: str) -> bool:
        """Whether the switch should report. A source that never has is taken to be uncontrolled."""
        if switch in self.starts:
            return self.last_report(switch) is not None
        return self.by_name[switch].controlled

    def is_distrusted(self, switch: str) -> bool:
        return self.element(switch) in self._state.out_of_touch.distrusted

    def is_offline(self, switch: str) -> bool:
        return self.controller(switch) in self._state.out_of_touch.offline

    def controller(self, switch: str) -> str:
        return self.by_name[switch].controller or switch

    def element(self, device: str) -> str:
        """Returns the `KIND:ID` of a device. Only a real switch's name lacks its kind."""
        is_switch = device in self.by_name and device not in self.starts
        return f"switch:{device}" if is_switch else device

    def position_in_words(self, switch: str, closed: bool) -> str:
        return (("not forming", "forming") if switch in self.starts else ("open", "closed"))[closed]

    def _tag_reports(self, switch: str) -> list[SwitchState]:
        """Returns the reports whose tags are obeyed."""
        dropped = self._state.switches.dropped.get(switch)
        return [report for report in (self.last_report(switch), dropped) if report]

    def _mark_stale(self, key: str | None) -> None:
        """Notes the switches that a changed entry can affect.

        The entry's key may name a switch, a sender, a source or a controller.
        """
        if key is not None:
            names = key, key.removeprefix("switch:"), f"source:{key}"
            self._stale.update(name for name in names if name in self.by_name)
            self._stale.update(self.of_controller.get(key, ()))

    def _refreshed(self, old: SwitchStates) -> SwitchStates:
        """Works out the stale switches again. Returns `old` itself if none of them differs."""
        changes = {}
        for name in self._stale:
            interlock = self.interlock(name)
            row = (
                self.is_closed(name) and not self.is_contradicted(name),
                self.doubt(name) is not None,
                interlock is None,
                any(report.hot_line for report in self._tag_reports(name)),
                self.by_name[name].is_manual and interlock == Reason(Cause.NO_CONTROLLER),
            )
            if row != self._rows.get(name):
                changes[self._grid.switch_edge(name)] = self._rows[name] = row
        if not changes:
            return old
        table = np.array((old.closed, old.doubtful, old.operable, old.hot_line, old.for_crews))
        for k, row in changes.items():
            table[:, k] = row
        return SwitchStates(*table)
