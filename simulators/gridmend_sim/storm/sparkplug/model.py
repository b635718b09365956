"""The habits of a storm's edge nodes, and the mapping file that describes them to the service."""

from dataclasses import dataclass
from typing import Any, Literal

from gridmend_contracts.sparkplug import SparkplugMapping

GROUP = "storm"
POSITIONS = {"open": 1, "closed": 2, "unknown": 3}
FLAGS = ("lockout", "fault_seen", "tagged", "hot_line", "remote")

Forwarding = Literal["historical", "old metrics", "old payloads"]


@dataclass(frozen=True)
class EdgeNode:
    """It takes the place of a controller. Each switch is a device, named by its place here."""

    name: str
    controller: str
    switches: tuple[str, ...]
    by_exception: bool
    """A value keeps the time of its last change. Otherwise it has that of the last poll."""
    names_commands: bool
    """It reports the id of the last command that it carried out."""
    forwarding: Forwarding | None
    """How it sends the values that it has stored, after a birth."""
    stalls: bool
    """It may hear late of a change, and may be born with a position from an old cache."""
    rebirths_s: tuple[float, ...] = ()
    """When another host asks it for a rebirth."""


def mapping_of(nodes: tuple[EdgeNode, ...]) -> SparkplugMapping:
    guards = {name: name for name in ("open", "close", "command_id", "epoch", "expires_at")}
    entry: dict[str, Any] = {flag: flag for flag in FLAGS} | {"command": guards}
    entry["position"] = {"metric": "position"} | {p: POSITIONS[p] for p in ("open", "closed")}
    switches = [
        entry
        | {"ids": [switch], "node": node.name, "device": str(at)}
        | {"command_id": "done" if node.names_commands else None}
        for node in nodes
        for at, switch in enumerate(node.switches)
    ]
    file = {"host_id": "gridmend", "group": GROUP, "switches": switches}
    return SparkplugMapping.model_validate(file)
