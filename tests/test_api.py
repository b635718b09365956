"""Tests the Python API against the command line and against pandapower."""

import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import gridmend
from gridmend.api.options import SolveOptions
from gridmend.cli import main

ROOT = Path(__file__).parents[1]
FEEDER = "baran-wu-33"


def printed(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_check_gives_what_the_command_prints(capsys):
    report = gridmend.check(gridmend.read_network(FEEDER), v_min=0.95)
    assert report.violations
    assert report.model_dump(mode="json") == printed(capsys, f"check {FEEDER} --v-min 0.95")


def test_solve_gives_what_the_command_prints(capsys):
    plan = gridmend.solve(FEEDER, ["bus:8"], tripped={"1-2"}, limits="strict")
    line = printed(capsys, f"solve {FEEDER} --fault bus:8 --tripped 1-2 --limits strict")
    assert plan.model_dump(mode="json") == line | {"solve_ms": plan.solve_ms}
    assert plan.served_kw == 3515 and plan.steps[0].action == "open"


def test_every_option_is_a_documented_argument():
    arguments = inspect.signature(gridmend.solve).parameters.keys()
    assert arguments == {"network", "faults", "tripped", *SolveOptions.model_fields}
    assert all(f"{name}: " in gridmend.solve.__doc__ for name in arguments)


def test_an_overlay_may_be_a_dictionary_or_a_file(tmp_path):
    changes = {"switches": {"12-22": {"controlled": False}}}
    (path := tmp_path / "site.json").write_text(json.dumps(changes))
    network = gridmend.read_network(gridmend.read_network(FEEDER), changes)
    assert network == gridmend.read_network(FEEDER, str(path))
    assert "12-22" in gridmend.solve(network, ["bus:8"], budget=0.1).open


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": "nowhere.dss"}, "nowhere.dss"),
        ({"network": None}, "network: expected a file"),
        ({"faults": "bus:8"}, "solve: faults"),
        ({"faults": ["bus:99"]}, "no bus '99'"),
        ({"tripped": ["7"]}, "no switch '7'"),
        ({"budget": 0}, "solve: budget"),
        ({"v_min": float("nan")}, "solve: v_min"),
        ({"method": "magic"}, "solve: method"),
        ({"chance": {"epsilon": 0.1}}, 'only with method="chance"'),
        ({"method": "chance", "chance": {"epsilon": 2}}, "chance.epsilon"),
        ({"method": "misocp", "topology": "meshed"}, "radial"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(gridmend.InputError, match=message):
        gridmend.solve(**{"network": FEEDER} | arguments)


def test_importing_it_loads_nothing_heavy():
    code = "import gridmend, sys; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert all(hasattr(gridmend, name) for name in gridmend.__all__)


@pytest.mark.parametrize(
    ("example", "output"),
    [
        ("restore", r"3,515 of 3,715 kW"),
        ("weakest_lines", r"1-2 leaves 3,715 kW"),
        ("from_pandapower", r"close .*\ngridmend: +([\d,]+) kW.*\npandapower: \1 kW"),
    ],
)
def test_the_examples_run(example, output, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"))
    assert re.search(output, capsys.readouterr().out)


def test_the_manuals_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1])
    assert capsys.readouterr().out.endswith("3515.0\n")
