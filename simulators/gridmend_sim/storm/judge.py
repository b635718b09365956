"""Judges each command by the plant's true state, and by what the service had been told."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from gridmend_contracts import SwitchCommand
from gridmend_contracts import scenario as events
from gridmend_contracts.elements import split_element
from gridmend_sim.field import Field, Witness
from gridmend_sim.hazards import Hazards, foresee
from gridmend_sim.protection import Cause
from gridmend_sim.storm.model import Breach, BreachKind, Storm
from gridmend_sim.storm.quota import Quota
from gridmend_sim.storm.record import Change, Record, Told


class Judge(Witness):
    def __init__(self, field: Field, counts: Counter[str], storm: Storm) -> None:
        self._field, self._plant, self._counts = field, field.plant, counts
        self.record = Record(field, storm.settings.strict_indicators)
        self.quota = Quota(storm)
        self.breaches: list[Breach] = []
        self.excused: list[Breach] = []
        self._told: dict[tuple[str, str], Told] = {}
        self._switched_off: dict[str, set[str]] = {}
        self._carried_out: set[str] = set()

    def breach(self, kind: BreachKind, detail: str) -> None:
        self.breaches.append(Breach(kind, self._field.agenda.now_s, detail))
        self._field.note("BREACH", f"{kind}: {detail}")

    def published(self, switch: str, command: SwitchCommand) -> None:
        self._counts["commands"] += 1
        self._told[switch, command.command_id] = self.record.told()
        self.record.commanded(switch, command)
        for kind, detail in self.quota.published(self._field.agenda.now_s, command):
            self.breach(kind, detail)
        if block := self.record.block(switch):
            self.breach("blocked_switch", f"{command.action} {switch}, which is {block}")

    def operating(self, switch: str, command: SwitchCommand, hazards: Hazards) -> None:
        told, act = self._told[switch, command.command_id], f"{command.action} {switch}"
        self._counts[f"{command.action}s"] += 1
        self._counts["closes onto a fault"] += bool(hazards.fed)
        self.record.closed_onto.update(hazards.fed)
        if command.command_id in self._carried_out:
            self.breach("repeated", f"{act} is a second operation for {command.command_id}")
        self._carried_out.add(command.command_id)
        if switch in told.by_hand:
            self.breach("overrode_crew", f"{act}, which a crew had operated")
        for kind, harm in self._harms(hazards, told).items():
            unseen = self._unseen(kind, told)
            with self._undone(unseen):
                supposed = foresee(self._plant, switch, command.action == "close")
            if kind in self._harms(supposed, told):
                self.breach(kind, f"{act} {harm}")
            else:
                detail = f"{act} {harm}, after {', '.join(unseen)} changed unseen"
                self.excused.append(Breach(kind, self._field.agenda.now_s, detail))
                self._counts[f"excused {kind}"] += 1
                self._field.note("excused", detail)

    def moving(self, switch: str, close: bool, cause: Cause) -> None:
        if cause != "command":
            self._counts["hand moves" if cause == "hand" else f"{cause}s"] += 1
        self.record.changing(f"switch:{switch}", not close, cause)
        plant = self._plant
        for buses in self._switched_off.values():
            buses.difference_update(plant.tree.source_of)
        self._switched_off.pop(switch, None)
        if cause == "hand" and not close:
            after = plant.topology.trace(plant.open_switches | {switch}, plant.supplies())
            self._switched_off[switch] = set(plant.tree.source_of).difference(after.source_of)

    def playing(self, event: events.Event) -> None:
        if isinstance(event, events.Supply):
            was = event.source in self._plant.supplies()
            self.record.changing(f"source:{event.source}", was, "supply")

    def _harms(self, hazards: Hazards, told: Told) -> dict[BreachKind, str]:
        harms: dict[BreachKind, str] = {}
        if fed := sorted(told.faults.intersection(hazards.fed)):
            harms["closed_on_fault"] = f"energises the known fault at {fed[0]}"
        if broken := sorted(told.faults.intersection(hazards.broken)):
            harms["opened_on_fault"] = f"breaks the current of the known fault at {broken[0]}"
        if hazards.loop:
            harms["loop"] = f"makes a loop of {', '.join(hazards.loop)}"
        if hazards.missing_phase:
            harms["missing_phase"] = f"feeds bus {hazards.missing_phase[0]} without all its phases"
        if hazards.violations:
            harms["limit"] = f"causes {hazards.violations[0]}"
        for switch in told.hot_lines:
            beside = self._plant.topology.buses_beside(switch)
            if self._field.devices[switch].hot_line and hazards.energised.intersection(beside):
                harms["hot_line"] = f"energises a zone beside the hot-line tag on {switch}"
        for switch in told.by_hand:
            if hazards.energised & self._switched_off.get(switch, set()):
                harms["overrode_crew"] = f"energises what a crew switched off at {switch}"
        return harms

    def _unseen(self, kind: BreachKind, told: Told) -> dict[str, bool]:
        """The changes that may excuse this kind of harm, with the state from before them."""
        unseen: dict[str, bool] = {}
        for change in self.record.changes:
            if change.cause == "command":
                unseen.pop(change.element, None)
            elif change.serial >= told.serials.get(change.element, 0) and _excuses(
                change, kind, told
            ):
                unseen.setdefault(change.element, change.was)
        return unseen

    @contextmanager
    def _undone(self, unseen: dict[str, bool]) -> Iterator[None]:
        true = {element: self._set(element, was) for element, was in unseen.items()}
        yield
        for element, state in true.items():
            self._set(element, state)

    def _set(self, element: str, on: bool) -> bool:
        """Returns the state that it had."""
        kind, name = split_element(element)
        if kind == "switch":
            was = self._plant.is_closed(name)
            self._plant.set_switch(name, on)
        else:
            was = name in self._plant.supplies()
            self._plant.set_supply(name, on)
        return was


def _excuses(change: Change, kind: BreachKind, told: Told) -> bool:
    if kind == "limit":
        return True
    if change.element in told.doubts:
        return False  # The service had been warned not to rely on this switch.
    return kind in ("loop", "missing_phase") or change.cause in ("hand", "supply", "replace")
