"""Finds the files that a script names, by Windows's rules, since most scripts come from there."""

import os
from pathlib import Path

from gridmend_contracts import InputError


def find(folder: Path, name: str) -> Path | None:
    """Returns the path that `name` refers to from `folder`, or None if nothing is there.

    Backslashes separate folders. Letter case is ignored unless two names differ only in case.
    """
    wanted = Path(name.strip().replace("\\", "/"))
    path = folder
    for part in wanted.parts:
        if os.path.exists(path / part):  # noqa: PTH110 - Path.exists raises on an overlong name
            path /= part
            continue
        try:
            alike = sorted(entry for entry in path.iterdir() if entry.name.lower() == part.lower())
        except OSError:
            return None
        if len(alike) > 1:
            raise InputError(f"{name!r} could be {alike[0].name!r} or {alike[1].name!r}")
        if not alike:
            return None
        path = alike[0]
    return path


def find_file(folder: Path, name: str, suffix: str = "") -> Path:
    for spelling in (name, name + suffix):
        # Only a plain file: reading a pipe or a device might never end.
        if (path := find(folder, spelling)) and path.is_file():
            return path
    raise InputError(f"there is no file {name!r} in {folder}")
