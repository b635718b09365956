import sqlite3
from datetime import timedelta

import pytest

from gridmend.cli import main
from gridmend.control.policy import Policy
from gridmend.network.model import build_grid
from gridmend.runtime import virtual
from gridmend.runtime.journal.replay import replay
from gridmend.runtime.journal.store import FILE_NAME, open_journal
from gridmend.runtime.journal.story import tell
from gridmend_contracts import InputError
from support.bench import START, Bench
from support.small import network

NETWORK = network("s-a a-b b-c c/t", dict.fromkeys("abc", 360), "st")


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    def bench(max_bytes=1e9, **options):
        journal = open_journal(tmp_path, max_bytes)
        monkeypatch.setattr(virtual, "open_journal", lambda *_: journal)
        return Bench(NETWORK, **options)

    return bench


def test_a_command_is_in_the_file_before_it_is_published(on_disk, tmp_path):
    bench = on_disk()
    bench.trip("sa", fault="bus:b")
    [(_, body)] = bench.bodies
    rows = sqlite3.connect(tmp_path / FILE_NAME).execute("SELECT body FROM entries")
    assert any(f'"command_id":"{body["command_id"]}"' in row for (row,) in rows)


def test_latches_and_mode_survive_a_restart_and_the_epoch_rises():
    bench = Bench(NETWORK)
    bench.stuck = {"bc"}
    bench.trip("sa", fault="bus:b")
    bench.run(30)
    bench.ask("mode", mode="advise")
    bench.run()
    before = bench.status
    bench.start()
    assert bench.run(100) == ""
    assert (bench.status["latched"], bench.status["mode"]) == (before["latched"], "advise")
    assert bench.status["epoch"] > before["epoch"]


def test_a_changed_configured_mode_outranks_the_remembered_one():
    bench = Bench(NETWORK)
    bench.ask("mode", mode="advise")
    bench.service._policy = Policy(mode="off")
    bench.start()
    bench.run()
    assert bench.status["mode"] == "off"


def test_a_command_lost_in_a_crash_is_sent_again_only_after_it_has_expired():
    bench = Bench(NETWORK)
    bench.stuck = {"ab"}
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab"
    bench.stuck = set()
    bench.start()
    assert bench.run(10) == ""
    assert bench.run(10) == "-ab -bc +sa +ct"
    assert not bench.status["latched"]


def test_a_fault_is_remembered_when_the_broker_forgets_it():
    bench = Bench(NETWORK)
    bench.trip("sa", fault="bus:b")
    bench.run()
    del bench.retained["fault/bus:b"]
    bench.start()
    assert bench.run(300) == ""
    assert bench.plan["faults"] == ["bus:b"]


def test_a_network_that_has_lost_a_faulted_bus_is_refused():
    bench = Bench(NETWORK)
    bench.trip("sa", fault="bus:c")
    bench.service._grid = build_grid(network("s-a a-b", {}))
    with pytest.raises(InputError, match="refers to bus:c"):
        bench.service.start(1, START + timedelta(seconds=1))


def test_with_a_full_disk_nothing_is_commanded_and_the_status_says_so(on_disk):
    bench = on_disk()
    database = bench.service.journal._db
    database.execute("CREATE TABLE filler (data)")
    database.execute("PRAGMA max_page_count = 1")
    for second in range(30):
        bench.run(1, lambda second=second: bench.measure("load:a", p_kw=100 + second))
    bench.trip("sa", fault="bus:b")
    assert bench.run(60) == ""
    assert bench.status["problems"] == ["the journal cannot be written: database or disk is full"]
    database.execute("PRAGMA max_page_count = 100000")
    assert bench.run(30) == "-ab -bc +sa +ct"
    assert bench.status["problems"] == []
    assert not replay(bench.service.journal).differences


def test_a_command_whose_own_write_fails_never_leaves():
    bench = Bench(NETWORK)
    bench.trip("sa")
    bench.service.journal._db.execute("PRAGMA query_only = 1")
    bench.fault("bus:b")
    assert bench.run(60) == ""


def test_retention_bounds_the_size_and_keeps_events_longest(on_disk, tmp_path):
    bench = on_disk(max_bytes=400_000)
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.fault("bus:b", active=False)
    bench.run(100)
    for _ in range(6000):
        bench.report("ab")
    journal = bench.service.journal
    [story] = tell(journal.story())
    assert story.ended
    assert not replay(journal).differences
    journal.close()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 450_000


def test_report_tells_the_story(on_disk, tmp_path, capsys):
    bench = on_disk(return_delay=0)
    bench.trip("sa", "ab")
    bench.run(1000)
    bench.fault("bus:b", active=False)
    bench.run()
    [story] = tell(bench.service.journal.story())
    assert (story.operations, story.first_command_s) == (7, pytest.approx(2, abs=0.01))
    # Bus b for 1,000 s, the others for some 2.5 s, and c again for a moment on the way back.
    assert story.unserved_kwh == pytest.approx(100 + 0.5, abs=0.1)
    ours, theirs = story.with_scheme, story.without_scheme
    assert (ours.interrupted, ours.sustained, theirs.sustained) == (3, 1, 3)
    assert (ours.cmi, theirs.cmi) == pytest.approx((1005 / 60, 3000 / 60), abs=0.1)

    assert main(["report", "--state-dir", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    for words in (
        "indicators lit at ab, sa",
        "with the scheme:    3 customers interrupted, 1 of them for over 5 min; 16.",
        "fault located in bus:b",
        "load b: in a faulted zone",
        "ct confirmed closed",
        "kWh not served",
    ):
        assert words in said
    assert main(["report", "nonesuch", "--state-dir", str(tmp_path)]) == 2


def test_replay_reproduces_the_commands_and_finds_a_changed_record(on_disk, tmp_path, capsys):
    bench = on_disk()
    bench.trip("sa", fault="bus:b")
    bench.run()
    assert main(["replay", "--state-dir", str(tmp_path)]) == 0
    assert "4 of them commands; no differences" in capsys.readouterr().out
    bench.service.journal._db.execute(
        "UPDATE entries SET body = replace(body, 'bus:b', 'bus:c') WHERE kind = 'FaultReported'"
    )
    assert main(["replay", "--state-dir", str(tmp_path)]) == 1


@pytest.mark.parametrize("command", ["report", "replay"])
def test_a_journal_that_is_missing_damaged_or_newer_is_named(command, tmp_path, capsys):
    path = tmp_path / FILE_NAME
    assert main([command, "--state-dir", str(tmp_path)]) == 2
    sqlite3.connect(path).executescript("CREATE TABLE t (a); PRAGMA user_version = 9")
    assert main([command, "--state-dir", str(tmp_path)]) == 2
    path.write_text("not a database" * 100)
    assert main([command, "--state-dir", str(tmp_path)]) == 2
    missing, newer, damaged = capsys.readouterr().err.splitlines()
    assert "there is no journal.sqlite" in missing
    assert f"{path}: version 9" in newer
    assert f"{path}: file is not a database" in damaged
