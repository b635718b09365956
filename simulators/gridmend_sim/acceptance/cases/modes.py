"""The cases in which a feeder has a mode of its own."""

from gridmend_contracts import scenario as events
from gridmend_contracts.messages import Mode
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import UnsuitedError
from gridmend_sim.acceptance.script import Lab, fault_text
from gridmend_sim.acceptance.survey import Outage, Survey


def own_feeder(lab: Lab) -> None:
    outage, bench = lab.survey.outage, lab.bench()
    feeder = outage.breaker
    _set(bench, feeder, "off")
    bench.do(fault_text(outage), outage.fault)
    bench.expect_no_command()
    _set(bench, feeder, "advise")
    state = bench.host.plans[-1].state if bench.host.plans else "missing"
    bench.expect("The service proposes a plan.", state == "proposed", f"The plan is {state}.")
    bench.expect_no_command("It sends no command without approval.")
    _set(bench, feeder, None)
    bench.expect_served(lab.survey.due(outage))


def neighbour(lab: Lab) -> None:
    survey = lab.survey
    beside = (o for o in survey.transfers() if _neighbour(survey, o))
    if (outage := survey.first(beside, survey.is_restorable)) is None:
        raise UnsuitedError("a tie whose far side has a switch of its own above it")
    feeder = str(_neighbour(survey, outage))
    area, ends = survey.fed_by(feeder), survey.topology.buses_beside
    touching = [switch for switch in survey.topology.switches if not area.isdisjoint(ends(switch))]
    bench = lab.bench()
    _set(bench, feeder, "off")
    bench.do(f"{fault_text(outage)} The tie {outage.tie} leads to feeder {feeder}.", outage.fault)
    there = [sent for sent in bench.sent if sent.device in touching]
    bench.expect(
        f"No switch in or beside feeder {feeder} is commanded.",
        not there,
        f"Such commands: {named(there)}.",
    )
    bench.expect_served(survey.due(outage, touching), "a simple plan without that feeder")
    _set(bench, feeder, None)
    bench.expect_served(survey.due(outage))


def _neighbour(survey: Survey, outage: Outage) -> str | None:
    """Returns the highest switch above the tie's far side that keeps its supply in the fault."""
    topology, dropped = survey.topology, survey.fed_by(outage.breaker)
    far = next(bus for bus in topology.buses_beside(str(outage.tie)) if bus not in outage.moved)
    shared = topology.switches_above(survey.normal, outage.bus)
    own = [s for s in topology.switches_above(survey.normal, far) if s not in shared]
    return own[-1] if own and far not in dropped else None


def _set(bench: Bench, feeder: str, mode: Mode | None) -> None:
    what = f"sets feeder {feeder} to `{mode}`" if mode else f"puts feeder {feeder} back in `auto`"
    bench.do(f"The operator {what}.", events.SetMode(at_s=0, feeder=feeder, mode=mode))
    shown = bench.host.status.feeder_modes.get(feeder)
    bench.expect("The status shows that.", shown == mode, f"The feeder is in {shown or 'auto'}.")
