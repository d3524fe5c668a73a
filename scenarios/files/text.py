"""Bytes on disk to text: the one place that knows about size limits and encodings."""

import codecs
import gzip
import io
import re
import stat
import zlib
from pathlib import Path

from peerwatt.protocol.errors import InputError

MAX_BYTES = 64 * 2**20

# UTF-32's little-endian byte-order mark begins with UTF-16's, so it must be tested first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel workbook; save it as plain .xlsx or as CSV",
    b"MATLAB 5.0": "a binary MATLAB file; write the case as text with MATPOWER's savecase",
    b"%PDF-": "a PDF document, not text",
    b"PAR1": "a Parquet file; export it as CSV",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_SAMPLE_BYTES = 2**16
_BINARY_ONE_IN = 50  # a file is binary if more than one character in this many is a control code
_UTF16_SAMPLE_BYTES = 4096  # the start of the file in which zero bytes are counted
# In UTF-16, over a quarter of all bytes are zeros at odd offsets, and under a fortieth are zeros at
# even ones, or the reverse.
_UTF16_MANY_ONE_IN, _UTF16_FEW_ONE_IN = 4, 40
_SOUND_PER_STRAY = 2  # with this many valid non-ASCII characters per invalid one, it is UTF-8


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with `\\n` line ends and no byte-order mark."""
    return read_text_with_guess(path, encoding)[0]


def read_text_with_guess(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    return decoded(read_bytes(path), path, encoding)


def decoded(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed, so that the caller can say so."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this is {what}")
    encoding = _marked_encoding(data) or encoding or _evident_encoding(data)
    text, guess = (_decode(data, encoding, path), None) if encoding else _decode_legacy(data)
    # Old tools end a file with Ctrl-Z, and concatenated files have byte-order marks inside.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    head = text[:_SAMPLE_BYTES]
    if len(_CONTROL.findall(head)) > len(head) / _BINARY_ONE_IN:
        raise InputError(f"{path}: this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess


def read_bytes(path: Path) -> bytes:
    too_large = InputError(
        f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB; cut out the part you need"
    )
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        if status.st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # a pipe reports no size, so limit the read too
        if data.startswith(b"\x1f\x8b"):
            data = _unpack(data, path)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None
    if len(data) > MAX_BYTES:
        raise too_large
    return data


def _unpack(data: bytes, path: Path) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: this gzip archive is damaged or cut short") from None


def _decode(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not valid {encoding} text") from None
    except (LookupError, ValueError):
        raise InputError(f"{path}: {encoding!r} is not a known text encoding") from None


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _evident_encoding(data: bytes) -> str | None:
    # Detect UTF-16 without a byte-order mark: in digits and separators every other byte is zero.
    head = data[:_UTF16_SAMPLE_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if (
        max(even, odd) > len(head) / _UTF16_MANY_ONE_IN
        and min(even, odd) < len(head) / _UTF16_FEW_ONE_IN
    ):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _decode_legacy(data: bytes) -> tuple[str, str]:
    text = data.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    if sound >= _SOUND_PER_STRAY * stray:  # UTF-8 that someone edited in another program
        return text, "utf-8 with damaged characters"
    code_page = _likeliest_code_page(data)
    return data.decode(code_page, errors="replace"), code_page


def _likeliest_code_page(data: bytes) -> str:
    # Western text has only a few accented letters, too few for statistical detection. So detect
    # only if three bytes in a row are outside ASCII, or a byte is undefined in cp1252.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        words = b"\n".join(line for line in data.splitlines() if not line.isascii())
        best = from_bytes(words[:_SAMPLE_BYTES], cp_isolation=_CODE_PAGES).best()
        return best.encoding if best else "latin-1"
    return "cp1252"
