"""Against Eclipse Tahu's JavaScript codec, which Node-RED's Sparkplug nodes use too."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from gridmend.runtime.protocols.sparkplug.node import born_from
from gridmend.runtime.protocols.sparkplug.payload import decode, encode, signed
from support.edge import Payload, Type, tahu

PEER = Path(__file__).parent / "javascript"
pytestmark = pytest.mark.skipif(
    not (shutil.which("node") and (PEER / "node_modules").is_dir()),
    reason="needs node, and `npm ci --prefix tests/sparkplug/javascript`",
)
VALUES = {
    "Int8": -128,
    "Int16": -2,
    "Int32": -(2**31),
    "Int64": -5,
    "DateTime": 1_900_000_000_000,
    "UInt8": 255,
    "UInt16": 65_535,
    "UInt32": 2**31 - 1,
    "UInt64": 2**53 - 1,
    "Float": 1.5,
    "Double": -0.1,
    "Boolean": True,
    "String": "Süd",
}


def javascript(verb, data):
    command = ["node", PEER / "codec.js", verb]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def javascript_birth(values):
    metrics = [
        {"name": name, "type": name.split()[0], "value": value, "alias": k, "timestamp": 1500}
        for k, (name, value) in enumerate(values.items())
    ]
    return javascript("encode", json.dumps({"seq": 0, "metrics": metrics}).encode())


def command(birth, values):
    declared = born_from(decode(birth)).declared
    return encode(1, [declared[name]._replace(value=value) for name, value in values.items()])


def read_by_javascript(data):
    return [metric["value"] for metric in json.loads(javascript("decode", data))["metrics"]]


def test_every_type_crosses_both_ways():
    birth = javascript_birth(VALUES)
    metrics = decode(birth).metrics
    assert {m.name: signed(m.datatype, m.value) for m in metrics} == VALUES
    assert {m.captured_s for m in metrics} == {1.5}
    assert read_by_javascript(command(birth, VALUES)) == [*VALUES.values()]


def test_a_uint32_that_was_born_null_is_read_in_javascript_and_in_python():
    written = command(javascript_birth({"UInt32": None}), {"UInt32": 7})
    assert read_by_javascript(written) == [7]
    assert Payload.FromString(written).metrics[0].int_value == 7


def test_a_uint32_goes_in_the_field_that_its_node_uses():
    python_birth = Payload()
    tahu.addMetric(python_birth, "UInt32", 0, Type.UInt32, 0)
    for birth, field in (
        (python_birth.SerializeToString(), "int_value"),
        (javascript_birth({"UInt32": 0}), "long_value"),
        (javascript_birth({"UInt32": None, "UInt32 too": 0}), "long_value"),
    ):
        written = command(birth, {"UInt32": 7})
        parsed = Payload.FromString(written)
        assert getattr(parsed.metrics[0], field) == 7
        assert parsed.ByteSize() == len(written)  # No other field was written.
