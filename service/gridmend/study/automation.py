"""Ranks the manual switches by the customer-minutes that remote control of them would save.

There are too many choices to plan each one. So the topology gives a hopeful estimate for all, and
the planner, with every limit, works out the real saving of the most promising.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridmend.network.model import Grid
from gridmend.network.situation import barrier
from gridmend.network.topology import loop_of, reach, trace
from gridmend.planning.problem import Problem
from gridmend.study.outages import Outage, after_trip, end_state, lost
from gridmend.study.reliability import Times, Upgrade, customers_served, yearly

Choice = tuple[int, ...]  # The edges of the switches to automate.

_PLANNED_PER_PLACE = 6  # At most this many choices are planned for each place in the ranking.


def rank(
    grid: Grid, outages: Sequence[Outage], times: Times, budget_s: float, count: int
) -> list[Upgrade]:
    """Returns up to `count` choices, those that save most for each switch first.

    Each saving is for that choice alone. A pair is listed only if it saves more than its two
    switches would apart.
    """
    hopes = {choice: _hopes(grid, outages, times, choice) for choice in _choices(grid)}
    hoped = {choice: sum(by_outage.values()) for choice, by_outage in hopes.items()}
    saved: dict[Choice, float] = {}

    def saving(choice: Choice) -> float:
        if choice not in saved:
            saved[choice] = sum(
                _planned(grid, each, times, choice, budget_s) for each in hopes[choice]
            )
        return saved[choice]

    best: list[Choice] = []
    for choice in sorted(hoped, key=lambda c: -hoped[c] / len(c))[: _PLANNED_PER_PLACE * count]:
        least = saving(best[-1]) / len(best[-1]) if len(best) == count else 0
        if hoped[choice] / len(choice) <= least:
            break
        apart = sum(saving((edge,)) for edge in choice) if len(choice) > 1 else 0
        if saving(choice) > max(apart, 0) + 1e-6:
            best = sorted([*best, choice], key=lambda c: -saving(c) / len(c))[:count]
    return [
        Upgrade(
            switches=tuple(grid.switch_at[edge] for edge in choice),
            cmi_saved=saved[choice],
            saidi_saved_min=saved[choice] / customers_served(grid),
        )
        for choice in best
    ]


def _choices(grid: Grid) -> Iterator[Choice]:
    """Yields each manual switch, and each manual tie with each manual switch on its loop."""
    tree = trace(grid.graph, grid.normally_closed, grid.sources)
    for edge in grid.manual.nonzero()[0].tolist():
        yield (edge,)
        if not grid.normally_closed[edge]:
            yield from (
                (k, edge) for k in loop_of(tree, grid.ends, edge) if grid.manual[k] and k != edge
            )


def _hopes(
    grid: Grid, outages: Sequence[Outage], times: Times, choice: Choice
) -> dict[Outage, float]:
    """Returns the CMI that a choice would save in each outage, if no limit held it back."""
    hopes = {}
    ends = grid.ends[:, choice]
    for outage in outages:
        waiting = outage.after_remote & ~outage.after_crews
        if not waiting.any() or not outage.after_remote[ends].any():
            continue
        situation = after_trip(grid, outage.failure, choice)
        usable = (situation.operable | situation.closed) & ~barrier(grid, situation)
        if (
            sooner := waiting & reach(grid.graph, usable, grid.sources & ~situation.forbidden)
        ).any():
            better = replace(outage, after_remote=outage.after_remote & ~sooner)
            hopes[outage] = _cmi_saved(grid, outage, better, times)
    return hopes


def _planned(grid: Grid, outage: Outage, times: Times, choice: Choice, budget_s: float) -> float:
    """Returns the CMI that a choice saves in one outage, by the planner's own remote stage."""
    situation = after_trip(grid, outage.failure, choice)
    still = lost(grid, situation, end_state(grid, Problem(situation, budget_s)))
    return _cmi_saved(grid, outage, replace(outage, after_remote=still), times)


def _cmi_saved(grid: Grid, before: Outage, after: Outage, times: Times) -> float:
    return float(yearly(grid, before, times)[1] - yearly(grid, after, times)[1])
