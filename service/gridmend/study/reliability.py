"""Predicts the reliability indices of IEEE 1366 from failure rates, with and without the scheme.

Faults come one at a time, and protection always works. Without the scheme, crews operate every
switch, and so bring back the same customers later.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from gridmend.network.interruptions import MOMENTARY_S
from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend.network.topology import reach
from gridmend.study.outages import Outage


class Times(NamedTuple):
    """The minutes from a fault until each kind of switching has restored supply."""

    remote_min: float
    crew_min: float


class Indices(BaseModel):
    """The expected figures for one year. Only `maifi_e` counts momentary interruptions."""

    saifi: float
    saidi_min: float
    caidi_min: float | None
    maifi_e: float
    cmi: float


class Upgrade(BaseModel):
    """One manual switch, or a switch and a tie, and what remote control of them would save."""

    switches: tuple[str, ...]
    cmi_saved: float  # In a year.
    saidi_saved_min: float


class Reliability(BaseModel):
    """The result of a reliability study."""

    customers: int
    faults_per_year: float
    branches_without_rate: int
    remote_min: float
    crew_min: float
    with_scheme: Indices
    without_scheme: Indices
    automate: list[Upgrade]


def customers_served(grid: Grid) -> int:
    return int(grid.customers[reach(grid.graph, grid.normally_closed, grid.sources)].sum())


def yearly(grid: Grid, outage: Outage, times: Times) -> Floats:
    """Returns an outage's yearly sustained interruptions, their CMI, and its momentary ones."""
    stages = (
        outage.after_trip & ~outage.after_remote,
        outage.after_remote & ~outage.after_crews,
        outage.after_remote & outage.after_crews,
    )
    customers = np.array([[grid.customers[nodes].sum()] for nodes in stages])
    # A repair that is done sooner than the switching ends the wait too.
    minutes = np.minimum(
        [[times.remote_min], [times.crew_min], [np.inf]], outage.failure.repair_min
    )
    counts, sustained = customers * outage.failure.per_year, 60 * minutes > MOMENTARY_S
    return np.array(
        [counts[sustained].sum(), (counts * minutes)[sustained].sum(), counts[~sustained].sum()]
    )


def assess(
    grid: Grid, outages: Sequence[Outage], times: Times, automate: list[Upgrade]
) -> Reliability:
    """Adds up the indices over all the outages."""
    customers = customers_served(grid)

    def indices(some: Sequence[Outage]) -> Indices:
        sustained, cmi, momentary = sum((yearly(grid, each, times) for each in some), np.zeros(3))
        return Indices(
            saifi=sustained / max(customers, 1),
            saidi_min=cmi / max(customers, 1),
            caidi_min=cmi / sustained if sustained else None,
            maifi_e=momentary / max(customers, 1),
            cmi=cmi,
        )

    by_hand = [Outage(o.failure, o.after_trip, o.after_trip, o.after_crews) for o in outages]
    return Reliability(
        customers=customers,
        faults_per_year=sum(each.failure.per_year.sum() for each in outages),
        branches_without_rate=sum(b.faults_per_year is None for b in grid.network.branches),
        **times._asdict(),
        with_scheme=indices(outages),
        without_scheme=indices(by_hand),
        automate=automate,
    )


def describe(result: Reliability | None) -> list[str]:
    if result is None:
        return ["SAIDI and SAIFI are skipped, because no live branch has faults_per_year"]
    lines = [
        f"a year has {result.faults_per_year:,.4g} faults, among {result.customers:,} customers",
        f"switching  takes {result.remote_min:g} min remotely, and {result.crew_min:g} by crews",
    ]
    if result.branches_without_rate:
        lines.append(
            f"           {result.branches_without_rate:,} branches have no rate, and never fail"
        )
    lines.append(f"{'':19}{'SAIFI':>8}{'SAIDI min':>11}{'CAIDI min':>11}{'MAIFI_E':>9}{'CMI':>13}")
    for title, each in ("with", result.with_scheme), ("without", result.without_scheme):
        lines.append(
            f"{title + ' the scheme':19}{each.saifi:8.3f}{each.saidi_min:11,.1f}"
            f"{each.caidi_min or 0:11,.1f}{each.maifi_e:9.3f}{each.cmi:13,.0f}"
        )
    return lines + [
        f"automate   {' with '.join(each.switches)}: saves {each.cmi_saved:,.0f} CMI a year,"
        f" or {each.saidi_saved_min:,.1f} min of SAIDI"
        for each in result.automate
    ]
