"""Creates and locks the state folder, so that only one process writes its journal."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridmend_contracts import InputError


def _make_durably(folder: Path) -> None:
    """Creates a folder and its parents so that they survive a power cut.

    SQLite syncs the folder that it writes in, but not that folder's own entry in its parent.
    """
    if not folder.is_dir():
        _make_durably(folder.parent)
        folder.mkdir(exist_ok=True)
        descriptor = os.open(folder.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks the state folder, creating it if need be. The lock ends if the process dies."""
    try:
        _make_durably(folder.absolute())
        file = (folder / "lock").open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the state folder: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another gridmend is using this state folder") from None
        yield
