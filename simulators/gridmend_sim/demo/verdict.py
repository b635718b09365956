"""Decides from the plant's true state whether the demo has succeeded.

If islands ran and everything has since been repaired, every switch and source must be back to
normal. If the scenario also has `critical_loads`, and any switch has `sync_check`, the islands must
have rejoined the grid through such a switch.
"""

from collections.abc import Iterator, Sequence

from gridmend_contracts import PlanStatus, Violation
from gridmend_contracts import scenario as events
from gridmend_sim.dark_areas import partly_served_kw
from gridmend_sim.field import Field
from gridmend_sim.physics.limits import worsened

_MOST_NAMED = 20
_METER_ERROR_PU = 0.01


def _named(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
    return ", ".join(names[:_MOST_NAMED]) + more


class Verdict:
    """The demo's success or failure, and its closing summary.

    Create the verdict before the first event, and call `look` as the scenario plays.
    """

    def __init__(self, field: Field, run: events.Run | None = None, best_kwh: float = 0.0) -> None:
        self._best_kwh = best_kwh
        self._field, self._plant, self._run = field, field.plant, run
        self._exceeded: list[Violation] = []  # The worst at each `look`, if there is a `run`.
        field.update_loads()
        # Losing load raises the voltage upstream of the first breaker. No switching can correct
        # that, so such violations are not held against the service.
        self._earlier = field.plant.violations() + field.plant.unavoidable_violations()
        self._unserved = set(field.scenario.critical_loads)
        self._islands_kw, self._islands_pu = 0.0, 0.0

    def look(self) -> None:
        """Samples the plant, to record any broken limit and the most load that islands carry."""
        plant, references = self._plant, self._plant.tree.references
        if self._run:
            self._exceeded += self._violations()[:1]
        loads = [load for reference in references for load in plant.loads_of(reference)]
        unserved = set(self._field.scenario.critical_loads).difference(loads)
        self._unserved = min(self._unserved, unserved, key=len)
        served_kw = sum(max(plant.topology.loads[load].total_kva.real, 0) for load in loads)
        if served_kw > self._islands_kw:
            self._islands_kw, self._islands_pu = served_kw, self._lowest_pu()

    def problems(self, plan: PlanStatus | None) -> Iterator[str]:
        """Yields each reason why the demo has failed."""
        field, plant = self._field, self._plant
        field.update_loads()
        self.look()
        yield from (entry.text for entry in field.timeline if entry.kind == "unsafe")
        yield from (f"the fault at {feed.fault} is still fed" for feed in plant.feeds())
        yield from (f"a loop is left: {', '.join(loop)}" for loop in plant.loops())
        yield from (f"{source} is left forming in parallel" for source in plant.paralleled())
        if self._run is None:
            yield from (f"it ends with {v}" for v in self._violations())
        elif self._run.breaks_limit != bool(self._exceeded):
            yield self._limits()
        if books := field.books:
            yield from (f"critical load {load} went dark" for load in sorted(books.lost))
            yield from (entry.text for entry in field.timeline if entry.kind == "trip")
        if self._unserved:
            yield f"islands left critical load {', '.join(sorted(self._unserved))} dark"
        if self._islands_kw and self._all_is_mended():
            yield from (f"it ends with {what}" for what in plant.abnormal())
            can_check = any(s.sync_check for s in plant.network.switches)
            if can_check and field.scenario.critical_loads and not self._count("sync"):
                yield "the islands were dropped, and not joined with synchronism check"
        served_kw = plant.served_kw() + partly_served_kw(plant)
        if plan and plan.state == "done" and served_kw < (plan.served_kw or 0) - 0.5:
            yield f"the plan claims {plan.served_kw:,.0f} kW, but {served_kw:,.0f} have supply"

    def summary(self, plan: PlanStatus | None) -> str:
        """Returns the lines that the demo prints after a success."""
        field, plant, timeline = self._field, self._plant, self._field.timeline
        served = f"{plant.served_kw() + partly_served_kw(plant):,.0f} of {field.total_kw:,.0f} kW"
        lines = [f"Restored: {served}, {self._count('open') + self._count('close')} operations."]
        lost = [entry.at_s for entry in timeline if entry.kind == "lost"]
        if back := [e.at_s - lost[0] for e in timeline if lost and e.kind == "restored"]:
            lines.append(
                f"Supply came back from {back[0]:.2f} s to {back[-1]:.2f} s after the outage."
            )
        if self._islands_kw:
            critical = ", ".join(field.scenario.critical_loads)
            text = (
                f"Islands carried {self._islands_kw:,.0f} kW at {self._islands_pu:.3f} pu at least"
            )
            lines.append(text + (f", with the critical loads {critical}." if critical else "."))
            if self._all_is_mended():
                how = "rejoined with synchronism check" if self._count("sync") else "were stopped"
                lines.append(f"They {how}, and every switch and source is back to normal.")
        if books := field.books:
            lines.append(
                f"No source tripped. The weighted energy served was {books.weighted_kwh:,.0f} kWh,"
                f" or {books.weighted_kwh / max(self._best_kwh, 1e-9):.1%} of that of a schedule"
                " which knew the future."
            )
        if lowest_pu := self._lowest_pu():
            lines.append(f"OpenDSS finds no loop, no fault fed, and {lowest_pu:.3f} pu at least.")
        if taps := self._count("tap"):
            lines.append(f"Regulators made {taps} tap changes.")
        if plant.limits_kw:
            held = [f"{load} to {kw:,.0f} kW" for load, kw in plant.limits_kw.items()]
            lines.append(f"Curtailed: load {_named(held)}.")
        if self._run:
            lines.append(f"In this run {self._limits()}.")
        for leaning in plan.leans_on if plan else ():
            lines.append(f"Leans on: {leaning}.")
        for dark in plan.dark if plan else ():
            lines.append(f"Left dark ({dark.reason}): load {_named(dark.loads)}.")
        return "\n".join(lines)

    def _violations(self) -> list[Violation]:
        """Returns the present violations that count against the service.

        A violation counts if it is past the limits that apply now, and also further past the normal
        limits than at the start. If the lines differ from the file, a meter must show it too.
        """
        plant = self._plant
        past = plant.violations(plant.allowed(restoring=self._field.in_incident))
        new = {(v.kind, v.elements) for v in worsened(plant.violations(), self._earlier)}
        found = [v for v in worsened(past, []) if (v.kind, v.elements) in new]
        return found if plant.impedance_factor == 1 else [*filter(self._is_measured, found)]

    def _is_measured(self, violation: Violation) -> bool:
        """Whether a voltage meter shows a violation beyond doubt."""
        metered = {f"bus:{bus}" for bus in self._field.metering.buses}
        excess = abs((violation.value or 0) - (violation.limit or 0))
        return excess > _METER_ERROR_PU and not metered.isdisjoint(violation.elements)

    def _limits(self) -> str:
        worst = worsened(self._exceeded, [])
        return f"a limit was broken: {worst[0]}" if worst else "no limit was broken"

    def _all_is_mended(self) -> bool:
        """Whether no fault, lost supply or other trouble keeps the network from normal."""
        plant, played = self._plant, self._field.scenario.events
        plain = all(isinstance(e, events.Supply | events.Fault | events.Repair) for e in played)
        return plain and not plant.faults and 0 < len(plant.supplies()) == len(plant.grids)

    def _count(self, kind: str) -> int:
        return sum(entry.kind == kind for entry in self._field.timeline)

    def _lowest_pu(self) -> float:
        plant = self._plant
        return min(filter(None, map(plant.voltage_pu, plant.tree.source_of)), default=0.0)
