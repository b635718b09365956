"""`gridmend solve --crews` and `--sheet`, with OpenDSS as the truth for the readings."""

import csv
import json

import numpy as np
import pytest

import gridmend
from gridmend.cli import main
from gridmend.network.model import build_grid
from support.dss_oracle import IEEE123, published
from support.regulated import cascade
from support.small import network, with_switches
from support.switchings import Peer

MANUAL = {"controlled": False}
RING = network("s-a a-b b-c c-d d-e e/t", dict.fromkeys("abcde", 50), "st")


def solve(folder, plain, *flags, sheet="order.csv"):
    (folder / "n.json").write_text(plain.model_dump_json())
    assert main(["solve", str(folder / "n.json"), "--sheet", str(folder / sheet), *flags]) == 0
    text = (folder / sheet).read_text("utf-8-sig")
    return list(csv.DictReader(text.splitlines())) if sheet.endswith("csv") else text


def test_the_remote_stage_is_the_same_with_crews():
    plain = with_switches(RING, bc=MANUAL, cd=MANUAL)
    remote, both = (
        gridmend.solve(plain, ["bus:c"], tripped=["sa"], crews=x) for x in (False, True)
    )
    assert remote.crew_stage is None and both.steps[: both.crew_stage.after_steps] == remote.steps
    assert (
        (both.crew_stage.remote_served_kw, both.served_kw) == (remote.served_kw, 200) == (100, 200)
    )
    assert (
        sorted(both.crew_stage.manual) == ["bc", "cd"] and both.operations == len(both.steps) == 8
    )
    assert [(dark.cause, dark.loads) for dark in both.dark] == [("fault", ("c",))]
    assert gridmend.solve(plain, ["bus:a"], tripped=["sa"], crews=True).crew_stage is None


def test_the_readings_agree_with_opendss_on_a_feeder_of_manual_switches(tmp_path, capsys):
    path = published(IEEE123)
    overlay = {"version": 1, "defaults": {"switches": MANUAL, "loads": {"customers": 10}}}
    overlay["regulators"] = {r.id: {"auto": False} for r in gridmend.read_network(path).regulators}
    overlay["switches"] = {"sw1": {"controlled": True}, "sw7": {"controlled": True}}
    plain = gridmend.read_network(path, overlay)
    rows = solve(tmp_path, plain, "--fault", "bus:67", "--tripped", "sw1", "--crews", "--json")
    plan, grid = json.loads(capsys.readouterr().out), build_grid(plain)
    assert plan["crew_stage"]["remote_served_kw"] == 0 and plan["operations"] == 4
    peer = Peer(path, grid)
    peer.load()
    peer.run("set controlmode=off")
    peer.move(grid.switch_edge("sw1"), False)
    numbered = [row for row in rows if row["step"]]
    for step, row in zip(plan["steps"], numbered, strict=True):
        peer.move(edge := grid.switch_edge(step["switch"]), step["action"] == "close")
        assert row["by"] == ("crew" if grid.manual[edge] else "remote")
        peer.run("solve")
        peer.circuit.SetActiveBus("67")
        assert max(peer.circuit.ActiveBus.puVmagAngle[::2]) < 0.01
        peer.circuit.SetActiveElement(f"line.{step['switch']}")
        current_a = max(peer.circuit.ActiveCktElement.CurrentsMagAng[::2])
        assert float(row["current_a"]) == pytest.approx(current_a, rel=0.002, abs=0.1)
        for end in ("from", "to"):
            peer.circuit.SetActiveBus(row[f"{end}_side"].removeprefix("bus "))
            v_pu = np.array(peer.circuit.ActiveBus.puVmagAngle[::2])
            expected = [float(row[f"{end}_v_{which}_pu"]) for which in ("low", "high")]
            assert expected == pytest.approx([v_pu.min(), v_pu.max()], abs=0.001)
    assert sum(float(row["picked_up_kw"]) for row in numbered) == pytest.approx(plan["served_kw"])


def test_setting_groups_and_parallels_are_steps(tmp_path, capsys):
    groups = [{"group": 1, "feed": "forward"}, {"group": 2, "feed": "reverse"}]
    plain = network("s-a a-b b-c c/t", {"a": 900, "b": 50, "c": 50}, "st", ratings_kva={"sa": 950})
    plain = with_switches(
        plain, bc={"kind": "breaker", "setting_groups": groups}, ct={"parallel_s": 30}
    )
    rows = solve(tmp_path, plain, "--objective", "loss", "--limits", "as-found")
    assert [row["operation"] for row in rows] == [
        "Put setting group 2 in force at bc",
        "Close ct, in parallel",
        "Open ab",
    ]
    assert "within 30 s" in rows[1]["checks"] and float(rows[1]["current_a"]) > 0
    assert {row["picked_up_customers"] for row in rows[1:]} == {"0"}
    said = capsys.readouterr().out
    assert "1. set_group bc to group 2\n   2. close ct, in parallel until the next step" in said


def test_a_wait_for_taps_is_a_row_with_no_number(tmp_path):
    rows = solve(tmp_path, cascade(), "--fault", "bus:f", "--tripped", "sa")
    assert {row["step"] for row in rows if row["operation"].startswith("Wait up to")} == {""}


def test_names_stay_text(tmp_path):
    plain = gridmend.Network.model_validate_json(
        RING.model_dump_json().replace('"et"', '"<b>x"').replace('"e"', '"=1+1"')
    )
    page = solve(tmp_path, plain, "--fault", "bus:c", sheet="order.html")
    assert "Close &lt;b&gt;x" in page and "<b>" not in page
    rows = solve(tmp_path, plain, "--fault", "bus:c")
    assert "Never open onto fault current" in rows[0]["checks"]
    assert rows[-1]["from_side"] == "bus =1+1"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sheet order.pdf", "must end in .html or .csv"),
        ("--sheet nowhere/order.csv", "there is no folder"),
        ("--crews --objective loss", "only for restoration"),
    ],
)
def test_bad_flags_are_named(capsys, flags, message):
    assert main(["solve", "baran-wu-33", *flags.split()]) == 2
    assert message in capsys.readouterr().err
