"""Works out each generator's output.

A generator on the grid delivers its set-points. In an island, one generator is the reference and
holds the voltage, and the others are followers. The island's remaining demand is shared by droop.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from gridmend_contracts import Source, Violation
from gridmend_contracts.messages import Role
from gridmend_sim.physics.solution import Solution

SLACK_KVA = 0.05
"""The tolerance on a generator's rating. Droop shares are iterated to a tenth of this."""
_MOST_ROUNDS = 40

Injections = dict[str, tuple[complex, ...]]
"""The kVA that each generator gives on each of its legs."""


@dataclass(frozen=True)
class Setting:
    """A generator's role and set-points. The default is normal operation."""

    role: Role = "following"
    p_kw: float | None = None
    q_kvar: float | None = None
    droop_kw: float | None = None
    v_pu: float | None = None

    @property
    def has_set_points(self) -> bool:
        return (self.p_kw, self.q_kvar, self.droop_kw) != (None, None, None)


@dataclass(frozen=True)
class Unit:
    """One generator with its present setting.

    `factor` scales the available power, as a cloud does for PV.
    """

    source: Source
    setting: Setting = Setting()
    factor: float = 1.0

    @property
    def available_kw(self) -> float:
        """The most active power that the generator can deliver now."""
        source = self.source
        ratings = (kw for kw in (source.rating_kw, source.rating_kva) if kw is not None)
        rated_kw = min(ratings, default=math.inf)
        by_file = source.technology == "pv" or rated_kw == math.inf
        return min(rated_kw, self.factor * (max(source.total_kva.real, 0) if by_file else rated_kw))

    @property
    def charge_kw(self) -> float:
        """The most active power that the generator can take in.

        Storage takes power in if the network gives it a `charge_kw`, or while it is told to.
        """
        source = self.source
        if source.technology != "storage":
            return 0.0
        if source.charge_kw is not None:
            return source.charge_kw
        return self.available_kw if (self.setting.p_kw or 0) < 0 else 0.0

    @property
    def wanted_kva(self) -> complex:
        """The output asked of the generator: its set-points, or else the network file's output."""
        if self.setting.has_set_points:
            return complex(self.setting.p_kw or 0, self.setting.q_kvar or 0)
        kva = self.source.total_kva
        most_kw = max(kva.real, self.available_kw)
        return kva * (min(self.factor, most_kw / kva.real) if kva.real > 0 else self.factor)

    @property
    def steady_kva(self) -> complex:
        """The generator's output when it takes no share by droop."""
        kva = self.wanted_kva
        return self.within_ratings(kva, -math.inf) if self.setting.has_set_points else kva

    def within_ratings(self, kva: complex, least_kw: float = 0.0) -> complex:
        """Clips an output to the generator's ratings, with priority for active power."""
        most_kva = math.inf if self.source.rating_kva is None else self.source.rating_kva
        p_kw = min(max(kva.real, least_kw, -most_kva), self.available_kw)
        most_kvar = math.sqrt(most_kva**2 - p_kw**2)
        return complex(p_kw, min(max(kva.imag, -most_kvar), most_kvar))

    def on_legs(self, kva: complex) -> tuple[complex, ...]:
        """Splits a total output among the generator's legs, which are its wye or delta phases."""
        source, count = self.source, len(self.source.legs)
        if self.setting.has_set_points or not source.total_kva:
            return (kva / count,) * count
        nothing = (0.0,) * count
        legs = map(complex, source.p_kw or nothing, source.q_kvar or nothing)
        return tuple(leg * (kva / source.total_kva) for leg in legs)

    def overload(self, kva: complex) -> Violation | None:
        """Returns a violation if this output overloads the generator, or else None.

        Only an island's reference needs this check, because it cannot limit its own output.
        Absorbing more active power than its `charge_kw` counts as an overload too.
        """
        most_kw, most_kva = self.available_kw, self.source.rating_kva or math.inf
        excess = [(kva.real - most_kw, most_kw), (-kva.real - self.charge_kw, most_kw)]
        excess.append((abs(kva) - most_kva, most_kva))
        if over := [by / max(limit, SLACK_KVA) for by, limit in excess if by > SLACK_KVA]:
            element = f"source:{self.source.id}"
            return Violation(kind="overload", elements=(element,), value=1 + max(over), limit=1)
        return None


@dataclass(frozen=True)
class IslandSources:
    """The generators that supply one island: the reference and its followers."""

    reference: Unit
    followers: Sequence[Unit]
    load_kva: complex
    """The island's load without losses, which is the first estimate of the power needed."""

    def shares(self, need_kva: complex) -> dict[str, complex]:
        """Returns each follower's output, for a total demand. The reference supplies the rest."""
        free = [unit for unit in self.followers if not unit.setting.droop_kw]
        sharing = [unit for unit in self.followers if unit.setting.droop_kw]
        free_kw = sum(unit.steady_kva.real for unit in free)
        stores = (self.reference, *sharing)
        charging_kw = sum(min(max(-(u.setting.p_kw or 0), 0), u.charge_kw) for u in stores)
        used = min(max((need_kva.real + charging_kw) / free_kw, 0), 1) if free_kw > 0 else 1
        given = {unit.source.id: used * unit.steady_kva for unit in free}
        settings = [unit.setting for unit in (self.reference, *sharing)]
        ordered_kva = sum(complex(each.p_kw or 0, each.q_kvar or 0) for each in settings)
        rest_kva = need_kva - sum(given.values()) - ordered_kva
        stiffness_kw = sum(each.droop_kw or 0 for each in settings)
        for unit in sharing:
            share = (unit.setting.droop_kw or 0) / stiffness_kw
            given[unit.source.id] = unit.within_ratings(
                unit.wanted_kva + share * rest_kva, -unit.charge_kw
            )
        return given


def dispatch(
    solve: Callable[[Injections], Solution | None],
    running: Mapping[str, Unit],
    islands: Sequence[IslandSources],
) -> Solution | None:
    """Solves the power flow with each island's demand shared among its generators.

    An island's demand includes its losses, and the losses depend on the shares. So the power flow
    is repeated until the shares stop changing. Returns None if there is no solution.
    """
    references = [island.reference.source.id for island in islands]
    given = {name: unit.steady_kva for name, unit in running.items() if name not in references}
    for island in islands:
        given |= island.shares(island.load_kva)
    for _ in range(_MOST_ROUNDS):
        solution = solve({name: running[name].on_legs(kva) for name, kva in given.items()})
        if solution is None:
            return None
        taken = {name: solution.grid_kva[name] for name in references}
        shares: dict[str, complex] = {}
        for island, kva in zip(islands, taken.values(), strict=True):
            shares |= island.shares(kva + sum(given[unit.source.id] for unit in island.followers))
        if sum(abs(kva - given[name]) for name, kva in shares.items()) < SLACK_KVA / 10:
            return replace(solution, output_kva=given | taken)
        given |= shares
    return None
