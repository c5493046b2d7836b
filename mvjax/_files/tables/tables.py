"""Data files as people save them."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mvjax._base.checks import check_count
from mvjax._files.datasets import Data, Tracks, is_frame
from mvjax._files.tables.options import Layout, Names, Options, listed


def read_table(
    path: str | os.PathLike[str] | Any,
    *,
    time: Names = None,
    id: Names = None,
    values: Names = None,
    layout: Layout | None = None,
    time_unit: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    missing: float | Sequence[float] = (),
    divisions: Literal["cut"] | None = None,
    max_bytes: int | None = None,
) -> Data:
    """Read CSV, TSV, xlsx, .npy or .npz, packed or not, or a DataFrame, as data for `fit`.

    Points with times and ids give `Tracks`, and so does a single series. Without ids they give
    `Snapshots`, and without times `Stationary`. The result's `reading` says what was taken for
    what. Missing values are counted in its `missing`, with a warning.

    Args:
        path: The file, or a pandas DataFrame.
        time: The column of times, by name or by position from 0. Names ignore case and spaces. A
            list is a date and a time of day, or a year, a month and perhaps a day.
        id: The column that tells particles apart, or several that do so together.
        values: The coordinates' columns. Where each track has columns of its own, the names of
            tracks or of coordinates. The default is all that are not labels or bookkeeping.
        layout: For a table that is ambiguous. "long" has a row for each point, "wide" a row for
            each track, and "columns" a row for each time. "snapshots" does without any ids, and
            "sample" has no times.
        time_unit: What dates are counted in, from the earliest: "seconds" up to "years".
        decimal: The decimal mark, for numbers that are ambiguous.
        sheet: The sheet of a workbook, or the file in a zip archive, that has several.
        day_first: Whether 01/02/2026 is in February.
        missing: Numbers that stand for a gap, such as -999.
        divisions: "cut" ends a track before the first time at which it has two points.
        max_bytes: The most to read. The default is 2 GB of plain text, or else 500 MB unpacked.

    Returns:
        `Tracks`, `Snapshots` or `Stationary`.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the table is damaged, too large, or too ambiguous to read. The message names
            the cell or the option.

    Examples:
        >>> np.savetxt("a.csv", [[0, 7, 1.5], [1, 7, 1.9]], delimiter=",", header="t,id,x")
        >>> mv.read_table("a.csv").xs.tolist()
        [[1.5, 1.9]]
    """
    # pandas takes a while to import.
    from mvjax._files.tables.frames import table_of
    from mvjax._files.tables.layouts import arranged
    from mvjax._files.tables.opening import opened

    doubts: list[str] = []
    options = Options(
        time=listed(time),
        id=listed(id),
        values=listed(values),
        layout=layout,
        time_unit=time_unit,
        decimal=decimal,
        day_first=day_first,
        missing=np.ravel(missing).astype(float).tolist(),
        divisions=divisions,
        warn=doubts.append,
    )
    limit = None if max_bytes is None else check_count("max_bytes", max_bytes)
    source = "The DataFrame" if is_frame(path) else Path(path)
    if isinstance(source, Path) and not source.is_file():
        raise FileNotFoundError(f"There is no file {source}. Check the path.")
    try:
        table = (
            opened(source, sheet, limit, options) if isinstance(source, Path) else table_of(path)
        )
        data = table if isinstance(table, Data) else arranged(table, options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}") from None
    if layout == "snapshots" and isinstance(data, Tracks):
        data = data.snapshots()
    if data.missing:
        doubts.append(f"{data.missing} missing values were left out.")
    for doubt in dict.fromkeys(doubts):
        warnings.warn(f"{source}: {doubt}", stacklevel=2)
    return data
