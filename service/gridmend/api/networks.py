"""Finds and reads the network that a user names: a file, a bundled feeder or a pandapower net."""

import importlib.util
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridmend_contracts import InputError, Network

NetworkSource = Network | str | os.PathLike[str] | Mapping[str, Any]
"""A pandapower net is a mapping, so pandapower need not be installed to name its type."""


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
    # Found without importing the simulator, which the daemon must not load.
    package = importlib.util.find_spec("gridmend_sim")
    assert package is not None and package.origin is not None
    return {path.stem: path for path in sorted(Path(package.origin).parent.glob("feeders/*.json"))}


def network_path(name: str, beside: Path | None = None) -> Path:
    """A relative path is taken from the folder of `beside`, or else from the working folder."""
    path = beside.parent / name if beside else Path(name)
    bundled = bundled_networks()
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on an overlong name
        return path
    if name.lower() in bundled:
        return bundled[name.lower()]
    if path.suffix:
        return path
    raise InputError(f"{name}: neither a file nor a bundled network ({', '.join(bundled)})")
