"""Network files in, the network model out."""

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
    data = read_data(path)
    if is_pandapower(data):
        return from_pandapower(data, str(path), path.stem)
    return from_native(data, path)


_READERS = {".json": _read_data, ".toml": _read_data, ".m": read_matpower, ".dss": read_opendss}


def read_network(path: Path, overlay: OverlaySource = None) -> Network:
    """The network in a file, whose suffix names its format. Raises only `InputError`."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: a network file's name must end in one of {', '.join(_READERS)}")
    # Reading makes many objects and no cycles. Looking for cycles would add 70% on a large case.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return with_overlay(reader(path), overlay)
    finally:
        if collecting:
            gc.enable()


def with_overlay(network: Network, overlay: OverlaySource) -> Network:
    if overlay is None:
        return network
    origin = str(overlay) if isinstance(overlay, Path) else "overlay"
    changes = as_overlay(read_data(overlay) if isinstance(overlay, Path) else {**overlay}, origin)
    with naming(origin):
        return apply_overlay(network, changes)
