"""Wraps a private OpenDSS engine, which may not start programs or change the working folder."""

from contextlib import suppress
from typing import Any

from dss import DSS, DSSException

from gridmend_contracts import InputError

_TOO_MANY_CONTROL_ROUNDS = 485


class UnsettledError(InputError):
    """OpenDSS solved the circuit, but its regulators or capacitors never stopped moving."""


class Engine:
    """One OpenDSS engine, with the names of all its commands, options and properties.

    The active element is the one that was last selected in the engine.
    """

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
        """Returns a property of the active element, as text."""
        return str(self.circuit.ActiveDSSElement.Properties(name).Val)

    def number(self, name: str) -> float:
        return float(self.text(name))

    def option(self, name: str) -> str:
        self.run(f"get {name}")
        return str(self.dss.Text.Result)

    def words(self, name: str) -> list[str]:
        """Returns the entries of an array property of the active element, in lower case."""
        return self.text(name).lower().strip("[] ").replace(",", " ").split()

    def _list_properties(self) -> dict[str, list[str]]:
        """Returns the property names of each OpenDSS class.

        The engine lists properties only for an existing object, so one scratch object of each class
        is made.
        """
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
