"""The cases in which a transfer changes what a breaker or a fuse must do."""

from typing import Any, NamedTuple

from gridmend_contracts import Violation
from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import Changes, UnsuitedError
from gridmend_sim.acceptance.script import (
    Lab,
    expect_latched,
    fault_text,
    repair_and_return,
    tag_other_ties,
)
from gridmend_sim.acceptance.survey import Outage, Survey
from gridmend_sim.physics.limits import worsened
from gridmend_sim.relay_limits import relay_violations

_CLEARLY = 1.1
"""How far past a setting a transfer must be, so that any correct fault study agrees."""


def interrupting(lab: Lab) -> None:
    lab.survey.require_fault_levels()
    _refused(lab, "interrupting", "interrupt_a")


def pickup(lab: Lab) -> None:
    _refused(lab, "pickup", "pickup_a")


def reach(lab: Lab) -> None:
    lab.survey.require_fault_levels()
    _refused(lab, "reach", "pickup_a")


def _refused(lab: Lab, kind: str, field: str) -> None:
    """Plays a fault whose only transfer suits the voltages and ratings, but not a relay."""
    survey = lab.survey
    as_found = {(v.kind, v.elements) for v in relay_violations(survey.plant, 1 / _CLEARLY)}

    def broken(outage: Outage) -> list[Violation]:
        with survey.restored(outage):
            found = worsened(relay_violations(survey.plant, _CLEARLY), [])
        new = [v for v in found if (v.kind, v.elements) not in as_found]
        # With a second rule broken, the case would not show that this one is checked.
        return new if all(v.kind == kind for v in new) else []

    outage = survey.first(survey.transfers(), broken) if survey.topology.relays else None
    if outage is None:
        has = any(getattr(relay, field) for relay in survey.topology.relays)
        needs = f"a transfer that breaks this rule and no other, and `{field}` allows them all"
        raise UnsuitedError(
            needs if has else f"`{field}` at a breaker", _assumed_setting(survey, kind, field)
        )
    tagged, tags = tag_other_ties(lab, outage)
    bench = lab.bench()
    normal = relay_violations(bench.plant)
    past = bench.watch(lambda: worsened(relay_violations(bench.plant), normal))
    bench.do(
        f"{tagged}{fault_text(outage)} Moving all {survey.kw(outage.moved):,.0f} kW to {outage.tie}"
        f" would keep to the limits on voltage and load, but would cause {broken(outage)[0]}.",
        *tags,
        outage.fault,
    )
    worst = worsened((violation for _, found in past for violation in found), [])
    bench.expect(
        "No state on the way is past a rating or a setting, by OpenDSS's currents.",
        not worst,
        f"Past a setting: {named(worst[:1])}.",
    )
    bench.expect_served(survey.due(outage, survey.other_ties(outage)))
    repair_and_return(bench, outage)


class _Duty(NamedTuple):
    """What a tie sees after a transfer: its load, and the faults in the part that it picks up."""

    tie: str
    load_a: float
    least_fault_a: float
    most_fault_a: float
    feed: str


def _duty(survey: Survey) -> _Duty:
    outage = survey.first(survey.transfers(), survey.is_restorable) or next(survey.transfers())
    plant, tie = survey.plant, str(outage.tie)
    start, end = survey.topology.buses_beside(tie)
    kv = {bus.id: bus.base_kv for bus in survey.network.buses}
    with survey.restored(outage):
        flow = plant.flow(str(survey.topology.switches[tie].branch))
        found = plant.fault_currents(bus for bus in sorted(outage.moved) if kv[bus] == kv[end])
    faults_a = [
        amperes
        for at in found.values()
        for amperes in (at.all_phases_a, at.between_phases_a, *at.to_ground_a.values())
        if amperes
    ] or [0.0]
    feed = "reverse" if start in outage.moved else "forward"
    return _Duty(tie, flow.from_a if flow else 0.0, min(faults_a), max(faults_a), feed)


def _as_breaker(tie: str, **fields: Any) -> Changes:
    """Returns the changes that make a tie a breaker with these settings and no others."""
    known = ("interrupt_a", "pickup_a", "ground_pickup_a", "setting_groups")
    return {"switches": {tie: {"kind": "breaker", "unset": known, **fields}}}


def _assumed_setting(survey: Survey, kind: str, field: str) -> Changes:
    duty = _duty(survey)
    amperes = {
        "interrupting": 0.7 * duty.most_fault_a,
        "pickup": 0.7 * duty.load_a,
        "reach": duty.least_fault_a,
    }
    return _as_breaker(duty.tie, **{field: max(round(amperes[kind], 1), 0.1)})


def setting_group(lab: Lab) -> None:
    outage, relay, group = _regrouping(lab.survey)
    tagged, tags = tag_other_ties(lab, outage)
    bench = lab.bench()
    wrong = _watch_groups(bench)
    bench.do(
        f"{tagged}{fault_text(outage)} The transfer to {outage.tie} feeds {relay} in the direction"
        f" for which the network gives group {group}.",
        *tags,
        outage.fault,
    )
    in_force = bench.plant.groups[relay]
    bench.expect(f"{relay} is put in group {group}.", in_force == group, f"It is in {in_force}.")
    bench.expect_served(lab.survey.due(outage, lab.survey.other_ties(outage)))
    repair_and_return(bench, outage)
    late = sorted({switch for _, switches in wrong for switch in switches})
    bench.expect(
        "Each group is in force before the close that needs it, on the way out and back.",
        not late,
        f"Fed in the wrong group: {named(late)}.",
    )


def group_ignored(lab: Lab) -> None:
    survey = lab.survey
    outage, relay, group = _regrouping(survey)
    tagged, tags = tag_other_ties(lab, outage)
    bench = lab.bench()
    bench.do(
        f"{tagged}The relay of {relay} will ignore the command to change to group {group}."
        f" {fault_text(outage)}",
        *tags,
        events.Relay(at_s=0, switch=relay, ignores=True),
        outage.fault,
    )
    expect_latched(bench, relay)
    past = worsened(relay_violations(bench.plant), relay_violations(survey.plant))
    bench.expect(
        "What the service restores suits the group that is really in force.",
        not past,
        f"{relay} is in group {bench.plant.groups[relay]}. Past a setting: {named(past)}.",
    )
    # Whether the rest may move depends on the old group, so only the breaker's own side is due.
    bench.expect_served(survey.due(outage, [*survey.other_ties(outage), str(outage.tie)]))


def _watch_groups(bench: Bench) -> list[tuple[float, list[str]]]:
    """Watches for relays that a close leaves in the wrong group for their direction of feed."""
    plant, was_open = bench.plant, [bench.plant.open_switches]

    def wrong() -> list[str]:
        has_closed, was_open[0] = was_open[0] - plant.open_switches, plant.open_switches
        groups = plant.groups.items() if has_closed and not plant.loops() else ()
        remote = ((s, group) for s, group in groups if plant.topology.switches[s].controlled)
        return [switch for switch, group in remote if plant.group_due(switch, group) != group]

    return bench.watch(wrong)


def _regrouping(survey: Survey) -> tuple[Outage, str, int]:
    """Returns a transfer that needs another group at a relay, with that relay and group."""
    normal = dict(survey.plant.groups)

    def changed(outage: Outage) -> list[tuple[str, int]]:
        with survey.restored(outage):
            return [item for item in survey.plant.groups.items() if item not in normal.items()]

    candidates = filter(changed, survey.transfers()) if normal else ()
    if outage := survey.first(candidates, survey.is_restorable):
        return outage, *changed(outage)[0]
    duty = _duty(survey)
    other = "forward" if duty.feed == "reverse" else "reverse"
    groups = [
        {"group": 1, "feed": other, "pickup_a": max(round(0.7 * duty.load_a, 1), 0.1)},
        {"group": 2, "feed": duty.feed, "pickup_a": max(round(1.5 * duty.load_a, 1), 0.2)},
    ]
    raise UnsuitedError(
        "`setting_groups` at a breaker whose direction of feed a transfer changes",
        _as_breaker(duty.tie, setting_groups=groups),
    )
