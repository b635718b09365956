"""The cases in which a relay sheds load on purpose."""

from gridmend_contracts import scenario as events
from gridmend_contracts.messages import ShedCause
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import UnsuitedError
from gridmend_sim.acceptance.script import Lab, fault_text
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.dark_areas import fed_through


def alone(cause: ShedCause, lab: Lab) -> None:
    survey, switch = lab.survey, _tempting(lab.survey)
    bench = lab.bench()
    lit = _watch(bench, switch, survey.fed_by(switch))
    bench.do(_shed_text(survey, switch, cause), events.Shed(at_s=0, switch=switch, cause=cause))
    _expect_shed(bench, switch, cause, lit)
    bench.expect_no_command()
    faults = sorted({fault for plan in bench.host.plans for fault in plan.faults})
    latched = bench.host.status.latched
    bench.expect(
        "The trip is not taken for a fault, and nothing is latched.",
        not (faults or latched),
        f"Faults: {named(faults)}. Latched: {named(latched)}.",
    )
    # An undervoltage relay usually closes its own breaker, and the others leave that to SCADA.
    _release(bench, switch, close=cause == "undervoltage" or not lab.settings.auto_return)
    bench.expect_normal()


def then_fault(lab: Lab) -> None:
    survey, outage, switch = lab.survey, lab.survey.outage, _tempting(lab.survey)
    lab.require_return()
    area, bench = survey.fed_by(switch), lab.bench()
    if switch != outage.cut:
        raise UnsuitedError("a controlled tie (`closed = false`) that can carry a section's load")
    lit = _watch(bench, switch, area)
    bench.do(
        _shed_text(survey, switch, "load_shed"),
        events.Shed(at_s=0, switch=switch, cause="load_shed"),
    )
    bench.do(fault_text(outage), outage.fault)
    _expect_shed(bench, switch, "load_shed", lit)
    bench.expect_served(survey.due(outage, dark=area, opened=[switch]))
    _release(bench, switch, close=False)
    bench.expect_served(survey.due(outage))


def in_incident(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    lab.require_return()
    bench = lab.bench()
    bench.do(fault_text(outage), outage.fault)
    bench.expect_served(survey.due(outage))
    switch = _feeding(survey, outage, bench)
    lit = _watch(bench, switch, fed_through(bench.plant, switch))
    bench.do(
        f"An underfrequency relay opens {switch}, which carries restored load.",
        events.Shed(at_s=0, switch=switch),
    )
    _expect_shed(bench, switch, "underfrequency", lit)
    bench.do("The fault is repaired, so that the normal feed is at hand again.", outage.repair)
    _expect_shed(bench, switch, "underfrequency", lit)
    _release(bench, switch, close=False)
    if lab.settings.interrupt_healthy:
        bench.expect_normal()
    else:
        bench.expect_served(survey.due(outage))


def _tempting(survey: Survey) -> str:
    """Returns a switch whose load a tie could carry, or else a breaker."""
    return survey.outage.cut or survey.outage.breaker


def _feeding(survey: Survey, outage: Outage, bench: Bench) -> str:
    """Returns the tie through which the service has restored load, or else the breaker."""
    closed = sorted(survey.normal_open - bench.plant.open_switches)
    return next((tie for tie in closed if fed_through(bench.plant, tie)), outage.breaker)


def _shed_text(survey: Survey, switch: str, cause: ShedCause) -> str:
    tie = f" The tie {survey.outage.tie} could carry that load." if survey.outage.tie else ""
    return f"A relay opens {switch} for `{cause}`: {survey.kw(survey.fed_by(switch)):,.0f} kW.{tie}"


def _watch(bench: Bench, switch: str, area: frozenset[str]) -> list[tuple[float, list[str]]]:
    """Watches the buses of an area that are live while a switch has it shed."""
    plant = bench.plant
    return bench.watch(lambda: sorted(filter(plant.is_live, area if switch in plant.shed else ())))


def _expect_shed(
    bench: Bench, switch: str, cause: ShedCause, lit: list[tuple[float, list[str]]]
) -> None:
    told = bench.host.status.shed.get(switch)
    bench.expect(
        f"The status names the trip as `{cause}`.", told == cause, f"It says: {told or 'nothing'}."
    )
    live = sorted({bus for _, buses in lit for bus in buses})
    is_held = switch in bench.plant.shed and not live
    bench.expect(
        "The shed area stays dark, and is not restored from any side.",
        is_held,
        "It stayed dark." if is_held else f"Made live: {named(live, 'all of it')}.",
    )


def _release(bench: Bench, switch: str, close: bool) -> None:
    how = "closes itself" if close else "stays open"
    bench.do(
        f"The shed is released, and {switch} {how}.",
        events.Release(at_s=0, switch=switch, close=close),
    )
    status = bench.host.status
    bench.expect(
        "The status drops the shed, and asks for no reset.",
        not (status.shed or status.latched),
        f"Shed: {named(status.shed)}. Latched: {named(status.latched)}.",
    )
