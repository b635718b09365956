import pytest

from gridmend.runtime.protocols.sparkplug.payload import (
    Metric,
    PayloadError,
    decode,
    encode,
    signed,
)
from support.edge import Payload, Type, tahu, value_of


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *((Type.Int8, -128), (Type.Int16, -2), (Type.Int32, -(2**31)), (Type.Int64, -5)),
        *((Type.UInt8, 255), (Type.UInt32, 2**32 - 1), (Type.UInt64, 2**64 - 1)),
        *((Type.Float, 1.5), (Type.Double, -0.1), (Type.Boolean, False), (Type.String, "Süd")),
    ],
)
def test_values_cross_both_ways(kind, value):
    theirs = Payload()
    tahu.addMetric(theirs, "m", 0, kind, value)
    [read] = decode(theirs.SerializeToString()).metrics
    assert (read.name, read.alias, signed(kind, read.value)) == ("m", 0, value)
    [written] = Payload.FromString(encode(1, [Metric("m", 0, kind, value)])).metrics
    assert written.WhichOneof("value") == theirs.metrics[0].WhichOneof("value")
    assert (written.HasField("name"), signed(kind, value_of(written))) == (False, value)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Type.Int8, 128),
        (Type.UInt16, -1),
        (Type.Boolean, 2),
        (Type.Float, 2**31),
        (Type.Int32, "1"),
    ],
)
def test_a_value_that_does_not_fit_is_not_written(kind, value):
    with pytest.raises(PayloadError, match="cannot hold"):
        encode(1, [Metric("m", None, kind, value)])


def test_what_cannot_be_read_is_refused():
    compressed = Payload(uuid="SPBV1.0_COMPRESSED", body=b"x").SerializeToString()
    for data, cause in ((compressed, "compress"), (bytes(2**22 + 1), "over"), (b"{", "not a")):
        with pytest.raises(PayloadError, match=cause):
            decode(data)
