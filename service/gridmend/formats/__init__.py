"""Network files in, the network model out."""

from pathlib import Path

from gridmend.formats.matpower import read_matpower
from gridmend.formats.native import read_native
from gridmend_contracts import InputError, Network

__all__ = ["read_network"]

_READERS = {".json": read_native, ".toml": read_native, ".m": read_matpower}


def read_network(path: Path) -> Network:
    """The network in a file, whose suffix names its format. Raises only `InputError`."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a network file's name must end in one of {', '.join(_READERS)}")
    return reader(path)
