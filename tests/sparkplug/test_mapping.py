import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from gridmend.runtime.protocols.routing import Adapters
from gridmend.runtime.protocols.sparkplug.adapter import SparkplugAdapter
from gridmend_contracts import InputError
from support.edge import MAPPING

SCHEMA = Path(__file__).parents[2] / "contracts/schemas/sparkplug-mapping.json"
LOADS = '[[loads]]\nids = ["*"]\nnode = "n"\nlimited = "On"\np_kw = "kW"\n'


@pytest.fixture
def read(feeder, tmp_path):
    def read(text):
        (tmp_path / "m.toml").write_text(text, encoding="utf-16", newline="\r\n")
        return SparkplugAdapter.read(tmp_path / "m.toml", feeder().network, "t")

    return read


def test_the_schema_takes_the_example_and_not_a_misspelling():
    validator = Draft202012Validator(json.loads(SCHEMA.read_text()))
    assert validator.is_valid(tomllib.loads(MAPPING))
    assert not validator.is_valid(tomllib.loads(MAPPING.replace("moving", "movin")))


def test_a_name_outranks_a_pattern(read):
    adapter = read(MAPPING + '[[switches]]\nids = ["7-8"]\nnode = "pole"\nposition = "{id} shut"')
    site_map, native = adapter.map, Adapters("t", adapter.network, [adapter]).native
    own = site_map.commanded["gridmend/v1/t/switch/7-8/command"]
    assert (str(own.address), own.entry.position.metric) == ("yard/pole", "7-8 shut")
    assert len(site_map.commanded) == 37
    assert {s.controller for s in site_map.network.switches} == {
        "spb:yard/pole",
        "spb:yard/gateway",
    }
    assert native.mapped_to("gridmend/v1/t/switch/7%2D8/state")
    assert not native.mapped_to("gridmend/v1/t/switch/7-8/measurement")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version = 1", "version = 2\nnew = 1", "version: the file is version 2, and this"),
        ('["*"]', '["7-9"]', "switches[0].ids[0]: no switch with a controller in the network"),
        ('["*"]', '["7-8", "7-8"]', "ids[1]: switch:7-8 is already in switches[0]"),
        ('"{id}"', '"rtu"', "for switch:2-3: metric 'Position' of yard/gateway/rtu is already"),
        ('"{id}"', '"{ID}"', "device: '{ID}': only {id} can be filled in"),
        ('"yard"', '"a/b"', "group: 'a/b' cannot be in a Sparkplug topic"),
        ("closed = 2", "closed = 1", "switches[0].position: one value has two meanings"),
        ("open = 1, closed = 2, moving = 0", "closed = 2", "give both open and closed, or neither"),
        ("closed = 2", "closed = 2.5", "position.closed: expected true, false, a whole number"),
        ('"Close"', '"Open"', "switches[0].command: open and close write the same"),
        ("lockout =", "lockuot =", "switches[0].lockuot: unknown field"),
        ('"Lockout"', "true", "switches[0].lockout: expected a metric's name"),
        ("[[faults]]", LOADS + "[[faults]]", "loads[0].ids[0]: no load with a min_kw in the"),
        ("0.001", "0", "measurements[0].p_kw[0]: scale cannot be 0"),
    ],
)
def test_an_error_names_its_place(read, old, new, said):
    with pytest.raises(InputError, match=r"m\.toml: ") as error:
        read(MAPPING.replace(old, new))
    assert said in str(error.value)
