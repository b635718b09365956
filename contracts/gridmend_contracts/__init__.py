"""gridmend's wire and file contracts, as pydantic models."""

from gridmend_contracts import topics
from gridmend_contracts.files import InputError
from gridmend_contracts.messages import (
    ControllerStatus,
    FaultReport,
    Measurement,
    PlanStatus,
    Reply,
    Request,
    ServiceStatus,
    SourceCommand,
    SwitchCommand,
    SwitchState,
)
from gridmend_contracts.network import Branch, Bus, Load, Network, Shunt, Source, Switch
from gridmend_contracts.plan import Plan, Step, Violation

__all__ = [
    "Branch",
    "Bus",
    "ControllerStatus",
    "FaultReport",
    "InputError",
    "Load",
    "Measurement",
    "Network",
    "Plan",
    "PlanStatus",
    "Reply",
    "Request",
    "ServiceStatus",
    "Shunt",
    "Source",
    "SourceCommand",
    "Step",
    "Switch",
    "SwitchCommand",
    "SwitchState",
    "Violation",
    "topics",
]
