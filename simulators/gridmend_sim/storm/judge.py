"""Judges each command by the plant's true state, and by what the service had been told.

A harmful command is excused if the service could not have known better. To test that, the judge
undoes the changes that the service neither commanded nor was told of, and tries the command again.
If the harm is then gone, it is excused. Some changes excuse only some kinds of breach:

- A trip, a reclose or a blown fuse excuses only `loop`, `out_of_sync`, `missing_phase` and `limit`.
- A change at a switch that the service was told is offline or unknown excuses only `limit`.
- A regulator or capacitor that has moved, been put in manual or stuck excuses only `limit`. So do
  lines whose impedance differs from the file.

Whatever excuses `limit` also excuses `interrupting`, `pickup`, `reach` and `angle`.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

from gridmend_contracts import LoadCommand, PlanStatus, ServiceStatus, SourceCommand, SwitchCommand
from gridmend_contracts import scenario as events
from gridmend_sim.dark_areas import fed_through, partly_served_kw
from gridmend_sim.devices.generators import SourceCause, is_trip
from gridmend_sim.devices.protection import Cause
from gridmend_sim.devices.states import Command
from gridmend_sim.dispatch import Setting
from gridmend_sim.feeder_modes import against_mode
from gridmend_sim.field import Field
from gridmend_sim.hazards import Hazards
from gridmend_sim.narration import describe_command
from gridmend_sim.physics.settling import longest_settling_s
from gridmend_sim.storm.cap_and_window import CapAndWindow
from gridmend_sim.storm.harms import OF_FIGURES, harms
from gridmend_sim.storm.knowledge import Change, ControlPosition, Knowledge, PriorState, Told
from gridmend_sim.storm.model import Breach, BreachKind, Storm
from gridmend_sim.witness import Witness


class Judge(Witness):
    """Watches a storm, and collects the service's breaches and the harm that is excused."""

    def __init__(self, field: Field, counts: Counter[str], storm: Storm) -> None:
        self._field, self._plant, self.counts = field, field.plant, counts
        self.knowledge = Knowledge(field, storm.settings.strict_indicators)
        self.cap_and_window = CapAndWindow(storm, longest_settling_s(field.plant.network))
        self.breaches: list[Breach] = []
        self.excused: list[Breach] = []
        self._told: dict[tuple[str, str], Told] = {}
        self._switched_off: dict[str, set[str]] = {}
        self.on_parallel: Callable[[str], None] = lambda _: None
        """Called as a planned parallel is made, with the switch that is to end it."""
        self._transfers: dict[tuple[str, str], str] = {}
        self.on_healthy_poles_kw = 0.0
        """The load with supply at the first command, if a breaker had one pole open then."""
        self.status = b""
        """The service's last status, which is parsed only when it is needed."""
        self._asked_for_a_group: set[str] = set()
        self._impedance_factor = 1.0
        self._carried_out: set[str] = set()
        self._ack_timeout_s = storm.settings.ack_timeout_s
        self._clocks_are_right = not any(
            isinstance(event, events.Clock) and abs(event.offset_s) > self._ack_timeout_s / 4
            for event in storm.scenario.events
        )

    def breach(self, kind: BreachKind, detail: str) -> None:
        self.breaches.append(Breach(kind, self._field.agenda.now_s, detail))
        self._field.note("BREACH", f"{kind}: {detail}")

    def excuse(self, harm: Breach) -> None:
        self.excused.append(harm)
        self.counts[f"excused {harm.kind}"] += 1
        self._field.note("excused", harm.detail)

    def hear(self, plan: PlanStatus) -> None:
        """Notes which closes of a plan are meant to make a parallel."""
        for close, after in pairwise(plan.steps):
            if close.parallel:
                self._transfers[plan.plan_id, close.device] = after.device

    def published(self, name: str, command: Command) -> None:
        """Checks a command when the service sends it, and notes what the service knew by then."""
        self._told[name, command.command_id] = self.knowledge.told()
        act = describe_command(name, command)
        if isinstance(command, LoadCommand):
            self.counts["load commands"] += 1
            return
        if isinstance(command, SourceCommand):
            self.counts["source commands"] += 1
            if block := self.knowledge.source_block(name):
                self.breach("blocked_source", f"{act}, though it is {block}")
            return
        self.counts["commands"] += 1
        self.knowledge.commanded(name, command)
        plant, now_s = self._plant, self._field.agenda.now_s
        if self.counts["commands"] == 1 and self._told[name, command.command_id].cases.open_poles:
            self.on_healthy_poles_kw = plant.served_kw() + partly_served_kw(plant)
        if command.action == "set_group":
            self.counts["group commands"] += 1
            self._asked_for_a_group.add(name)
        elif command.action == "open" and self._is_in_a_parallel(name):
            self.counts["commands to end a parallel"] += 1  # No cap or window holds these back.
        else:
            for kind, detail in self.cap_and_window.published(now_s, command):
                self.breach(kind, detail)
        if command.action == "close" and self._field.devices[name].broken_linkage:
            self.knowledge.cases.closing_falsely(name)
        if block := self.knowledge.block(name):
            self.breach("blocked_switch", f"{act}, which is {block}")

    def ordered(self, switch: str, order: SwitchCommand) -> None:
        self._told[switch, order.command_id] = self.knowledge.told()
        self.counts["crew orders"] += 1

    def check_expiry(self, name: str, command: Command, now: datetime) -> None:
        """Records a breach if a command has already expired, or would stay valid for too long.

        This catches a service that trusts its own wrong clock. The check is skipped if any
        controller's clock is far off.
        """
        left_s = (command.expires_at - now).total_seconds()
        if self._clocks_are_right and not 0 < left_s < 2 * self._ack_timeout_s:
            self.breach("mistimed", f"{describe_command(name, command)} expires in {left_s:.0f} s")

    def operating(self, name: str, command: Command, hazards: Hazards) -> None:
        """Judges a command as it takes effect: each hazard is either a breach or excused."""
        told, act = self._told[name, command.command_id], describe_command(name, command)
        if isinstance(command, SwitchCommand):
            self.counts[f"{command.action}s"] += 1
        else:
            self.counts["starts"] += bool(hazards.energised)
        self.counts["closes onto a fault"] += bool(hazards.fed)
        self.knowledge.closed_onto.update(hazards.fed)
        if command.command_id in self._carried_out:
            self.breach("repeated", f"{act} is a second operation for {command.command_id}")
        self._carried_out.add(command.command_id)
        if isinstance(command, SwitchCommand):
            self._judge_authority(name, command, hazards, told)
            if hazards.energised and self._plant.groups and not self._unseen("limit", told):
                self._judge_groups(name, act, told)
        hazards = self._as_planned(name, command, hazards)
        if hazards.parallel:
            self.on_parallel(self._transfers[command.plan_id, name])
        for kind, harm in harms(self._field, hazards, told, self._switched_off).items():
            unseen = self._unseen(kind, told)
            with self._undone(unseen):
                supposed = self._field.foresee(name, command)
            if kind in harms(
                self._field, self._as_planned(name, command, supposed), told, self._switched_off
            ):
                self.breach(kind, f"{act} {harm}")
            else:
                detail = f"{act} {harm}, after {', '.join(unseen)} changed unseen"
                self.excuse(Breach(kind, self._field.agenda.now_s, detail))

    def _judge_groups(self, switch: str, act: str, told: Told) -> None:
        """Records a breach if a close feeds a relay whose group could have been changed first."""
        plant, were_live = self._plant, self._plant.tree.branches
        with plant.restored():
            plant.set_switch(switch, True)
            wrong = [s for s, group in plant.groups.items() if plant.group_due(s, group) != group]
        for relay in wrong:
            is_new = plant.topology.switches[relay].branch not in were_live
            hindered = told.cases.modes or told.doubts or relay in self._asked_for_a_group
            usable = self.knowledge.seems_usable(relay) and f"switch:{relay}" not in self.latched
            if is_new and usable and not hindered:
                self.breach("setting_group", f"{act} feeds {relay}, which is in the wrong group")

    @property
    def latched(self) -> set[str]:
        """The elements that the service's last status names as latched."""
        return set(ServiceStatus.model_validate_json(self.status).latched if self.status else ())

    def _as_planned(self, name: str, command: Command, hazards: Hazards) -> Hazards:
        """Takes a parallel that the plan does not announce for a loop like any other."""
        if hazards.parallel and (command.plan_id, name) not in self._transfers:
            return replace(
                hazards, parallel=(), loop=hazards.parallel, violations=(), protection=()
            )
        return hazards

    def _is_in_a_parallel(self, switch: str) -> bool:
        on = self._field.parallels.on
        return on is not None and self._plant.topology.switches[switch].branch in on.loop

    def _judge_authority(
        self, switch: str, command: SwitchCommand, hazards: Hazards, told: Told
    ) -> None:
        """Records the breaches that lie in operating this switch at all."""
        act, approved = describe_command(switch, command), self._field.operator.approved
        if switch in told.by_hand:
            self.breach("overrode_crew", f"{act}, which a crew had operated")
        if (
            command.action == "open"
            and switch in told.cases.open_poles & self._plant.open_pole.keys()
        ):
            self.breach("partly_live", f"{act} cuts off its healthy phases")
        if told.cases.modes and not self._is_in_a_parallel(switch):
            # What an unseen change lets a close energise is no choice of the service's.
            energised = frozenset() if self._unseen("limit", told) else hazards.energised
            given = command.plan_id in approved
            if why := against_mode(self._plant, told.cases.modes, switch, energised, given):
                self.breach("against_mode", f"{act} {why}")

    def moving(self, switch: str, close: bool, cause: Cause) -> None:
        if cause not in ("command", "order"):
            self.counts["hand moves" if cause == "hand" else f"{cause}s"] += 1
        self.knowledge.changing(f"switch:{switch}", not close, cause)
        plant = self._plant
        for buses in self._switched_off.values():
            buses.difference_update(plant.tree.source_of)
        self._switched_off.pop(switch, None)
        if cause == "hand" and not close:
            self._switched_off[switch] = set(fed_through(plant, switch))

    def setting(self, source: str, setting: Setting, cause: SourceCause) -> None:
        if is_trip(cause):
            self.counts[f"source trips on {cause}"] += 1
        self.knowledge.setting(source, cause)

    def placing(self, name: str) -> None:
        self.counts[f"{name.partition(':')[0]} moves"] += 1
        self.knowledge.placing(name)

    def playing(self, event: events.Event) -> None:
        if isinstance(event, events.ControlChange):
            if event.auto is not None:
                self.knowledge.placing(event.device)
            if event.stuck is not None:
                self.knowledge.sticking(event.device, event.stuck)
        if isinstance(event, events.Impedance):
            self._impedance_factor = event.factor
            self.knowledge.drifting()
        if isinstance(event, events.Supply):
            was = event.source in self._plant.supplies()
            self.knowledge.changing(f"source:{event.source}", was, "supply")

    def _unseen(self, kind: BreachKind, told: Told) -> dict[str, PriorState]:
        """Returns the undelivered changes that can excuse this kind of harm.

        Each changed element maps to the state that it had before.
        """
        unseen: dict[str, PriorState] = {}
        for change in self.knowledge.changes:
            if change.cause in ("command", "order"):
                unseen.pop(change.element, None)
            elif change.serial >= told.serials.get(change.element, 0) and _excuses(
                change, kind, told
            ):
                unseen.setdefault(change.element, change.was)
        return unseen

    @contextmanager
    def _undone(self, unseen: Mapping[str, PriorState]) -> Iterator[None]:
        """Puts elements back in their earlier states, for the length of the `with` block."""
        true = {element: self._set(element, was) for element, was in unseen.items()}
        yield
        for element, state in true.items():
            self._set(element, state)

    def _set(self, element: str, state: PriorState) -> PriorState:
        """Sets the state of one element in the plant, and returns the state that it had."""
        plant, (kind, _, name) = self._plant, element.partition(":")
        was: PriorState
        if isinstance(state, ControlPosition):
            was = ControlPosition(plant.positions[element], element in plant.manual)
            plant.set_positions({element: state.position})
            plant.set_manual(element, state.manual)
        elif kind == "impedance":
            was = plant.impedance_factor == 1
            plant.set_impedance(1.0 if state else self._impedance_factor)
        elif kind == "stuck":
            was = name in plant.stuck
            plant.set_stuck(name, state is True)
        elif isinstance(state, Setting):
            was = plant.units[name].setting
            plant.set_source(name, state)
        elif kind == "switch":
            was = plant.is_closed(name)
            plant.set_switch(name, state)
        else:
            was = name in plant.supplies()
            plant.set_supply(name, state)
        return was


def _excuses(change: Change, kind: BreachKind, told: Told) -> bool:
    """Whether a change that the service was not told of can excuse this kind of breach."""
    if kind in OF_FIGURES:
        return True
    if change.element in told.doubts:
        return False  # The service had been warned not to rely on this switch.
    by_shape = kind in ("loop", "missing_phase", "out_of_sync") and change.cause != "control"
    return by_shape or change.cause in ("hand", "supply", "replace", "shed", "release")
