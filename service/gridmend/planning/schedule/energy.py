"""The energy problem: a MILP for the loads, the running sources and their power in every period.

`docs/methods/schedules.md` has the equations. Arrays of columns are by period, and then by block,
group or unit. Where there is nothing to choose they hold column 0, which is fixed at zero.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.planning.schedule.feedback import Feedback
from gridmend.planning.schedule.horizon import Horizon, pessimistic
from gridmend.planning.schedule.layouts import Layout
from gridmend.planning.schedule.problem import LoadRules, ScheduleProblem
from gridmend.planning.schedule.program import NONE, Program

INF = np.inf
# These break ties. Each is a share of what a kWh, or a period of one group, is worth at the least.
_TURNS, _PICKUP, _THRIFT = 4e-3, 2e-3, 1e-4
_TURN_STEPS = 12
_CORNERS = (0, 0.45, 0.75, 0.93, 1)  # Of the polygon of a kVA rating, as shares of the most kW.
_KVAR_SHARE = 0.98  # The rest is left for changes in the lines' kvar.
# With a margin, energy for the critical loads is worth this many times the best other use. The
# first is for the outage as forecast, and the second for the worse one.
_CRITICAL, _RESERVED = 200.0, 50.0


class Choices(NamedTuple):
    """The columns of one outage."""

    live: Indices
    served: Indices
    running: Indices
    gives: Indices
    takes: Indices
    energy: Indices
    balance: Indices  # The row of each block's balance of power.


class Decisions(NamedTuple):
    """A solution of the energy problem, by period."""

    live: Mask
    served: Mask
    running: Mask
    p_kw: Floats


def decisions(choices: Choices, x: Floats) -> Decisions:
    live, served, running = (x[columns] > 0.5 for columns in choices[:3])
    return Decisions(live, served, running, x[choices.gives] - x[choices.takes])


def relaxation(horizon: Horizon, layouts: list[Layout]) -> Program:
    """Returns a program whose optimum is at least the objective of any schedule."""
    program = Program()
    choices = _outage(program, horizon, layouts, Feedback())
    program.gain(choices.served, horizon.groups.value.clip(0))
    return program


def build(
    problem: ScheduleProblem, horizon: Horizon, layouts: list[Layout], feedback: Feedback
) -> tuple[Program, Choices]:
    """Returns the energy problem, with all its rules and tie-breaks."""
    program, groups = Program(), horizon.groups
    choices = _outage(program, horizon, layouts, feedback)
    kwh = groups.kw.clip(0) * horizon.period_h
    per_kwh = np.divide(groups.value, kwh, out=np.zeros(kwh.shape), where=kwh > 0)
    least = per_kwh[per_kwh > 0].min() if per_kwh.any() else 1.0
    worth = least * kwh.mean(axis=0).clip(1e-3)
    value = groups.value
    if problem.margin:
        other = per_kwh[:, ~groups.critical].max(initial=least)
        first = np.maximum(value, _CRITICAL * other * kwh) * sooner(horizon)
        value = np.where(groups.critical, first, value)
        _keep_margin(program, problem, horizon, layouts, feedback, choices, _RESERVED * other)
    program.gain(choices.served, value + _THRIFT * worth)
    insist = 10 * max(value.sum(axis=1).max(), 1.0)
    _commitment(program, horizon, layouts, choices, insist)
    _one_way(program, horizon, choices)
    _load_rules(program, problem.rules, horizon, layouts, choices, worth)
    cold = _cold_load(program, problem.rules, horizon, layouts, choices)
    _reactive(program, horizon, layouts, feedback, choices, cold)
    _take_turns(program, horizon, choices, worth)
    _thrift(program, horizon, choices, least * horizon.period_h)
    _cuts(program, horizon, layouts, feedback, choices)
    return program, choices


def _by_period(layouts: list[Layout], name: str, width: int | None = None) -> NDArray[Any]:
    """Stacks one field of the layouts, padded with zeros to `width`."""
    rows = {layout: getattr(layout, name) for layout in set(layouts)}
    if width is not None:
        rows = {layout: np.pad(row, (0, width - len(row))) for layout, row in rows.items()}
    return np.array([rows[layout] for layout in layouts])


def _at(by_block: NDArray[Any], block: Indices) -> NDArray[Any]:
    """Looks up each period's blocks. The spare last entry stands for -1."""
    return np.take_along_axis(by_block, block, axis=1)


def _outage(
    program: Program,
    horizon: Horizon,
    layouts: list[Layout],
    feedback: Feedback,
    spills: bool = False,
) -> Choices:
    """Adds the physics: power balance, ratings, stored energy, and a reference in each island.

    With `spills`, a store may lose charge for nothing, so that its energy is only what is needed.
    """
    groups, units, hours = horizon.groups, horizon.units, horizon.period_h
    counts = np.array([len(layout.on_grid) for layout in layouts])
    width = counts.max() + 1
    exists = np.arange(width) < counts[:, None]
    substation = _by_period(layouts, "substation", width) > 0
    islanded: Mask = exists & ~(_by_period(layouts, "on_grid", width) > 0)
    live = program.binaries(exists, rank=0, low=substation)
    group_block, unit_block = _by_period(layouts, "group_block"), _by_period(layouts, "unit_block")
    host, site = _at(live, group_block), _at(live, unit_block)
    switched = (_by_period(layouts, "group_edge") >= 0) & (group_block >= 0)
    served = np.where(switched, program.binaries(switched, rank=2), host)
    # In an island, the balance of power already keeps a dead block's loads off.
    unforced = switched & (
        (groups.kw.min(axis=1, keepdims=True, initial=1) <= 0) | ~_at(islanded, group_block)
    )
    program.where(unforced, -INF, 0, (1, served), (-1, host))

    present = unit_block >= 0
    chosen = present & units.committed
    running = np.where(chosen, program.binaries(chosen, rank=1), site)
    program.where(chosen, -INF, 0, (1, running), (-1, site))
    max_kw, charge_kw = units.max_kw, units.charge_kw
    gives = program.reals(present & (max_kw > 0), 0, max_kw)
    takes = program.reals(present & (charge_kw > 0), 0, charge_kw)
    program.where(gives != NONE, -INF, 0, (1, gives), (-max_kw, running))
    program.where(takes != NONE, -INF, 0, (1, takes), (-charge_kw, running))
    program.where(present & (units.min_kw > 0), 0, INF, (1, gives), (-units.min_kw, running))

    limited = np.broadcast_to(units.limited, max_kw.shape)
    energy = program.reals(limited, 0, units.capacity_kwh, period=-1)
    added = units.refuel_kwh.copy()
    added[0] += units.energy_kwh
    used = (hours / units.efficiency, gives), (hours * units.idle_kw, running)
    flows = (1, energy), (-1, _before(energy)), (-hours * units.efficiency, takes), *used
    refuelled = units.refuel_kwh > 0  # Fuel that the tank cannot hold is turned away.
    program.where(limited, np.where(refuelled | ~units.stores | spills, -INF, added), added, *flows)
    program.where(limited & refuelled, -INF, units.capacity_kwh, (1, energy), *used)

    balance = program.where(islanded, 0, 0, (-_table(feedback.loss_kw, live), live))
    program.put(_at(balance, group_block), -groups.kw, served)
    program.put(_at(balance, unit_block), 1, gives)
    program.put(_at(balance, unit_block), -1, takes)

    # A reference sends a token along closed links to each live block, and so does a substation.
    tokens = program.where(exists & ~substation, 0, INF, (-1, live))
    forms = _by_period(layouts, "forms") & (max_kw > 0)
    program.put(_at(tokens, unit_block), forms * counts[:, None], running)
    _links(program, layouts, live, tokens, counts)
    _spurs(program, layouts, live)
    _links(
        program, layouts, live, balance, max_kw.sum(axis=1) - groups.kw.clip(None, 0).sum(axis=1)
    )
    return Choices(live, served, running, gives, takes, energy, balance)


def _table(given: dict[tuple[int, int], float], like: Indices) -> Floats:
    table = np.zeros(like.shape)
    for at, value in given.items():
        table[at] = value
    return table


def _links(
    program: Program, layouts: list[Layout], live: Indices, rows: Indices, most: NDArray[Any]
) -> None:
    """Lets up to `most` pass between the rows of two linked blocks, while both are live."""
    for layout in dict.fromkeys(layouts):
        t = np.array([[t] for t, each in enumerate(layouts) if each is layout])
        near, far = layout.link_ends[:, layout.link_ends[0] != layout.link_ends[1]]
        needed = (rows[t, near] >= 0) | (rows[t, far] >= 0)
        flow = program.reals(needed, -most[t], most[t], period=t)
        for end, sign in ((near, -1), (far, 1)):
            program.put(rows[t, end], sign, flow)
            program.where(needed, -INF, 0, (1, flow), (-most[t], live[t, end]))
            program.where(needed, 0, INF, (1, flow), (most[t], live[t, end]))


def _spurs(program: Program, layouts: list[Layout], live: Indices) -> None:
    """Keeps a spur that cannot form an island no more live than its feed, to tighten the LP."""
    for layout in dict.fromkeys(layouts):
        t = np.array([[t] for t, each in enumerate(layouts) if each is layout])
        passive, ends = ~layout.substation, layout.link_ends
        passive[layout.unit_block[layout.forms & (layout.unit_block >= 0)]] = False
        while (
            tips := (passive & (np.bincount(ends.ravel(), None, len(passive)) == 1))[ends]
        ).any():
            spur = tips.any(axis=0)
            tip, feed = np.where(tips[0], ends, ends[::-1])[:, spur]
            fed = live[t, tip]
            program.where(fed != NONE, -INF, 0, (1, fed), (-1, live[t, feed]))
            ends = ends[:, ~spur]


def _reactive(
    program: Program,
    horizon: Horizon,
    layouts: list[Layout],
    feedback: Feedback,
    choices: Choices,
    cold: tuple[float, Indices],
) -> None:
    """Adds the balance of kvar, and each unit's kVA rating as a polygon inside its circle."""
    groups, units, running = horizon.groups, horizon.units, choices.running
    extra_kvar = _table(feedback.extra_kvar, choices.live)
    most = abs(groups.kvar).sum(axis=1) * (1 + cold[0]) + abs(extra_kvar).sum(axis=1)
    top_kw = np.maximum(units.max_kw.max(axis=0), units.charge_kw)
    # A unit with no kVA rating has room for all the kvar.
    kva = np.minimum(units.kva, 2 * np.hypot(top_kw, most.max()) + 1)
    kw = np.minimum(top_kw, kva) * np.array(_CORNERS)[:, None]
    kvar = np.sqrt(kva**2 - kw**2) * _KVAR_SHARE
    if (kvar[-1, units.dispatchable] >= most.max()).all():
        return
    rows = program.where(choices.balance >= 0, 0, 0, (-extra_kvar, choices.live))
    at_groups = _at(rows, _by_period(layouts, "group_block"))
    program.put(at_groups, -groups.kvar, choices.served)
    program.put(at_groups, -groups.kvar * cold[0], cold[1])
    able = (running != NONE) & units.dispatchable
    lagging, leading = program.reals(able, 0, INF), program.reals(able, 0, INF)
    for sign, columns in ((1, lagging), (-1, leading)):
        program.put(_at(rows, _by_period(layouts, "unit_block")), sign, columns)
    slopes = -np.diff(kvar, axis=0) / np.diff(kw, axis=0).clip(1e-9)
    for slope, at_zero in zip(slopes, kvar[:-1] + slopes * kw[:-1], strict=True):
        active = (slope, choices.gives), (slope, choices.takes)
        program.where(able, -INF, 0, (1, lagging), (1, leading), *active, (-at_zero, running))
    _links(program, layouts, choices.live, rows, most)


def _before(columns: Indices, periods: int = 1) -> Indices:
    """Returns the columns of so many periods earlier."""
    return np.pad(columns, ((periods, 0), (0, 0)), constant_values=NONE)[: len(columns)]


def _first(values: NDArray[Any], periods: int) -> Floats:
    """Returns an array by period that has these values in the first, and zero in the rest."""
    return np.pad(values[None] * 1.0, ((0, periods - 1), (0, 0)))


def _commitment(
    program: Program, horizon: Horizon, layouts: list[Layout], choices: Choices, insist: float
) -> None:
    """Adds least run and rest times, ramps, and the islands that must stay as they are.

    What must go on from the present state is rewarded and not required, since fuel may run out.
    """
    units, running, count = horizon.units, choices.running, horizon.periods
    present, t = running != NONE, np.arange(count)[:, None]
    staying = present & (t < units.stays)
    program.where(staying & ~units.running, 0, 0, (1, running))
    held = _by_period(layouts, "held")[:, None]
    kept = (staying & units.running) | (held & _by_period(layouts, "forms"))
    program.gain(running, insist * kept)
    program.gain(choices.live, insist * held)

    was, ran = _before(running), _first(units.running, count)
    timed = present & ((units.least_run > 1) | (units.least_rest > 1))
    starts, stops = program.reals(timed, 0, 1), program.reals(timed, 0, 1)
    program.where(timed, -ran, -ran, (1, starts), (-1, stops), (-1, running), (1, was))
    for changes, least, sign in ((starts, units.least_run, -1), (stops, units.least_rest, 1)):
        rows = program.where(timed, -INF, max(sign, 0), (sign, running))
        for ago in range(min(least.max(initial=0), count)):
            program.put(rows, ago < least, _before(changes, ago))

    # A unit may start at its minimum load, and may stop from any power.
    ramps = present & np.isfinite(units.ramp_kw)
    ramp, span = np.where(ramps, units.ramp_kw, 0), units.max_kw.max(axis=0) + units.charge_kw
    extra, p_kw = (units.min_kw - ramp).clip(0), _first(units.p_kw, count)
    gives, takes = choices.gives, choices.takes
    rise = (1, gives), (-1, takes), (-1, _before(gives)), (1, _before(takes))
    up = ramp + p_kw + extra * (1 - ran) + units.charge_kw
    program.where(ramps, -INF, up, *rise, (extra, was), (units.charge_kw, running))
    program.where(
        ramps, p_kw - ramp - span - p_kw.clip(0), INF, *rise, (-span - p_kw.clip(0), running)
    )


def _one_way(program: Program, horizon: Horizon, choices: Choices) -> None:
    """Keeps storage from wasting forced output by charging and discharging at once."""
    units = horizon.units
    if (units.min_kw > 0).any() or np.isfinite(units.ramp_kw).any():
        lossy = (choices.takes != NONE) & (units.efficiency < 1)
        charging = program.binaries(lossy, rank=3)
        program.where(lossy, -INF, 0, (1, choices.takes), (-units.charge_kw, charging))
        program.where(lossy, -INF, units.max_kw, (1, choices.gives), (units.max_kw, charging))


def _load_rules(
    program: Program,
    rules: LoadRules,
    horizon: Horizon,
    layouts: list[Layout],
    choices: Choices,
    worth: Floats,
) -> None:
    """Adds each pickup of a load, with the limits on its size and frequency."""
    groups, units, served, count = horizon.groups, horizon.units, choices.served, horizon.periods
    able, t = served != NONE, np.arange(count)[:, None]
    rows = _at(choices.balance, _by_period(layouts, "group_block"))
    step_kw = np.zeros(served.shape)
    for layout in dict.fromkeys(layouts):
        near = layout.island[layout.group_block][:, None] == layout.island[layout.unit_block]
        steps = np.where(near & units.dispatchable & (layout.unit_block >= 0), units.step_kw, 0)
        step_kw[[each is layout for each in layouts]] = steps.sum(axis=1)
    barred = (rows >= 0) & (groups.kw * rules.cold_load_factor > step_kw)
    barred |= ~groups.is_on & (t < horizon.periods_of(rules.least_off_min - groups.for_min))
    pickups = program.reals(able, 0, ~barred)
    was, is_on = _before(served), _first(groups.is_on, count)
    program.where(able, -is_on, INF, (1, pickups), (-1, served), (1, was))
    program.gain(pickups, -_PICKUP * worth)
    if rules.max_pickups is not None:
        day = (t[:, 0] * horizon.period_h + 1e-9).astype(np.int64) // 24
        left = (rules.max_pickups - _first(groups.pickups, day[-1] + 1)).clip(0)
        program.put(program.where(np.ones(left.shape, bool), -INF, left)[day], 1, pickups)
    if (least_off := int(horizon.periods_of(rules.least_off_min))) > 1:
        # A load that was on so many periods ago cannot have been picked up since.
        limits = program.where(able, -INF, 1 - groups.is_on * (t < least_off))
        program.put(limits, 1, _before(served, least_off))
        for ago in range(min(least_off, count)):
            program.put(limits, 1, _before(pickups, ago))


def _cold_load(
    program: Program, rules: LoadRules, horizon: Horizon, layouts: list[Layout], choices: Choices
) -> tuple[float, Indices]:
    """Adds cold load. Returns the share that it adds, and the columns that say who is cold."""
    groups, served, t = horizon.groups, choices.served, np.arange(horizon.periods)[:, None]
    more, lasts = rules.cold_load_factor - 1, int(horizon.periods_of(rules.cold_load_min))
    rows = _at(choices.balance, _by_period(layouts, "group_block"))
    matters = (rows >= 0) & (more * lasts > 0)
    warming = groups.is_on & (t < horizon.periods_of(rules.cold_load_min - groups.for_min))
    cold = program.reals(matters, 0, 1)
    # A load is cold if it is on, and was off in any of the periods just before. It is cold in no
    # other case, or it would serve as a dump load.
    program.where(matters, -INF, 0, (1, cold), (-1, served))
    before = range(1, min(lasts, horizon.periods) + 1 if more else 0)
    had = [groups.is_on & (t < ago) & ~warming for ago in before]
    at_most = program.where(matters, -INF, len(had) - np.sum(had, axis=0), (1, cold))
    for ago, was_on in zip(before, had, strict=True):
        earlier = ~warming * 1.0, _before(served, ago)
        program.where(matters, was_on * -1.0, INF, (1, cold), (-1, served), earlier)
        program.put(at_most, *earlier)
    program.put(rows, -more * groups.kw.clip(0), cold)
    return more, cold


def _take_turns(program: Program, horizon: Horizon, choices: Choices, worth: Floats) -> None:
    """Makes each further hour of a group worth a little less, so that equal loads take turns."""
    ahead = horizon.groups.served_h / horizon.period_h
    ahead -= ahead.min(initial=INF)
    edges = np.linspace(0, 1, _TURN_STEPS + 1)[:, None] * (horizon.periods + ahead.max(initial=0))
    room = (edges[1:] - np.maximum(edges[:-1], ahead)).clip(0)
    steps = program.reals(room > 0, 0, room, period=-1)
    program.gain(steps, -_TURNS * np.arange(_TURN_STEPS)[:, None] * worth / 2)
    totals = program.where(np.ones(len(ahead), bool), 0, INF)
    program.put(totals, 1, steps)
    program.put(totals, -1, choices.served)


def _thrift(program: Program, horizon: Horizon, choices: Choices, per_kw: float) -> None:
    """Prefers to keep fuel and charge, and to stop what is not needed, if that loses no load."""
    units, cost = horizon.units, _THRIFT * per_kw
    program.gain(choices.gives, -cost * units.scarcity)
    program.gain(choices.takes, 1.9 * cost * units.efficiency**2)
    program.gain(choices.running, -3 * cost * (units.idle_kw + units.committed))
    program.gain(choices.live, -1e-4 * cost)


def _cuts(
    program: Program, horizon: Horizon, layouts: list[Layout], feedback: Feedback, choices: Choices
) -> None:
    for period, lasting, groups, units, least_kw, most_kw in feedback.cuts.values():
        alike = np.array([layout is layouts[period] for layout in layouts])
        when = alike if lasting else np.arange(len(layouts)) == period
        rows = program.where(when[:, None], least_kw, most_kw)
        program.put(rows, horizon.groups.kw * groups, choices.served)
        program.put(rows, -1.0 * units, choices.gives)
        program.put(rows, 1.0 * units, choices.takes)
    for t, blocks in feedback.barred:
        program.put(
            program.rows(1, -INF, blocks.sum() - 1), 1, choices.live[t, blocks.nonzero()[0]]
        )


def sooner(horizon: Horizon) -> Floats:
    """Weighs the periods so that, if the energy cannot last, the nearer hours come first."""
    return 1 + 1 / np.arange(1.0, horizon.periods + 1)[:, None]


def _keep_margin(
    program: Program,
    problem: ScheduleProblem,
    horizon: Horizon,
    layouts: list[Layout],
    feedback: Feedback,
    choices: Choices,
    per_kwh: float,
) -> None:
    """Adds a second, worse outage for the critical loads, and never lets energy fall below its.

    So at the end of any period, the critical loads could change over to the second outage's course.
    """
    assert problem.margin is not None
    worse = pessimistic(horizon, problem.margin)
    late, held = worse.periods - horizon.periods, min(problem.held_periods, horizon.periods - 1)
    like = [max(t - late, min(t, held)) for t in range(worse.periods)]
    losses: dict[int, dict[int, float]] = {}
    for (t, block), kw in feedback.loss_kw.items():
        losses.setdefault(t, {})[block] = kw
    loss_kw = {(t, b): kw for t, at in enumerate(like) for b, kw in losses.get(at, {}).items()}
    critical = {
        layout: replace(
            layout,
            group_block=np.where(
                horizon.groups.critical | (layout.group_edge < 0), layout.group_block, -1
            ),
        )
        for layout in set(layouts)
    }
    with program.relaxed():
        alike = [critical[layouts[t]] for t in like]
        shadow = _outage(program, worse, alike, Feedback(loss_kw), spills=True)
    kwh = worse.groups.kw.clip(0) * worse.period_h * worse.groups.critical
    program.gain(shadow.served, per_kwh * kwh * sooner(worse))
    floor = shadow.energy[: horizon.periods]
    program.where(floor != NONE, 0, INF, (1, choices.energy), (-1, floor))
