"""The hooks by which a storm's judge, or the demo, observes the field."""

from gridmend_contracts import SwitchCommand
from gridmend_contracts.scenario import Event
from gridmend_sim.devices.generators import SourceCause
from gridmend_sim.devices.protection import Cause
from gridmend_sim.devices.states import Command
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import Hazards


class Witness:
    """An observer that the field calls just before each change. This base class does nothing."""

    def operating(self, name: str, command: Command, hazards: Hazards) -> None:
        """Called just before a command moves a switch, or sets a generator or a load."""

    def ordered(self, switch: str, order: SwitchCommand) -> None:
        """Called when a crew sets out with an order, which `operating` gets as a command."""

    def moving(self, switch: str, close: bool, cause: Cause) -> None:
        """Called just before a switch moves, for any cause."""

    def setting(self, source: str, setting: Setting, cause: SourceCause) -> None:
        """Called just before a generator gets a role and set-points, for any cause."""

    def placing(self, name: str) -> None:
        """Called just before a `regulator:ID` or a `capacitor:ID` moves."""

    def playing(self, event: Event) -> None:
        """Called just before a scenario event is applied."""

    def holds(self, event: Event) -> bool:
        """Returns whether a scenario event that is due should be put off for a moment."""
        return False
