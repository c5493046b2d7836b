"""Text with separators as a table. Its first rows tell where the data begin."""

import itertools
import re
from collections.abc import Callable

from mvjax._files.tables.cells import is_number, is_text
from mvjax._files.tables.columns import LOOKED_AT, Table
from mvjax._files.tables.decoding import as_utf8, separated
from mvjax._files.tables.headers import COMMENT, find_header
from mvjax._files.tables.parsing import Body, Record, records_of


def read_text(
    data: bytes,
    decimal: str | None,
    layout: str | None,
    warn: Callable[[str], None],
    separator: str | None = None,
) -> Table:
    data = as_utf8(data)
    data, separator = (data, separator) if separator else separated(data, decimal)
    top = [*itertools.islice(records_of(data, separator), 2 * LOOKED_AT + 50)]
    _name_row_numbers(top, separator)
    if separator == " ":
        _join_units(top)
    header = find_header([r.cells for r in top], [r.number for r in top], layout, warn)
    width = max(len(record.cells) for record in top[header.start :])
    if separator == " " and len(header.names) > width > 1:
        raise ValueError(
            f"Its header has {len(header.names)} names, and its rows {width} cells. Write the "
            "names without spaces, or put them in quotes."
        )
    body = Body(data, separator, top[header.start], len(header.names))
    body.leave_out_notes(warn)
    return body.table(header, [top[k].number for k in header.rows], decimal)


def _name_row_numbers(top: list[Record], separator: str) -> None:
    """R's write.table gives its row numbers no cell in the header."""
    if len(top) < 3 or separator == "," or COMMENT.match((names := top[0].cells)[0]):
        return
    is_counted = all(record.cells[0] == str(k) for k, record in enumerate(top[1:], 1))
    if is_counted and len(names) == len(top[1].cells) - 1 > 1 and all(map(is_text, names)):
        names.insert(0, "")


def _join_units(top: list[Record]) -> None:
    """Between spaces, `x (m)` is one name."""
    for cells in (record.cells for record in top if not any(map(is_number, record.cells))):
        for k in range(len(cells) - 1, 0, -1):
            if re.fullmatch(r"[(\[].*[)\]]", cells[k]) and cells[k - 1][:1] not in "([":
                cells[k - 1 : k + 1] = [" ".join(cells[k - 1 : k + 1])]
