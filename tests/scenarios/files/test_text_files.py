import gzip
import json
import tomllib
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files import text
from peerwatt.scenarios.files.text import read_text, read_text_with_guess
from peerwatt.scenarios.files.writer import write_scenario

SAMPLE = "Zeit;Österreich [€/MWh]\n00:00;61,5\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.csv"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_needs_no_guess(path, encoding, line_end):
    path.write_bytes(SAMPLE.replace("\n", line_end).encode(encoding))
    assert read_text_with_guess(path) == (SAMPLE, None)


@pytest.mark.parametrize(
    ("content", "encoding"),
    [(SAMPLE, "cp1252"), ("Время начала;Цена за электроэнергию\n00:00;1\n", "cp1251")],
)
def test_a_code_page_is_guessed_and_named(path, content, encoding):
    path.write_bytes(content.encode(encoding))
    assert read_text_with_guess(path) == (content, encoding)


def test_one_stray_byte_does_not_garble_the_rest(path):
    path.write_bytes(SAMPLE.encode() + b"caf\xe9\n")
    content, guess = read_text_with_guess(path)
    assert content.startswith(SAMPLE) and "damaged" in guess


def test_a_stated_encoding_is_obeyed_and_checked(path):
    path.write_bytes("a\nŁódź".encode("cp1250"))
    assert read_text(path, "cp1250") == "a\nŁódź"
    with pytest.raises(InputError, match="line 2: this is not valid utf-8"):
        read_text(path, "utf-8")
    for name in ("klingon", "hex"):
        with pytest.raises(InputError, match="not a known text encoding"):
            read_text(path, name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04rest", "Excel workbook"),
        (b"MATLAB 5.0 MAT-file", "savecase"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"a,b\n1,2\n")[:-6], "cut short"),
    ],
    ids=["xlsx", "mat", "bytes", "gzip"],
)
def test_what_is_not_text_is_named(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(path)


def test_a_missing_file_and_a_folder_are_named(path):
    with pytest.raises(InputError, match=r"file\.csv: no such file"):
        read_text(path)
    with pytest.raises(InputError, match="a folder"):
        read_text(path.parent)


def test_a_large_file_is_refused_unopened(path, monkeypatch):
    with path.open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    monkeypatch.setattr(type(path), "open", lambda *_: pytest.fail("the file was opened"))
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_text(path)


def test_the_limit_holds_after_unpacking(path, monkeypatch):
    path.write_bytes(gzip.compress(b"1\n" * 1000))
    assert read_text(path) == "1\n" * 1000
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path)


START = datetime(2026, 1, 5, 18, tzinfo=timezone(timedelta(hours=1)))
DOCUMENT = {
    "horizon": {"slots": 200, "start": START},
    "name": 'a "quoted"\nname with é',
    "grid": {"price": [slot / 7 for slot in range(200)]},
    "agent": [
        {"id": "a", "device": [{"model": "generator", "cost": {"linear": 1e-9}}], "buses": ["1"]},
        {"id": "b", "cost_points": [[0, 0.0], [1, 2.5]], "odd key": []},
    ],
}


def test_toml_reads_back_and_stays_short(tmp_path):
    write_scenario(DOCUMENT, tmp_path / "new" / "s.toml", "first\nname = 'not a key'\x07")
    written = (tmp_path / "new" / "s.toml").read_text(encoding="utf-8")
    assert tomllib.loads(written) == DOCUMENT
    assert "[[agent.device]]" in written
    assert len(written.splitlines()) < 70 and max(map(len, written.splitlines())) <= 100


def test_json_takes_dates_and_numpy(tmp_path):
    write_scenario({"start": START, "price": np.arange(2.0), "gone": None}, tmp_path / "s.JSON")
    assert json.loads((tmp_path / "s.JSON").read_text()) == {
        "start": "2026-01-05T18:00:00+01:00",
        "price": [0, 1],
    }


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "s.toml"
    target.write_text("old")
    monkeypatch.setattr(type(target), "replace", fail)
    with pytest.raises(InputError, match="cannot be written: No space left"):
        write_scenario(DOCUMENT, target)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
