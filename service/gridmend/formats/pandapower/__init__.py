"""pandapower's JSON. Its own reader imports whatever a file names, so the tables are read here."""

from pathlib import Path
from typing import Any

from gridmend.formats.pandapower.assemble import assemble
from gridmend.formats.pandapower.tables import is_pandapower, read_net
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, validate

__all__ = ["from_pandapower", "is_pandapower"]


def from_pandapower(data: dict[str, Any], path: Path) -> Network:
    with naming(str(path)):
        net = read_net(data)
        try:
            fields = assemble(net)
        except ArithmeticError:
            raise InputError("a figure is too large or too small to compute with") from None
    return validate(Network, {"name": net.name or path.stem, **fields}, str(path))
