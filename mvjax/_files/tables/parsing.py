"""The rows of delimited text. pandas parses them, and Python finds the one that is at fault."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvjax._base.threads import thread_map
from mvjax._files.tables.cells import MISSING, decimal_marks_of, is_missing, is_number, is_text
from mvjax._files.tables.columns import LOOKED_AT, Column, Table
from mvjax._files.tables.headers import Header
from mvjax._files.tables.numbers import required_decimal_mark

_SPELLINGS = sorted({s for word in MISSING for s in (word, word.upper(), word.title())} | {"NaN"})
# Before 3.1, pandas's own parser may miss a float's last digits.
_EXACT: Any = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)
_MOST_NOTES = 20
_MOST_SPARE_CELLS = 16
_PART = 2**22  # Bytes.


class Record(NamedTuple):
    number: int
    offset: int
    cells: list[str]


def records_of(data: bytes, separator: str, offset: int = 0, first: int = 1) -> Iterator[Record]:
    """The text's rows that are not empty, each with its number."""
    stream = io.BytesIO(data)
    stream.seek(offset)
    lines: Any = map(bytes.decode, stream)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = first - 1
    try:
        for number, cells in enumerate(reader, first):
            if "".join(cells).strip():
                yield Record(number, offset, cells)
            offset = stream.tell()
    except csv.Error:
        raise _open_quote(number + 1) from None


def _open_quote(row: int) -> ValueError:
    return ValueError(f"A quote in row {row} is never closed. Close it.")


class Body:
    """The data rows, from `first` on. A row's number in the file is found only for an error."""

    def __init__(self, data: bytes, separator: str, first: Record, width: int) -> None:
        self.data, self.separator, self.first, self.width = data, separator, first, width
        self.padded_width = width

    def records(self) -> Iterator[Record]:
        return records_of(self.data, self.separator, self.first.offset, self.first.number)

    def leave_out_notes(self, warn: Callable[[str], None]) -> None:
        """Remove comments, and footnotes: last lines with words in the first cell alone."""
        offset, separator = self.first.offset, re.escape(self.separator.encode())
        if self.data.find(b"#", offset) >= 0 and not self.first.cells[0].startswith("#"):
            # Excel's errors, such as #DIV/0!, are no comments.
            self._edit(rb"(?m)^#(?: .*|[^\n" + separator + rb"]*)$(?<![!?])(?<!#N/A)")
        notes: list[str] = []
        end = len(self.data)
        while self.width > 1 and not is_text(self.first.cells[0]) and len(notes) < _MOST_NOTES:
            start = self.data.rfind(b"\n", offset, end) + 1
            cells = next(records_of(self.data[start:end], self.separator), Record(0, 0, [])).cells
            is_note = not cells or (
                is_text(cells[0])
                and not any(map(is_number, cells[1:]))
                and " " in " ".join(cells).strip()
            )
            if start <= offset or not is_note:
                break
            if cells:
                notes.insert(0, " ".join(cells).strip())
            end = start - 1
        if notes:
            warn(
                f"The last {len(notes)} rows, from {notes[0][:40]!r} on, "
                "hold no data and were left out."
            )
            self.data = self.data[:end]

    def table(self, header: Header, header_rows: list[int], decimal: str | None) -> Table:
        head = [record.cells for record in itertools.islice(self.records(), LOOKED_AT)]
        self._check_widths(itertools.islice(self.records(), LOOKED_AT))
        self._pad_rows(max(self.width, *map(len, head)))
        head = [cells[: self.padded_width] for cells in head]
        heads = [
            [*cells]
            for cells in itertools.zip_longest(*head, [""] * self.padded_width, fillvalue="")
        ]
        heads = [cells[:-1] for cells in heads]
        mark = (
            decimal
            or required_decimal_mark("\n".join(cell.strip() for row in head for cell in row))
            or "."
        )
        if (
            self.separator == ";"
            and not decimal
            and not any("." in cell for row in head for cell in row)
        ):
            mark = ","
        mark = "." if mark == self.separator else mark
        numeric = {
            k
            for k, cells in enumerate(heads)
            if all(mark in decimal_marks_of(c) or is_missing(c) for c in cells)
        }
        frame = self._parsed(numeric, mark)
        columns = []
        for k, name in enumerate(header.names):
            values = frame[k].to_numpy()
            parsed = values if values.dtype.kind in "fiu" else None
            read = functools.partial(self._text, k) if k in numeric else values.view
            shown = repr(name) if name else k + 1
            where = functools.partial(self._where, shown)
            labels = tuple(row[k] for row in header.labels)
            column = Column(name, heads[k], parsed, read, where, mark, labels)
            if (header.row is not None and name) or column.has_numbers or any(column.distinct[1]):
                columns.append(column)
        row = None if header.row is None else header_rows[header.row - header.rows.start]
        skipped = tuple(number for number in header_rows if row and number > row)
        return Table(columns, len(frame), row, self.separator, skipped)

    def _parsed(self, numeric: set[int], mark: str) -> pd.DataFrame:
        def parse() -> pd.DataFrame:
            texts = {k: object for k in range(self.padded_width) if k not in numeric}
            return self._read(
                dtype=texts,
                na_values=dict.fromkeys(numeric, _SPELLINGS) if texts else _SPELLINGS,
                decimal=mark,
                **_EXACT,
            )

        try:
            frame = parse()
        except pd.errors.ParserError as error:
            self._pad_rows(self._check_widths(self.records()))
            if "EOF inside string" in str(error):
                raise _open_quote(max(record.number for record in self.records())) from None
            frame = parse()
        if any(
            not _is_blank(frame[k].to_numpy()).all() for k in range(self.width, self.padded_width)
        ):
            self._check_widths(self.records())
        blank = np.arange(len(frame))
        for k in sorted(range(self.padded_width), key=lambda k: k not in numeric):
            values = frame[k].to_numpy()
            blank = blank[_is_blank(values if len(blank) == len(values) else values[blank])]
        # pandas keeps a row of separators alone.
        if len(blank) and self._edit(
            rb'(?m)^(?:[ \t"]|\xc2\xa0|' + re.escape(self.separator.encode()) + rb")+$"
        ):
            frame = parse()
        return frame

    def _pad_rows(self, cells: int) -> None:
        """Allow for rows of so many `cells`, the last ones empty.

        If they are very many, cut them.
        """
        self.padded_width = cells if cells <= self.width + _MOST_SPARE_CELLS else self.width
        if self.padded_width < cells:
            self._edit(rb"(?m)(?<![ %s])[ %s]+$" % ((re.escape(self.separator.encode()),) * 2))

    def _read(self, **options: Any) -> pd.DataFrame:
        """Parse the rows in parts, on threads.

        A row of zeros is put before each, to fix its width.
        """
        data, cuts = self.data, [self.first.offset]
        while cuts[-1] < len(data):
            end = data.find(b"\n", cuts[-1] + _PART) + 1 or len(data)
            is_quoted = data.find(b'"', cuts[-1], end) >= 0 and data.count(b'"', cuts[-1], end) % 2
            cuts.append(len(data) if is_quoted else end)
        zeros = self.separator.join("0" * self.padded_width).encode() + b"\n"
        options |= {"sep": r"\s+" if self.separator == " " else self.separator}
        options |= {"header": None, "keep_default_na": False}
        options["skipinitialspace"] = data.find(b" ", cuts[0]) >= 0

        def part(span: tuple[int, int]) -> pd.DataFrame:
            stream = io.BytesIO(zeros + memoryview(data)[slice(*span)])
            return pd.read_csv(stream, low_memory=False, **options).iloc[1:]

        return pd.concat(thread_map(part, itertools.pairwise(cuts)), ignore_index=True)

    def _text(self, column: int) -> np.ndarray:
        return self._read(dtype=object, na_filter=False)[column].to_numpy()

    def _edit(self, pattern: bytes) -> bool:
        """Empty the lines of data that match, and say whether any did."""
        body, count = re.subn(pattern, b"", self.data[self.first.offset :])
        self.data = self.data[: self.first.offset] + body if count else self.data
        return bool(count)

    def _where(self, column: Any, index: int) -> str:
        return f"Row {next(itertools.islice(self.records(), index, None)).number}, column {column}"

    def _check_widths(self, records: Iterator[Record]) -> int:
        """The most cells in a row, of which those past the last column must be empty."""
        most = self.width
        for number, _, cells in records:
            if len(cells) > self.width:
                if "".join(cells[self.width :]).strip():
                    raise ValueError(
                        f"Row {number} has {len(cells)} cells, but the table has {self.width} "
                        "columns. Remove the extra ones. With decimal commas, separate cells by "
                        "semicolons."
                    )
                most = max(most, len(cells))
        return most


def _is_blank(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return pd.isna(values)
    codes, texts = pd.factorize(values)
    return np.array([*(not str(text).strip() for text in texts), True])[codes]
