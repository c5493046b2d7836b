"""Find where a table starts, and what its columns are called, from its first rows."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._files.tables import names
from mvjax._files.tables.cells import is_clock, is_date, is_missing, is_number, is_text
from mvjax._files.tables.columns import LOOKED_AT
from mvjax._files.tables.names import bare

Row = list[str]

COMMENT = re.compile(r"\s*(#+|%+|//)\s*")
_MOST_HEADER_ROWS = 6


class Header(NamedTuple):
    """A table's column `names`, and the `labels` that each column has in the header's rows.

    The others are indices of rows: `row` holds the names, if any row does, `rows` make up the
    header, and the data begin at `start`.
    """

    names: Row
    labels: list[Row]
    row: int | None
    rows: range
    start: int


def find_header(
    rows: list[Row], numbers: list[int], layout: str | None, warn: Callable[[str], None]
) -> Header:
    """Split the first `rows` into header and data. `numbers` are their row numbers in the file."""
    if not rows:
        raise ValueError("It is empty. Choose a file with data.")
    if found := _in_a_comment(rows):
        return found
    top = _skip_titles(rows)
    if not _is_header(rows[top], rows[top + 1 : top + 1 + LOOKED_AT], layout, numbers[top], warn):
        return Header([str(k) for k in range(len(rows[top]))], [], None, range(0), top)
    first, end = top, top + 1
    while first > max(top - _MOST_HEADER_ROWS, 0) and _is_level(rows[first - 1], rows[top]):
        first -= 1
    while end < min(top + _MOST_HEADER_ROWS, len(rows) - 1) and _is_no_data(
        rows[end], rows[end + 1 :]
    ):
        end += 1
    if end == len(rows):
        raise ValueError("It has a header but no data. Add rows below it.")
    # Names come before their units, and an index may be named in a row of its own.
    top -= first < top and all(names.is_unit(cell) or is_missing(cell) for cell in rows[top])
    top -= first < top and _filled(rows[top]) == 1 < _filled(rows[top - 1])
    width = len(rows[top])
    labels = [[c.strip() for c in [*row, *[""] * width][:width]] for row in rows[first:end]]
    called = [cell.strip().lstrip("#").strip() for cell in rows[top]]
    if _filled(rows[end - 1]) == 1 and bare(rows[end - 1][0]) in names.KNOWN:
        called[0] = rows[end - 1][0].strip()
    return Header(called, labels, top, range(first, end), end)


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell)


def _all_text(row: Row) -> bool:
    return any(map(is_text, row)) and not any(map(_is_value, row))


def _in_a_comment(rows: list[Row]) -> Header | None:
    """The last comment before the data that has a name for each column, and one that is known."""
    start = next(
        (k for k, r in enumerate(rows) if not COMMENT.match(r[0]) and any(map(_is_value, r))), 0
    )
    if any(is_text(cell) and bare(cell) in names.KNOWN for cell in rows[start]):
        return None
    widths = range(
        1 + max(k for k, cell in enumerate(rows[start]) if cell.strip()), len(rows[start]) + 1
    )
    for k in range(start - 1, max(start - 1 - _MOST_HEADER_ROWS, -1), -1):
        if not COMMENT.match(rows[k][0]):
            break
        cells = [COMMENT.sub("", rows[k][0], 1), *rows[k][1:]]
        line = re.sub(r"(?i)^\s*(columns?|fields?)\s*[:=]", "", " ".join(cells))
        words = re.findall(r"[^\s,;]+(?:\s+[(\[][^)\]]*[)\]])?", line)
        for found in ([cell.strip() for cell in cells], words):
            is_known = any(bare(c) in names.KNOWN or names.is_time(c) for c in found)
            if len(found) in widths and all(map(is_text, found)) and is_known:
                return Header(found, [found], k, range(k, k + 1), start)
    return None


def _skip_titles(rows: list[Row]) -> int:
    head = rows[:LOOKED_AT]
    width = int(np.median([_filled(row) for row in head[len(head) // 2 :]]))
    for k, (row, below) in enumerate(itertools.pairwise(head)):
        if not any(map(is_text, row)):
            return k
        if COMMENT.match(row[0]) and _all_text(below) and not all(map(names.is_unit, below)):
            continue
        if _filled(row) + (not row[0].strip()) < width:
            if (
                len(row) >= width
                and _filled(row) > max(width / 2, 1)
                and _has_a_blank_name(row, below)
            ):
                return k
            continue
        known = {bare(cell) for cell in row} & names.KNOWN
        is_title = (
            _all_text(below)
            or _filled(below) > len(row)
            or (_filled(row) == 1 < width and row[0].strip())
        )
        if not is_title or (known and _filled(row) >= max(width, _filled(below) - 1)):
            return k
    return len(head) - 1


def _has_a_blank_name(row: Row, below: Row) -> bool:
    """Whether a row with empty cells is a header all the same."""
    if any(is_text(cell) and bare(cell) in names.KNOWN for cell in below) or _all_text(below):
        return False
    rest, values = [cell for cell in row[1:] if cell.strip()], _numbers_in(row)
    is_timed = all(map(names.time_in, rest)) and _increasing(values) and is_text(below[0])
    return is_timed or (_all_text(row) and bool({bare(cell) for cell in row} & names.KNOWN))


def _is_level(row: Row, below: Row) -> bool:
    """Whether a row above the names is another level of them, and no title."""
    return len(row) == len(below) > 1 and _filled(row) >= max(len(row) - 1, 2) and _all_text(row)


def _is_no_data(row: Row, below: list[Row]) -> bool:
    """Whether a row holds no value, but words above the values, or dashes that mean no unit."""
    if len(row) > 1 and {cell.strip() for cell in row} <= {"", "-"}:
        return True
    # A typo, or one of Excel's error values.
    if any(re.match(r"\s*([-+]?\d(?!/)|#[A-Z])", cell) for cell in row):
        return False
    columns = itertools.zip_longest(row, *below[: 2 * _MOST_HEADER_ROWS], fillvalue="")
    return _all_text(row) and any(
        is_text(own) and any(map(_is_value, rest)) for own, *rest in columns
    )


def _is_header(
    first: Row, below: list[Row], layout: str | None, number: int, warn: Callable[[str], None]
) -> bool:
    if layout == "wide":
        return True
    cells = [cell.strip() for cell in first]
    if any(map(is_text, cells)):
        values = _numbers_in(cells)
        labelled = is_text(cells[0]) and bare(cells[0]) not in names.IDS
        if labelled and not _increasing(values):
            raise ValueError(
                f"Row {number} could be a header or data. Add a header, or pass layout='wide'."
            )
        if (
            labelled
            and len(values) > 1
            and values[0] % 1
            and below
            and len(cells[0]) == len(below[0][0])
        ):
            warn(f"Row {number} was taken for the times. Pass layout='wide', or add a header.")
        return True
    if not below or layout == "long":
        return False
    counted = cells in ([str(k) for k in range(len(cells))], ["", *map(str, range(len(cells) - 1))])
    fractional = any("." in cell for cell in below[0])
    if layout in {"sample", "columns", "snapshots"} or len(cells) == 1:
        return counted and fractional  # The names that pandas gives by default.
    if all(map(is_date, filter(None, cells))):
        return True
    values = _numbers_in(cells)
    if len(values) < 2 or not _increasing(values) or is_date(cells[0]):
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


def _numbers_in(cells: Row) -> list[float]:
    """A row's numbers, roughly: in each, the last point or comma is taken for the decimal mark."""
    texts = (
        re.sub(r"[^-+\d.eE]|\.(?=.*\.)", "", c.replace(",", ".").replace("−", "-"))
        for c in cells
        if is_number(c)
    )
    return [*map(float, texts)]


def _increasing(values: list[float]) -> bool:
    return bool((np.diff(values) > 0).all())
