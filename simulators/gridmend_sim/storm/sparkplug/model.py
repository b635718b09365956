"""Describes a storm's Sparkplug edge nodes, and builds the service's mapping file for them."""

from dataclasses import dataclass
from typing import Any, Literal

from gridmend_contracts.sparkplug import SparkplugMapping

GROUP = "storm"
POSITIONS = {"open": 1, "closed": 2, "unknown": 3}
FLAGS = ("lockout", "fault_seen", "tagged", "hot_line", "remote")

Forwarding = Literal["historical", "old metrics", "old payloads"]


@dataclass(frozen=True)
class EdgeNode:
    """The behaviour of one Sparkplug edge node, which replaces a native controller.

    Each switch is a Sparkplug device, named by its index in `switches`.
    """

    name: str
    controller: str
    switches: tuple[str, ...]
    by_exception: bool
    """Whether a value is stamped with the time of its last change, and not of the last poll."""
    names_commands: bool
    """Whether the node reports the id of the last command that it carried out."""
    forwarding: Forwarding | None
    """How the node sends its stored values after a birth, or None if it does not."""
    stalls: bool
    """Whether the node may learn of a change late, or put an old cached position in a birth."""
    rebirths_s: tuple[float, ...] = ()
    """The times at which another host asks the node for a rebirth."""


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
