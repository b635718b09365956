"""Finds and reads the network that a user names: a file, a bundled feeder or a pandapower net."""

import importlib.util
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridmend_contracts import InputError, Network

NetworkSource = Network | str | os.PathLike[str] | Mapping[str, Any]
"""Anything that `read_network` accepts.

`Mapping` stands for a pandapower net, so that this type can be used without pandapower installed.
"""


def read_network(
    source: NetworkSource, overlay: str | os.PathLike[str] | Mapping[str, Any] | None = None
) -> Network:
    """Reads a network, and applies an overlay to it.

    Args:
        source: A MATPOWER, OpenDSS, pandapower or gridmend file, the name of a bundled feeder
            such as "baran-wu-33", a pandapower net, or a network that has been read already.
        overlay: An overlay file, or its contents as a dictionary. It adds what the source lacks,
            such as priorities and ratings.

    Raises:
        InputError: The source or the overlay cannot be used. The message says where and why.
    """
    from gridmend import formats

    if not (overlay is None or isinstance(overlay, str | os.PathLike | Mapping)):
        raise InputError(f"overlay: expected a file or a dictionary, found {overlay!r:.60}")
    changes = Path(overlay) if isinstance(overlay, str | os.PathLike) else overlay
    if isinstance(source, str | os.PathLike):
        return formats.read_network(network_path(os.fspath(source)), changes)
    if isinstance(source, Network):
        return formats.with_overlay(source, changes)
    if type(source).__name__ == "pandapowerNet":
        return formats.with_overlay(formats.convert_pandapower(source), changes)
    raise InputError(
        f"network: expected a file, a bundled name or a pandapower net, found {source!r:.60}"
    )


def bundled_networks() -> dict[str, Path]:
    """Returns the file of each example network that comes with gridmend, by its name."""
    # The files are in the simulator's package. It is located but not imported, because the service
    # must not load the simulator.
    package = importlib.util.find_spec("gridmend_sim")
    assert package is not None and package.origin is not None
    return {path.stem: path for path in sorted(Path(package.origin).parent.glob("feeders/*.json"))}


def network_path(name: str, beside: Path | None = None) -> Path:
    """Returns the file for a network's name, which is a path or a bundled name.

    An existing file wins over a bundled name. A relative path starts from the folder of the file
    `beside` if that is given, and otherwise from the working folder.
    """
    path = beside.parent / name if beside else Path(name)
    bundled = bundled_networks()
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on an overlong name
        return path
    if name.lower() in bundled:
        return bundled[name.lower()]
    if path.suffix:
        return path
    raise InputError(f"{name}: neither a file nor a bundled network ({', '.join(bundled)})")
