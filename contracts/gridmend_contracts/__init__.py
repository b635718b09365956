"""The pydantic models of gridmend's MQTT messages and files.

A controller or a tool can use this package without the service, since it needs only pydantic. The
JSON Schemas and the manual's reference tables are generated from these models, so run `make
schemas` after changing a field or its description.
"""

from gridmend_contracts import topics
from gridmend_contracts.controls import CapacitorControl, Regulator
from gridmend_contracts.curve import Curve
from gridmend_contracts.files import InputError
from gridmend_contracts.messages import (
    CapacitorState,
    ControllerStatus,
    FaultReport,
    LoadCommand,
    LoadState,
    Measurement,
    PlanStatus,
    RegulatorState,
    Reply,
    Request,
    ServiceStatus,
    SourceCommand,
    SourceState,
    SwitchCommand,
    SwitchState,
)
from gridmend_contracts.network import Network
from gridmend_contracts.parts import Admittance, Branch, Bus, Load, Response, Shunt, Source, Switch
from gridmend_contracts.plan import Plan, Step, Violation
from gridmend_contracts.protection import SettingGroup
from gridmend_contracts.uncertainty import Uncertainty

__all__ = [
    "Admittance",
    "Branch",
    "Bus",
    "CapacitorControl",
    "CapacitorState",
    "ControllerStatus",
    "Curve",
    "FaultReport",
    "InputError",
    "Load",
    "LoadCommand",
    "LoadState",
    "Measurement",
    "Network",
    "Plan",
    "PlanStatus",
    "Regulator",
    "RegulatorState",
    "Reply",
    "Request",
    "Response",
    "ServiceStatus",
    "SettingGroup",
    "Shunt",
    "Source",
    "SourceCommand",
    "SourceState",
    "Step",
    "Switch",
    "SwitchCommand",
    "SwitchState",
    "Uncertainty",
    "Violation",
    "topics",
]
