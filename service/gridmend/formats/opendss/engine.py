"""An OpenDSS engine of our own, which cannot start programs or move the process."""

from contextlib import suppress
from typing import Any

from dss import DSS, DSSException

from gridmend_contracts import InputError

_TOO_MANY_CONTROL_ROUNDS = 485


class UnsettledError(InputError):
    """The controls still move, though the circuit is solved."""


class Engine:
    def __init__(self) -> None:
        DSS.AllowChangeDir = False  # Otherwise even making an engine changes the working folder.
        self.dss: Any = DSS.NewContext()
        self.dss.AllowEditor = self.dss.AllowDOScmd = self.dss.AllowForms = False
        self.circuit: Any = self.dss.ActiveCircuit
        lists = self.dss.Executive
        self.commands = [lists.Command(n + 1).lower() for n in range(lists.NumCommands)]
        self.options = [lists.Option(n + 1).lower() for n in range(lists.NumOptions)]
        self.properties = self._list_properties()

    def run(self, command: str) -> None:
        try:
            self.dss.Text.Command = command
        except DSSException as error:
            unsettled = error.args[0] == _TOO_MANY_CONTROL_ROUNDS
            raise (UnsettledError if unsettled else InputError)(reason(error)) from None

    def text(self, name: str) -> str:
        """A property of the active element."""
        return str(self.circuit.ActiveDSSElement.Properties(name).Val)

    def number(self, name: str) -> float:
        return float(self.text(name))

    def option(self, name: str) -> str:
        self.run(f"get {name}")
        return str(self.dss.Text.Result)

    def words(self, name: str) -> list[str]:
        """The entries of a property that is an array."""
        return self.text(name).lower().strip("[] ").replace(",", " ").split()

    def _list_properties(self) -> dict[str, list[str]]:
        """The engine lists a class's properties only for an object, so this makes one of each."""
        self.run("new circuit.scratch")
        found = {}
        for kind in self.dss.Classes:
            with suppress(InputError):  # A control complains that it has nothing to control.
                self.run(f"new {kind}.scratch")
            names = self.circuit.ActiveDSSElement.AllPropertyNames
            found[kind.lower()] = [name.lower() for name in names]
        self.run("clear")
        return found | {"circuit": found["vsource"]}


def reason(error: Exception) -> str:
    return "OpenDSS: " + " ".join(str(error.args[-1]).split())[:400]
