"""What a case's script works with, and the steps that several scripts share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import NewService, UnsuitedError
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.plant import Plant


class Lab:
    """One network's survey, and the means to make benches. The last bench is the case's record."""

    def __init__(self, survey: Survey, plant: Plant, new_service: NewService) -> None:
        self.survey, self.settings = survey, survey.settings
        self._plant, self._new_service = plant, new_service
        self.last: Bench | None = None

    def bench(self, **fields: Any) -> Bench:
        self.clear()
        self.last = Bench(self._plant, self._new_service(), self.settings, **fields)
        return self.last

    def clear(self) -> None:
        if self.last:
            self.last.service.close()
        self.last = None

    def require_return(self) -> None:
        if not self.settings.auto_return:
            raise UnsuitedError("the setting `auto_return = true`")


class Case(NamedTuple):
    name: str
    title: str
    script: Callable[[Lab], None]


def fault_text(outage: Outage) -> str:
    return f"A fault at bus {outage.bus} trips {outage.breaker}."


def tag_other_ties(lab: Lab, outage: Outage) -> tuple[str, list[events.Event]]:
    """Returns the words and the events that leave the service no tie but the outage's own."""
    ties = lab.survey.other_ties(outage)
    text = f"Every tie but {outage.tie} is tagged. " if ties else ""
    return text, [events.Flags(at_s=0, switch=tie, tagged=True) for tie in ties]


def expect_isolated(bench: Bench, outage: Outage) -> None:
    trips = [entry for entry in bench.entries("trip") if entry.text.startswith("breaker")]
    bench.expect(
        f"Bus {outage.bus} stays dead, and no breaker trips a second time.",
        not bench.plant.is_live(outage.bus) and len(trips) == 1,
        f"The bus is {'live' if bench.plant.is_live(outage.bus) else 'dead'}."
        f" Trips: {named(entry.text for entry in trips)}.",
    )


def expect_problem(bench: Bench, expected: str, element: str) -> None:
    """Expects a line among the status's `problems` that names an element."""
    found = [text for text in bench.host.status.problems if element in text]
    bench.expect(expected, found, f"The status says: {named(found, 'nothing of it')}.")


def expect_latched(bench: Bench, switch: str) -> None:
    why = bench.host.status.latched.get(f"switch:{switch}")
    bench.expect(
        f"The service latches {switch}, and tells the operator why.",
        why,
        f"It is latched: {why}." if why else "It is not latched.",
    )


def repair_and_return(bench: Bench, outage: Outage) -> None:
    """Plays the repair, and expects the return to normal if the settings allow one."""
    settings = bench.settings
    if settings.auto_return and settings.interrupt_healthy:
        bench.do("The fault is repaired.", outage.repair)
        bench.expect_normal()
