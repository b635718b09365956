"""Tests the choice of points on a Pareto front, and the `pareto` command's output."""

import csv
import json

import numpy as np
import pytest
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from gridmend.cli import main
from gridmend.cli.front_plot import write_plot
from gridmend.cli.fronts import FrontReport, write_csv
from gridmend.planning.pareto import Objective, compromise, non_dominated, spacing

LESS, MORE = Objective("a", "a"), Objective("b", "b", maximised=True)


def test_the_filter_agrees_with_pymoo():
    values = np.random.default_rng(1).integers(1, 9, (60, 3))
    kept = values[non_dominated([LESS, MORE, LESS], values)]
    first = NonDominatedSorting().do(values * [1.0, -1, 1], only_non_dominated_front=True)
    assert sorted(kept.tolist()) == np.unique(values[first], axis=0).tolist()


def test_compromise_and_spacing():
    front = [(0, 0), (1, 7), (10, 10)]
    chosen = [compromise([LESS, MORE], front, weights) for weights in (None, (9, 1), (1, 9))]
    assert chosen == [1, 0, 2]
    assert spacing(front) == pytest.approx(np.std([0.8, 0.8, 1.2], ddof=1))


def test_the_command_with_weights_in_the_order_given(tmp_path, capsys):
    files = ["--csv", str(tmp_path / "f.csv"), "--plot", str(tmp_path / "f.PNG")]
    options = ["--objectives", "Cost,loss", "--points", "3", "--weights", "0,1", "--json"]
    assert main(["pareto", "ieee30", *options, *files]) == 0
    said = capsys.readouterr()
    front = json.loads(said.out)
    costs = [point["cost"] for point in front["points"]]
    assert len(costs) == 3 and costs == sorted(costs) and "not exact" in said.err
    assert front["compromise"] == min(front["points"], key=lambda point: point["loss_kw"])
    rows = list(csv.DictReader((tmp_path / "f.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["cost"]) for row in rows] == costs
    assert (tmp_path / "f.PNG").read_bytes().startswith(b"\x89PNG")


def test_the_table(capsys):
    assert main(["pareto", "baran-wu-33", "--objectives", "loss"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:3] == ["*", "1", "202.68"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("baran-wu-33", "no cost data for generator source:1"),
        ("ieee13", "needs a balanced network"),
        ("das-70 --objectives loss", "bus:67 lowest voltage"),
        ("ieee30 --weights 1,2,3", "give one for each of cost, loss"),
        ("ieee30 --plot front.doc", "must end in"),
    ],
)
def test_what_it_refuses(capsys, arguments, message):
    assert main(["pareto", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_names_stay_text(tmp_path):
    points = [{"a": -1, "b": 2, "open": ["=1+1", "x"], "kw": {"=2": 3}}]
    front = FrontReport(r"$\oops$", [LESS, MORE], points, [1, 1])
    write_csv(front, tmp_path / "f.csv")
    write_plot(front, tmp_path / "f.svg")
    lines = (tmp_path / "f.csv").read_text("utf-8-sig").splitlines()
    assert lines == ["point,compromise,a,b,open,kw.=2", "1,True,-1,2,'=1+1 x,3"]
    assert r"$\oops$" in (tmp_path / "f.svg").read_text()
