"""Text files and workbooks as rows of cells, whatever their encoding and separator."""

import codecs
import collections
import csv
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from mvjax._base.extras import import_extra

MOST_BYTES = 500 * 10**6
_SNIFFED = 200
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ONE_NUMBER = re.compile(r"\s*[-+−]?\d+(,\d+)?([eE][-+]?\d+)?\s*")


class Sheet(NamedTuple):
    """The rows that are not empty, their numbers in the file, and what separated the cells."""

    rows: list[list[str]]
    numbers: list[int]
    separator: str | None


def check_size(size: int, limit: int = MOST_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"It holds {size / 1e6:,.0f} MB, above the limit of {limit / 1e6:,.0f} MB. Keep a "
            "sample of it, or load it yourself and pass arrays to mv.Snapshots."
        )


def check_archive(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
    except zipfile.BadZipFile:
        raise ValueError(f"It is cut short, or not a {path.suffix} file. Save it again.") from None


def read_text(path: Path, decimal: str | None) -> Sheet:
    text = _decode(path.read_bytes())
    hint = re.match(r'"?sep=(.)"?\r?\n', text)  # Excel's own.
    lines = [line for line in text[:2_000_000].splitlines()[:20_000] if line.strip()][:_SNIFFED]
    separator = hint[1] if hint else _separator(lines, decimal)
    text = "\n" + text[hint.end() :] if hint else text
    if separator == " ":
        return _sheet((line.split() for line in text.splitlines()), separator)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        return _sheet(reader, separator)
    except csv.Error:
        raise ValueError(
            f"A quote above row {reader.line_num} is never closed. Close it."
        ) from None


def read_workbook(path: Path, sheet: str | None) -> Sheet:
    calamine = import_extra("python_calamine", "tables", "Reading a workbook")
    check_archive(path)
    try:
        with calamine.CalamineWorkbook.from_path(path) as book:
            pages = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise ValueError(
            f"It is not a workbook that can be read ({error}). Save it again."
        ) from None
    filled = [name for name, page in pages.items() if page.height]
    if sheet not in pages and (sheet is not None or len(filled) > 1):
        raise ValueError(f"It has the sheets {filled}. Choose one with sheet=.")
    rows = pages[sheet or filled[0]].to_python(skip_empty_area=False) if filled else []
    return _sheet(([_as_text(cell) for cell in row] for row in rows), None)


def _as_text(cell: Any) -> str:
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _sheet(rows: Any, separator: str | None) -> Sheet:
    sheet = Sheet([], [], separator)
    for number, row in enumerate(rows, 1):
        if "".join(row).strip():
            sheet.rows.append(row)
            sheet.numbers.append(number)
    return sheet


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits and separators are the same in every Windows code page.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise ValueError("It is not text, or is cut short. Save it as CSV, xlsx, .npy or .npz.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _separator(lines: list[str], decimal: str | None) -> str:
    """The first candidate that most of the later lines hold. Titles come early."""
    later = lines[len(lines) // 2 :]
    for candidate in "\t;|":
        counts = collections.Counter(candidate in re.sub('"[^"]*"', "", line) for line in later)
        if counts[True] > counts[False]:
            return candidate
    if later and all(map(_ONE_NUMBER.fullmatch, later)) and "," in "".join(later):
        header = [line for line in lines if not _ONE_NUMBER.fullmatch(line)][-1:]
        if decimal == "," or (header and "," not in header[0]):
            return ";"
        if not header and decimal is None:
            raise ValueError(
                f"{later[0]!r} could be one number or two. Pass decimal=',' or decimal='.'."
            )
    if any("," in line for line in later):
        return ","
    spaced = later and all(re.fullmatch(r"\s*[^\s:]+(\s+[^\s:]+)+\s*", line) for line in later)
    return " " if spaced else ","
