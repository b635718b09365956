"""Checks the paths of output files, and reports a failed write as bad input."""

import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path

from gridmend_contracts import InputError

PICTURES = (".png", ".svg", ".pdf")


def check_folder(path: Path) -> None:
    """Refuses a path whose folder does not exist.

    Commands call this before they start work, which may take minutes.
    """
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def check_picture(path: Path) -> None:
    check_folder(path)
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(PICTURES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"{path}: a picture needs matplotlib: install the extra, gridmend[plots]")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an `OSError` inside the block into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
