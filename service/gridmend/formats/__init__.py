"""Network files in, the network model out."""

import gc
from pathlib import Path

from gridmend.formats.matpower import read_matpower
from gridmend.formats.native import from_native
from gridmend.formats.opendss import read_opendss
from gridmend.formats.overlay import apply_overlay, read_overlay
from gridmend.formats.pandapower import from_pandapower, is_pandapower
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, read_data

__all__ = ["read_network"]


def _read_data(path: Path) -> Network:
    data = read_data(path)
    return from_pandapower(data, path) if is_pandapower(data) else from_native(data, path)


_READERS = {".json": _read_data, ".toml": _read_data, ".m": read_matpower, ".dss": read_opendss}


def read_network(path: Path, overlay: Path | None = None) -> Network:
    """The network in a file, whose suffix names its format. Raises only `InputError`."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a network file's name must end in one of {', '.join(_READERS)}")
    # Reading makes many objects and no cycles. Looking for cycles would add 70% on a large case.
    collecting = gc.isenabled()
    gc.disable()
    try:
        if overlay is None:
            return reader(path)
        changes, network = read_overlay(overlay), reader(path)
        with naming(str(overlay)):
            return apply_overlay(network, changes)
    finally:
        if collecting:
            gc.enable()
