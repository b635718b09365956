"""An OpenDSS engine that holds one circuit."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import opendssdirect
from numpy.typing import NDArray


class Engine:
    """A private OpenDSS context, built from a list of commands."""

    def __init__(self, commands: Iterable[str]) -> None:
        # Otherwise making an engine moves the whole process to another folder.
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = opendssdirect.NewContext()
        self.dss.Basic.AllowEditor(False)
        self.dss.Text.Commands(list(commands))
        self._edited: dict[str, str] = {}

    def edit(self, parts: Mapping[str, str]) -> None:
        """Gives elements new impedances.

        Their bus connections are not sent again, because OpenDSS would then renumber its nodes.
        """
        for part, fields in parts.items():
            if self._edited.get(part) != fields:
                self._edited[part] = fields
                self.dss.Text.Command(f"Edit {part} {fields[fields.index(' Z') :]}")

    def switch(self, part: str, closed: bool) -> None:
        self.dss.Circuit.SetActiveElement(part)
        move = self.dss.CktElement.Close if closed else self.dss.CktElement.Open
        for terminal in (1, 2):
            move(terminal, 0)

    def hold(self, part: str, v_pu: float) -> None:
        """Sets the voltage of a Vsource."""
        self.dss.Vsources.Name(part.removeprefix("Vsource."))
        self.dss.Vsources.PU(v_pu)

    def forget(self) -> None:
        """Discards the last solution, so that the next result does not depend on earlier solves."""
        self.dss.YMatrix.SystemYChanged(True)
        self.dss.YMatrix.SolutionInitialized(False)

    def short_circuit_ohm(self, bus: str) -> NDArray[np.complex128]:
        """Returns a bus's short-circuit impedance matrix, with its conductors in rising order.

        Call this after a solve. It overwrites the solution's voltages.
        """
        self.dss.Circuit.SetActiveBus(bus)
        self.dss.Bus.ZscRefresh()
        order = np.argsort(self._conductors[bus])
        ohm = np.asarray(self.dss.Bus.ZscMatrix()).view(np.complex128).reshape(len(order), -1)
        return ohm[np.ix_(order, order)]

    @cached_property
    def _conductors(self) -> dict[str, list[int]]:
        """Each bus's conductors in the order of its matrices, which `Bus.Nodes` does not keep."""
        found: dict[str, list[int]] = {}
        for bus, conductor in (name.split(".") for name in self.dss.Circuit.AllNodeNames()):
            found.setdefault(bus, []).append(int(conductor))
        return found

    def solve(self) -> tuple[NDArray[np.complex128], bool]:
        """Solves the circuit. Returns each node's kV to ground, and whether OpenDSS converged."""
        self.dss.Solution.Solve()
        node_kv = np.asarray(self.dss.Circuit.AllBusVolts()).view(np.complex128) / 1e3
        return node_kv, bool(self.dss.Solution.Converged() and np.isfinite(node_kv).all())
