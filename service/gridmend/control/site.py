"""What every part of the state machine works on while it handles one event."""

from datetime import UTC, datetime
from typing import Any

from gridmend.control.beliefs import Beliefs
from gridmend.control.events import Effect, Note
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.control.view import View, build_view
from gridmend.network.model import Grid


class Site:
    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self.grid, self.policy, self.state, self.memory = grid, policy, state, state.memory
        self.beliefs = Beliefs(grid, policy, state)
        usual_cap = 60 + 3 * int(grid.load_switches.sum())
        self.max_operations = usual_cap if policy.max_operations is None else policy.max_operations
        self.now = 0.0
        self.effects: list[Effect] = []
        self._view: View | None = None

    @property
    def view(self) -> View:
        if self._view is None:
            self._view = build_view(self.grid, self.policy, self.state, self.beliefs)
        return self._view

    @property
    def unix_s(self) -> float:
        return self.now + self.state.offset_s

    def timestamp(self, after_s: float = 0.0) -> datetime:
        return datetime.fromtimestamp(self.unix_s + after_s, UTC)

    def changed(self) -> None:
        """Something that the view shows has changed, as the plan foresaw or to no plan's harm."""
        self._view = None

    def revise(self) -> None:
        """Something has changed that no plan foresaw."""
        self._view = None
        self.state.revision += 1
        self.state.refusals = 0

    def refresh(self, switch: str) -> None:
        if switch in self.beliefs.switches and self.beliefs.refresh(switch):
            self.revise()

    def element(self, device: str) -> str:
        """The element that a switch's id, or the `source:ID` of a source, stands for."""
        is_switch = device in self.beliefs.switches and device not in self.beliefs.starts
        return f"switch:{device}" if is_switch else device

    def reached(self, at: float) -> bool:
        """Whether a time has come. If it has not, asks for a `Tick` then."""
        if self.now < at:
            self.wake(at)
        return self.now >= at

    def is_overdue(self, sent_at: float, patience_s: float | None = None) -> bool:
        """Whether no answer can still come to a command.

        Whatever was said while the link was down may still be on its way.
        """
        expired_at = max(sent_at + self.policy.ack_timeout, self.state.synced_at)
        return self.reached(expired_at + (patience_s or self.policy.grace))

    def is_past_window(self) -> bool:
        incident = self.memory.incident
        return incident is not None and self.now > incident.window_from + self.policy.window

    def wake(self, at: float) -> None:
        self.state.due = at if self.state.due is None else min(at, self.state.due)

    def next_id(self) -> str:
        self.memory.serial += 1
        return f"{self.memory.epoch}-{self.memory.serial}"

    def command_header(self) -> dict[str, Any]:
        """The fields that every command has. Set-points can be sent with no plan."""
        return {
            "command_id": self.next_id(),
            "plan_id": self.state.plan.id if self.state.plan else "dispatch",
            "epoch": self.memory.epoch,
            "expires_at": self.timestamp(self.policy.ack_timeout),
        }

    def note(self, kind: str, text: str, **figures: float) -> None:
        incident = self.memory.incident
        self.effects.append(Note(kind, text, incident.id if incident else None, figures))

    def reopen_window(self) -> None:
        if self.memory.incident:
            self.memory.incident.window_from = self.now
