"""Reads users' JSON and TOML files in any common encoding, with errors that name the place."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from gridmend_contracts.elements import Id

MAX_FILE_BYTES = 64 * 2**20
MAX_NESTING = 32

Model = TypeVar("Model", bound=BaseModel)

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Maps each byte that is not UTF-8, as `surrogateescape` leaves it, to its Windows-1252 letter.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(0x80, 0x100)
}

# Finds a dotted TOML key with too many parts before the parser meets it, because the parser's
# time and memory grow with the square of the number of parts.
_DEEP_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+)""" + f"{{{MAX_NESTING}}}"
)
_TOO_DEEP = f"nested too deeply: the limit is {MAX_NESTING} levels"

_ID_PATTERN = TypeAdapter(Id).json_schema()["pattern"]
_CAUSES = {
    "extra_forbidden": "unknown field",
    "tuple_type": "expected a list",
    "model_type": "expected an object",
}


class InputError(ValueError):
    """An error in something that the user gave. The message names the file, place and cause."""


class FileModel(BaseModel):
    """The base of every model that is read from a file.

    An unknown field is an error, because ignoring a misspelt one could drop a limit.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


@contextmanager
def naming(origin: str) -> Iterator[None]:
    """Puts `origin`, such as a file's name, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def decode(data: bytes, origin: str) -> str:
    """Decodes UTF-8, UTF-16, UTF-32 or Windows-1252, and turns every line end into `\\n`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or data.startswith(codecs.BOM_UTF8):
            raise InputError(f"{origin}: byte {error.start}: not valid {error.encoding}") from None
        # Only the bad bytes are read as Windows-1252, so that one does not garble a UTF-8 file.
        text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{origin}: not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return read_stream(file, str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_stream(file: BinaryIO, origin: str) -> str:
    data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{origin}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return decode(data, origin)


def parse_json(text: str, origin: str) -> Any:
    """Parses JSON, and refuses repeated fields and deep nesting. `origin` names it in errors."""
    if not text.strip():
        raise InputError(f"{origin}: empty, where JSON was expected")
    try:
        return _shallow(json.loads(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, " if "\n" in text else ""
        raise InputError(f"{origin}: {place}column {error.colno}: {_syntax_cause(error)}") from None
    except RecursionError:
        raise InputError(f"{origin}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None


def read_data(path: Path) -> Any:
    """Returns the content of a JSON file, or of a TOML file if the name ends in `.toml`."""
    text = read_text(path)
    if not path.name.lower().endswith((".toml", ".toml.txt")):  # Notepad appends `.txt`.
        return parse_json(text, str(path))
    if _DEEP_KEY.search(text):
        raise InputError(f"{path}: {_TOO_DEEP}")
    try:
        return _shallow(tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def validate(model: type[Model], data: Any, origin: str) -> Model:
    """Builds the model from parsed data, or raises an `InputError` for the first problem."""
    if isinstance(data, dict):
        check_header(model, data, origin)
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{origin}: {explain(error, data)}") from None


def explain(error: ValidationError, data: Any = None) -> str:
    """Describes the first validation problem as `place: cause`.

    Given the `data` that was validated, the place also names list items by their id.
    """
    first = error.errors(include_url=False, include_input=False)[0]
    place = ""
    for key in first["loc"]:
        try:
            data = data[key]
        except (KeyError, IndexError, TypeError):
            data = None
        place += f"[{key}]" if isinstance(key, int) else f".{key}"
        if isinstance(key, int) and isinstance(data, Mapping) and "id" in data:
            place += f" (id {data['id']!r})"
    cause = _CAUSES.get(first["type"], first["msg"].removeprefix("Value error, "))
    if first["type"] == "string_pattern_mismatch" and first["ctx"]["pattern"] == _ID_PATTERN:
        cause = "an id cannot be empty or hold a control character"
    return f"{place.lstrip('.')}: {cause}" if place else cause


def check_header(model: type[BaseModel], data: dict[str, Any], origin: str) -> None:
    """Refuses a file whose `format` is wrong, or whose `version` is too new.

    This runs before validation, since either mistake would cause many misleading errors.
    """
    fields = model.model_fields
    if "format" in fields and data.get("format", name := fields["format"].default) != name:
        raise InputError(f"{origin}: format: expected {name!r}, found {data['format']!r:.60}")
    if "version" not in fields:
        return
    newest = fields["version"].default
    if not isinstance(version := data.get("version", newest), int | float):
        raise InputError(f"{origin}: version: expected the number {newest}, found {version!r:.60}")
    if version > newest:
        raise InputError(
            f"{origin}: version: the file is version {version}, and this gridmend reads"
            f" version {newest}; upgrade gridmend"
        )


def _syntax_cause(error: json.JSONDecodeError) -> str:
    """Returns the cause of a JSON syntax error, in plain words for the two commonest mistakes."""
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 2]
    if after.startswith(("//", "/*", "#")):
        return "JSON allows no comments"
    if before.endswith(",") and after.startswith(("]", "}")):
        return "JSON allows no comma before a closing bracket"
    return error.msg


def _shallow(data: Any) -> Any:
    """Returns the data unchanged, or raises `ValueError` if it is nested too deeply."""
    level: list[Any] = [[data]]
    for _ in range(MAX_NESTING + 1):
        children = (part.values() if isinstance(part, dict) else part for part in level)
        level = [part for some in children for part in some if isinstance(part, (dict, list))]
        if not level:
            return data
    raise ValueError(_TOO_DEEP)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"field {key!r} appears twice in one object")
        fields[key] = value
    return fields
