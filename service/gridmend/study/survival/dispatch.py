"""Plays an island's outage from many starts at once, and finds how long its loads last.

An exact answer would take a MILP for each start. This is a beam search instead. In each period,
every state tries each choice of running generators at three powers. Of the states with about the
same charge, the one with the most energy goes on. Each state keeps exact books, so the result is a
time that some dispatch reaches.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.planning.schedule.horizon import Units

ENDLESS, ENERGY, POWER, NETWORK = range(4)
"""Why the loads are lost."""

_TOLERANCE_KW = 1e-6
# Each search has so many levels of charge, and covers this share of the starts, from the worst.
# The first is quick, and settles the starts that do not run out of energy.
_SEARCHES = ((0, 1.0), (10, 1.0), (60, 0.05))
_BATCH = 8192  # About so many states are played together, so that they fit a processor's cache.


@dataclass(frozen=True, eq=False)
class Supply:
    """What one island needs in each period of the profile, and the units that can give it."""

    units: Units
    members: Mask
    may_form: Mask
    period_h: float
    need_kw: Floats  # With the losses.
    holds: Mask  # By period: whether the network is within its limits.
    stores_suffice: Mask  # By period: whether it still is with no generator running.
    others_kw: Floats  # By period and load: the other loads, which their own switches keep off.
    delivered: float = 1.0  # The share of the power sent to the stores that reaches them.


class _States(NamedTuple):
    """The states of the search. Arrays are by unit, if they have two axes, and then by state."""

    row: Indices  # Which start the state belongs to.
    fuel_kwh: Floats
    charge_kwh: Floats
    running: Mask
    stays: Indices  # For how many more periods each generator must go on running, or resting.

    def only(self, chosen: Indices) -> "_States":
        return _States._make(part.take(chosen, axis=-1) for part in self)


def kinds(units: Units, members: Mask) -> tuple[Mask, Mask, Mask]:
    """Sorts the units into those that give what they have, generators and stores."""
    sun = members & ~units.dispatchable & ~units.limited
    stores = members & units.dispatchable & units.stores & units.limited
    return sun, members & ~sun & ~stores, stores


def last(supply: Supply, starts: Indices, most: int) -> tuple[Indices, Indices]:
    """Returns how many periods the loads last from each start, up to `most`, and why no more."""
    plant, periods = _Plant(supply), np.zeros(len(starts), np.int64)
    causes = np.full(len(starts), ENERGY)
    for levels, share in _SEARCHES[: None if plant.fuel_kwh.size * plant.charge_kwh.size else 1]:
        rows = np.flatnonzero(causes == ENERGY)
        rows = rows[np.argsort(periods[rows], kind="stable")][: math.ceil(share * len(starts))]
        for batch in np.array_split(rows, len(rows) * (levels + 1) // _BATCH + 1):
            periods[batch] = np.maximum(periods[batch], plant.play(starts[batch], most, levels))
        t = (starts + periods) % len(supply.need_kw)
        reasons = [periods == most, plant.overloaded[t], ~supply.holds[t]]
        causes = np.select(reasons, [ENDLESS, POWER, NETWORK], ENERGY)
    return periods, causes


class _Plant:
    """An island's generators and stores. Arrays are by unit, and then by period or by state."""

    def __init__(self, supply: Supply) -> None:
        units, self.supply, self.hours = supply.units, supply, supply.period_h
        sun, gens, stores = kinds(units, supply.members)
        self.sun_kw = units.max_kw[:, sun].sum(axis=1)
        self.gen_kw, self.store_kw = (units.max_kw[:, each].T.copy() for each in (gens, stores))
        self.fuel_kwh, self.idle_kw = units.energy_kwh[gens, None], units.idle_kw[gens, None]
        self.min_kw, self.forms = units.min_kw[gens, None], supply.may_form[gens, None]
        self.least_run, self.least_rest = units.least_run[gens, None], units.least_rest[gens, None]
        self.endless = np.isinf(self.fuel_kwh)
        self.charge_kwh = units.energy_kwh[stores, None]
        self.capacity_kwh = units.capacity_kwh[stores, None]
        self.out_share = units.efficiency[stores, None]
        self.in_share = self.out_share * supply.delivered
        self.charge_kw = units.charge_kw[stores, None]
        # The stores always run, and their idle power is drawn from the island.
        idle_kw = (units.idle_kw / units.efficiency)[stores].sum()
        self.net_kw = supply.need_kw + idle_kw - self.sun_kw
        self.store_forms = bool(supply.may_form[stores].any())
        rated_kw = self.gen_kw.sum(axis=0) + self.store_kw.sum(axis=0)
        self.overloaded = self.net_kw > rated_kw + _TOLERANCE_KW
        self.choices = self._choices()
        self.ballasts_kw = [_ballast_kw(supply, kw) for kw in np.unique(self.min_kw).tolist()]
        self.ballasts_kw = [kw for kw in self.ballasts_kw if kw.any()]

    def _choices(self) -> list[Mask]:
        """Returns the sets of generators to try. One that costs nothing to run is in all."""
        free = (self.endless | (self.idle_kw == 0)) & (self.min_kw == 0)
        waste = self.idle_kw[:, 0] * ~self.endless[:, 0] / self.gen_kw.max(axis=1).clip(1e-9)
        costly = [unit for unit in np.argsort(waste).tolist() if not free[unit, 0]]
        sets = {*combinations(costly, 1), *(tuple(costly[:n]) for n in range(len(costly) + 1))}
        if len(costly) == 3:
            sets |= {*combinations(costly, 2)}
        return [free | np.isin(np.arange(len(free)), each)[:, None] for each in sorted(sets)]

    def play(self, starts: Indices, most: int, levels: int) -> Indices:
        """Returns the periods that each start lasts, in a search with so many levels of charge."""
        lasted, count = np.zeros(len(starts), np.int64), len(starts)
        fuel, charge = (np.repeat(kwh, count, 1) for kwh in (self.fuel_kwh, self.charge_kwh))
        resting = np.zeros(fuel.shape, bool), np.zeros(fuel.shape, np.int64)
        states = _States(np.arange(count), fuel, charge, *resting)
        for step in range(most):
            t = (starts[states.row] + step) % len(self.net_kw)
            found = [each for choice in self.choices for each in self._next(states, t, choice)]
            for ballast_kw in self.ballasts_kw:
                light = np.flatnonzero(ballast_kw[t])
                for choice in self.choices:
                    found += self._next(states.only(light), t[light], choice, ballast_kw[t[light]])
            states = _States._make(np.concatenate(part, -1) for part in zip(*found, strict=True))
            if not len(states.row):
                break
            lasted[states.row] = step + 1
            states = states.only(self._best(states, count, levels))
        return lasted

    def _next(
        self, states: _States, t: Indices, choice: Mask, ballast_kw: Floats | float = 0.0
    ) -> Iterator[_States]:
        """Yields the states after a period in which these generators run, as far as they can."""
        row, fuel, charge, running, stays = states
        supply, hours, net_kw = self.supply, self.hours, self.net_kw[t] + ballast_kw
        gen_kw = np.minimum(self.gen_kw[:, t], fuel / hours - self.idle_kw)
        runs = np.where(stays > 0, running, choice) & (gen_kw >= self.min_kw) & (gen_kw > 0)
        sound = supply.holds[t] & (supply.stores_suffice[t] | runs.any(0))
        sound &= self.store_forms | (runs & self.forms).any(0)
        least = np.where(runs, self.least_run, self.least_rest)
        stays = np.where(runs == running, stays, least) - 1
        room_kwh, low_kw = self.capacity_kwh - charge, self.min_kw * runs
        room_kw = np.minimum(self.charge_kw, room_kwh / self.in_share / hours).clip(0)
        stored_kw = np.minimum(self.store_kw[:, t], charge * self.out_share / hours)
        spare_kw = (gen_kw * runs - low_kw) * ~self.endless
        # Whatever never runs out gives all that can be used.
        free_kw = ((gen_kw * runs - low_kw) * self.endless).sum(0)
        base_kw = low_kw.sum(0) + (net_kw + room_kw.sum(0) - low_kw.sum(0)).clip(0, free_kw)
        tanks, tried = np.where(self.endless, 0, fuel), np.full(len(t), -1.0)
        # The stores give all they can, rest, or take all they can.
        for wish_kw in (-stored_kw.sum(0), 0, room_kw.sum(0)):
            more_kw = (net_kw + wish_kw - base_kw).clip(0, spare_kw.sum(0))
            over_kw, is_new, tried = base_kw + more_kw - net_kw, more_kw > tried, more_kw
            fits = over_kw > -stored_kw.sum(0) - _TOLERANCE_KW
            fits &= over_kw < room_kw.sum(0) + self.sun_kw[t] + _TOLERANCE_KW
            burnt_kw = low_kw + _shared(more_kw, tanks, spare_kw) + self.idle_kw * runs
            given_kw = _shared((-over_kw).clip(0), charge, stored_kw)
            taken_kw = _shared(over_kw.clip(0), room_kwh, room_kw)
            left_kwh = charge + (taken_kw * self.in_share - given_kw / self.out_share) * hours
            after = _States(row, fuel - burnt_kw * hours, left_kwh.clip(0), runs, stays)
            yield after.only(np.flatnonzero(sound & fits & is_new))

    def _best(self, states: _States, count: int, levels: int) -> Indices:
        """Returns the state with the most energy, for each start and level of charge."""
        charge = states.charge_kwh.sum(0)
        # Fuel counts for a little less in a fuller tank, so that no generator runs dry early.
        fuel = np.where(self.endless, 0, states.fuel_kwh)
        worth = charge + (fuel * (1 - 0.05 * fuel / self.fuel_kwh.clip(1e-9))).sum(0)
        highest = np.full(count, 1e-9)
        np.maximum.at(highest, states.row, charge)
        # The highest charge is a level of its own, since a peak may need all of it.
        level = (charge / highest[states.row] * levels + 1e-9).astype(np.int64)
        key = (states.row * (levels + 1) + level) * 2 + (states.stays > 0).any(0)
        best = np.full(count * (levels + 1) * 2, -np.inf)
        np.maximum.at(best, key, worth)
        winners, chosen = np.flatnonzero(worth == best[key]), np.full(len(best), -1)
        chosen[key[winners]] = winners
        return chosen[chosen >= 0]


def _ballast_kw(supply: Supply, min_kw: float) -> Floats:
    """Returns the least other load that brings each period up to a generator's minimum load.

    It is one load, or the smallest ones together. It is zero where none is needed or enough.
    """
    short_kw, ballast_kw = min_kw - supply.need_kw, np.zeros(len(supply.need_kw))
    light = short_kw > 0
    singles = np.sort(supply.others_kw[light].clip(0), axis=1)
    sets = np.hstack([singles, singles.cumsum(axis=1)])
    least_kw = sets.min(axis=1, where=sets >= short_kw[light, None], initial=np.inf)
    ballast_kw[light] = np.nan_to_num(least_kw, posinf=0)
    return ballast_kw


def _shared(total_kw: Floats, weights: Floats, most_kw: Floats) -> Floats:
    """Shares power by weight, so that units run out together. What does not fit is left out."""
    if len(most_kw) < 2:
        return np.minimum(total_kw, most_kw)
    weights = weights * (most_kw > 0)
    kw = np.minimum(total_kw * weights / weights.sum(0).clip(1e-12), most_kw)
    room_kw = most_kw - kw
    shared: Floats = kw + room_kw * ((total_kw - kw.sum(0)) / room_kw.sum(0).clip(1e-12)).clip(0, 1)
    return shared
