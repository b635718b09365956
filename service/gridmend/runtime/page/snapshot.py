"""Describes the present state for the page. This runs on the event loop, so it must be quick."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gridmend.control.flisr.interruptions import interrupted_customers
from gridmend.control.islands.horizon import critical_hours
from gridmend.control.model.taps import reporting_controls
from gridmend.control.site import Site
from gridmend.control.wording import in_words
from gridmend.diagram.zones import STRAY, Zones, conditions, feeding
from gridmend.network.jit import Indices, Mask
from gridmend.runtime.core import Core
from gridmend_contracts.plan import DARK_REASONS

MOST_MARKS = 150
"""The most marks of each kind in a snapshot. Further switches and meters are only counted."""
_SHED_CAUSES = {
    "load_shed": "load shedding",
    "underfrequency": "underfrequency load shedding",
    "undervoltage": "undervoltage load shedding",
}


class Mark(NamedTuple):
    """A symbol on the diagram that draws attention to an element, such as a tag or a fault."""

    kind: str
    element: str
    zone: int  # Where to draw the mark on a sheet that does not show the element.
    text: str


def served_kw(site: Site) -> float:
    """Returns the nominal load that has supply."""
    return round(float(site.grid.load_kw[site.model.tree.live].sum()), 1)


def stray(site: Site) -> Mask:
    """Marks the nodes that have voltage but no proper supply: back-fed, or on some phases only."""
    return site.model.partly_live | site.model.causes["backfeed"]


def snapshot(core: Core, zones: Zones, now: float) -> dict[str, Any]:
    """Returns the page's `state` message: zones, switch positions, marks, status and plan."""
    site = core.site
    grid, model, states, incident = site.grid, site.model, site.switches.states, site.state.incident
    fed_by = feeding(grid, zones, model.tree)
    roots, root_of = np.unique(fed_by, return_inverse=True)
    faulted = model.causes["fault"]
    shown = conditions(grid, zones, fed_by, faulted, model.situation.forbidden)
    switches = grid.switched & ~grid.starts
    held = (switches & grid.controlled & ~states.operable).nonzero()[0]
    # Hot-line tags come first and unknown positions last, so that controllers which have yet to
    # report cannot crowd out a tag.
    held = held[np.lexsort((states.doubtful[held], ~states.hot_line[held]))]
    stale = core.meters.stale(now).nonzero()[0]
    marks = [
        *islice(_faults(site), MOST_MARKS),
        *(_held(site, grid.switch_at[k]) for k in held[:MOST_MARKS].tolist()),
        *(("lockout", f"switch:{name}", "protection locked it out") for name in _locked_out(site)),
        *islice(_unusual(site), MOST_MARKS),
        *islice(_sources(site), MOST_MARKS),
        *(("stale", grid.demand_names[d], "its reading is stale") for d in stale[:MOST_MARKS]),
    ]

    def zone_of(element: str) -> int:
        k = grid.edge_of.get(element)
        return int(zones.of_node[grid.node_of[element] if k is None else grid.ends[0, k]])

    return {
        "mode": core.mode,
        "event": incident and incident.id,
        "served_kw": served_kw(site),
        "unserved_customers": _unserved_customers(site),
        "zones": _digits(np.where(stray(site)[zones.first_node], STRAY, shown)),
        "references": [zones.sources.get(root) for root in roots.tolist()],
        "fed_by": root_of.tolist(),  # For each zone: an index into `references`.
        "causes": {
            why: _digits(nodes[zones.first_node])
            for why, nodes in (
                *((DARK_REASONS[cause], nodes) for cause, nodes in model.causes.items()),
                ("only some of its phases are open", model.partly_live),
            )
        },
        "closed": _digits(states.closed[switches]),
        "doubtful": _digits(states.doubtful[switches]),
        "controls": _controls(site),
        "marks": [Mark(kind, name, zone_of(name), text) for kind, name, text in marks],
        "unmarked": sum(max(len(found) - MOST_MARKS, 0) for found in (held, stale)),
        "sources": dict(islice(site.state.sources.current.items(), MOST_MARKS)),
        "schedule": site.state.published.schedule_token or 0,  # It changes with each new one.
        "critical_h": (hours := critical_hours(site)) and round(hours, 1),
        "status": site.state.published.status,
        "plan": site.state.published.plan,
    }


def _unserved_customers(site: Site) -> int:
    """Returns the open incident's count, which allows for open poles, or else all who are dark."""
    if site.state.incident:
        return interrupted_customers(site)[0]
    return int(site.grid.customers[~site.model.tree.live].sum())


def _digits(values: Indices | Mask) -> str:
    """Packs small numbers into a string, with one digit for each."""
    return (values.astype(np.uint8) + ord("0")).tobytes().decode()


def _controls(site: Site) -> dict[str, Any]:
    """Returns the state of each regulator, and then of each capacitor."""
    positions = site.model.positions
    return {
        "positions": [*positions.tap.tolist(), *positions.closed.astype(int).tolist()],
        "auto": _digits(positions.auto),
        "reported": _digits(np.array(reporting_controls(site.grid, site.state))),
    }


def _faults(site: Site) -> Iterator[tuple[str, str, str]]:
    """Yields the kind, element and text of a mark for each fault and each lost supply."""
    grid = site.grid
    for element in site.state.faults.active_elements:
        text = "the fault still has supply" if element in site.model.fed else "a fault is reported"
        is_branch = element.startswith("branch:")  # A report may name a branch by an alias.
        yield "fault", grid.edge_names[grid.edge_of[element]] if is_branch else element, text
    for hold in site.state.holds.by_key.values():
        if hold.kind == "located":
            yield "fault", hold.elements[0], in_words(hold.reason)
    for source in site.state.supply.lost:
        yield "lost", f"source:{source}", "the upstream supply is lost"


def _unusual(site: Site) -> Iterator[tuple[str, str, str]]:
    """Yields the marks for back-feeds, and for switches whose poles differ."""
    for element in site.state.measured.backfed:
        yield "backfed", element, "back-feed: it reads live, and no known source feeds it"
    for name, report in site.state.switches.current.items():
        if report.phases and len(set(report.phases)) > 1:
            text = f"its poles are {', '.join(report.phases)}: treat the line beyond it as live"
            yield "poles", f"switch:{name}", text


def _locked_out(site: Site) -> Iterator[str]:
    apart = {*site.switches.starts, *site.state.relays.shed}
    names = (name for name in site.state.switches.locked_out if name not in apart)
    return islice(names, MOST_MARKS)


def _held(site: Site, switch: str) -> tuple[str, str, str]:
    """Returns the kind, element and text of the mark for a switch that may not be operated."""
    report = site.switches.last_report(switch)
    element, text = f"switch:{switch}", in_words(site.switches.interlock(switch))
    if report and (report.hot_line or report.tagged):
        kind, tag = ("hot", "it has a hot-line tag") if report.hot_line else ("tag", "it is tagged")
        return kind, element, text if text == tag else f"{tag}, and {text}"
    if cause := site.state.relays.shed.get(switch):
        return "shed", element, f"open for {_SHED_CAUSES[cause]}, until that is released"
    if switch in site.state.latches.reasons:
        return "latched", element, text
    return "unknown" if site.switches.doubt(switch) else "local", element, text


def _sources(site: Site) -> Iterator[tuple[str, str, str]]:
    """Yields the marks for generators that have tripped or may not be commanded.

    A generator that has never reported is taken to have no controller, unless a report is expected.
    """
    fleet = site.fleet
    for source in dict.fromkeys([*site.state.sources.current, *site.switches.starts.values()]):
        element, report = f"source:{source}", site.state.sources.current.get(source)
        expected = report or site.switches.is_expected(element)
        if expected and (text := in_words(fleet.interlock(source))):
            if report is None:
                yield "unknown", element, text
            else:
                yield (
                    "tag" if report.tagged else "latched" if report.remote else "local",
                    element,
                    text,
                )
        elif report and report.trip:
            yield "lockout", element, f"it has tripped: {report.trip}"
