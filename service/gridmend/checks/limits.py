"""Decides which limits apply. Call `with_limits` on a grid before planning or checking a step.

- Restoration is held to the emergency limits, and all other switching to the normal limits.
- The moment after a step, before taps and capacitors have moved, has brief limits of its own.
- An as-found violation is one that existed before the incident. That element may be as far past its
  limit again, with a small margin.
- Service transformers and secondaries that no switching can relieve may exceed their ratings.

A limit that the user makes strict has none of these allowances. The one exception is that the live
service tolerates an as-found violation for as long as that element keeps its supply.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gridmend.checks.probes import limit_nodes, signed_excess, split
from gridmend.checks.verdict import LIMIT_TOLERANCE, Verdict, judge
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Allowances, Grid
from gridmend.network.ratings import Bounds
from gridmend.network.situation import Situation, from_file
from gridmend.network.topology import path_up

AsFound = dict[int, float]
"""The as-found violations: how far past its normal limit each element was before the incident.

A key is an index into the limit vector of `gridmend.checks.probes`. Indices past the end of that
vector stand for the controls that were hunting or running away.
"""

ModelErrors = dict[int, float]
"""How much nearer to a limit a meter reads than the power flow gives. Keys are as in `AsFound`."""

BRIEF_V_MIN_PU, BRIEF_V_MAX_PU = 0.8, 1.1
# Margins on as-found violations, because any switching moves voltages and currents a little.
_SLACK_PU, _STRICT_SLACK_PU, SLACK_RATING = 0.01, 0.005, 0.03


def as_found_in(grid: Grid, state: Verdict) -> AsFound:
    """Returns the violations of the normal limits in a state from before the incident.

    An overloaded island source is left out. It would trip, so it gets no allowance.
    """
    if state.flow is None:
        return {}
    excess = signed_excess(normally(grid), state.tree.live, state.flow)
    split(grid, excess)[2][grid.starts] = 0
    if state.flow.troubles is not None:
        excess = np.concatenate((excess, state.flow.troubles > 0))
    past = (excess > LIMIT_TOLERANCE).nonzero()[0]
    return dict(zip(past.tolist(), excess[past].tolist(), strict=True))


@lru_cache(maxsize=1)
def as_filed(grid: Grid) -> AsFound:
    """Returns the as-found violations of the network file's own state that a plan may keep."""
    return not_strict(grid, as_found_in(grid, judge(grid, from_file(grid), grid.normally_closed)))


def not_strict(grid: Grid, as_found: AsFound) -> AsFound:
    """Returns the as-found violations without those of strict limits."""
    strict = _strict_limits(grid)
    return {at: excess for at, excess in as_found.items() if not strict[at]}


def still_allowed(grid: Grid, as_found: AsFound, now: Verdict) -> AsFound:
    """Returns the as-found violations that are still tolerated in the present state.

    A violation of a strict limit is dropped once it has ended, or its element has lost supply.
    """
    strict = _strict_limits(grid)
    if not strict[list(as_found)].any():
        return as_found
    present = as_found if now.flow is None else as_found_in(grid, now)
    return {at: excess for at, excess in as_found.items() if not strict[at] or at in present}


def feeding_strict_violations(grid: Grid, as_found: AsFound, now: Verdict) -> Mask:
    """Marks the edges that feed an as-found violation of a strict limit.

    These edges must stay closed, because the strict limit would forbid energising that element
    again.
    """
    strict, feeding = _strict_limits(grid), np.zeros(len(grid.edge_names), bool)
    nodes = limit_nodes(grid)
    for at in (at for at in as_found if strict[at] and at < len(nodes)):
        edge = at - 2 * len(grid.node_names)
        for node in grid.ends[:, edge].tolist() if 0 <= edge < len(feeding) else [nodes[at]]:
            feeding[path_up(now.tree, node)] = True
    return feeding


def is_strict(grid: Grid) -> bool:
    """Returns whether any limit is held strictly."""
    return any(_strictness(grid))


def with_limits(grid: Grid, as_found: AsFound, restoring: bool) -> Grid:
    """Returns the grid with the limits that apply, widened for the as-found violations.

    `restoring` selects the emergency limits in place of the normal ones.
    """
    normal = grid.allowances.normal if grid.allowances else grid.bounds
    strict_low, strict_high, strict_rest = _strictness(grid)
    basis = grid.emergency if restoring and not strict_rest else normal
    v_min, v_max, loading, unbalance = bounds = Bounds(*(part.copy() for part in basis))
    past = np.zeros(len(limit_nodes(grid)) + len(grid.controls.names))
    past[list(as_found)] = list(as_found.values())
    if as_found:
        low, high, over, uneven = split(grid, past[: len(limit_nodes(grid))])
        slack_pu = _STRICT_SLACK_PU if strict_low else _SLACK_PU
        _widen(v_min, normal.v_min_pu - low, -1, slack_pu)
        _widen(v_max, normal.v_max_pu + high, 1, _STRICT_SLACK_PU if strict_high else _SLACK_PU)
        _widen(loading, 1 + over, 1, (1 + over) * SLACK_RATING)
        _widen(unbalance[: len(uneven)], normal.unbalance_max[: len(uneven)] + uneven, 1, slack_pu)
    if not strict_rest:
        loading[grid.service] = math.inf
    brief_pu = grid.limit_settings.brief_v_max_pu or (0.0 if strict_high else BRIEF_V_MAX_PU)
    allowances = Allowances(
        normal,
        basis,
        brief_v_min_pu=v_min if strict_low else np.minimum(v_min, BRIEF_V_MIN_PU),
        brief_v_max_pu=np.maximum(v_max, brief_pu),
        strict_ratings=strict_rest,
        unsettled=past[len(limit_nodes(grid)) :] > 0,
    )
    return replace(grid.with_bounds(bounds), allowances=allowances)


def tightened(grid: Grid, errors: ModelErrors) -> Grid:
    """Returns the grid with limits moved in, so that the power flow fails where the meters do."""
    if not errors:
        return grid
    excess = np.zeros(len(limit_nodes(grid)))
    excess[list(errors)] = list(errors.values())
    return grid.with_bounds(moved_out(grid, -excess))


def normally(grid: Grid) -> Grid:
    """Returns the grid with its normal limits, and no allowances."""
    given = grid.allowances
    return replace(grid.with_bounds(given.normal), allowances=None) if given else grid


def unavoidable(grid: Grid, situation: Situation) -> Verdict:
    """Returns the verdict on the state with every operable switch open.

    No plan can remove the violations of that state.
    """
    return judge(grid, situation, situation.fixed)


def at_the_end(grid: Grid, situation: Situation, margin: float = 0.0) -> Bounds:
    """Returns the limits for a plan's final state.

    These are the limits in force, widened by any violation that no plan can avoid, plus `margin`.
    """
    floor = unavoidable(grid, situation) if situation.fixed.any() else None
    if floor is None or floor.flow is None or not floor.excess.any():
        return grid.bounds
    excess = signed_excess(grid, floor.tree.live, floor.flow)
    return moved_out(grid, np.where(excess > LIMIT_TOLERANCE, excess + margin, 0))


def moved_out(grid: Grid, excess: Floats) -> Bounds:
    """Returns the limits in force, each widened by its entry in the limit vector `excess`."""
    low, high, over, uneven = split(grid, excess)
    unbalance = grid.unbalance_max.copy()
    unbalance[: len(uneven)] += uneven
    v_min_pu = (grid.v_min_pu - low).clip(0)
    return Bounds(v_min_pu, grid.v_max_pu + high, grid.loading_max + over, unbalance)


def _widen(limit: Floats, found: Floats, sign: int, slack: Floats | float) -> None:
    """Moves each limit that `found` is past to that value plus `slack`, in place.

    `sign` is 1 for an upper limit and -1 for a lower limit.
    """
    with np.errstate(invalid="ignore"):  # An absent limit is infinite.
        is_past = sign * (found - limit) > LIMIT_TOLERANCE
    limit[is_past] = (found + sign * slack)[is_past].clip(0)


def _strictness(grid: Grid) -> tuple[bool, bool, bool]:
    """Returns whether each is strict: the lower voltage limit, the upper, and all other limits."""
    given = grid.limit_settings
    if given.mode is not None:
        return (given.mode == "strict",) * 3
    return given.v_min_pu is not None, given.v_max_pu is not None, False


def _strict_limits(grid: Grid) -> Mask:
    """Marks the strict limits, indexed like the keys of `AsFound`."""
    nodes, everything = len(grid.node_names), len(limit_nodes(grid)) + len(grid.controls.names)
    return np.repeat(_strictness(grid), (nodes, nodes, everything - 2 * nodes))
