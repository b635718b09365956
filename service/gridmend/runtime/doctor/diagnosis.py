"""What a survey says of the service, the clocks and the devices, and what to do about it."""

from collections.abc import Iterator

from gridmend.control.state import Memory
from gridmend.runtime.doctor.findings import Finding, Level, if_any
from gridmend.runtime.doctor.survey import Survey
from gridmend.runtime.protocols.native import repairs
from gridmend.runtime.protocols.sparkplug.mapping import Binding

_CLOCK_WARNING_S = 1.0

# For each kind of thing that is noted as it passes: its check, level, text and advice.
_NOTES: dict[str, tuple[str, Level, str, str]] = {
    "stranger": (
        "devices",
        "warn",
        "heard, but not in the model",
        "add them to the network or the mapping, or correct their ids; letter case counts",
    ),
    "unreadable": (
        "devices",
        "fail",
        "messages that the service would reject",
        "mend what sends them, and delete any that are retained",
    ),
    "misspelt": (
        "devices",
        "fail",
        "fields that look misspelt",
        "correct them: the service ignores a field that it does not know, a tag included",
    ),
    "extra": (
        "devices",
        "warn",
        "fields that the service ignores",
        "see that none of them is meant to hold a switch",
    ),
    "misfit": (
        "mapping",
        "fail",
        "births that do not fit the mapping",
        "correct the metrics' names and types, in the mapping or at the node",
    ),
    "leftover": (
        "broker",
        "warn",
        "retained messages that do not belong",
        "delete each by publishing an empty retained message, and mend what sent it",
    ),
    "twice": (
        "devices",
        "warn",
        "native messages of devices that are mapped to Sparkplug",
        "the service ignores them: delete them, or take the device out of the mapping",
    ),
}


def diagnose(survey: Survey, memory: Memory | None) -> Iterator[Finding]:
    """`memory` is from the journal. It is up to date only if its service is running."""
    status = survey.status
    running = status is not None and status.state != "offline"
    text = f"{status.state}, in {status.mode} mode" if status and running else "not running"
    yield Finding("service", "ok", text)
    if status and running:
        yield from if_any(status.problems, "service", "fail", "problems", "see its log")
    current = status and status.state == "ready" and memory and memory.epoch == status.epoch
    yield from _faults(survey)
    yield from _clocks(survey)
    yield from _native_devices(survey)
    if survey.site_map:
        yield from _sparkplug_devices(survey, memory if current else None)
    for kind, (check, level, text, advice) in _NOTES.items():
        noted = sorted(survey.noted[kind].values())
        yield from if_any(noted, check, level, text, advice)


def _faults(survey: Survey) -> Iterator[Finding]:
    active = [f"{name}, at {f.element}" for name, f in survey.faults.items() if f.active]
    advice = 'once each is repaired, publish it with "active": false'
    yield from if_any(active, "devices", "warn", "faults that are active", advice)
    if (repaired := len(survey.faults) - len(active)) > 2 * repairs.KEPT:
        text = f"repaired faults that are retained: {repaired:,}"
        advice = "let the service's login write fault/+, so that the service deletes the old ones"
        yield Finding("broker", "warn", text, advice)


def _clocks(survey: Survey) -> Iterator[Finding]:
    if not survey.ahead_s:
        text = "no live message came, so no clock was checked"
        yield Finding("clocks", "warn", text, "give a longer --listen, or have a device report")
        return
    limit_s = survey.config.grace
    wrong = {
        f"{sender} is {abs(ahead_s):.1f} s {'ahead' if ahead_s > 0 else 'behind'}": abs(ahead_s)
        for sender, ahead_s in sorted(survey.ahead_s.items())
        if abs(ahead_s) > min(_CLOCK_WARNING_S, limit_s)
    }
    if right := len(survey.ahead_s) - len(wrong):
        yield Finding("clocks", "ok", f"{right} of the {len(survey.ahead_s)} heard agree with ours")
    advice = f"set them and this machine by NTP: error and delay must stay under {limit_s:g} s"
    level: Level = "fail" if max(wrong.values(), default=0) > limit_s else "warn"
    yield from if_any(wrong, "clocks", level, "clocks that are wrong", advice)


def _native_devices(survey: Survey) -> Iterator[Finding]:
    mapped = {b.element for b in survey.site_map.commanded.values()} if survey.site_map else set()
    native = {e: name for e, name in survey.controllers.items() if e not in mapped}
    silent = [element for element in native if element not in survey.reported]
    if heard := len(native) - len(silent):
        yield Finding("devices", "ok", f"{heard} of {len(native)} have reported natively")
    advice = "have each publish its state, retained, and let this login read it"
    yield from if_any(
        (element for element in silent if element.startswith("switch:")),
        "devices",
        "fail",
        "switches that have not reported",
        f"{advice}; or mark it controlled = false",
    )
    yield from if_any(
        (element for element in silent if element.startswith("source:")),
        "devices",
        "warn",
        "generators that have not reported",
        f"if islands are to use them, {advice}",
    )
    yield from if_any(
        (element for element, known in survey.reported.items() if not known),
        "devices",
        "warn",
        "switches in an unknown position",
        "look at their position contacts: they are not commanded",
    )
    yield from if_any(
        (name for name, online in survey.online.items() if not online),
        "devices",
        "fail",
        "controllers that are offline",
        "bring them back: their devices are not commanded",
    )
    yield from if_any(
        sorted({native[e] for e in survey.reported if e in native} - survey.online.keys()),
        "devices",
        "warn",
        "controllers with no status",
        "have each publish its status and set a will, or its death goes unnoticed",
    )


def _is_heard(binding: Binding, memory: Memory) -> bool:
    report = memory.reports.get(binding.element.removeprefix("switch:"))
    return binding.controller not in memory.offline and not (
        report and report.position == "unknown"
    )


def _sparkplug_devices(survey: Survey, memory: Memory | None) -> Iterator[Finding]:
    """Nodes speak only of changes, and asking one for a birth would be a command."""
    alive = dict(survey.alive)
    for address, bindings in survey.mapped.items():
        if memory and (devices := [binding for binding in bindings if binding.controller]):
            alive[address] = any(_is_heard(binding, memory) for binding in devices)
    for node in {address.of_node for address, up in alive.items() if up} & survey.mapped.keys():
        alive.setdefault(node, True)
    if count := sum(alive.values()):
        text = f"{count} of {len(survey.mapped)} Sparkplug nodes and devices are alive"
        yield Finding("devices", "ok", text)
    yield from if_any(
        (str(address) for address, up in alive.items() if not up),
        "devices",
        "fail",
        "Sparkplug nodes and devices that are dead, not born or unreadable",
        "check their names in the mapping, their link, and that they answer a rebirth request",
    )
    yield from if_any(
        (str(address) for address in survey.mapped if address not in alive),
        "devices",
        "warn",
        "Sparkplug nodes and devices that were not heard",
        "they may only be quiet: run this again beside the running service, or as it starts",
    )
