"""Encodes and decodes the few Sparkplug B payload fields that the simulated nodes use."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

Value = bool | int | str

INT64, UINT8, UINT32, BOOLEAN, STRING, DATE_TIME = 4, 5, 7, 11, 12, 13
# As in Eclipse Tahu's JavaScript, a UInt32 is in `long_value`.
_VALUE_FIELD = {UINT8: 10, INT64: 11, UINT32: 11, DATE_TIME: 11, BOOLEAN: 14, STRING: 15}
_TIMESTAMP, _METRICS, _SEQ = 1, 2, 3
_NAME, _ALIAS, _CAPTURED, _DATATYPE, _HISTORICAL = 1, 2, 3, 4, 5


class Metric(NamedTuple):
    name: str
    alias: int | None
    datatype: int
    value: Value
    captured_ms: int
    historical: bool = False


def encode(sent_ms: int, seq: int | None, metrics: Iterable[Metric], is_birth: bool) -> bytes:
    """Returns a Sparkplug B payload.

    Data types, and the names of metrics that have aliases, are included only in a birth message.
    """
    parts = [_field(_TIMESTAMP, sent_ms), _field(_SEQ, seq)]
    for metric in metrics:
        fields = (
            _field(_NAME, metric.name if is_birth or metric.alias is None else None),
            _field(_ALIAS, metric.alias),
            _field(_CAPTURED, metric.captured_ms),
            _field(_DATATYPE, metric.datatype if is_birth else None),
            _field(_HISTORICAL, metric.historical or None),
            _field(_VALUE_FIELD[metric.datatype], metric.value),
        )
        parts.append(_field(_METRICS, b"".join(fields)))
    return b"".join(parts)


def decode_command(payload: bytes) -> dict[int | str, Value]:
    """Returns the values that a command payload writes, by metric alias or else by name."""
    writes: dict[int | str, Value] = {}
    for number, metric in _fields(payload):
        if number == _METRICS and isinstance(metric, bytes):
            fields = {n: v.decode() if isinstance(v, bytes) else v for n, v in _fields(metric)}
            key = fields[_ALIAS] if _ALIAS in fields else fields[_NAME]
            writes[key] = fields[_VALUE_FIELD[int(fields[_DATATYPE])]]
    return writes


def _field(number: int, value: Value | bytes | None) -> bytes:
    if value is None:
        return b""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(number: int) -> bytes:
    data = bytearray()
    while number > 127:
        data.append(number & 127 | 128)
        number >>= 7
    data.append(number)
    return bytes(data)


def _fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Yields the number and value of each protobuf field.

    Only varints and length-delimited fields are handled, because a switch command has no
    floating-point values.
    """
    at = 0
    while at < len(data):
        tag, at = _read_varint(data, at)
        number, at = _read_varint(data, at)
        if tag & 7 == 2:
            yield tag >> 3, data[at : at + number]
            at += number
        else:
            yield tag >> 3, number


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] & 128:
        number |= (data[at] & 127) << shift
        at, shift = at + 1, shift + 7
    return number | data[at] << shift, at + 1
