"""Reads network files into the `Network` model, which is all that the rest of gridmend sees.

The file's suffix chooses the reader: `matpower/` for .m, `opendss/` for .dss, and `native.py` or
`pandapower/` for .json and .toml. `overlay.py` then applies the overlay, an optional second file
that adds what these formats lack, such as load priorities.

To add a file format:

1. Write a module or a folder beside this file, with a function `read_NAME(path) -> Network`. The
   function raises `InputError` for a bad file, and lists whatever it leaves out in the network's
   `notes`. `matpower/__init__.py` is a short example.
2. Add the file's suffix and that function to `_READERS`, below. The command line, the service and
   the Python API all read through that table. If the format is a kind of JSON or TOML, recognise it
   by its content in `_read_data` instead.
3. Add tests in `tests/formats/`, and describe the format in the manual.

Any reader may use `fields.py` (rounding), `names.py` (unique ids) and `protection.py` (breakers for
a model that has none).
"""

import gc
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridmend.formats.matpower import read_matpower
from gridmend.formats.native import from_native
from gridmend.formats.opendss import read_opendss
from gridmend.formats.overlay import apply_overlay, as_overlay
from gridmend.formats.pandapower import convert_pandapower, from_pandapower, is_pandapower
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, read_data

__all__ = ["convert_pandapower", "read_network", "with_overlay"]

OverlaySource = Path | Mapping[str, Any] | None


def _read_data(path: Path) -> Network:
    """Reads a JSON or TOML file, which holds a pandapower net or a gridmend network."""
    data = read_data(path)
    if is_pandapower(data):
        return from_pandapower(data, str(path), path.stem)
    return from_native(data, path)


# The reader for each file suffix, in lower case. A new format gets an entry here.
_READERS = {".json": _read_data, ".toml": _read_data, ".m": read_matpower, ".dss": read_opendss}


def read_network(path: Path, overlay: OverlaySource = None) -> Network:
    """Reads a network file with the reader for its suffix, and applies the overlay.

    Every problem with either file is raised as an `InputError`.
    """
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a network file's name must end in one of {', '.join(_READERS)}")
    # The garbage collector is paused, because reading makes many objects and no reference cycles.
    # On a large case, looking for cycles would add 70% to the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return with_overlay(reader(path), overlay)
    finally:
        if collecting:
            gc.enable()


def with_overlay(network: Network, overlay: OverlaySource) -> Network:
    """Returns the network as changed by an overlay, which is a file or a dictionary."""
    if overlay is None:
        return network
    origin = str(overlay) if isinstance(overlay, Path) else "overlay"
    changes = as_overlay(read_data(overlay) if isinstance(overlay, Path) else {**overlay}, origin)
    with naming(origin):
        return apply_overlay(network, changes)
