"""Reads pandapower nets, from JSON files or from memory.

pandapower's own reader imports any Python module that a file names, which is unsafe. So `tables`
parses the JSON here, and `assemble` converts the tables to a network.
"""

import importlib
from typing import Any

from gridmend.formats.pandapower.assemble import assemble
from gridmend.formats.pandapower.tables import is_pandapower, read_net
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, parse_json, validate

__all__ = ["convert_pandapower", "from_pandapower", "is_pandapower"]


def convert_pandapower(net: object) -> Network:
    """Converts a pandapower net that is in memory. gridmend does not depend on pandapower, but a
    caller who has such a net has it installed.
    """
    origin = "the pandapower net"
    text = importlib.import_module("pandapower").to_json(net)
    return from_pandapower(parse_json(text, origin), origin, "pandapower")


def from_pandapower(data: dict[str, Any], origin: str, default_name: str) -> Network:
    """Converts the parsed JSON of a pandapower file. `origin` names the file in errors."""
    with naming(origin):
        net = read_net(data)
        try:
            fields = assemble(net)
        except ArithmeticError:
            raise InputError("a figure is too large or too small to compute with") from None
    return validate(Network, {"name": net.name or default_name, **fields}, origin)
