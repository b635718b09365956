"""The journal: every event and every decision, in SQLite.

It is cut into segments. Each starts with the whole state, so it replays by itself, and any can
be dropped to keep to the size limit.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from gridmend_contracts import InputError
from gridmend_contracts.files import explain

FILE_NAME = "journal.sqlite"
VERSION = 1
_SEGMENT_BYTES = 2**20
_ROW_BYTES = 60  # What SQLite adds to a row, with its index.

_SCHEMA = f"""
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
    at: float
    unix_s: float
    event_id: str | None
    kind: str
    body: str


class Segment(NamedTuple):
    network: str
    policy: str
    state: str


class Journal:
    """Writes raise `sqlite3.Error`, and then nothing of that write is stored."""

    def __init__(self, database: sqlite3.Connection, max_bytes: float) -> None:
        self._db, self._max_bytes = database, max_bytes
        self._segment = self._written = self._room = 0
        self._durable: bool | None = None

    def close(self) -> None:
        self._db.close()

    def kept(self, key: str) -> str | None:
        row = self._db.execute("SELECT body FROM kept WHERE key = ?", (key,)).fetchone()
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
        """With anything to keep, it is on the disk when this returns, and survives a power cut."""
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
        return ((number, Segment(*rest)) for number, *rest in rows)

    def entries(self, segment: int) -> Iterator[Entry]:
        return self._select("segment = ?", segment)

    def story(self, event_id: str | None = None) -> Iterator[Entry]:
        """The notes and plans of one event, or of all."""
        return self._select(
            "segment IN (SELECT id FROM segments WHERE eventful) "
            "AND kind IN ('Note', 'PlanStatus') AND event_id = coalesce(?, event_id)",
            event_id,
        )

    def notes_after(self, at: tuple[int, int], most: int) -> tuple[list[Entry], tuple[int, int]]:
        """Events' notes past a segment and row, in the newest segments; and where they end."""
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
        """Drops the oldest segments, those with no event in them first."""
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
    """The journal in a folder, made if need be. With no folder, one in memory."""
    path = folder / FILE_NAME if folder else ":memory:"
    with reading(path):
        database = sqlite3.connect(path, isolation_level=None, timeout=0.2)
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript(_SCHEMA)
        _check_version(database, path)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
    return Journal(database, max_bytes)


@contextmanager
def read_journal(folder: Path) -> Iterator[Journal]:
    """For reading only, also while the service runs."""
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
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{path}: a record is damaged: {explain(error)}") from None
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None


def _check_version(database: sqlite3.Connection, path: Path | str) -> None:
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version != VERSION:
        raise InputError(f"{path}: version {version} is not a journal that this release reads")
