import csv
import json
import os
import signal

import distributed
import pytest

from gridmend.api.networks import read_network
from gridmend.cli import main
from gridmend.network.model import build_grid
from gridmend.study.cases import list_cases
from gridmend.study.scan import StudySettings
from gridmend.study.workers import run_study
from gridmend_contracts.plan import LimitSettings
from support.small import network


def study(folder, capsys, plain, *flags):
    (folder / "n.json").write_text(plain.model_dump_json())
    table = folder / "out.csv"
    assert main(["study", str(folder / "n.json"), "--csv", str(table), "--json", *flags]) == 0
    with table.open(encoding="utf-8-sig") as file:
        rows = {row["faults"]: row for row in csv.DictReader(file)}
    return rows, json.loads(capsys.readouterr().out)


def test_each_kilowatt_is_accounted_for(tmp_path, capsys):
    loads = {"a": 100, "b": 300, "c": 400, "d": 50}
    plain = network("s-a a-b b-c a-d b/t", loads, "st", ratings_kva={"bt": 500})
    rows, summary = study(tmp_path, capsys, plain, "--most-faults", "2", "--jobs", "1")
    row = rows["bus:a"]
    parts = ("served_kw", "faulted_kw", "cut_off_kw", "limited_kw")
    assert [float(row[part]) for part in parts] == [300, 100, 50, 400]
    assert (row["cut_off"], row["limited"]) == ("bus:d", "bus:c")
    assert len(rows) == summary["cases"] == 10 + 45
    assert {sum(float(row[part]) for part in parts) for row in rows.values()} == {850}
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_case_that_curtails_a_load_is_not_counted_as_restored(tmp_path, capsys):
    plain = network("s-a a-b b/t", {"b": 600}, "st", ratings_kva={"bt": 500})
    loads = (plain.loads[0].model_copy(update={"min_kw": 100}),)
    flags = "--method", "chance", "--places", "zones", "--jobs", "1"
    rows, summary = study(tmp_path, capsys, plain.model_copy(update={"loads": loads}), *flags)
    curtailing = {faults for faults, row in rows.items() if 100 < float(row["limited_kw"]) < 110}
    assert curtailing == {"bus:s", "bus:a"}
    assert (summary["cases"], summary["whole"]) == (4, 2)


def test_local_processes_give_what_one_does(tmp_path, capsys):
    plain, flags = read_network("baran-wu-33"), ("--budget", "0.02", "--places", "zones", "--jobs")
    assert study(tmp_path, capsys, plain, *flags, "2") == study(
        tmp_path, capsys, plain, *flags, "1"
    )


def test_a_cluster_gives_what_one_process_does_though_it_loses_a_worker():
    plain = read_network("baran-wu-33")
    cases = list_cases(build_grid(plain), 2, "zones", 300, 0)
    settings = StudySettings(plain.model_dump_json(), LimitSettings(), "auto", False, 0.02)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        results = run_study(settings, cases, 1, cluster.scheduler_address)
        found = [next(results)]
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        found += results
    assert found == list(run_study(settings, cases, 1, None))


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--most-faults", "9"], "--most-cases"),
        (["--plot", "a.doc"], ".png"),
        (["--csv", "nowhere/a.csv"], "nowhere"),
        (["--scheduler", "nonsense://"], "--scheduler"),
    ],
)
def test_bad_input(flags, complaint, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.csv").write_text("earlier")
    assert main(["study", "baran-wu-33", *flags]) == 2
    assert complaint in capsys.readouterr().err
    assert (tmp_path / "study.csv").read_text() == "earlier"


def test_trials_match_the_chance_that_is_known(tmp_path, capsys):
    """Load b is uniform from 200 to 600 kW and its tie carries 500, so 75% of samples succeed."""
    plain = network("s-a a-b b/t", {"b": 400}, "st", ohm=0.01, ratings_kva={"bt": 500})
    flags = "--load-range", "0.5", "--samples", "2000", "--places", "zones", "--jobs", "1"
    row = study(tmp_path, capsys, plain, *flags, "--deterministic")[0]["bus:a"]
    assert float(row["success_low"]) < 0.75 < float(row["success_high"]) < 0.79
    assert float(row["mean_restored_kw"]) == pytest.approx(0.75 * 350, rel=0.04)
    row = study(tmp_path, capsys, plain, *flags)[0]["bus:a"]
    assert (row["success_rate"], row["mean_restored_kw"]) == ("1.0", "0.0")
