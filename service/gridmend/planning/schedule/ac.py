"""Plays a solution of the energy problem through the AC checker, one period after another.

The books of fuel and charge are kept from the power flow's figures. A period that does not hold is
repaired, mostly by shedding load, so the result is always a checked schedule. The losses and the
repairs are recorded as feedback, so that the next solution needs fewer repairs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Verdict
from gridmend.checks.limits import unavoidable
from gridmend.checks.verdict import harm_of
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import with_demands
from gridmend.planning.schedule import repairs
from gridmend.planning.schedule.energy import Decisions
from gridmend.planning.schedule.feedback import Feedback
from gridmend.planning.schedule.horizon import Horizon
from gridmend.planning.schedule.island_flow import TOLERANCE_KW, Outcome, Setting, solve_period
from gridmend.planning.schedule.layouts import Layout
from gridmend.planning.schedule.problem import LoadRules
from gridmend.planning.zones import NoPlanError

# The next solution allows for a little more loss than was found, since it will differ a little.
_LOSS_PADDING, _LOSS_PADDING_KW = 1.1, 0.03


class Checked(NamedTuple):
    """A period that has passed the checker."""

    closed: Mask
    served: Mask
    running: Mask  # With the units on the grid.
    references: Mask
    output_kva: Complexes
    energy_kwh: Floats
    loss_kw: float


class Played(NamedTuple):
    periods: list[Checked]
    repairs: int
    broken: list[tuple[int, int]]  # Each period and unit that stops before its least run time.


@dataclass
class _Books:
    """The state that one period leaves to the next."""

    energy_kwh: Floats
    p_kw: Floats
    running: Mask
    stays: Indices
    references: Mask
    served: Mask
    off_for: Indices  # For how many more periods each group must stay off.
    cold_for: Indices
    pickups: Indices


def play(
    grid: Grid,
    rules: LoadRules,
    horizon: Horizon,
    layouts: list[Layout],
    plan: Decisions,
    references: Mask,
    feedback: Feedback,
) -> Played:
    """Returns the checked periods, and adds what they show to `feedback`."""
    units, groups, hours = horizon.units, horizon.groups, horizon.period_h
    books = _Books(
        units.energy_kwh,
        units.p_kw,
        units.running,
        units.stays,
        references,
        groups.is_on,
        off_for=horizon.periods_of(rules.least_off_min - groups.for_min) * ~groups.is_on,
        cold_for=horizon.periods_of(rules.cold_load_min - groups.for_min),
        pickups=groups.pickups,
    )
    periods, broken, repaired, before = list[Checked](), list[tuple[int, int]](), 0, None
    for t, layout in enumerate(layouts):
        books.energy_kwh = np.minimum(books.energy_kwh + units.refuel_kwh[t], units.capacity_kwh)
        if t and int(t * hours + 1e-9) // 24 > int((t - 1) * hours + 1e-9) // 24:
            books.pickups = np.zeros_like(books.pickups)
        books.cold_for = np.where(
            books.served, books.cold_for, horizon.periods_of(rules.cold_load_min)
        )
        setting = _setting(rules, horizon, layout, plan, t, books)
        repaired += (setting.served != plan.served[t]).any()
        outcome, count = _made_to_hold(grid, horizon, layout, t, setting, before, feedback)
        before, repaired = outcome.verdict, repaired + count
        early = books.running & ~setting.running & (books.stays > 0) & (layout.unit_block >= 0)
        broken += [(t, unit) for unit in early.nonzero()[0].tolist()]
        _book(rules, horizon, books, setting, outcome.output_kva.real)
        periods.append(_checked(horizon, layout, setting, outcome, books))
    return Played(periods, repaired, broken)


def _setting(
    rules: LoadRules, horizon: Horizon, layout: Layout, plan: Decisions, t: int, books: _Books
) -> Setting:
    """Returns a period as planned, without what the periods before it have made impossible."""
    units, groups, hours = horizon.units, horizon.groups, horizon.period_h
    left_kw = books.energy_kwh / hours - units.idle_kw
    high_kw = np.minimum(
        units.max_kw[t],
        np.where(left_kw > 0, left_kw * units.efficiency, left_kw / units.efficiency),
    )
    room_kwh = np.subtract(
        units.capacity_kwh, books.energy_kwh, out=np.zeros(len(left_kw)), where=units.limited
    )
    room_kw = (room_kwh / hours + units.idle_kw) / units.efficiency
    low_kw = units.min_kw - np.minimum(units.charge_kw, room_kw)
    ramp_kw = np.where(books.running, units.ramp_kw, np.maximum(units.ramp_kw, units.min_kw))
    low_kw = np.maximum(low_kw, books.p_kw - ramp_kw)
    high_kw = np.minimum(high_kw, books.p_kw + ramp_kw)
    able = (low_kw <= high_kw + TOLERANCE_KW / 20) & (books.running | (books.stays <= 0))
    high_kw = np.maximum(high_kw, low_kw)
    count = len(layout.on_grid)
    kva = horizon.kva[t].copy()
    loads = kva[: len(groups.of_load)]
    loads[(books.cold_for > 0)[groups.of_load] & (loads.real > 0)] *= rules.cold_load_factor
    setting = Setting(
        live=np.append(plan.live[t, :count], False),
        served=plan.served[t].copy(),
        running=plan.running[t] & able,
        p_kw=plan.p_kw[t].clip(low_kw, high_kw),
        low_kw=low_kw,
        high_kw=high_kw,
        kva=kva,
        references=books.references,
    )
    spent = books.pickups >= (np.inf if rules.max_pickups is None else rules.max_pickups)
    for group in (setting.served & ~books.served & (spent | (books.off_for > 0))).nonzero()[0]:
        repairs.shed(layout, setting, int(group))
    return setting


def _made_to_hold(
    grid: Grid,
    horizon: Horizon,
    layout: Layout,
    t: int,
    setting: Setting,
    before: Verdict | None,
    feedback: Feedback,
) -> tuple[Outcome, int]:
    """Repairs a period until the checker accepts it. Also returns the number of repairs."""
    units, areas, count = horizon.units, list[repairs.Area](), 0
    while True:
        outcome = solve_period(grid, layout, units, setting, before)
        if not count:
            _learn_losses(horizon, layout, t, setting, outcome, feedback)
        verdict, harm = outcome.verdict, None
        if verdict.defects or verdict.excess.any() or verdict.unsettled.any():
            # As for a plan, a violation that remains with every switch open is no one's doing.
            situation = with_demands(grid, layout.situation, setting.kva)
            fixed = replace(situation, closed=situation.closed & ~grid.starts)
            harm = harm_of(grid, unavoidable(grid, fixed), verdict)
        if harm is None and abs(outcome.short_kw).max() <= TOLERANCE_KW:
            repairs.add_cuts(horizon, t, setting, outcome, areas, feedback)
            return outcome, count
        if not repairs.repair(grid, horizon, layout, t, setting, outcome, harm, areas, feedback):
            raise NoPlanError(f"no permitted switching in period {t + 1} avoids {harm}")
        count += 1


def _learn_losses(
    horizon: Horizon, layout: Layout, t: int, setting: Setting, outcome: Outcome, feedback: Feedback
) -> None:
    """Records what each island takes beyond its loads' forecast, spread over its blocks by load."""
    groups, units = horizon.groups, horizon.units
    if outcome.verdict.flow is None:
        return
    kva = np.zeros(len(groups.node), np.complex128)
    np.add.at(kva, groups.of_load, setting.kva[: len(groups.of_load)])
    kva *= setting.served
    for label in outcome.island[units.node[setting.references]].tolist():
        inside = outcome.island[groups.node] == label
        members = outcome.island[units.node] == label
        loss_kw = max(outcome.output_kva[members].sum().real - kva[inside].sum().real, 0)
        kvar = outcome.output_kva[members & units.dispatchable].sum().imag - kva[inside].sum().imag
        loss_kw = loss_kw * _LOSS_PADDING + _LOSS_PADDING_KW * (loss_kw > TOLERANCE_KW / 20)
        blocks = np.unique(layout.block[outcome.island == label])
        weights = np.bincount(layout.group_block[inside], abs(kva[inside]), blocks.max() + 1)
        weights = weights[blocks] + 1e-9
        for block, share in zip(blocks.tolist(), weights / weights.sum(), strict=True):
            feedback.loss_kw[t, block] = max(feedback.loss_kw.get((t, block), 0), share * loss_kw)
            feedback.extra_kvar[t, block] = share * kvar


def _book(
    rules: LoadRules, horizon: Horizon, books: _Books, setting: Setting, p_kw: Floats
) -> None:
    units, running, served = horizon.units, setting.running, setting.served
    drawn_kw = np.where(p_kw > 0, p_kw / units.efficiency, p_kw * units.efficiency)
    left_kwh = books.energy_kwh - (drawn_kw + units.idle_kw * running) * horizon.period_h
    books.energy_kwh = left_kwh.clip(0, units.capacity_kwh)
    least = np.where(running, units.least_run, units.least_rest)
    books.stays = np.where(running == books.running, books.stays, least) - 1
    least_off = horizon.periods_of(rules.least_off_min)
    books.off_for = np.where(books.served & ~served, least_off, books.off_for) - 1
    books.pickups, books.cold_for = books.pickups + (served & ~books.served), books.cold_for - 1
    books.p_kw, books.running, books.served = p_kw, running, served
    books.references = setting.references


def _checked(
    horizon: Horizon, layout: Layout, setting: Setting, outcome: Outcome, books: _Books
) -> Checked:
    verdict, units = outcome.verdict, horizon.units
    assert verdict.flow is not None
    given = -setting.kva[len(setting.kva) - len(units.ids) :]
    on_grid = layout.on_grid_units & verdict.tree.live[units.node] & (given != 0)
    return Checked(
        verdict.closed,
        verdict.tree.live[horizon.groups.node],
        setting.running | on_grid,
        setting.references,
        np.where(on_grid, given, outcome.output_kva),
        books.energy_kwh,
        verdict.flow.loss_kw,
    )
