"""pandapower's JSON. Its own reader imports whatever a file names, so the tables are read here."""

import importlib
from typing import Any

from gridmend.formats.pandapower.assemble import assemble
from gridmend.formats.pandapower.tables import is_pandapower, read_net
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, parse_json, validate

__all__ = ["convert_pandapower", "from_pandapower", "is_pandapower"]


def convert_pandapower(net: object) -> Network:
    """For a net in memory. Whoever has one has pandapower, which is no dependency of ours."""
    origin = "the pandapower net"
    text = importlib.import_module("pandapower").to_json(net)
    return from_pandapower(parse_json(text, origin), origin, "pandapower")


def from_pandapower(data: dict[str, Any], origin: str, default_name: str) -> Network:
    with naming(origin):
        net = read_net(data)
        try:
            fields = assemble(net)
        except ArithmeticError:
            raise InputError("a figure is too large or too small to compute with") from None
    return validate(Network, {"name": net.name or default_name, **fields}, origin)
