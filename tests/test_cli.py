import json

import pytest

from gridmend.api.networks import bundled_networks
from gridmend.cli import main
from support.regulated import cascade
from support.small import network


def test_check_gives_the_published_figures(capsys):
    assert main(["check", "Baran-Wu-33", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["buses"], report["switches"], len(report["open"])) == (33, 37, 5)
    assert report["loss_kw"] == pytest.approx(202.68, abs=0.005)
    assert min(report["voltages"].values()) == pytest.approx(0.9131, abs=5e-5)


def test_check_exits_0_with_violations(capsys):
    assert main(["check", "baran-wu-33", "--v-min", "0.914"]) == 0
    assert "undervoltage at bus:18: 0.9131 against 0.914" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overlay", "doubt"),
    [
        ("[defaults.buses]\nbase_kv = 12660", "is that in volts?"),
        ("[defaults.loads]\np_kw = 100000", "are the units kW"),
        ("[defaults.loads]\np_kw = 0.1\nq_kvar = 0.05", "are loads in MW"),
        ('[sources.1]\nkind = "generator"', "there is no grid source"),
    ],
)
def test_check_doubts_wrong_units(tmp_path, capsys, overlay, doubt):
    (tmp_path / "o.toml").write_text(overlay)
    assert main(["check", "baran-wu-33", "--overlay", str(tmp_path / "o.toml")]) == 0
    assert doubt in capsys.readouterr().out


@pytest.mark.parametrize("name", bundled_networks())
def test_check_doubts_no_bundled_network(name, capsys):
    assert main(["check", name, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["doubts"] == []


def test_solve_names_the_dark_loads_and_the_limit(capsys):
    assert main(["solve", "baran-wu-33", "--fault", "bus:3"]) == 0
    text = capsys.readouterr().out
    assert "load 3: in a faulted zone" in text and "would cause undervoltage" in text


def test_each_case_starts_from_the_file(tmp_path, capsys):
    lines = [{"id": "a", "faults": ["bus:8"]}, {"id": 2, "faults": []}]
    (tmp_path / "cases").write_text("\r\n\r\n".join(map(json.dumps, lines)), encoding="utf-16")
    assert main(["solve", "baran-wu-33", "--cases", str(tmp_path / "cases"), "--json"]) == 0
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert (first["id"], first["served_kw"], first["proven"]) == ("a", 3515, True)
    assert (second["id"], second["served_kw"], second["steps"]) == (2, 3715, [])


@pytest.mark.parametrize(
    ("words", "cases", "message"),
    [
        (["check", "nonesuch"], "", "neither a file nor a bundled network"),
        (["check", "absent.m"], "", "absent.m: No such file"),
        (["solve", "das-70", "--fault", "8"], "", "'8' is not KIND:ID"),
        (["solve", "das-70", "--fault", "bus:99"], "", "--fault: there is no bus '99'"),
        (["solve", "ieee123", "--fault", "branch:L55"], "", "did you mean branch:l55?"),
        (["reset", "S1", "--site", "s"], "", "the request: element: 'S1' is not KIND:ID"),
        (["solve", "das-70", "--cases"], '{"faults": []}\n{', "cases: line 2: column 2"),
        (["solve", "das-70", "--cases"], '{"id": 1}', "cases: line 1: faults: Field required"),
        (["solve", "das-70", "--cases"], "\n", "there are no cases"),
        (["solve", "das-70", "--tripped", "x"], "", "--tripped: there is no switch 'x'"),
        (["solve", "das-70", "--cases"], '{"faults": [], "tripped": ["x"]}', "line 1: tripped: "),
        (["solve", "das-70", "--tripped", "1-2", "--cases"], "{}", "does not go with --cases"),
        (["serve", "--site", "s"], "", "--network is required"),
        (["mode", "on", "--site", "s"], "", "Input should be 'off', 'advise' or 'auto'"),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, capsys, words, cases, message):
    (tmp_path / "cases").write_text(cases)
    assert main([*words, *[str(tmp_path / "cases")] * bool(cases)]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


def test_solve_says_when_the_file_is_past_its_limits_before_any_fault(capsys):
    assert main(["solve", "das-70", "--fault", "bus:3", "--budget", "0.05"]) == 0
    assert "with no fault, such as undervoltage" in capsys.readouterr().err


def test_a_tripped_switch_starts_open(tmp_path, capsys):
    assert main(["solve", "baran-wu-33", "--fault", "bus:8", "--tripped", "1-2", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert {"switch": "1-2", "action": "close"} in plan["steps"] and plan["operations"] == 4
    assert [(dark["cause"], dark["loads"]) for dark in plan["dark"]] == [("fault", ["8"])]
    (tmp_path / "cases").write_text('{"faults": ["bus:8"], "tripped": ["1-2"]}')
    assert main(["solve", "baran-wu-33", "--cases", str(tmp_path / "cases"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["steps"] == plan["steps"]


def test_a_case_with_no_plan_does_not_end_the_batch(tmp_path, capsys):
    """The first case has no plan, because the load at bus a is too large and has no switch.

    The second case has one, because a fault at bus s leaves that load without supply.
    """
    (tmp_path / "net.json").write_text(network("s=a a-b", {"a": 1e6, "b": 1}).model_dump_json())
    (tmp_path / "cases").write_text('{"id": 1, "faults": []}\n{"id": 2, "faults": ["bus:s"]}')
    words = ["solve", str(tmp_path / "net.json"), "--cases", str(tmp_path / "cases"), "--json"]
    assert main(words) == 1
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert (first.keys(), second["served_kw"]) == ({"id", "error"}, 0)


def test_solve_shows_the_waits_and_names_the_brief_limit(tmp_path, capsys):
    (tmp_path / "net.json").write_text(cascade().model_dump_json())
    words = ["solve", str(tmp_path / "net.json"), "--fault", "bus:f", "--tripped", "sa"]
    assert main(words) == 0
    text = capsys.readouterr().out
    assert "wait  up to" in text and "leans on   brief limit" in text and "taps       ab" in text
    assert main([*words, "--brief-v-max", "1.081", "--json"]) == 0
    [dark] = (d for d in json.loads(capsys.readouterr().out)["dark"] if d["cause"] == "limit")
    assert "--brief-v-max" in dark["notes"][0]
