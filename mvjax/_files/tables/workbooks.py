"""A sheet of an Excel workbook as a table."""

import csv
import datetime
import io
from collections.abc import Callable
from typing import Any

from mvjax._base.extras import import_extra
from mvjax._files.tables.columns import Table
from mvjax._files.tables.delimited import read_text


def read_workbook(
    data: bytes,
    sheet: str | None,
    decimal: str | None,
    layout: str | None,
    warn: Callable[[str], None],
) -> Table:
    """Read a sheet by turning it into delimited text, so that both follow the same rules."""
    calamine = import_extra("python_calamine", "tables", "Reading a workbook")
    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            pages = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise ValueError(
            f"It is not a workbook that can be read ({error}). Save it again."
        ) from None
    filled = [name for name, page in pages.items() if page.height]
    if sheet not in pages and (sheet is not None or len(filled) > 1):
        raise ValueError(f"It has the sheets {filled}. Choose one with sheet=.")
    rows = pages[sheet or filled[0]].to_python(skip_empty_area=False) if filled else []
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows([_as_text(cell) for cell in row] for row in rows)
    return read_text(text.getvalue().encode(), decimal, layout, warn, separator="\t")


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and "e" not in (text := repr(cell)):
        # Three decimals could be taken for thousands.
        return f"{text}0" if len(text.partition(".")[2]) == 3 else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
