"""From a path to its bytes, unpacked, and from bytes in any usual encoding to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from microreserve.data.files.columns import fold, quoted
from microreserve.data.limits import check
from microreserve.errors import InputError, setting

ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_CHUNK = 1 << 22
_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BINARY = (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")
_CODE_PAGES = (*(f"cp125{n}" for n in "20134567"), "cp932", "gbk", "cp949", "cp950", "mac-roman")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def refusing(name: str, what: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's complaint about a broken file into a message."""
    errors += ARCHIVE_ERRORS
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(
            f"{name} cannot be read as {what}: it is cut off, damaged or locked by a password. "
            "Save or copy it again."
        ) from error


def read_bytes(path: str | PathLike[str]) -> bytes:
    """The content of a file or a pipe, within the limit on size."""
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        check("file_mb", file.stat().st_size / 1e6, str(path))
        if file.is_char_device() or file.is_block_device():
            raise InputError(f"{path} is a device. Name a file.")
        with file.open("rb") as stream:
            if file.stat().st_size > 50 * _CHUNK:
                _measure(stream, str(path))
                stream.seek(0)
            return stream.read() if file.is_file() else read_stream(stream, str(path))
    except InputError:
        raise
    except FileNotFoundError:
        beside = [each.name for each in file.parent.glob("*")]
        nearest = get_close_matches(file.name, beside, n=1)
        hint = f"Did you mean {file.parent / nearest[0]}?" if nearest else "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error


def read_stream(stream: IO[Any], name: str) -> bytes:
    """The rest of an open file, within the limit on size."""
    return b"".join(_chunks(stream, name))


def unpack(data: bytes, name: str) -> bytes:
    """What is inside a gzip, bzip2, xz or one-file zip; anything else as it is."""
    with refusing(name, "a compressed file or a workbook"):
        for magic, opener in _PACKED.items():
            if re.match(magic, data):
                return _measured(opener, data, name)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_archive(archive, name)
            members = [m for m in archive.namelist() if not re.search(r"^__MACOSX|/$", m)]
            if {"[Content_Types].xml", "mimetype"} & set(members):
                return data
            if len(members) != 1:
                raise InputError(f"{name} holds {len(members)} files. Unpack it and name one.")
            return _measured(lambda _: archive.open(members[0]), data, name)
    return data


def check_archive(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a zip whose members are too large together."""
    check("file_mb", sum(member.file_size for member in archive.infolist()) / 1e6, name)


def count_lines(data: bytes) -> int:
    """The number of line ends; several times quicker than `bytes.count`."""
    codes = np.frombuffer(data, np.uint8)
    chunks = (codes[at : at + _CHUNK] for at in range(0, len(data), _CHUNK))
    return sum(int(np.count_nonzero(chunk == ord("\n"))) for chunk in chunks)


def _measured(opener: Callable[..., Any], data: bytes, name: str) -> bytes:
    # The first pass keeps nothing, so a file that swells past a limit costs no memory.
    with opener(io.BytesIO(data)) as stream:
        _measure(stream, name)
    with opener(io.BytesIO(data)) as stream:
        return read_stream(stream, name)


def _measure(stream: IO[bytes], name: str) -> None:
    """Refuse text with too many rows, or with no rows at all, while keeping none of it."""
    lines, endless, text = 0, False, None
    for chunk in _chunks(stream, name):
        if text is None:
            text = not any(re.match(magic, chunk) for magic in (*_PACKED, *_BINARY))
        if text:
            ends = count_lines(chunk) or chunk.count(b"\r")
            lines, endless = lines + ends, endless or (len(chunk) == _CHUNK and not ends)
            check("rows", lines - 1, name)
    if endless:
        raise InputError(
            f"{name} has a line of over {_CHUNK // 10**6} MB, so it is damaged or not a table. "
            "Save it as CSV, Excel or Parquet."
        )


def _chunks(stream: Any, name: str) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check("file_mb", size / 1e6, name)
        yield chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk


def to_utf8(
    data: bytes, name: str, encoding: str | None, expect: Sequence[str], notes: list[str]
) -> bytes:
    """Text as UTF-8 with plain line ends. A code page is not marked, so its use is noted."""
    encoding = _marked(data) or encoding
    if encoding is not None:
        data = _recode(data, name, encoding)
    elif not data.isascii():
        data = _recode_unmarked(data, name, expect, notes)
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x00" in data:
        # Some exports pad their cells with NULs; anywhere else they stand for lost data.
        if lost := re.search(rb'\x00(?:\x00{255}|[^\x00,;|\t\n" ])', data):
            line = data.count(b"\n", 0, lost.start()) + 1
            raise InputError(
                f"{name}, line {line}: this is not text, so the file is damaged or not a table. "
                "Save it as CSV, Excel or Parquet."
            )
        data = data.replace(b"\x00", b"")
    return data


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _recode(data: bytes, name: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(f'Unknown encoding "{encoding}". Try utf-8, cp1252 or cp1250.') from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not whole {encoding} text. Save it again as UTF-8, or pass the right "
            f"{setting('encoding')}."
        ) from error


def _recode_unmarked(data: bytes, name: str, expect: Sequence[str], notes: list[str]) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        first = error.start
    else:
        return data
    # The names that the user typed show the code page, if they have letters beyond ASCII.
    if typed := [fold(each) for each in expect if not str(each).isascii()]:
        for page in _CODE_PAGES:
            if all(each in fold(data[:20_000].decode(page, "ignore")) for each in typed):
                return _recode(data, name, page)
    # Byte by byte, since rows appended by another program must not change the earlier ones.
    text = data.decode(errors="surrogateescape")
    for byte in range(128, 256):
        # As on Windows, the five bytes that cp1252 leaves out are Latin-1, so no two labels merge.
        text = text.replace(
            chr(0xDC00 + byte), bytes([byte]).decode("cp1252", "ignore") or chr(byte)
        )
    at = len(data[:first].decode())
    cell = re.split("[,;|\t\r\n]", text[max(at - 20, 0) : at])[-1]
    cell += re.split("[,;|\t\r\n]", text[at : at + 20])[0]
    line = text.count("\n", 0, at) + 1
    notes.append(
        f"{name} is not UTF-8, and was read as Western European (cp1252): line {line} has "
        f"{quoted(cell)}. If that is misspelt, pass {setting('encoding')}, such as "
        "cp1250 or cp1251."
    )
    return text.encode()
