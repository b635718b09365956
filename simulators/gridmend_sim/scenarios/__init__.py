"""Finds the scenario files that are bundled with the simulator."""

import os
from pathlib import Path

from gridmend_contracts import InputError


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def scenario_path(name: str) -> Path:
    """Returns the file for a scenario that is given as a path or as a bundled name."""
    bundled = bundled_scenarios()
    if os.path.isfile(name):  # noqa: PTH113 - Path.is_file raises on an overlong name
        return Path(name)
    if name.lower() in bundled:
        return bundled[name.lower()]
    if Path(name).suffix:
        return Path(name)
    raise InputError(f"{name}: neither a file nor a bundled scenario ({', '.join(bundled)})")
