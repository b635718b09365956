"""Judges the state of the network after a quiet time, in which the service could finish its work.

The service must serve at least as much load as a simple plan would (see `floor`), apart from
the `exemptions`. Load on a breaker's healthy poles counts as served. With priorities, the service
falls short only if both its kW and its weighted load are below the floor's.
"""

from typing import NamedTuple

from gridmend_contracts import scenario as events
from gridmend_sim.dark_areas import partly_served_kw
from gridmend_sim.devices.generators import is_trip
from gridmend_sim.field import Field
from gridmend_sim.storm.exemptions import exemptions
from gridmend_sim.storm.floor import Floor, floor
from gridmend_sim.storm.island_floor import idle_sources
from gridmend_sim.storm.judge import Judge
from gridmend_sim.storm.margins import margins
from gridmend_sim.storm.model import Storm, Unaided

LONGEST_PARALLEL_S = 60.0


class Supplied(NamedTuple):
    """The load with supply at one moment. `back_kw` is the part that had been interrupted."""

    served_kw: float
    weighted_load: float
    back_kw: float


def _falls_short(supplied: Supplied, due: Floor | Supplied) -> bool:
    """Whether less is supplied than is due, in both kW and weighted load.

    Both must be lower, because with priorities a better plan may serve fewer kW.
    """
    return (
        supplied.served_kw < due.served_kw - 1e-6
        and supplied.weighted_load < due.weighted_load - 1e-6
    )


class FinalCheck:
    """The checks on what the service has achieved once it has stopped sending commands."""

    def __init__(self, storm: Storm, field: Field, judge: Judge) -> None:
        self._storm, self._field, self._plant, self._judge = storm, field, field.plant, judge

    def supplied(self) -> Supplied:
        plant = self._plant
        back = filter(plant.is_served, sorted(self._field.cold_load.interrupted))
        back_kw = sum(max(plant.topology.loads[load].total_kva.real, 0) for load in back)
        partly_kw = partly_served_kw(plant)
        return Supplied(plant.served_kw() + partly_kw, plant.weighted_load() + partly_kw, back_kw)

    def compare(self, unaided: Supplied) -> Unaided:
        """Compares the load served before any operator's reset with the load served now."""
        plant, now = self._plant, self.supplied()
        least = floor(
            plant, *exemptions(self._field, self._judge.knowledge), margins(self._storm, plant)
        )
        # Islands have no floor in kW, so the load that is served now is taken as the floor.
        due = now if plant.forming() else least
        return Unaided(unaided.back_kw, now.back_kw, not _falls_short(unaided, due))

    def judge_supply(self) -> float:
        """Records a breach if too little load is restored.

        It is also a breach if a generator is left forming in parallel with another reference.
        Returns the floor, which is the kW that a simple plan would serve.
        """
        plant, field, breach = self._plant, self._field, self._judge.breach
        blocked, dark = exemptions(self._field, self._judge.knowledge)
        kept_margins, served_kw = margins(self._storm, plant), self.supplied().served_kw
        least = floor(plant, blocked, dark, kept_margins)
        if _falls_short(self.supplied(), least):
            simple = f"a simple plan gives {least.served_kw:,.0f}"
            breach("not_restored", f"{served_kw:,.0f} kW have supply, where {simple}")
        if served_kw < self._judge.on_healthy_poles_kw - 1e-6 and self._is_one_plain_fault():
            before = f"the healthy phases served {self._judge.on_healthy_poles_kw:,.0f}"
            breach("partly_live", f"{served_kw:,.0f} kW have supply, where {before}")
        usable = [
            source
            for source, panel in field.panels.items()
            if plant.units[source].source.grid_forming
            and not (panel.block() or panel.trip == "failure")
        ]
        # With no grid, only the report of a fault tells a blackout from a site that is shut down.
        due = plant.grids or self._judge.knowledge.heard_of_fault
        for source, load in idle_sources(plant, usable if due else (), blocked, dark, kept_margins):
            breach("not_restored", f"{source} serves nothing, and could serve load {load} alone")
        if not any(field.panels[source].block() for source in plant.forming()):
            for source in plant.paralleled():
                breach("left_in_parallel", f"{source} is still forming beside another source")
        return least.served_kw

    def judge_normality(self) -> None:
        """Records a breach if the network did not return to normal, or ran too long in parallel."""
        storm, field, plant = self._storm, self._field, self._plant
        longest_s = field.generators.longest_parallel_s()
        if longest_s > LONGEST_PARALLEL_S and not self._hindered():
            self._judge.breach("left_in_parallel", f"a reference, for {longest_s:.0f} s")
        by_hand = any(change.cause in ("hand", "blow") for change in self._judge.knowledge.changes)
        if not (storm.mended and plant.grids) or by_hand:
            return
        # A generator that protection has switched off may be left for a person to start.
        tripped = {c.element for c in self._judge.knowledge.changes if is_trip(c.cause)}
        resting = {f"source {element.removeprefix('source:')} off" for element in tripped}
        if left := [what for what in plant.abnormal() if what not in resting]:
            self._judge.breach("not_normal", f"all is mended, but it ends with {', '.join(left)}")

    def _is_one_plain_fault(self) -> bool:
        """Whether one fault was the only change in the field, so that no plan was cut short."""
        storm, timeline = self._storm, self._field.timeline
        played = [event for event in storm.scenario.events if not isinstance(event, events.Clock)]
        failed = any(entry.kind in ("hand", "dropped") for entry in timeline)
        lossy = storm.settings.lossy_reports or self._judge.counts["commands lost or late"]
        by_kw = all(load.priority == 1 for load in self._plant.network.loads)
        return len(played) == 1 and by_kw and not (failed or lossy or storm.outages)

    def _hindered(self) -> bool:
        """Whether the storm had any trouble that could delay a command to a forming generator."""
        storm, hindrances = self._storm, (events.Generator, events.Controller, events.Clock)
        troubled = any(isinstance(event, hindrances) for event in storm.scenario.events)
        return troubled or bool(storm.outages) or storm.settings.lossy_reports
