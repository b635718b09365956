"""Reads and writes Sparkplug B topics and payloads. Fields that gridmend has no use for are
skipped.
"""

import importlib
import json
import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from gridmend_contracts import InputError

NAMESPACE = "spBv1.0"
MAX_PAYLOAD_BYTES = 4 * 2**20
BOOLEAN = 11
FROM_NODES = ("NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH")

Value = bool | int | float | str

# Field numbers and data types are those of chapter 6 of the Sparkplug 3.0 specification.
_MESSAGES = {
    "Payload": "uint64 timestamp 1, Metric* metrics 2, uint64 seq 3, bytes uuid 4",
    "Command": "uint64 timestamp 1, bytes* metrics 2",
    "Metric": "bytes name 1, uint64 alias 2, uint64 timestamp 3, uint32 datatype 4,"
    " bool is_historical 5, bool is_null 7, Properties properties 9, uint32 int_value 10,"
    " uint64 long_value 11, float float_value 12, double double_value 13,"
    " bool boolean_value 14, bytes string_value 15",
    "Properties": "bytes* keys 1, Property* values 2",
    "Property": "uint32 int_value 3",
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BITS = _SIGNED_BITS | {5: 8, 6: 16, 7: 32, 8: 64, 13: 64}
_UINT32, _FLOAT, _DOUBLE, _TEXTS = 7, 9, 10, (12, 14, 15)
_GOOD = 192


class Address(NamedTuple):
    """The name of an edge node, or of a device behind one."""

    group: str
    node: str
    device: str | None = None

    def topic(self, verb: str) -> str:
        """Returns the topic for a kind of message, such as "CMD", which becomes NCMD or DCMD."""
        if self.device is None:
            return f"{NAMESPACE}/{self.group}/N{verb}/{self.node}"
        return f"{NAMESPACE}/{self.group}/D{verb}/{self.node}/{self.device}"

    @property
    def of_node(self) -> "Address":
        return Address(self.group, self.node)

    def __str__(self) -> str:
        return "/".join(filter(None, self))


class Metric(NamedTuple):
    """One named value in a payload. An alias is a number that may stand for the name."""

    name: str | None
    alias: int | None
    datatype: int
    value: Value | None  # None if null, or of a type that is not read. Integers are unsigned.
    good: bool = True
    historical: bool = False
    captured_s: float | None = None  # By the node's clock.
    field: str | None = None  # The protobuf field that held the value.


class Payload(NamedTuple):
    sent_s: float | None
    seq: int | None
    metrics: list[Metric]


class PayloadError(ValueError):
    """A payload cannot be read, or a value cannot be written."""


def parse_topic(topic: str) -> tuple[str, Address] | None:
    """Returns the verb, such as NDATA, and the sender of a node's topic. Otherwise None."""
    match topic.split("/"):
        case [namespace, group, verb, node, *device] if namespace == NAMESPACE:
            if verb in FROM_NODES and len(device) == verb.startswith("D"):
                return verb, Address(group, node, *device)
    return None


def state_topic(host_id: str) -> str:
    return f"{NAMESPACE}/STATE/{host_id}"


def write_state(online: bool, stamp_ms: int) -> bytes:
    return json.dumps({"online": online, "timestamp": stamp_ms}).encode()


def read_state(state: bytes) -> tuple[bool, int]:
    """Returns whether a STATE message says online, and its timestamp, or 0 if that is invalid."""
    try:
        said = json.loads(state)
        online, stamp_ms = said.get("online") is True, said.get("timestamp")
    except (ValueError, AttributeError, RecursionError):
        return False, 0
    is_time = isinstance(stamp_ms, int | float) and 0 < stamp_ms < 2**62
    return online, math.ceil(stamp_ms) if is_time else 0


def decode(data: bytes) -> Payload:
    """Parses a protobuf payload. Raises `PayloadError` if it cannot be read."""
    if len(data) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"over {MAX_PAYLOAD_BYTES} bytes")
    types, failure = require_protobuf()
    try:
        message = types["Payload"].FromString(data)
    except failure:
        raise PayloadError("not a Sparkplug B payload") from None
    if b"COMPRESSED" in message.uuid:
        raise PayloadError("compressed payloads are not read; turn compression off at the node")
    return Payload(
        message.timestamp / 1000 if message.timestamp else None,
        message.seq if message.HasField("seq") else None,
        [_metric(metric) for metric in message.metrics],
    )


def _metric(metric: Any) -> Metric:
    field = metric.WhichOneof("value")
    value = None if field is None or metric.is_null else getattr(metric, field)
    properties = zip(metric.properties.keys, metric.properties.values, strict=False)
    good = all(said.int_value == _GOOD for key, said in properties if key.lower() == b"quality")
    return Metric(
        metric.name.decode(errors="replace") or None,
        metric.alias if metric.HasField("alias") else None,
        metric.datatype,
        value.decode(errors="replace") if isinstance(value, bytes) else value,
        good and not (isinstance(value, float) and not math.isfinite(value)),
        metric.is_historical,
        metric.timestamp / 1000 if metric.timestamp else None,
        None if value is None else field,
    )


def signed(datatype: int, value: Value | None) -> Value | None:
    """Returns a value of a signed integer type with its sign, and any other value unchanged.

    Some nodes extend a negative number's sign to the whole protobuf field, and some do not.
    """
    if (bits := _SIGNED_BITS.get(datatype)) and type(value) is int:
        half = 1 << (bits - 1)
        return (value + half) % (2 * half) - half
    return value


def encode(unix_s: float, metrics: Iterable[Metric]) -> bytes:
    """Returns a command's payload. It has no sequence number, and uses aliases where they exist."""
    types, stamp_ms = require_protobuf()[0], int(unix_s * 1000)
    command = types["Command"](timestamp=stamp_ms)
    for metric in metrics:
        name, alias, datatype, value, *_ = metric
        field, written = _field(datatype, value)
        if field is None:
            raise PayloadError(f"{name!r}, of data type {datatype}, cannot hold {value!r}")
        known_as = {"name": str(name).encode()} if alias is None else {"alias": alias}
        parts = [known_as | {"timestamp": stamp_ms, "datatype": datatype}]
        parts += [
            {f: written} for f in (_uint32_fields(metric) if datatype == _UINT32 else [field])
        ]
        # Protobuf reads messages that are joined end to end as one.
        command.metrics.append(b"".join(types["Metric"](**p).SerializeToString() for p in parts))
    return bytes(command.SerializeToString())


def _uint32_fields(metric: Metric) -> list[str]:
    """Returns the protobuf fields in which to write a UInt32.

    Eclipse Tahu keeps one in `long_value` in JavaScript, and in `int_value` in Python. If the birth
    did not show which, both are written. JavaScript then keeps both, and the others keep the last.
    """
    both = ["long_value", "int_value"]
    return [metric.field] if metric.field in both else both


def _field(datatype: int, value: Value | None) -> tuple[str | None, Any]:
    """Returns the protobuf field for a value, or None if it does not fit, and what to write."""
    if isinstance(value, str):
        return "string_value" if datatype in _TEXTS else None, value.encode()
    if value is None or not math.isfinite(value):
        return None, None
    if bits := _BITS.get(datatype):
        number, least = round(value), -(1 << (bits - 1)) if datatype in _SIGNED_BITS else 0
        field, width = ("long_value", 64) if bits == 64 else ("int_value", 32)
        return field if least <= number < least + (1 << bits) else None, number % (1 << width)
    if datatype == BOOLEAN:
        return "boolean_value" if value in (0, 1) else None, bool(value)
    # A single-precision number would round an epoch or a time by minutes.
    if datatype == _FLOAT and (isinstance(value, float) or abs(value) <= 2**24):
        return "float_value", float(value)
    return "double_value" if datatype == _DOUBLE else None, float(value)


@cache
def require_protobuf() -> tuple[dict[str, Any], type[Exception]]:
    """Returns the protobuf message classes by name, and protobuf's class of parsing errors.

    Raises `InputError` if protobuf is not installed.
    """
    try:
        descriptors, pools, factory, messages = (
            importlib.import_module(f"google.protobuf.{name}")
            for name in ("descriptor_pb2", "descriptor_pool", "message_factory", "message")
        )
    except ImportError:
        extra = "install the extra, gridmend[sparkplug]"
        raise InputError(f"Sparkplug needs protobuf: {extra}") from None
    file = descriptors.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for kind, name, number in map(str.split, fields.split(",")):
            field = message.field.add(name=name, number=int(number))
            field.label = field.LABEL_REPEATED if kind.endswith("*") else field.LABEL_OPTIONAL
            if (kind := kind.rstrip("*")) in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                field.oneof_index = 0
        if any(field.HasField("oneof_index") for field in message.field):
            message.oneof_decl.add(name="value")
    pool = pools.DescriptorPool()
    pool.Add(file)
    types = {name: factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in _MESSAGES}
    return types, messages.DecodeError
