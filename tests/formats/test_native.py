"""Tests gridmend's own network file, the bundled feeders and the manual's example."""

import gc
import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from gridmend.checks.report import check_network
from gridmend.formats import read_network
from gridmend.formats.native import dump_native
from gridmend_contracts import Bus, InputError, Network, Source

BUNDLED = {"baran-wu-33": "case33bw", "das-70": "case70da", "mantovani-136": "case136ma"}


def test_the_manuals_example_is_a_healthy_network(example, read):
    report = check_network(read(example, "example.JSON"))
    assert (report.load_kw, report.open, report.violations) == (1050, ("TIE",), ())


def test_the_manuals_regulator_holds_its_busbar(read):
    manual = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")
    report = check_network(read(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1], "a.toml"))
    assert (report.voltages["bar"], report.violations) == (pytest.approx(1.02, abs=0.0084), ())


def test_toml(read):
    text = '[[buses]]\nid = "Malmö"\nbase_kv = 11\n[[sources]]\nid = "grid"\nbus = "Malmö"\n'
    assert read(text, "net.Toml") == Network(
        buses=[Bus(id="Malmö", base_kv=11)], sources=[Source(id="grid", bus="Malmö")]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-network", "-scenario", "format: expected 'gridmend-network', found 'gridmend-scenario'"),
        ('"version": 1', '"version": 2, "new": 1', "version: the file is version 2, and this"),
        ('"version": 1', '"version": "1"', "version: expected the number 1, found '1'"),
        ('"priority"', '"priorty"', "loads[1] (id 'clinic').priorty: unknown field"),
        ("[800]", "800", "loads[0] (id 'mill').p_kw: expected a list"),
        ('"id": "S2"', '"id": ""', "switches[1] (id '').id: an id cannot be empty"),
        ('"to_bus": "mill"', '"to_bus": "mil"', "branch 'L1': there is no bus 'mil'"),
        ('"version": 1,', '"version": 1', "line 4, column 3: Expecting ','"),
    ],
)
def test_a_mistake_is_named_by_its_place(example, refusal, old, new, message):
    assert refusal(example.replace(old, new), "net.json").startswith(message)


def test_files_that_are_not_networks(refusal, tmp_path):
    assert refusal("[]", "net.json").startswith("not a network")
    assert refusal("", "net.json").startswith("empty")
    assert refusal("", "net.xlsx").startswith("a network file's name must end in one of .json")
    with pytest.raises(InputError, match=r"absent\.m: No such file"):
        read_network(tmp_path / "absent.m")


def test_half_a_character_in_a_name_can_be_written_again(example, read):
    network = read(example.replace("two-", r"two\ud800"), "net.json")
    assert read(dump_native(network), "again.json").name == "two?substations"


def test_only_the_first_of_many_mistakes_is_kept():
    with pytest.raises(ValidationError) as caught:
        Network.model_validate({"buses": [{"id": "a", "base_kv": 1}], "loads": [0] * 1000})
    assert caught.value.error_count() == 1


def test_garbage_collection_resumes_after_a_refusal(refusal):
    refusal("")
    assert gc.isenabled()


@pytest.mark.parametrize("name", BUNDLED)
def test_the_manual_describes_each_bundled_feeder(bundled, guide, name):
    network = bundled(name)
    ties = sum(not switch.closed for switch in network.switches)
    load_kw = sum(load.total_kva.real for load in network.loads)
    figures = [len(network.buses), f"{network.buses[0].base_kv:g}", len(network.sources), ties]
    assert f"| `{name}` | {' | '.join(map(str, figures))} | {load_kw:,.1f} |" in guide
    assert {(bus.v_min_pu, bus.v_max_pu) for bus in network.buses} == {(0.9, 1.05)}
    assert network.name == name
    assert network.credit


@pytest.mark.parametrize(("name", "source"), BUNDLED.items())
def test_bundled_feeders_hold_the_published_figures(bundled, published, name, source):
    ours = {"name": True, "credit": True, "buses": {"__all__": {"v_min_pu", "v_max_pu"}}}
    ranges = {"p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"}
    ours["sources"] = {"__all__": {"cost", "controls_voltage", *ranges}}
    expected = read_network(published(source))
    assert bundled(name).model_dump(exclude=ours) == expected.model_dump(exclude=ours)
