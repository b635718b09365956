import codecs

import pytest

from gridmend_contracts import InputError
from gridmend_contracts.files import MAX_FILE_BYTES, decode, read_data, read_text

TEXT = "Malmö €\nSão Paulo\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_a_stray_byte_leaves_the_rest_of_utf_8_alone():
    assert decode(TEXT.encode() + b"\xb5", "f") == TEXT + "µ"


def test_a_dos_end_mark_is_dropped():
    assert decode(b"text\x1a", "f") == "text"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("f.json", b"PK\x03\x04\x00\x00", "not a text file"),
        ("f.json", codecs.BOM_UTF8 + b"\xff", "byte 3: not valid utf-8"),
        ("f.json", "{}".encode("utf-16")[:-1], "not valid utf-16"),
        ("f.json", b" \n", "empty"),
        ("f.json", b'{\n"a": }', "line 2, column 6: Expecting value"),
        ("f.json", b'{"a": 1, "a": 2}', "field 'a' appears twice"),
        pytest.param("f.json", b"[" * 200_000, "nested too deeply", id="deep-json"),
        pytest.param("f.toml", b"a = " + b"[" * 5000, "nested too deeply", id="deep-toml"),
        pytest.param("f.json", b"[" * 33 + b"]" * 33, "the limit is 32 levels", id="33-json"),
        pytest.param("f.toml", b"a = " + b"[" * 32 + b"]" * 32, "is 32 levels", id="33-toml"),
        pytest.param("f.toml", b'a."b". ' * 50_000 + b"a = 1", "is 32 levels", id="long-key"),
        ("f.json", b'{"a": [1,\n]}', "comma before"),
        ("f.json", b"// mine\n{}", "line 1, column 1: JSON allows no comments"),
        ("f.TOML", b"a = 1\nb = ?", "line 2, column 5"),
    ],
)
def test_unreadable_files(tmp_path, name, content, message):
    path = tmp_path / name
    path.write_bytes(content)
    with pytest.raises(InputError) as caught:
        read_data(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_nesting_up_to_the_limit(tmp_path):
    (tmp_path / "f.toml").write_text("a." * 31 + "a = 1")
    assert str(read_data(tmp_path / "f.toml")).count("{") == 32


def test_a_file_over_the_limit(tmp_path):
    path = tmp_path / "huge.json"
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 64 MiB"):
        read_text(path)


def test_a_folder(tmp_path):
    with pytest.raises(InputError, match="Is a directory"):
        read_text(tmp_path)
