"""The AC power flow of one period, with each island's losses given to sources that have room."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Verdict, judge
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import with_demands
from gridmend.network.topology import components, reach
from gridmend.network.units import BASE_KVA
from gridmend.planning.schedule.horizon import Units
from gridmend.planning.schedule.layouts import Layout

TOLERANCE_KW = 1e-3
_INSET_KW = 0.01  # Set-points stay this far inside their limits, as a change of them moves losses.
_ROUNDS = 6


@dataclass
class Setting:
    """One period's choices. They are changed until the period holds."""

    live: Mask  # For each block, with a spare false entry for -1.
    served: Mask
    running: Mask
    p_kw: Floats
    low_kw: Floats  # The range that each unit's power must stay in.
    high_kw: Floats
    kva: Complexes  # For each demand, with any cold load.
    references: Mask  # The units that were references before, and then those that are now.


class Outcome(NamedTuple):
    verdict: Verdict
    island: Indices  # For each node: a label for all that is connected to it.
    output_kva: Complexes  # For each unit that runs in an island.
    short_kw: Floats  # By label: what an island needs beyond its units' ranges. It may be negative.


def switch_states(
    grid: Grid, layout: Layout, units: Units, setting: Setting
) -> tuple[Mask, Indices]:
    """Returns the edges that are closed and each node's island, and chooses the references.

    Whatever has no reference or substation is marked as dead in `setting`.
    """
    closed = layout.closed.copy()
    near, far = setting.live[layout.link_ends]
    closed[layout.links] = (near == far) | layout.held
    own = layout.group_edge >= 0
    closed[layout.group_edge[own]] = setting.served[own]
    island = components(grid.graph, closed)
    able = setting.running & layout.forms & setting.live[layout.unit_block] & (units.max_kw.any(0))
    best = np.lexsort((-units.max_kw.max(axis=0), ~setting.references, -units.phases))
    best = best[able[best]]
    best = best[np.unique(island[units.node[best]], return_index=True)[1]]
    setting.references = np.isin(np.arange(len(able)), best)
    if grid.pool is not None:
        closed[grid.pool.edge[best]] = True
    fed = reach(grid.graph, closed, grid.sources & ~layout.situation.forbidden)
    setting.live = np.isin(np.arange(len(setting.live)), layout.block[fed])
    setting.served &= setting.live[layout.group_block]
    setting.running &= setting.live[layout.unit_block]
    return closed, island


def solve_period(
    grid: Grid, layout: Layout, units: Units, setting: Setting, before: Verdict | None
) -> Outcome:
    """Judges a period, and moves its set-points until each unit is within its range, if it can."""
    closed, island = switch_states(grid, layout, units, setting)
    runs, label = setting.running, island[units.node]
    kva, short_kw = setting.kva.copy(), np.zeros(len(island))
    given = kva[len(kva) - len(runs) :]
    kvar_per_kw = np.divide(given.imag, given.real, out=np.zeros(len(runs)), where=given.real != 0)
    output = np.zeros(len(runs), np.complex128)
    given[~layout.on_grid_units] = 0
    if grid.pool is None or not runs.any():
        verdict = judge(grid, with_demands(grid, layout.situation, kva), closed, before)
        return Outcome(verdict, island, output, short_kw)
    shares = runs & units.dispatchable
    size_kva = np.minimum(units.kva, 10 * abs(kva).sum() + units.max_kw.max())
    for _ in range(_ROUNDS):
        given[runs] = (-setting.p_kw * (1 + 1j * kvar_per_kw) * ~shares)[runs]
        # Each unit takes kvar in proportion to the room that its kVA rating leaves.
        room_kvar = np.sqrt((size_kva**2 - setting.p_kw**2).clip(1e-6))
        pool = grid.pool._replace(
            set_pu=(setting.p_kw * shares / BASE_KVA).astype(np.complex128),
            droop_pu=room_kvar * shares / BASE_KVA,
            running=runs,
        )
        situation = with_demands(grid, layout.situation, kva.copy())
        before = verdict = judge(replace(grid, pool=pool), situation, closed, before)
        if verdict.flow is None:
            break
        assert verdict.flow.output_kva is not None
        output = np.where(runs, np.nan_to_num(verdict.flow.output_kva), 0)
        past_kw = np.maximum(setting.low_kw - output.real, output.real - setting.high_kw) * runs
        short_kw[:] = 0
        if past_kw.max() <= TOLERANCE_KW / 20:
            break
        for each in np.unique(label[past_kw > 0]).tolist():
            members = runs & (label == each)
            short_kw[each] = _allocate(units, setting, members, output.real[members].sum())
        if abs(short_kw).max() > TOLERANCE_KW:
            break
    else:
        worst = past_kw.argmax()
        if past_kw[worst] > TOLERANCE_KW:
            short_kw[label[worst]] = np.copysign(
                past_kw[worst], output.real[worst] - setting.low_kw[worst]
            )
    return Outcome(verdict, island, output, short_kw)


def _allocate(units: Units, setting: Setting, members: Mask, need_kw: float) -> float:
    """Moves an island's set-points to add up to `need_kw`. Returns the part that does not fit."""
    p_kw, at = setting.p_kw, members.nonzero()[0]
    for inset_kw in (_INSET_KW, 0):
        inset = np.minimum(inset_kw * units.dispatchable, (setting.high_kw - setting.low_kw) / 2)
        low, high = setting.low_kw + inset, setting.high_kw - inset
        p_kw[at] = p_kw[at].clip(low[at], high[at])
        # The cheapest energy is the first to rise and the last to fall.
        rising = need_kw > p_kw[at].sum()
        for k in at[np.argsort(units.scarcity[at] * (1 if rising else -1), kind="stable")].tolist():
            p_kw[k] = min(max(p_kw[k] + need_kw - p_kw[at].sum(), low[k]), high[k])
    return float(need_kw - p_kw[at].sum())
