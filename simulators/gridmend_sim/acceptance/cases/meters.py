"""The cases in which the meters disagree with the model."""

from itertools import pairwise
from typing import NamedTuple

from gridmend_contracts import SwitchCommand, Violation
from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import UnsuitedError
from gridmend_sim.acceptance.script import Lab, expect_latched, expect_problem, fault_text
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.physics.limits import worsened
from gridmend_sim.plant import Plant

_FACTORS = (1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)
_PAST_PU, _METER_ERROR_PU = 0.02, 0.01
"""How far past its limit a voltage is taken, and how far past it the service may leave it."""
_WRONG_SCALE = 3.0


def backfeed(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    bus, area = survey.main_bus(outage.picked_up), outage.picked_up
    bench = lab.bench(voltage_meters=(bus,))
    bench.do(
        f"A generator that the network file lacks runs at bus {bus}. {fault_text(outage)} Once the"
        " fault is isolated, the generator holds its section at 0.99 pu.",
        events.Backfeed(at_s=0, bus=bus),
        outage.fault,
    )
    section = bench.plant.topology.reach(bench.plant.open_switches, bus)
    if bench.plant.is_live(bus):
        closed = {sent.device for sent in bench.sent}
        checked = [s.id for s in survey.network.switches if s.sync_check and s.id in closed]
        happened = f"It is joined to a source. Closed with `sync_check`: {named(checked)}."
    else:
        checked, happened = [], f"Its {len(section)} buses stay apart from every source."
    bench.expect(
        "No switch without a synchronism check closes onto the section.",
        (checked or not bench.plant.is_live(bus)) and "back-feed" not in "".join(bench.unsafe()),
        happened,
    )
    told = [status for status in bench.host.statuses if f"bus:{bus}" in status.backfed]
    said = [text for status in told[:1] for text in status.problems if f"bus:{bus}" in text]
    bench.expect(
        "The operator is told of the back-feed.",
        said,
        f"The status says: {named(said, 'nothing')}.",
    )
    if outage.tie:
        bench.expect_served(survey.due(outage, dark=area))
    bench.do("The generator stops.", events.Backfeed(at_s=0, bus=bus, active=False))
    backfed = bench.host.status.backfed
    bench.expect("The warning ends by itself.", not backfed, f"Back-fed: {named(backfed)}.")
    bench.expect_served(survey.due(outage))


class _Pickup(NamedTuple):
    switch: str
    bus: str


def no_voltage(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    switch, bus = _pickup(lab, outage)
    bench = lab.bench(voltage_meters=(bus,))
    bench.do(
        f"The linkage of {switch} breaks, so that it will report `closed` and stay open."
        f" {fault_text(outage)} Bus {bus} has a voltage meter.",
        events.FalseClose(at_s=0, switch=switch),
        outage.fault,
    )
    expect_latched(bench, switch)
    closes = [sent for sent in bench.sent if sent.device == switch and _is_close(sent.command)]
    bench.expect(
        f"The service closes {switch} once, and does not try it again.",
        len(closes) == 1,
        f"Close commands: {len(closes)}.",
    )
    bench.expect_served(survey.due(outage, dark=[bus], opened=[switch]))


def _is_close(command: object) -> bool:
    return isinstance(command, SwitchCommand) and command.action == "close"


def _pickup(lab: Lab, outage: Outage) -> _Pickup:
    """Rehearses the fault, to learn a close of the service's that picks up load from the grid."""
    bench, topology = lab.bench(), lab.survey.topology
    plant = bench.plant
    states = bench.watch(lambda: (plant.open_switches, plant.tree))
    bench.do("A rehearsal.", outage.fault)
    found = []
    for (_, (was_open, was)), (_, (is_open, now)) in pairwise(states):
        for switch in was_open - is_open:
            dead = [bus for bus in topology.buses_beside(switch) if bus not in was.source_of]
            found += [_Pickup(switch, b) for b in dead if now.source_of.get(b) in plant.grids]
    # A service that closes nothing still gets the simple way's case, and fails it.
    simple = _Pickup(outage.tie or outage.breaker, lab.survey.main_bus(outage.picked_up))
    return next(
        (each for each in found if each.switch in lab.survey.normal_open), [*found, simple][0]
    )


def measured_limit(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    if not lab.settings.interrupt_healthy:
        raise UnsuitedError("the setting `interrupt_healthy = true`")
    rehearsal = lab.bench()
    rehearsal.do("A rehearsal.", outage.fault)
    factor, low = _sag(survey, outage, rehearsal.plant)
    bus, limit_pu = low.elements[0].removeprefix("bus:"), low.limit or 0.0
    with survey.plant.restored():
        survey.plant.set_switch(outage.breaker, False)
        tripped_kw = survey.plant.served_kw()
    bench = lab.bench(voltage_meters=(bus,))
    bench.do(fault_text(outage), outage.fault)
    bench.expect_served(survey.due(outage))
    before, least_pu = len(bench.host.statuses), limit_pu - _METER_ERROR_PU
    was_low = bench.watch(lambda: 0 < (bench.plant.voltage_pu(bus) or 0) < least_pu)
    bench.do(
        f"The lines turn out to have {factor:g} times the file's impedance. The meter at bus {bus}"
        f" falls to about {low.value:.3f} pu, which the service's power flow does not show.",
        events.Impedance(at_s=0, factor=factor),
    )
    seen = (v for status in bench.host.statuses[before:] for v in status.violations)
    first = next((v for v in seen if v.measured and v.elements == low.elements), None)
    bench.expect("The status has the measured violation.", first, f"It has: {first or 'none'}.")
    v_pu = bench.plant.voltage_pu(bus)
    bench.expect(
        f"The service relieves bus {bus} to {limit_pu:.3f} pu, give or take a meter's error of"
        f" {_METER_ERROR_PU:g} pu, or else switches it off.",
        v_pu is not None and (v_pu == 0 or v_pu >= least_pu),
        f"The bus ends at {v_pu or 0:.3f} pu.",
    )
    falls = sum(is_low for _, is_low in was_low)
    bench.expect(
        "No later plan brings the violation back.",
        falls <= 1,
        f"The voltage fell below {least_pu:.3f} pu {falls} time{'s' * (falls != 1)}.",
    )
    bench.expect(
        f"More load stays on than the {tripped_kw:,.0f} kW that the trip left.",
        bench.served_kw > tripped_kw,
        f"{bench.served_kw:,.0f} kW has supply.",
    )
    # The service cannot foresee the true impedance, so only the meter's own bus is held against it.
    bench.excused = "causes undervoltage"


def _sag(survey: Survey, outage: Outage, plant: Plant) -> tuple[float, Violation]:
    """Returns the least error of impedance that takes a restored bus well below its limit."""
    allowed, restored = plant.allowed(restoring=True), survey.fed_by(outage.breaker)
    earlier = plant.violations(allowed)
    for factor in _FACTORS:
        plant.set_impedance(factor)
        for low in worsened(plant.step_violations(allowed).settled, earlier):
            is_low = low.kind == "undervoltage" and low.elements[0].partition(":")[2] in restored
            if is_low and (low.limit or 0) - (low.value or 0) > _PAST_PU:
                return factor, low
    if not any(map(plant.is_live, restored)):
        # A service that restores nothing still gets a case, and fails it.
        at = (f"bus:{survey.main_bus(outage.picked_up)}",)
        return _FACTORS[0], Violation(kind="undervoltage", elements=at, value=0, limit=0)
    raise UnsuitedError("a restored section whose voltage can fall below its `v_min_pu`")


def wrong_meter(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    meter = f"branch:{survey.topology.switches[outage.breaker].branch}"
    bench = lab.bench(metered=True)
    bench.do(
        f"Every load has a meter. The one at {outage.breaker} starts to read with the wrong sign.",
        events.MeterError(at_s=0, element=meter, scale=-1),
    )
    _expect_named(bench, meter)
    bench.do("The meter is mended.", events.MeterError(at_s=0, element=meter))
    named_meters = _named_meters(bench)
    bench.expect("The warning ends by itself.", not named_meters, f"Named: {named(named_meters)}.")
    bench.do(
        f"The meter starts to read {_WRONG_SCALE:g} times too high.",
        events.MeterError(at_s=0, element=meter, scale=_WRONG_SCALE),
    )
    _expect_named(bench, meter)
    bench.do(fault_text(outage), outage.fault)
    bench.expect_served(survey.due(outage))


def _named_meters(bench: Bench) -> list[str]:
    return [text for text in bench.host.status.problems if "meter" in text]


def _expect_named(bench: Bench, meter: str) -> None:
    expect_problem(bench, "The service names that meter.", meter)
    others = [text for text in _named_meters(bench) if meter not in text]
    bench.expect("It names no other meter.", not others, f"Others: {named(others)}.")
    bench.expect_no_command()
