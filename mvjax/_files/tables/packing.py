"""A file's bytes, unpacked, and within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from mvjax._base.errors import is_system_error

MOST_BYTES = 500 * 10**6
MOST_TEXT_BYTES = 2000 * 10**6  # Plain text may be larger, since it cannot grow when it is read.
WORKBOOKS, ARRAYS = {".xlsx", ".xlsm"}, {".npy", ".npz"}

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\0": lzma}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 2**24


class Content(NamedTuple):
    """`suffix` is that of the file inside any packing. `sheet` is None once it has been used."""

    data: bytes
    suffix: str
    sheet: str | None


def unpacked(path: Path, sheet: str | None, limit: int | None) -> Content:
    """The file's content, decompressed. `sheet` chooses among the files of a zip archive."""
    with path.open("rb") as file:
        head, suffix = file.read(4096), path.suffix.lower()
    magic = head[:3] + b"9" + head[4:] if head.startswith(b"BZh") else head  # Of any level.
    stream = next((module for mark, module in _STREAMS.items() if magic.startswith(mark)), None)
    is_zip = head.startswith(b"PK\3\4") and suffix not in WORKBOOKS | ARRAYS
    is_text = not (stream or is_zip or suffix in WORKBOOKS | ARRAYS or b"\0\0\0\0" in head)
    limit = limit or (MOST_TEXT_BYTES if is_text else MOST_BYTES)
    check_size(path.stat().st_size, limit)
    if not (stream or is_zip):
        return Content(path.read_bytes(), suffix, sheet)
    try:
        if stream is None:
            return _member(path, sheet, limit)
        with stream.open(path) as file:
            inner = path.suffixes[-2:-1] if suffix in {".gz", ".bz2", ".xz"} else [suffix]
            return Content(_read(file, limit), "".join(inner).lower(), sheet)
    except _DAMAGE as error:
        if is_system_error(error):
            raise
        raise ValueError(
            "It is cut short, damaged or locked by a password. Pack or download it again."
        ) from None


def check_size(size: int, limit: int, verb: str = "holds") -> None:
    if size > limit:
        raise ValueError(
            f"It {verb} {size / 1e6:,.0f} MB or more, above the limit of {limit / 1e6:,.0f} MB. "
            "Keep a sample of it, or if you trust it and have the memory, raise max_bytes=."
        )


def check_archive(data: bytes, suffix: str, limit: int | None) -> None:
    """Check the unpacked size of a workbook or an .npz, before another library unpacks it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"It is cut short, or not a {suffix} file. Save it again.") from None
    check_size(size, limit or MOST_BYTES, "unpacks to")


def _member(path: Path, sheet: str | None, limit: int) -> Content:
    with zipfile.ZipFile(path) as archive:
        members = {
            member.filename: member
            for member in archive.infolist()
            if not (member.is_dir() or PurePath(member.filename).name.startswith("."))
        }
        if "xl/workbook.xml" in members:
            return Content(path.read_bytes(), ".xlsx", sheet)
        name = sheet if sheet in members else next(iter(members), None)
        if name is None or (len(members) > 1 and name != sheet):
            raise ValueError(f"It holds the files {[*members][:20]}. Choose one with sheet=.")
        check_size(members[name].file_size, limit, "unpacks to")
        with archive.open(name) as file:
            inner = PurePath(name).suffix.lower()
            return Content(_read(file, limit), inner, None if name == sheet else sheet)


def _read(file: Any, limit: int) -> bytes:
    whole = io.BytesIO()
    while chunk := file.read(_CHUNK):
        check_size(whole.tell() + len(chunk), limit, "unpacks to")
        whole.write(chunk)
    return whole.getvalue()
