"""Shortens the demo's printed timeline when many loads are switched one after another."""

from collections.abc import Callable

from gridmend_contracts import Network
from gridmend_sim.narration import describe_move
from gridmend_sim.timeline import Entry

_LONGEST_RUN_S = 3.0
_MOST_NAMED = 12


class Digest:
    """Prints consecutive operations of load switches as one line.

    The changes in supply and in set-points that those operations cause are summed up too, in one
    line each.
    """

    def __init__(self, network: Network, show: Callable[[Entry], None]) -> None:
        self._show = show
        self._switch_of = {
            describe_move(switch.id, close, "command"): switch.id
            for switch in network.switches
            if switch.load
            for close in (False, True)
        }
        self._run: list[Entry] = []
        self._supply: list[Entry] = []
        self._set_points: list[Entry] = []

    def add(self, entry: Entry) -> None:
        """Shows a timeline entry, or holds it back if it belongs to a run of load switching."""
        run, at_load = self._run, (entry.kind, entry.text) in self._switch_of
        if run and entry.kind in ("restored", "lost"):
            self._supply.append(entry)
            return
        if run and entry.kind == "set-point":
            self._set_points.append(entry)
            return
        if run and not (
            at_load and entry.kind == run[0].kind and entry.at_s < run[0].at_s + _LONGEST_RUN_S
        ):
            self.flush()
        if at_load:
            self._run.append(entry)
        else:
            self._show(entry)

    def flush(self) -> None:
        """Shows the summary of the entries that were held back."""
        run, supply, set_points = self._run, self._supply, self._set_points
        self._run, self._supply, self._set_points = [], [], []
        if len(run) > 1:
            names = [self._switch_of[entry.kind, entry.text] for entry in run]
            listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if names[_MOST_NAMED:] else "")
            run = [run[-1]._replace(text=f"{len(run)} load switches {run[0].kind}: {listed}")]
            supply = [last._replace(text=last.text.partition(": ")[2]) for last in supply[-1:]]
        if set_points[1:]:
            last = set_points[-1]
            set_points = [last._replace(text=f"{len(set_points)} commands; the last: {last.text}")]
        for entry in sorted((*run, *supply, *set_points), key=lambda entry: entry.at_s):
            self._show(entry)
