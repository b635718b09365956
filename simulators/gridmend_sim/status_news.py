"""Writes the timeline's entries for what the service tells its operators."""

from collections.abc import Iterator

from gridmend_contracts import ServiceStatus


def status_news(old: ServiceStatus, new: ServiceStatus) -> list[str]:
    """Returns a phrase for each thing that a status says, and the one before it did not."""
    known = dict(_facts(old))
    return [text for subject, text in _facts(new) if subject not in known]


def _facts(status: ServiceStatus) -> Iterator[tuple[str, str]]:
    for switch, cause in status.shed.items():
        yield f"shed {switch}", f"{switch} is shed, for {cause}"
    for element, why in status.latched.items():
        yield f"latched {element}", f"{element} is latched: {why}"
    for worst in [violation for violation in status.violations if violation.measured][:1]:
        yield "measured", str(worst)
    yield from ((problem, problem) for problem in status.problems)
