"""Restores power after faults on distribution feeders and microgrids.

    network = gridmend.read_network("baran-wu-33")
    report = gridmend.check(network)
    plan = gridmend.solve(network, faults=["bus:8"])

docs/python.md describes these names. No other module of this package is public, except for
`gridmend.cli.main`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridmend.api.checking import check
    from gridmend.api.networks import read_network
    from gridmend.api.scheduling import schedule
    from gridmend.api.solving import solve
    from gridmend.checks.report import NetworkReport
    from gridmend.planning.zones import NoPlanError
    from gridmend_contracts import InputError, Network, Plan
    from gridmend_contracts.schedule import Schedule

__all__ = [
    "InputError",
    "Network",
    "NetworkReport",
    "NoPlanError",
    "Plan",
    "Schedule",
    "check",
    "read_network",
    "schedule",
    "solve",
]

# Each name is imported at its first use, because `gridmend status` must not wait for Numba.
_MODULES = {
    "InputError": "gridmend_contracts",
    "Network": "gridmend_contracts",
    "NetworkReport": "gridmend.checks.report",
    "NoPlanError": "gridmend.planning.zones",
    "Plan": "gridmend_contracts",
    "Schedule": "gridmend_contracts.schedule",
    "check": "gridmend.api.checking",
    "read_network": "gridmend.api.networks",
    "schedule": "gridmend.api.scheduling",
    "solve": "gridmend.api.solving",
}

if not TYPE_CHECKING:  # Otherwise a type checker would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'gridmend' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
