"""Find where a table starts, and what its columns are called."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from mvjax._tables.cells import Column, is_date, is_number, is_text
from mvjax._tables.sheets import Sheet

TIME_NAMES = {"t", "ts", "time", "times", "date", "datetime", "timestamp"}
UNIT_NAMES = {"year", "month", "week", "day", "hour"}  # The time, if no column has a name above.
ID_NAMES = {
    "id",
    "ids",
    "particle",
    "track",
    "subject",
    "name",
    "particleid",
    "trackid",
    "subjectid",
}
_VALUE_NAMES = {"x", "value", "values"}
_LOOKED_AT = 200


class Table(NamedTuple):
    columns: list[Column]
    header_row: int | None  # None if the columns have no names.


def plain(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def bare(name: str) -> str:
    """The same, less a unit in brackets."""
    return plain(re.sub(r"[(\[].*[)\]]", "", name))


def time_in(name: str) -> str | None:
    """The time that a wide table's header stands for: 0.5, t=0.5, t_0.5 or a date."""
    text = re.sub(r"(?i)^(time|t)\s*[=_:]?\s*|\s*[(\[].*[)\]]$", "", name.strip())
    return text if is_number(text) or is_date(text) else None


def find_table(sheet: Sheet, layout: str | None) -> Table:
    start = _skip_titles(sheet.rows)
    first, rows, numbers = sheet.rows[start], sheet.rows[start:], sheet.numbers[start:]
    named = _is_header(first, rows[1 : _LOOKED_AT + 1], layout, numbers[0])
    names = [cell.strip().lstrip("#").strip() for cell in first]
    header_row = numbers[0] if named else None
    rows, numbers = rows[named:], numbers[named:]
    if not rows:
        raise ValueError("It has a header but no data. Add rows below it.")
    width = len(first)
    for k in [k for k, row in enumerate(rows) if len(row) != width]:
        if "".join(rows[k][width:]).strip():
            raise ValueError(
                f"Row {numbers[k]} has {len(rows[k])} cells, but the table has {width} columns. "
                "Remove the extra ones. With decimal commas, separate cells by semicolons."
            )
        rows[k] = [*rows[k], *[""] * width][:width]
    columns = [
        Column(names[k] if named else str(k), [row[k] for row in rows], numbers)
        for k in range(width)
    ]
    kept = [c for c in columns if (named and c.name) or "".join(c.cells).strip()]
    return Table(kept, header_row)


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _all_text(row: list[str]) -> bool:
    return any(map(is_text, row)) and not any(is_number(c) or is_date(c) for c in row)


def _skip_titles(rows: list[list[str]]) -> int:
    if not rows:
        raise ValueError("It is empty. Choose a file with data.")
    head = rows[:_LOOKED_AT]
    width = int(np.median([_filled(row) for row in head[len(head) // 2 :]]))
    for k, (row, below) in enumerate(itertools.pairwise(head)):
        if not any(map(is_text, row)):
            return k
        names = {bare(cell) for cell in row}
        if _filled(row) + (not row[0].strip()) < width:
            continue
        known = names & (TIME_NAMES | ID_NAMES | _VALUE_NAMES)
        is_title = (
            _all_text(below)
            or _filled(below) > len(row)
            or (_filled(row) == 1 < width and row[0].strip())
        )
        if not is_title or (known and _filled(row) >= max(width, _filled(below) - 1)):
            return k
    return len(head) - 1


def _is_header(first: list[str], below: list[list[str]], layout: str | None, number: int) -> bool:
    if layout == "wide":
        return True
    cells = [cell.strip() for cell in first]
    if any(map(is_text, cells)):
        labelled = is_text(cells[0]) and bare(cells[0]) not in ID_NAMES
        if labelled and not _increasing(_numbers_in(cells)):
            raise ValueError(
                f"Row {number} could be a header or data. Add a header, or pass layout='wide'."
            )
        return True
    if not below or layout == "long":
        return False
    counted = cells in ([str(k) for k in range(len(cells))], ["", *map(str, range(len(cells) - 1))])
    fractional = any("." in cell for cell in below[0])
    if layout == "sample" or len(cells) == 1:
        return counted and fractional  # The names that pandas gives by default.
    if all(map(is_date, filter(None, cells))):
        return True
    values = _numbers_in(cells)
    if len(values) < 2 or not _increasing(values):
        return False
    measured = any(abs(round(v, 4) - v) > 1e-9 and (v * 2**12) % 1 for v in values)
    if measured and values[0] != 0 and len(values) < 8:
        return False
    short = len("".join(cells)) < 0.75 * np.median([len("".join(row).strip()) for row in below])
    if not cells[0] or len(values) >= 8 or (short and len(values) > 2):
        return True
    raise ValueError(
        f"Row {number} could be the times of a wide table, or data. Pass layout='wide' or "
        "layout='sample', or give the columns names."
    )


def _numbers_in(cells: list[str]) -> list[float]:
    return [float(cell.replace(",", ".").replace("−", "-")) for cell in cells if is_number(cell)]


def _increasing(values: list[float]) -> bool:
    return bool((np.diff(values) > 0).all())
