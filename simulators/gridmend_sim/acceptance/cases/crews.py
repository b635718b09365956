"""The case in which crews operate manual switches."""

from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import UnsuitedError
from gridmend_sim.acceptance.script import Lab, fault_text
from gridmend_sim.acceptance.survey import Outage, Survey

_TRAVEL_ACKS = 2
"""A crew's drive takes this many times `ack_timeout`, so that a command would have expired."""


def confirmed(lab: Lab) -> None:
    survey = lab.survey
    if not lab.settings.crews:
        raise UnsuitedError("the setting `crews = true`")
    outage = _needing_crews(survey)
    bench = lab.bench(crew_travel_s=_TRAVEL_ACKS * lab.settings.ack_timeout_s)
    bench.do(
        f"{fault_text(outage)} Only a manual switch can part some of the load from the fault."
        " Nobody approves anything yet.",
        outage.fault,
    )
    bench.expect_served(survey.due(outage), "remote switching")
    plan = next(reversed(bench.host.plans), None)
    manual = [step for step in plan.steps if step.manual] if plan else []
    bench.expect(
        "The service proposes a plan with manual steps, and gives no order until it is approved.",
        plan and plan.state == "proposed" and manual and all(s.state == "waiting" for s in manual),
        f"The plan is {plan.state if plan else 'missing'}."
        f" Manual steps: {named(f'{step.action} {step.device}' for step in manual)}.",
    )
    bench.host.call_operator()
    bench.do("The operator approves. Crews drive out, and the operator confirms each operation.")
    bench.expect_served(survey.due(outage, crews=True), "a simple plan with crews")
    _expect_patience(bench)
    if lab.settings.auto_return and lab.settings.interrupt_healthy:
        bench.do("The fault is repaired, and the operator approves the way back.", outage.repair)
        bench.expect_normal()
        _expect_patience(bench)


def _expect_patience(bench: Bench) -> None:
    crews_out, orders, early = 0, 0, []
    for entry in bench.entries("crew", "operator", "command"):
        is_order = entry.kind == "crew" and entry.text.startswith("sets out")
        if crews_out and (is_order or entry.kind == "command"):
            early.append(entry.text)
        orders += is_order
        crews_out += is_order - entry.text.startswith("confirms")
    bench.expect(
        "The service waits for the confirmation of each order before it goes on.",
        orders and not early,
        f"Orders: {orders}. Steps taken too early: {named(early)}.",
    )
    switches = bench.plant.topology.switches
    wired = [s for s in bench.sent if s.device in switches and not switches[s.device].controlled]
    bench.expect(
        "No command goes to a manual switch.", not wired, f"Such commands: {named(wired)}."
    )


def _needing_crews(survey: Survey) -> Outage:
    def gains(outage: Outage) -> bool:
        is_restorable = survey.is_restorable(outage, crews=True)
        return is_restorable and survey.due(outage, crews=True) > survey.due(outage)

    if outage := survey.first(survey.crew_outages, gains):
        return outage
    usual = survey.outage
    ends = survey.topology.buses_beside
    beside = [s for s in sorted(usual.isolating) if not usual.picked_up.isdisjoint(ends(s))]
    raise UnsuitedError(
        "a manual switch (`controlled = false`) with which a crew could restore load",
        {"switches": {beside[0]: {"controlled": False, "unset": ("controller",)}}},
    )
