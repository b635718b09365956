"""The cases in which the return to normal closes before it opens."""

import math

from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import UnsuitedError
from gridmend_sim.acceptance.script import Lab, expect_latched, fault_text, tag_other_ties
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.hazards import foresee

_DOWN_SHARE = 0.25
"""The share of the parallel's time for which the service is dead."""


def brief(lab: Lab) -> None:
    bench, outage = _transferred(lab)
    _return(bench, outage, "The fault is repaired.")
    bench.expect_normal()


def stuck(lab: Lab) -> None:
    bench, outage = _transferred(lab)
    tie = str(outage.tie)
    text = f"The tie {tie} jams, unnoticed. The fault is repaired."
    _return(bench, outage, text, events.Stuck(at_s=0, switch=tie))
    expect_latched(bench, tie)


def restart(lab: Lab) -> None:
    bench, outage = _transferred(lab)
    host, agenda, died_s = bench.host, bench.field.agenda, list[float]()
    down_s = _DOWN_SHARE * (lab.survey.topology.switches[str(outage.tie)].parallel_s or 0)

    def die_in_parallel() -> None:
        if bench.field.parallels.on and not died_s:
            died_s.append(bench.now_s)
            host.kill()
            agenda.after(down_s, host.start)

    bench.watch(die_in_parallel)
    loops = bench.watch(lambda: bench.field.parallels.on)
    _return(
        bench,
        outage,
        f"The fault is repaired. The service is killed as the parallel is made, and is started"
        f" again {down_s:g} s later.",
    )
    loop = next((on.loop for _, on in loops if on), ())
    on_loop = {bench.plant.topology.branch_switch.get(branch) for branch in loop}
    first = next((sent for sent in bench.sent if died_s and sent.at_s > died_s[0]), None)
    bench.expect(
        "The first command after the restart opens the loop.",
        first and first.device in on_loop and str(first).startswith("open"),
        f"The first command: {first or 'none'}.",
    )


def _transferred(lab: Lab) -> tuple[Bench, Outage]:
    """Plays a fault after which load is on a tie that allows a parallel."""
    lab.require_return()
    outage = _parallel_outage(lab.survey)
    tagged, tags = tag_other_ties(lab, outage)
    bench = lab.bench()
    bench.do(tagged + fault_text(outage), *tags, outage.fault)
    bench.expect_served(lab.survey.due(outage, lab.survey.other_ties(outage)))
    return bench, outage


def _return(bench: Bench, outage: Outage, text: str, *first: events.Event) -> None:
    """Plays the repair, and expects a parallel that ends in time and interrupts nobody."""
    loops = bench.watch(lambda: bench.field.parallels.on)
    bench.do(text, *first, outage.repair)
    ends_s = [at_s for at_s, _ in loops[1:]] + [math.inf]
    spans = [(on, end_s - on.since_s) for (_, on), end_s in zip(loops, ends_s, strict=True) if on]
    most_s = bench.plant.topology.switches[str(outage.tie)].parallel_s
    bench.expect(
        f"The service makes a parallel, and ends it within the {most_s:g} s that the tie allows.",
        spans and all(lasted_s <= on.most_s for on, lasted_s in spans),
        "Parallels: "
        + named(
            f"through {on.closed}, " + ("never ended" if s == math.inf else f"for {s:.2f} s")
            for on, s in spans
        )
        + ".",
    )
    lost = [entry.text for entry in bench.entries("lost")]
    bench.expect("No customer has a second outage.", not lost, f"Lost: {named(lost, 'nothing')}.")


def _parallel_outage(survey: Survey) -> Outage:
    least_s, switches = survey.settings.least_parallel_s, survey.topology.switches

    def allows(outage: Outage) -> bool:
        return (switches[str(outage.tie)].parallel_s or 0) >= least_s

    def is_safe(outage: Outage) -> bool:
        """Whether the repaired zone can be picked up, and the loop closed, within normal limits."""
        with survey.restored(outage):
            above = survey.topology.switches_above(survey.normal, outage.bus)
            for switch in (*outage.isolating.intersection(above), str(outage.cut)):
                found = foresee(survey.plant, switch, True, restoring=False)
                if found.violations or found.protection or found.missing_phase:
                    return False
                survey.plant.set_switch(switch, True)
        return bool(found.parallel) and survey.is_restorable(outage)

    transfers = list(survey.transfers())
    if allowed := [*filter(allows, transfers)]:
        if outage := survey.first(allowed, is_safe):
            return outage
        raise UnsuitedError(
            "a tie with `parallel_s` whose return keeps to its angle and the normal limits"
        )
    given = {"parallel_s": float(2 * math.ceil(least_s))}
    raise UnsuitedError(
        f"a tie with a `parallel_s` of {least_s:g} s or more, for this `ack_timeout`",
        {"switches": {str(outage.tie): given for outage in transfers}},
    )
