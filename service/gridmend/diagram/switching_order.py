"""Works out a plan's switching order: each step, the checks before it and the readings after it.

The readings come from the checker's power flow. `order_files` writes the order as HTML or CSV.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Verdict, judge
from gridmend.checks.parallel import longest_s
from gridmend.network.curtailment import curtail
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate
from gridmend.network.topology import loop_of
from gridmend.powerflow.currents import load_currents_a
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import Wait

_MOST_NAMED = 8
_SOURCE_VERBS = {"start": "Start", "stop": "Stop", "follow": "Change to grid-following"}


class Side(NamedTuple):
    """The voltage at one end of a switch: that of its lowest phase, and of its highest."""

    place: str
    base_kv: float
    low_pu: float
    high_pu: float


class Readings(NamedTuple):
    """What to expect after a step, once taps and capacitors have settled."""

    sides: tuple[Side, ...]  # The switch's from end and its to end.
    current_a: float | None  # In the switch's most loaded phase.
    picked_up_kw: float  # This and the next are negative if the step drops load.
    picked_up_customers: int
    unserved_customers: int


@dataclass(frozen=True)
class Row:
    """One line of a switching order. A wait has no number."""

    number: int | None
    by: str
    instruction: str
    checks: tuple[str, ...] = ()
    readings: Readings | None = None
    notes: tuple[str, ...] = ()
    state: str = ""  # How far the service has got with the step, if it has begun it.


@dataclass(frozen=True)
class SwitchingOrder:
    """A switching order. `facts` are the named lines of its heading."""

    title: str
    facts: Mapping[str, str]
    rows: tuple[Row, ...]
    warning: str = ""


def rows_for(
    grid: Grid,
    situation: Situation,
    faults: Sequence[str],
    steps: Sequence[StepProgress],
    waits: Sequence[Wait] = (),
    limits_kw: Mapping[str, float] | None = None,
) -> Iterator[Row]:
    """Yields the rows for the steps, which are played from the situation's switch positions.

    A step that is done or has failed is only listed. `situation` has no load curtailed, and
    `limits_kw` has the limits that are in force.
    """
    # A crew's steps narrow the faulted zones, so only the faults themselves must stay dead.
    nodes, _ = locate(grid, faults)
    unlimited = replace(situation, forbidden=nodes | (situation.forbidden & grid.sources))
    limits_kw, waits_s = dict(limits_kw or {}), {wait.after_steps: wait.seconds for wait in waits}
    situation = curtail(grid, unlimited, limits_kw)
    state, switched = judge(grid, situation, situation.closed), 0
    for at, step in enumerate(steps):
        if wait_s := waits_s.pop(switched, None):
            yield Row(None, "", f"Wait up to {wait_s:.0f} s for the taps and capacitors to settle")
        switched += step.action in ("open", "close")
        row = listed(at, step)
        if step.state in ("done", "failed"):
            yield row
        elif step.action == "set_group":
            yield replace(row, notes=(f"The relay reports group {step.setting_group}.",))
        elif step.load is not None:
            limits_kw[step.load] = np.inf if step.p_kw is None else step.p_kw
            situation = curtail(grid, unlimited, limits_kw)
            state = judge(grid, situation, state.closed, state)
            yield row
        else:
            before, edge = state, grid.switch_edge(step.device)
            state = _after(grid, situation, before, edge, step)
            readings = _readings(grid, situation, before, state, edge)
            checks = [*_checks(grid, before, state, edge, step)]
            if readings.picked_up_customers < 0 and (crew := _awaited_crew(steps[at + 1 :])):
                checks.append(f"A crew stands ready at {crew}: customers are off until it acts.")
            yield replace(row, checks=tuple(checks), readings=readings, notes=_notes(state))


def listed(at: int, step: StepProgress) -> Row:
    """Returns the row for the step at index `at`, with no checks or readings."""
    begun = "" if step.state == "waiting" else step.state
    return Row(at + 1, "crew" if step.manual else "remote", _instruction(step), state=begun)


def _instruction(step: StepProgress) -> str:
    if step.load is not None:
        if step.p_kw is None:
            return f"Lift the limit on load {step.load}"
        return f"Limit load {step.load} to {step.p_kw:,.1f} kW"
    if step.action == "set_group":
        return f"Put setting group {step.setting_group} in force at {step.switch}"
    if step.source is not None:
        return f"{_SOURCE_VERBS[step.action]}: source {step.source}"
    return f"{step.action.capitalize()} {step.switch}" + ", in parallel" * step.parallel


def _after(
    grid: Grid, situation: Situation, before: Verdict, edge: int, step: StepProgress
) -> Verdict:
    closed = before.closed.copy()
    closed[edge] = step.action in ("close", "start")
    if not step.parallel:
        return judge(grid, situation, closed, before)
    held = replace(before, positions=before.positions.held())
    after = judge(grid, situation, closed, held, in_parallel=True)
    return replace(after, positions=before.positions)


def _readings(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict, edge: int
) -> Readings:
    change = after.tree.live.astype(int) - before.tree.live
    kw = situation.demands(grid).real.clip(0) @ change[grid.demand_node]
    return Readings(
        _sides(grid, after, edge),
        _current_a(grid, after, edge),
        float(kw),
        int(grid.customers @ change),
        int(grid.customers[~after.tree.live].sum()),
    )


def _sides(grid: Grid, state: Verdict, edge: int) -> tuple[Side, ...]:
    """Returns the voltages at a switch, or none if the state has no power flow."""
    if (flow := state.flow) is None:
        return ()
    return tuple(
        Side(
            grid.node_names[node].replace(":", " ", 1),
            float(grid.base_kv[node]),
            *(float(v[node] * state.tree.live[node]) for v in (flow.v_low_pu, flow.v_high_pu)),
        )
        for node in grid.ends[:, edge].tolist()
    )


def _current_a(grid: Grid, state: Verdict, edge: int) -> float | None:
    if state.flow is None:
        return None
    return float(load_currents_a(grid, state.tree, state.flow, np.array([edge]))[0, 0])


def _checks(
    grid: Grid, before: Verdict, after: Verdict, edge: int, step: StepProgress
) -> Iterator[str]:
    """Yields what to make sure of before a step at a switch or a source."""
    closing, live = bool(after.closed[edge]), before.tree.live[grid.ends[:, edge]]
    if step.source is not None:
        yield "The source has no tag."
    else:
        yield f"The switch is {'open' if closing else 'closed'}, and has no tag."
        if not closing and live.any() and any(d.kind == "fault_fed" for d in before.defects):
            yield "Protection has cleared the fault. Never open onto fault current."
        elif not live.any():
            yield "Both sides are dead."
        elif not live.all():
            dead = grid.node_names[grid.ends[int(live[0]), edge]].replace(":", " ", 1)
            yield f"The side at {dead} is dead, and the other is live."
        elif not closing and (current_a := _current_a(grid, before, edge)) is not None:
            yield f"The switch can break the {current_a:,.0f} A that it carries."
        elif step.parallel:
            yield f"Both sides are live, and within {grid.parallel_angle_deg[edge]:g} degrees."
            most_s = longest_s(grid, tuple(loop_of(before.tree, grid.ends, edge)))
            yield f"The next step can follow within {most_s:g} s. If it fails, reopen this switch."
        else:
            yield "Both sides are live" + ", and in synchronism" * closing + "."
    if (area := after.tree.live & ~before.tree.live).any():
        yield "All crews and earths are clear of the section that this energises."
        if names := grid.switch_names(~after.closed & ~grid.starts & area[grid.ends].any(axis=0)):
            more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            yield f"These are open: {', '.join(names[:_MOST_NAMED])}{more}."


def _awaited_crew(later: Sequence[StepProgress]) -> str | None:
    """Returns the first manual switch among the steps up to the next close, if there is one."""
    for step in later:
        if step.manual or step.action == "close":
            return step.switch if step.manual else None
    return None


def _notes(state: Verdict) -> tuple[str, ...]:
    if state.defects:
        return (f"There are no readings for this state: {state.defects[0]}.",)
    if state.settle_s:
        return (f"Taps and capacitors take up to {state.settle_s:.0f} s to reach these readings.",)
    return ()
