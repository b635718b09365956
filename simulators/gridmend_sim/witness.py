"""How a judge, or the demo, watches the field."""

from gridmend_contracts.scenario import Event
from gridmend_sim.devices.generators import SourceCause
from gridmend_sim.devices.memory import Command
from gridmend_sim.devices.protection import Cause
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import Hazards


class Witness:
    """Hears of each change just before it happens. This one does nothing about it."""

    def operating(self, name: str, command: Command, hazards: Hazards) -> None:
        """A command is about to move a switch, or to set a generator or a load."""

    def moving(self, switch: str, close: bool, cause: Cause) -> None:
        """A switch is about to move, for any cause."""

    def setting(self, source: str, setting: Setting, cause: SourceCause) -> None:
        """A generator is about to get a role and set-points, for any cause."""

    def placing(self, name: str) -> None:
        """A `regulator:ID` or a `capacitor:ID` is about to move."""

    def playing(self, event: Event) -> None:
        """An event is about to be played."""

    def holds(self, event: Event) -> bool:
        """Whether an event that is due should wait a little."""
        return False
