"""Network files in, the network model out."""

import gc
from pathlib import Path

from gridmend.formats.matpower import read_matpower
from gridmend.formats.native import read_native
from gridmend.formats.opendss import read_opendss
from gridmend_contracts import InputError, Network

__all__ = ["read_network"]

_READERS = {".json": read_native, ".toml": read_native, ".m": read_matpower, ".dss": read_opendss}


def read_network(path: Path) -> Network:
    """The network in a file, whose suffix names its format. Raises only `InputError`."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a network file's name must end in one of {', '.join(_READERS)}")
    # Reading makes many objects and no cycles. Looking for cycles would add 70% on a large case.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return reader(path)
    finally:
        if collecting:
            gc.enable()
