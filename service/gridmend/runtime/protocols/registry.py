"""The list of protocols that a site can use beside native MQTT.

To add a protocol, write a `MappedAdapter` in a new folder here and add its line to `PROTOCOLS`.
The line gives the protocol a setting, a flag and an environment variable for its mapping file.
Then run `make schemas`, which lists the setting in the manual. `tests/support/toy_protocol.py` is
a small example of an adapter.
"""

import importlib
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from gridmend.runtime.protocols.adapter import MappedAdapter


class Registration(NamedTuple):
    """How the user turns one protocol on, and where that protocol's code is."""

    setting: str  # The setting that names the mapping file.
    description: str  # The setting's help text.
    module: str  # The module whose `ADAPTER` is the adapter's class. It may be relative to here.

    def load(self) -> "type[MappedAdapter]":
        """Imports the adapter's class. A site never imports a protocol that it does not use."""
        adapter: type[MappedAdapter] = importlib.import_module(self.module, __package__).ADAPTER
        return adapter


PROTOCOLS = {
    "sparkplug": Registration(
        "sparkplug_file", "maps Sparkplug B metrics to devices", ".sparkplug.adapter"
    ),
}
