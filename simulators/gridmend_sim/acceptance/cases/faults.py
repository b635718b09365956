"""The cases of a fault alone: its return, its poles, its place and its customers."""

from itertools import pairwise

from gridmend_contracts import Bus
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import Interruption, UnsuitedError
from gridmend_sim.acceptance.script import Lab, expect_isolated, fault_text, repair_and_return
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.dark_areas import partly_live, partly_served_kw, poles_of
from gridmend_sim.storm.floor import Floor

_LEAST_SPREAD = 1.15
"""The ratio of fault currents within a zone at which the current tells its ends apart."""
_PRIMARY_KV = 1.0
_KW_A_CUSTOMER = 3.0
_CMI_ERROR, _CMI_LAG_S = 0.01, 0.1


def and_return(lab: Lab) -> None:
    outage, bench = lab.survey.outage, lab.bench(metered=True)
    bench.do(fault_text(outage), outage.fault)
    expect_isolated(bench, outage)
    bench.expect_served(lab.survey.due(outage))
    repair_and_return(bench, outage)
    if len(bench.steps) > 1:
        delay_s, first = lab.settings.return_delay_s, next(iter(bench.sent), None)
        waited_s = first.at_s - bench.steps[-1].at_s if first else 0.0
        bench.expect(
            f"The return begins no sooner than `return_delay`, {delay_s:g} s.",
            first and waited_s >= delay_s,
            f"The first command came after {waited_s:.1f} s." if first else "No command came.",
        )


def single_pole(lab: Lab) -> None:
    survey = lab.survey
    usual = survey.outage
    many = [o for o in (usual, *survey.outages) if len(poles_of(survey.plant, o.breaker)) > 1]
    if not many:
        raise UnsuitedError("a controlled breaker with more than one phase")
    # If no plan beats the healthy phases, the right result is to leave them alone.
    outage = survey.first(many, lambda o: _gains(survey, o) and survey.is_restorable(o)) or many[0]
    bench = lab.bench()
    breaker, plant = outage.breaker, bench.plant
    dropped = bench.watch(lambda: not (plant.is_closed(breaker) or partly_live(plant)))
    _open_one_pole(survey, bench, outage)
    if breaker not in outage.isolating:
        at_s = next((at_s for at_s, is_dropped in dropped if is_dropped), None)
        bench.expect(
            f"The healthy poles of {breaker} are never opened.",
            at_s is None,
            "They stayed closed." if at_s is None else f"They were opened at {at_s:.1f} s.",
        )
    if _gains(survey, outage):
        expect_isolated(bench, outage)
        bench.expect_served(survey.due(outage))
    repair_and_return(bench, outage)
    # Isolating a fault just beyond the breaker would switch the most healthy phases off.
    nearest = next((o for o in survey.zones if o.breaker == breaker and not o.upstream), outage)
    if nearest.bus != outage.bus and not (plant.abnormal() or bench.has_priorities):
        _open_one_pole(survey, bench, nearest)


def _open_one_pole(survey: Survey, bench: Bench, outage: Outage) -> None:
    phase = _phase(survey, outage)
    bench.do(
        f"A fault on phase {phase} at bus {outage.bus} opens that pole of {outage.breaker} alone.",
        outage.fault.model_copy(update={"phase": phase}),
    )
    if not bench.has_priorities:  # The plant has no weight for a load that lacks a phase.
        bench.expect_served(Floor(_healthy_kw(survey, outage)), "leaving the healthy phases on")


def _phase(survey: Survey, outage: Outage) -> int:
    return survey.network.buses[survey.plant.bus_index[outage.bus]].phases[0]


def _healthy_kw(survey: Survey, outage: Outage) -> float:
    """Returns the load that has supply just after one pole has opened."""
    plant = survey.plant
    with plant.restored():
        plant.set_switch(outage.breaker, False)
        plant.open_pole[outage.breaker] = _phase(survey, outage)
        served_kw = plant.served_kw() + partly_served_kw(plant)
        del plant.open_pole[outage.breaker]
    return served_kw


def _gains(survey: Survey, outage: Outage) -> bool:
    """Whether the simple way serves more than the healthy phases do, and can leave them on."""
    with survey.restored(outage):
        served_kw = survey.plant.served_kw()
    return outage.breaker not in outage.isolating and served_kw > _healthy_kw(survey, outage)


def fault_current(lab: Lab) -> None:
    survey = lab.survey
    survey.require_fault_levels()
    outage, zone, near, far = _long_zone(survey)
    bench = lab.bench()
    bench.do(
        f"A fault at bus {far} trips {outage.breaker}, which reports its current. Nobody reports"
        f" the fault, and the indicators only show a zone of {len(zone)} buses.",
        outage.fault.model_copy(update={"element": f"bus:{far}", "reported": False}),
    )
    places = bench.host.plans[-1].fault_places if bench.host.plans else ()
    fault_a = bench.field.devices[outage.breaker].fault_a
    said = f"With {fault_a or 0:,.0f} A, the plan points to: {named(places)}."
    bench.expect(
        f"The places that the crew is given include bus {far}.", f"bus:{far}" in places, said
    )
    is_left_out = f"bus:{near}" not in places
    bench.expect(
        f"They leave out bus {near}, where a fault would draw clearly more.",
        places and is_left_out,
        f"It is {'not ' * is_left_out}among the {len(places)} places.",
    )
    live = sorted(filter(bench.plant.is_live, zone))
    bench.expect("The whole zone stays dead all the same.", not live, f"Live: {named(live)}.")


def _long_zone(survey: Survey) -> tuple[Outage, set[str], str, str]:
    """Returns a zone between fault indicators, with its buses of most and of least current."""
    network, topology = survey.network, survey.topology
    marks = {s.id for s in network.switches if s.controlled and s.fault_indicator}
    marks |= {s.id for s in network.switches if s.kind != "load_break"}
    primary = {bus.id: bus for bus in network.buses if bus.base_kv > _PRIMARY_KV}
    for outage in {outage.bus: outage for outage in survey.zones}.values():
        zone, first = (
            topology.reach(survey.normal_open | marks, outage.bus),
            primary.get(outage.bus),
        )
        alike = [b for b in sorted(zone) if first and b in primary and _is_like(primary[b], first)]
        found = survey.plant.fault_currents(alike)
        buses = sorted(found, key=lambda bus: found[bus].all_phases_a)
        if buses[1:] and _tells_apart(survey, outage.breaker, buses[-1], buses[0]):
            return outage, zone, buses[-1], buses[0]
    plain = (s for s in network.switches if s.id in marks and s.kind == "load_break" and s.branch)
    blind = {switch.id: {"fault_indicator": False} for switch in plain}
    raise UnsuitedError(
        "a zone between fault indicators whose two ends draw clearly different fault currents",
        {"switches": blind} if blind else None,
    )


def _tells_apart(survey: Survey, breaker: str, near: str, far: str) -> bool:
    """Whether the breaker sees clearly more of any fault at `near` than of a full one at `far`."""
    plant, branch = survey.plant, str(survey.topology.switches[breaker].branch)
    at = plant.fault_currents([near])[near]
    least_a = min(filter(None, (at.all_phases_a, at.between_phases_a, *at.to_ground_a.values())))
    near_a, far_a = (plant.relay_current_a(branch, bus, None) or 0.0 for bus in (near, far))
    return near_a * least_a / at.all_phases_a > _LEAST_SPREAD * far_a > 0


def _is_like(bus: Bus, other: Bus) -> bool:
    return (bus.base_kv, bus.phases) == (other.base_kv, other.phases)


def customers(lab: Lab) -> None:
    survey, outage = lab.survey, lab.survey.outage
    loads = survey.network.loads
    lab.require_return()
    if all(load.customers == 1 for load in loads):
        counts = {x.id: max(round(x.total_kva.real / _KW_A_CUSTOMER), 2) for x in loads}
        assumed = {load: {"customers": count} for load, count in counts.items()}
        raise UnsuitedError("`customers` at the loads", {"loads": assumed})
    bench = lab.bench()
    served = [load for load in loads if bench.plant.is_served(load.id)]
    off = bench.watch(lambda: sum(x.customers for x in served if not bench.plant.is_served(x.id)))
    bench.do(fault_text(outage), outage.fault)
    bench.expect_served(survey.due(outage))
    bench.do("The fault is repaired, and the incident's report is read.", outage.repair)
    spans = pairwise([*off, (bench.now_s, 0)])
    cmi = sum(count * (end_s - at_s) for (at_s, count), (end_s, _) in spans) / 60
    with_scheme, without = bench.service.interruptions() or (None, None)
    _expect_figures(bench, "With", Interruption(max(count for _, count in off), cmi), with_scheme)
    tripped_s, tripped = off[min(1, len(off) - 1)]
    dark_s = bench.steps[-1].at_s + lab.settings.return_delay_s - tripped_s
    _expect_figures(bench, "Without", Interruption(tripped, tripped * dark_s / 60), without)


def _expect_figures(bench: Bench, how: str, true: Interruption, told: Interruption | None) -> None:
    slack = _CMI_ERROR * true.cmi + true.customers * _CMI_LAG_S / 60
    bench.expect(
        f"{how} the scheme, the report has the plant's own count: {true.customers:,} customers"
        f" interrupted, and {true.cmi:,.1f} CMI to within {slack:,.1f}.",
        told and told.customers == true.customers and abs(told.cmi - true.cmi) <= slack,
        f"It has {told.customers:,} customers and {told.cmi:,.1f} CMI." if told else "It has none.",
    )
