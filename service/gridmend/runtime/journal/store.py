"""The journal: every event and every decision, in SQLite.

The journal is cut into segments. Each segment starts with the whole control state, so it can be
replayed by itself, and any segment can be dropped to keep to the size limit. Beside the segments, a
few values are `kept` by key for the next run. The key `memory` has the kept part of the state.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from gridmend.runtime.journal import migration
from gridmend.runtime.journal.schema import VERSION
from gridmend_contracts import InputError
from gridmend_contracts.files import explain

FILE_NAME = "journal.sqlite"
_SEGMENT_BYTES = 2**20
_ROW_BYTES = 60  # What SQLite adds to a row, with its index.

_TABLES = f"""
BEGIN;
CREATE TABLE kept (key TEXT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE networks (digest TEXT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE segments (
    id INTEGER PRIMARY KEY AUTOINCREMENT, eventful INTEGER NOT NULL DEFAULT 0,
    network TEXT NOT NULL, policy TEXT NOT NULL, state TEXT NOT NULL);
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, segment INTEGER NOT NULL, at REAL NOT NULL, unix_s REAL NOT NULL,
    event_id TEXT, kind TEXT NOT NULL, body TEXT NOT NULL);
CREATE INDEX entries_by_segment ON entries (segment);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Entry(NamedTuple):
    """One event or effect. `event_id` names the incident that was open at the time."""

    at: float
    unix_s: float
    event_id: str | None
    kind: str
    body: str


class Segment(NamedTuple):
    """The network, the settings and the control state at the start of a segment, as JSON."""

    network: str
    policy: str
    state: str


class Journal:
    """An open journal. A write that fails raises `sqlite3.Error`, and none of it is stored."""

    def __init__(self, database: sqlite3.Connection, max_bytes: float) -> None:
        self._db, self._max_bytes = database, max_bytes
        self._segment = self._written = self._room = 0
        self._durable: bool | None = None
        self._is_version_1 = _version(database) == 1  # Only a reader leaves it so.

    def close(self) -> None:
        self._db.close()

    def kept(self, key: str) -> str | None:
        row = self._db.execute("SELECT body FROM kept WHERE key = ?", (key,)).fetchone()
        if row and key == "memory" and self._is_version_1:
            return migration.upgrade_memory(row[0])
        return str(row[0]) if row else None

    @property
    def segment_is_full(self) -> bool:
        return self._written > self._room

    def begin_segment(self, segment: Segment, keep: Mapping[str, str]) -> None:
        digest = hashlib.sha256(segment.network.encode()).hexdigest()
        self._room = int(max(min(_SEGMENT_BYTES, self._max_bytes / 8), 2 * len(segment.state)))
        self._trim(self._room + len(segment.state))
        with self._transaction(keep):
            self._db.execute(
                "INSERT OR IGNORE INTO networks VALUES (?, ?)", (digest, segment.network)
            )
            number = self._db.execute(
                "INSERT INTO segments (network, policy, state) VALUES (?, ?, ?)",
                (digest, segment.policy, segment.state),
            ).lastrowid
            self._db.execute(
                "DELETE FROM networks WHERE digest NOT IN (SELECT network FROM segments)"
            )
        self._segment, self._written = number or 0, 0

    def write(self, entries: Sequence[Entry], keep: Mapping[str, str]) -> None:
        """Appends entries. If there is anything to `keep`, the write survives a power cut."""
        with self._transaction(keep):
            self._db.executemany(
                "INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                [(self._segment, *entry) for entry in entries],
            )
            if any(entry.event_id for entry in entries):
                self._db.execute(
                    "UPDATE segments SET eventful = 1 WHERE id = ? AND NOT eventful",
                    (self._segment,),
                )
        self._written += sum(len(entry.body) + _ROW_BYTES for entry in entries)

    def segments(self) -> Iterator[tuple[int, Segment]]:
        rows = self._db.execute(
            "SELECT id, body, policy, state FROM segments JOIN networks ON network = digest "
            "ORDER BY id"
        )
        upgrade = migration.upgrade_state if self._is_version_1 else str
        return ((n, Segment(network, policy, upgrade(state))) for n, network, policy, state in rows)

    def entries(self, segment: int) -> Iterator[Entry]:
        return self._select("segment = ?", segment)

    def story(self, event_id: str | None = None) -> Iterator[Entry]:
        """Returns the notes and plans of one incident, or of all incidents."""
        return self._select(
            "segment IN (SELECT id FROM segments WHERE eventful) "
            "AND kind IN ('Note', 'PlanStatus') AND event_id = coalesce(?, event_id)",
            event_id,
        )

    def notes_after(self, at: tuple[int, int], most: int) -> tuple[list[Entry], tuple[int, int]]:
        """Returns incidents' notes after a place, and the place of the last one.

        A place is a segment and a row. Only the newest segments are read.
        """
        rows = self._db.execute(
            "SELECT segment, id, at, unix_s, event_id, kind, body FROM entries WHERE segment IN "
            "(SELECT id FROM segments WHERE eventful AND id >= ? ORDER BY id DESC LIMIT 32) "
            "AND (segment, id) > (?, ?) AND kind = 'Note' AND event_id IS NOT NULL "
            "ORDER BY segment, id LIMIT ?",
            (at[0], *at, most),
        ).fetchall()
        return [Entry(*row[2:]) for row in rows], rows[-1][:2] if rows else at

    def damage(self) -> str | None:
        [found] = self._db.execute("PRAGMA quick_check(1)").fetchone()
        return None if found == "ok" else " ".join(found.split())

    def last_unix_s(self) -> float:
        [latest] = self._select("id = (SELECT max(id) FROM entries) AND ?", True)
        return latest.unix_s

    def _select(self, condition: str, value: object) -> Iterator[Entry]:
        query = (
            f"SELECT at, unix_s, event_id, kind, body FROM entries WHERE {condition} ORDER BY id"
        )
        return map(Entry._make, self._db.execute(query, (value,)))

    @contextmanager
    def _transaction(self, keep: Mapping[str, str]) -> Iterator[None]:
        if self._durable != bool(keep):
            self._db.execute(f"PRAGMA synchronous = {'FULL' if keep else 'NORMAL'}")
            self._durable = bool(keep)
        with self._db:
            self._db.execute("BEGIN")
            yield
            self._db.executemany("REPLACE INTO kept VALUES (?, ?)", keep.items())

    def _trim(self, needed_bytes: int) -> None:
        """Drops the oldest segments, starting with those that have no incident."""
        while self._used_bytes() + needed_bytes > self._max_bytes:
            row = self._db.execute("SELECT id FROM segments ORDER BY eventful, id").fetchone()
            if row is None:
                return
            with self._transaction({}):
                self._db.execute("DELETE FROM entries WHERE segment = ?", row)
                self._db.execute("DELETE FROM segments WHERE id = ?", row)

    def _used_bytes(self) -> int:
        pages, free, size = (
            int(self._db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size


def open_journal(folder: Path | None, max_bytes: float) -> Journal:
    """Opens a folder's journal to write, and makes or migrates it if needed.

    With no folder, the journal is in memory.
    """
    path = folder / FILE_NAME if folder else ":memory:"
    with reading(path):
        database = sqlite3.connect(path, isolation_level=None, timeout=0.2)
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript(_TABLES)
        _check_version(database, path)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
        if _version(database) == 1:
            _migrate(database)
    return Journal(database, max_bytes)


def _migrate(database: sqlite3.Connection) -> None:
    """Converts version 1 to version 2 in one transaction, so an interruption changes nothing."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        for (body,) in database.execute("SELECT body FROM kept WHERE key = 'memory'").fetchall():
            memory = migration.upgrade_memory(body)
            database.execute("UPDATE kept SET body = ? WHERE key = 'memory'", (memory,))
        for (number,) in database.execute("SELECT id FROM segments").fetchall():
            [old] = database.execute(
                "SELECT state FROM segments WHERE id = ?", (number,)
            ).fetchone()
            # The service does not need an old segment to run, so a damaged one is left as it is.
            with suppress(migration.DamagedError):
                state = migration.upgrade_state(old)
                database.execute("UPDATE segments SET state = ? WHERE id = ?", (state, number))
        database.execute(f"PRAGMA user_version = {VERSION}")


@contextmanager
def read_journal(folder: Path) -> Iterator[Journal]:
    """Opens a folder's journal to read, even while the service runs. It changes nothing."""
    path = folder / FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: there is no {FILE_NAME} in it")
    with reading(path):
        # Even a reader makes files beside a WAL database. With no log there, nobody is writing.
        is_sealed = not (os.access(folder, os.W_OK) or Path(f"{path}-wal").exists())
        uri = f"{path.resolve().as_uri()}?mode=ro&immutable={is_sealed:d}"
        database = sqlite3.connect(uri, uri=True)
        try:
            _check_version(database, path)
            yield Journal(database, 0)
        finally:
            database.close()


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turns an error in the journal into an `InputError` that names the file."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{path}: a record is damaged: {explain(error)}") from None
    except migration.DamagedError as error:
        raise InputError(f"{path}: a record is damaged: {error}") from None
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None


def _check_version(database: sqlite3.Connection, path: Path | str) -> None:
    if not 1 <= (version := _version(database)) <= VERSION:
        raise InputError(f"{path}: version {version} is not a journal that this release reads")


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])
