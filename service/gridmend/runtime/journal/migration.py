"""Converts the control state of a version 1 journal to version 2. Entries are the same in both.

This module works on plain JSON and imports no class, so that it stays right when the code changes.
Version 1 has two records: `memory`, which outlives the process, and a segment's `state`, which
holds the memory and all the rest. Version 2 divides both into the same parts.
"""

import json
import re
from collections.abc import Callable
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]

# Where each value that is carried over unchanged goes, as `part.field`.
_MEMORY = {
    "epoch": "run.epoch",
    "serial": "run.serial",
    "switches": "run.switches_digest",
    "mode": "authority.mode",
    "configured_mode": "authority.configured_mode",
    "known": "switches.any_reported",
    "reports": "switches.remembered",
    "dropped": "switches.dropped",
    "positions": "switches.closed",
    "locked_out": "switches.locked_out",
    "seen_at": "switches.lit_at",
    "indicators_work": "switches.indicators_work",
    "faults": "faults.by_name",
    "offline": "out_of_touch.offline",
    "reclosing": "protection.reclosing",
    "reclosed": "protection.reclosed",
    "trips": "protection.trips",
    "supply_low_at": "supply.low_at",
    "supply_lost": "supply.lost",
    "supply_back_at": "supply.back_at",
    "hold_until": "commands.hold_until",
    "control_positions": "taps.positions",
    "reversed": "taps.reversed",
    "calm_open": "as_found.calm_open",
    "requests": "requests.seen_at",
}
_INCIDENT = {
    "window_from": "authority.window_from",
    "aborted": "authority.aborted",
    "operations": "commands.operations",
    "closings": "commands.closings",
    "plans": "planning.plans",
    "islanded_at": "taken_over.islanded_at",
    "curtailed": "taken_over.loads",
}
_STATE = {
    "instance": "run.instance",
    "resumed": "run.resumed",
    "link": "connection.broker",
    "synced_at": "connection.synced_at",
    "offset_s": "connection.offset_s",
    "journal_problem": "connection.journal_problem",
    "reports": "switches.current",
    "unheard": "switches.unheard",
    "lagging": "senders.lagging",
    "sources": "sources.current",
    "firm_kw": "sources.firm_kw",
    "available_kw": "sources.available_kw",
    "loads": "loads.current",
    "demand": "loads.estimates",
    "spread": "loads.extremes",
    "standing": "as_found.excess",
    "solves": "planning.solves",
    "solved_at": "planning.solved_at",
    "worth_retrying": "planning.worth_retrying",
    "refusals": "planning.refusals",
    "overloaded_at": "planning.overloaded_at",
    "proposed_at": "proposals.sought_at",
    "declined": "proposals.declined",
    "lost_kw": "published.unserved_kw",
    "shown_plan": "published.plan",
    "shown_status": "published.status",
}
# Version 1 stores the reasons of latches and holds as sentences.
_CAUSES = {
    "it was opened by hand": "opened_by_hand",
    "it was closed by hand": "closed_by_hand",
    "it was switched off by hand": "stopped_by_hand",
    "it did not (open|close|start|stop)": "did_not_operate",
    "it did not take its set-points": "ignored_set_points",
    "it did not take its set-point": "ignored_limit",
    r"it has tripped (\d+) times": "keeps_tripping",
    "by the indicators below (.+)": "indicators",
    "(.+) locked out and no indicator says where the fault is": "no_indicators",
    "(.+) tripped when (.+) was closed": "tripped_on_closing",
    "(.+) locked out, and both of its sides have supply": "tripped_on_loop",
    "fault (.+) moved away from it with no repair": "fault_moved",
    "switched off by hand at (.+)": "switched_off",
    "repaired": "repaired",
    "reset": "reset",
}


class DamagedError(Exception):
    """A record is not what version 1 wrote."""


def upgrade_memory(text: str) -> str:
    return _upgrade(text, _from_memory)


def upgrade_state(text: str) -> str:
    return _upgrade(text, _from_state)


def _upgrade(text: str, convert: Callable[[Json], Json]) -> str:
    try:
        return json.dumps(convert(json.loads(text)))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedError(repr(error)) from None


def _from_state(old: Json) -> Json:
    new = _from_memory(old["memory"])
    _carry_over(old, _STATE, new)
    new["dispatch"] = old["dispatch"]
    _put(new, "published.unserved_in", (old["memory"]["incident"] or {}).get("id"))
    _put(new, "planning.plan", _plan(old["plan"]))
    _put(new, "proposals.offered", _plan(old["proposal"]))
    if asked := old["asked"]:
        awaited = {key: asked[key] for key in ("token", "purpose", "seals")}
        _put(new, "planning.awaited", awaited | {"premises": None})
    return new


def _from_memory(old: Json) -> Json:
    new: Json = {}
    _carry_over(old, _MEMORY, new)
    if incident := old["incident"]:
        _carry_over(incident, _INCIDENT, new)
        _put(new, "incidents.current", {k: v for k, v in incident.items() if k not in _INCIDENT})
    _put(new, "latches.reasons", {name: _reason(why) for name, why in old["latches"].items()})
    holds = {key: hold | {"reason": _reason(hold["reason"])} for key, hold in old["holds"].items()}
    _put(new, "holds.by_key", holds)
    taken = {
        source: {"own_role": each["rest"], "last": each["last"], "trips": each["trips"]}
        for source, each in old["taken"].items()
    }
    _put(new, "taken_over.sources", taken)
    _put(new, "commands.pending", {each["command_id"]: each for each in _pending(old)})
    unanswered = {name: _switching(order) for name, order in old["unanswered"].items()}
    _put(new, "commands.unanswered", unanswered)
    return new


def _pending(memory: Json) -> list[Json]:
    """Returns the commands in flight, which version 1 keeps in three places."""
    pending = [_switching(memory["order"])] if memory["order"] else []
    # Version 1 has no id or expiry for a set-point. Both matter only for switching.
    waits = [
        {"device": f"source:{source}", "kind": "set_points", "sent_at": taken["sent_at"]}
        for source, taken in memory["taken"].items()
        if taken["sent_at"] is not None
    ]
    if limit := memory["limiting"]:
        device, sent_at = f"load:{limit['load']}", limit["sent_at"]
        waits.append(
            {"device": device, "kind": "limit", "sent_at": sent_at, "limit_kw": limit["p_kw"]}
        )
    return pending + [
        w | {"command_id": w["device"], "expires_unix_s": w["sent_at"]} for w in waits
    ]


def _switching(order: Json) -> Json:
    rest = {key: value for key, value in order.items() if key != "switch"}
    return rest | {"device": order["switch"], "kind": "switching"}


def _plan(old: Json | None) -> Json | None:
    """Converts a plan. Version 1 does not record its premises, so it counts as outdated."""
    if old is None:
        return None
    new = {key: value for key, value in old.items() if key not in ("revision", "leeway")}
    return new | {"premises": None, "reasons": [_reason(text) for text in old["reasons"]]}


def _reason(text: str) -> Json:
    for pattern, cause in _CAUSES.items():
        if found := re.fullmatch(pattern, text):
            return {"cause": cause, "about": found.groups()}
    return {"cause": "text", "about": [text]}


def _carry_over(old: Json, places: dict[str, str], new: Json) -> None:
    for key in places.keys() & old.keys():
        _put(new, places[key], old[key])


def _put(state: Json, place: str, value: object) -> None:
    part, field = place.split(".")
    state.setdefault(part, {})[field] = value
