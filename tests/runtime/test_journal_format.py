"""The journal's own schema, and the migration of version 1 journals."""

import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest
from pydantic import ValidationError

from gridmend.cli import main
from gridmend.control.reasons import Cause, Reason
from gridmend.runtime.core import recall
from gridmend.runtime.journal import codec, schema
from gridmend.runtime.journal.store import FILE_NAME, open_journal, read_journal
from gridmend_contracts import InputError

RELEASED = Path(__file__).parents[1] / "released/0.1.0/journal.sql"


@dataclass
class Renamed:
    load_kw: float = 0.0


def test_a_field_that_is_renamed_in_the_code_keeps_its_data(monkeypatch):
    monkeypatch.setitem(schema.FIELDS, Renamed, "kw")
    with pytest.raises(TypeError, match=r"Renamed .* differ in \['kw', 'load_kw'\]"):
        codec.Codec(Renamed)
    monkeypatch.setitem(schema.FIELDS, Renamed, "kw=load_kw")
    assert codec.Codec(Renamed).load('{"kw":5}') == Renamed(5)
    assert codec.Codec(Renamed).dump(Renamed(5.0)) == '{"kw":5.0}'
    with pytest.raises(ValidationError):
        codec.Codec(Renamed).load('{"kvar":5}')


def run_sql(folder, statement, *values):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        return database.execute(statement, values).fetchall()


def contents(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return [*database.execute("PRAGMA user_version"), *database.iterdump()]


@pytest.fixture
def version_1(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript(RELEASED.read_text())
    return tmp_path


def test_commands_in_flight_latches_and_holds_are_migrated(version_1):
    [(text,)] = run_sql(version_1, "SELECT body FROM kept WHERE key = 'memory'")
    memory = json.loads(text)
    order = {"close": True, "expires_unix_s": 14.0, "sent_at": 10.0, "picks_up": ["bus:c"]}
    memory["order"] = order | {"command_id": "1-20", "switch": "bc"}
    memory["unanswered"] = {"ct": order | {"command_id": "1-19", "switch": "ct", "unsure": True}}
    memory["limiting"] = {"load": "c", "p_kw": 40.0, "sent_at": 11.0}
    memory["taken"]["diesel"]["sent_at"] = 12.0
    memory["latches"] |= {"ct": "it did not close", "b": "some other words"}
    why = "sa tripped when ct was closed"
    memory["holds"] = {"located 1-9": {"kind": "located", "elements": ["bus:c"], "reason": why}}
    run_sql(version_1, "UPDATE kept SET body = ? WHERE key = 'memory'", json.dumps(memory))

    with closing(open_journal(version_1, 1e6)) as journal:
        state = recall(journal)
    pending = [(c.device, c.kind, c.sent_at, c.limit_kw) for c in state.commands.pending.values()]
    assert pending == [
        ("bc", "switching", 10, None),
        ("source:diesel", "set_points", 12, None),
        ("load:c", "limit", 11, 40),
    ]
    assert [(c.device, c.picks_up) for c in state.commands.unsure] == [("ct", ("bus:c",))]
    assert state.latches.reasons["ct"] == Reason(Cause.DID_NOT_OPERATE, ("close",))
    assert state.latches.reasons["b"] == Reason(Cause.TEXT, ("some other words",))
    assert state.holds.by_key["located 1-9"].reason == Reason(
        Cause.TRIPPED_ON_CLOSING, ("sa", "ct")
    )
    assert (state.commands.operations, state.planning.plans) == (5, 5)


KILLED_MIDWAY = """
import os, pathlib, signal, sys
from gridmend.runtime.journal import migration, store

real, done = migration.upgrade_state, []
def upgrade_state(text):
    if done:
        os.kill(os.getpid(), signal.SIGKILL)
    done.append(text)
    return real(text)
migration.upgrade_state = upgrade_state
store.open_journal(pathlib.Path(sys.argv[1]), 1e6)
"""


def test_a_migration_that_is_killed_changes_nothing(version_1):
    before = contents(version_1)
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, version_1], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert contents(version_1) == before
    with closing(open_journal(version_1, 1e6)) as journal:
        assert recall(journal).incident.id == "1-7"
    assert contents(version_1)[0] == (2,)


def test_reading_changes_nothing_and_sees_what_the_migration_gives(version_1):
    def read():
        with read_journal(version_1) as journal:
            return recall(journal), [codec.load_state(s.state) for _, s in journal.segments()]

    before, seen = contents(version_1), read()
    assert contents(version_1) == before
    open_journal(version_1, 1e6).close()
    assert read() == seen


def test_a_damaged_segment_stops_only_the_replay(version_1, capsys):
    run_sql(version_1, "UPDATE segments SET state = '{\"mem' WHERE id = 1")
    with closing(open_journal(version_1, 1e6)) as journal:
        assert recall(journal).incident
    assert main(["replay", "--state-dir", str(version_1)]) == 2
    assert "a record is damaged" in capsys.readouterr().err


def test_a_damaged_memory_is_named_and_left_as_it_is(version_1):
    run_sql(version_1, "UPDATE kept SET body = '{}' WHERE key = 'memory'")
    before = contents(version_1)
    with pytest.raises(InputError, match=f"{FILE_NAME}: a record is damaged"):
        open_journal(version_1, 1e6)
    assert contents(version_1) == before
