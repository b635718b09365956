"""Reads gridmend's own network file (JSON or TOML), and writes it (JSON)."""

import json
from pathlib import Path
from typing import Any

from gridmend_contracts import InputError, Network
from gridmend_contracts.files import validate

_FORMAT = Network.model_fields["format"].default
_VERSION = Network.model_fields["version"].default


def from_native(data: Any, path: Path) -> Network:
    if not isinstance(data, dict):
        raise InputError(f"{path}: not a network: expected an object with buses and branches")
    return validate(Network, data, str(path))


def dump_native(network: Network) -> str:
    """Returns the network as JSON text, with one element on each line.

    Fields that have their default value are left out.
    """
    data = {"format": _FORMAT, "version": _VERSION} | network.model_dump(exclude_defaults=True)
    fields = []
    for key, value in data.items():
        if isinstance(value, tuple):
            items = ",\n".join(f"    {json.dumps(item, ensure_ascii=False)}" for item in value)
            fields.append(f'  "{key}": [\n{items}\n  ]')
        else:
            fields.append(f'  "{key}": {json.dumps(value, ensure_ascii=False)}')
    return "{\n" + ",\n".join(fields) + "\n}\n"
