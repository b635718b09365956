"""Writes the cases as scenario files, which `gridmend demo` and `gridmend simulate` play."""

import json
from collections.abc import Iterable, Iterator

from gridmend_contracts import Network
from gridmend_contracts.scenario import Scenario
from gridmend_sim.acceptance.model import Result

_NETWORK_FILE = "network.json"


def scenario_files(network: Network, results: Iterable[Result]) -> Iterator[tuple[str, str]]:
    """Yields the name and text of each file: the network, the scenarios, and any assumed data."""
    yield _NETWORK_FILE, network.model_dump_json(exclude_defaults=True)
    for result in results:
        if result.scenario is None:
            continue
        overlay = f"{result.name}-overlay.json" if result.assumed else None
        if overlay:
            yield overlay, json.dumps({"version": 1, **result.assumed}, indent=2) + "\n"
        files = {"network": _NETWORK_FILE, "overlay": overlay}
        yield f"{result.name}.toml", as_toml(result.scenario.model_copy(update=files))


def as_toml(scenario: Scenario) -> str:
    fields = scenario.model_dump(mode="json", exclude_defaults=True, exclude={"events"})
    lines = [f"{name} = {_value(value)}" for name, value in fields.items()]
    lines.append("events = [")
    for event in scenario.events:
        own = {"at_s": event.at_s, "kind": event.kind} | event.model_dump(exclude_defaults=True)
        lines.append(f"    {{ {', '.join(f'{k} = {_value(v)}' for k, v in own.items())} }},")
    return "\n".join([*lines, "]\n"])


def _value(value: object) -> str:
    """Returns a number, a flag, a text or a list of texts. TOML writes these as JSON does."""
    return json.dumps(value, ensure_ascii=False)
