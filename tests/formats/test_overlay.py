"""Tests how overlay files are read and applied, and that the commands use them."""

import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from gridmend.api.networks import read_network
from gridmend.checks.report import check_network
from gridmend.cli import main
from gridmend.runtime.config import Config, gather
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import read_data
from gridmend_contracts.overlay import Overlay

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/networks.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"## Overlays\n.*?```toml\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def write(tmp_path):
    def write(text, name="site.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def overlaid(write):
    return lambda text, network="ieee13": read_network(network, overlay=write(text))


def by_id(parts):
    return {part.id: part for part in parts}


def test_the_manuals_example(overlaid):
    network = overlaid(EXAMPLE)
    loads, switches = by_id(network.loads), by_id(network.switches)
    assert (network.reserve, loads["671"].priority, loads["634a"].priority) == (0.1, 10, 100)
    assert {s.load for s in network.switches} - {None} == loads.keys() - {"611"}
    assert (loads["depot"].phases, loads["depot"].p_kw) == ((1, 2, 3), (30, 30, 30))
    assert by_id(network.branches)["spur"].x_ohm == ((0.2, 0, 0), (0, 0.2, 0), (0, 0, 0.2))
    assert (switches["671-692"].controller, switches["632-633"].branch) == ("rtu-7", "632-633")
    assert by_id(network.sources)["diesel"].kind == "generator"
    assert {bus.v_max_pu for bus in network.buses} == {1.06}
    report, before = check_network(network), check_network(read_network("ieee13"))
    assert (report.dark, report.open) == (("depot",), ("spur",))
    assert report.loss_kw == pytest.approx(before.loss_kw)


def test_json_says_the_same_and_meets_the_schema(write, overlaid):
    data = read_data(write(EXAMPLE))
    Draft202012Validator(read_data(ROOT / "contracts/schemas/overlay.json")).validate(data)
    assert read_network("ieee13", overlay=write(json.dumps(data), "o.json")) == overlaid(EXAMPLE)


@pytest.mark.parametrize("name", ["ieee123", "das-70"])
def test_what_is_not_given_stays(overlaid, name):
    groups = ("buses", "branches", "switches", "loads", "shunts", "sources")
    text = "".join(f"defaults.{group}.unset = []\n" for group in groups)
    assert overlaid(text, name) == read_network(name)


@pytest.mark.parametrize("name", ["objective", "reserve", "endurance_h"])
def test_settings_have_the_networks_bounds(name):
    ours, theirs = (model.model_json_schema()["properties"][name] for model in (Overlay, Network))
    assert ours["anyOf"][0].items() <= theirs.items()


def test_an_entry_outranks_the_defaults_and_can_unset(overlaid):
    text = "defaults.branches.rating_a = 200\n[branches]\n1-2.rating_a = 400\n"
    branches = overlaid(text + '2-3.unset = ["rating_a"]', "baran-wu-33").branches
    assert [branch.rating_a for branch in branches[:3]] == [400, None, 200]


def test_any_letter_case_and_aliases(overlaid):
    alias = by_id(read_network("ieee13").branches)["632-633"].aliases[0]
    network = overlaid(f"""
        switches.S1.branch = "{alias.upper()}"
        buses.RG60.v_max_pu = 1.1
        buses.Yard.base_kv = 4.16
        branches.T = {{ from_bus = "Rg60", to_bus = "YARD", r_ohm = 1, x_ohm = 1 }}
    """)
    assert (network.switches[-1].id, network.switches[-1].branch) == ("S1", "632-633")
    assert (network.branches[-1].from_bus, network.branches[-1].to_bus) == ("rg60", "Yard")
    assert by_id(network.buses)["rg60"].v_max_pu == 1.1


def test_letter_case_counts_where_the_network_uses_it(overlaid, write, example):
    network = write(example, "net.json")
    with pytest.raises(InputError, match=r"no switch 'tie' \(did you mean 'TIE'\?\)"):
        overlaid("switches.tie.closed = true", str(network))


def test_a_switch_by_default_gives_way_to_a_named_one(overlaid):
    text = 'defaults.loads.switch = true\n[switches]\n3 = { load = "2" }\n4.closed = false'
    switches = {s.load: s for s in overlaid(text, "baran-wu-33").switches}
    assert (switches["2"].id, switches["3"].id, switches["4"].closed) == ("3", "3.2", False)


def test_a_total_across_two_phases_is_one_leg(overlaid):
    assert by_id(overlaid("loads.646.p_kw = 100").loads)["646"].p_kw == (100,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loads.6711.priority = 2", re.search(r"site.toml: (.*)", MANUAL)[1]),
        ("switches.692-671.closed = false", "(did you mean '671-692'?); a new one needs branch or"),
        ('sources.g.bus = "6800"', "sources.g.bus: there is no bus '6800' (did you mean '680'?)"),
        ("buses.6800.base_kv = 4.16", "(did you mean '680'?); a new one needs a branch to it"),
        ('branches.t = {from_bus = "680", to_bus = "675"}', "a new one needs r_ohm, x_ohm"),
        ('branches.t = {from_bus="611", to_bus="652", r_ohm=1, x_ohm=1}', "no phase in common"),
        ("loads.671.priorty = 2", "loads.671.priorty: unknown field"),
        ("loads.671.priority = -1", "loads.671.priority: Input should be greater than or equal"),
        ('loads.671.p_kw = "x"', "loads.671.p_kw: expected a number, or a list"),
        ("loads.671.p_kw = nan", "loads.671.p_kw: expected a number, or a list"),
        ("loads.671.p_kw = [1, 2]", "loads.671: p_kw must have one entry for each of 3"),
        ('loads.671.unset = ["bus"]', "loads.671.unset[0]: Input should be"),
        ("loads.634a = {}\nloads.634A = {}", "loads.634A: loads.634a is the same load"),
        ("defaults.buses.v_min_pu = 1.2", "defaults.buses, on 'sourcebus': v_min_pu is above"),
        ("branches.671-692.switch = false", "branches.671-692.switch: false does not remove"),
        ('switches.s.branch = "671-692"', "branch '671-692' has two switches"),
        ('[[loads]]\nid = "671"', "loads: expected entries by id"),
        ("version = 2\nnew = 1", "version: the file is version 2"),
        ('format = "gridmend-network"', "format: expected 'gridmend-overlay'"),
        ("", "empty; an overlay that changes nothing"),
        ("reserve = 1", "reserve: Input should be less than 1"),
    ],
)
def test_refusals(overlaid, tmp_path, text, message):
    with pytest.raises(InputError) as caught:
        overlaid(text)
    assert str(caught.value).startswith(f"{tmp_path / 'site.toml'}: ")
    assert message in str(caught.value)


def test_check_solve_and_convert(write, tmp_path, capsys):
    overlay = ["--overlay", str(write("loads.18.priority = 11\nbuses.18.v_min_pu = 0.92"))]
    assert main(["check", "baran-wu-33", *overlay]) == 0
    assert "undervoltage at bus:18: 0.9131 against 0.92" in capsys.readouterr().out
    assert main(["solve", "baran-wu-33", "--fault", "bus:8", "--json", *overlay]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == 3515 + 10 * 90
    assert main(["convert", "baran-wu-33", str(tmp_path / "out.json"), *overlay]) == 0
    assert by_id(read_network(str(tmp_path / "out.json")).loads)["18"].priority == 11


@pytest.mark.parametrize("words", [["storm"], ["serve", "--site", "s", "--network"]])
def test_storm_and_serve_read_it_before_they_start(write, capsys, words):
    assert main([*words, "das-70", "--overlay", str(write("loads.x.priority = 2"))]) == 2
    assert "site.toml: loads.x: there is no load 'x'" in capsys.readouterr().err


def test_the_setting_is_taken_from_the_configurations_folder(write, tmp_path):
    path = write('site = "s"\nnetwork = "ieee13"\noverlay = "site.toml"', "gridmend.toml")
    assert gather(Config, {"config": str(path)}, {}).overlay == tmp_path / "site.toml"
