"""Data files as people save them."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from mvjax._fitting.data import Data, Stationary, Tracks
from mvjax._tables.arrays import read_arrays
from mvjax._tables.cells import Column, decimal_mark, is_number
from mvjax._tables.headers import (
    ID_NAMES,
    TIME_NAMES,
    UNIT_NAMES,
    Table,
    bare,
    find_table,
    plain,
    time_in,
)
from mvjax._tables.sheets import check_size, read_text, read_workbook

Name = str | int
Layout = Literal["long", "wide", "sample"]

_SUMMARIES = {"total", "sum", "mean", "average"}


def read_table(
    path: str | os.PathLike[str],
    *,
    time: Name | None = None,
    id: Name | None = None,
    values: Name | Sequence[Name] | None = None,
    layout: Layout | None = None,
    time_unit: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> Data:
    """Read CSV, TSV, xlsx, .npy or .npz, up to 500 MB, as data for `fit`.

    A long table gives `Snapshots`, or `Tracks` if it has ids. A wide one, with a row for each
    particle and a column for each time, gives `Tracks`. One without times gives `Stationary`.
    Missing values are counted in `.missing`, with a warning.

    Args:
        path: The file.
        time: The column of times, by name or by position from 0. Names ignore case and spaces.
        id: The column that tells particles apart.
        values: The coordinates' columns. The default is all the others.
        layout: "long", "wide" or "sample", for a table that is ambiguous.
        time_unit: What dates are counted in, from the earliest: "seconds" up to "years".
        decimal: The decimal mark, for numbers that are ambiguous.
        sheet: The sheet of a workbook that has several.
    """
    path = Path(path)
    if layout not in {None, "long", "wide", "sample"} or decimal not in {None, ".", ","}:
        raise ValueError("layout must be 'long', 'wide' or 'sample', and decimal '.' or ','.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        check_size(path.stat().st_size)
        table, separator = _open(
            path, layout or ("long" if time is not None else None), decimal, sheet
        )
        if isinstance(table, Table):
            data = _Reader(table, separator, decimal, time_unit).read(time, id, values, layout)
        else:
            data = table
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    if data.missing:
        warnings.warn(f"{path}: {data.missing} missing values were left out.", stacklevel=2)
    return data


def _open(
    path: Path, layout: str | None, decimal: str | None, name: str | None
) -> tuple[Table | Data, str | None]:
    suffix = path.suffix.lower()
    if suffix in {".npy", ".npz"}:
        return read_arrays(path, layout), None
    if suffix in {".pkl", ".pickle", ".xls"}:
        raise ValueError(f"{suffix} files are not read. Save it as CSV, xlsx, .npy or .npz.")
    sheet = read_workbook(path, name) if suffix in {".xlsx", ".xlsm"} else read_text(path, decimal)
    return find_table(sheet, layout), sheet.separator


@dataclasses.dataclass
class _Reader:
    table: Table
    separator: str | None
    decimal: str | None
    unit: str | None

    def read(
        self,
        time: Name | None,
        id: Name | None,
        values: Name | Sequence[Name] | None,
        layout: str | None,
    ) -> Data:
        chosen = [values] if isinstance(values, str | int) else values or []
        wanted = [self._named(name) for name in chosen]
        free = [column for column in self.table.columns if column not in wanted]
        clock = self._role(time, free, TIME_NAMES, "time")
        clock = clock or self._role(None, free, UNIT_NAMES, "time")
        who = self._role(id, [column for column in free if column is not clock], ID_NAMES, "id")
        rest = wanted or [c for c in free if c not in (clock, who) and not _is_index(c)]
        dated = [c for c in rest if self.table.header_row is not None and time_in(c.name)]
        if layout == "wide" or (layout is None and clock is None and len(dated) > 1):
            return self._wide(dated, [] if wanted else [c for c in rest if c not in dated], who)
        rest = wanted or _without_notes(rest)
        if not rest:
            raise ValueError("It has no column of values. Name one with values=.")
        if clock is None and layout != "sample":
            self._check_timeless(rest, layout)
        mark = self._mark(rest if clock is None else [*rest, clock])
        points = np.stack([column.numbers(mark) for column in rest], axis=1)
        gaps = np.isnan(points).any(axis=1)
        if gaps.all():
            raise ValueError("Every row has a missing value. Choose columns with values=.")
        points = points[:, 0] if len(rest) == 1 else points
        if clock is None or layout == "sample":
            if clock is not None and len(set(clock.cells)) > 1:
                raise ValueError(f"It has several times in {clock.name!r}. Keep those of one.")
            return Stationary(points[~gaps], int(gaps.sum()))
        ts = clock.times(mark, self.unit)
        if np.isnan(ts).any():
            raise clock.error(np.isnan(ts).argmax(), "is no time. Fill it in, or remove the row.")
        if who is not None:
            return _tracks(ts, who, points)
        return Tracks(ts[:, None], points[:, None]).snapshots()

    def _mark(self, columns: list[Column]) -> str:
        return self.decimal or decimal_mark(columns, self.separator)

    def _named(self, name: Name) -> Column:
        columns = self.table.columns
        for same in (str, plain, bare):
            found = [column for column in columns if same(column.name) == same(str(name))]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(f"Several columns are called {name!r}. Rename all but one.")
        if str(name).isdigit() and int(name) < len(columns):
            return columns[int(name)]
        raise ValueError(
            f"It has no column {name!r}. Choose from {[c.name for c in columns][:20]}."
        )

    def _role(
        self, name: Name | None, free: list[Column], usual: set[str], role: str
    ) -> Column | None:
        if name is not None:
            return self._named(name)
        found = [column for column in free if bare(column.name) in usual]
        if len(found) > 1:
            raise ValueError(f"{[c.name for c in found]} could each be the {role}. Pass {role}=.")
        return found[0] if found else None

    def _check_timeless(self, columns: list[Column], layout: str | None) -> None:
        repeats = [c for c in columns if len(set(c.cells[:10_000])) <= len(c.cells[:10_000]) / 2]
        if layout == "long" or (repeats and len(columns) > 1):
            raise ValueError(
                f"No column is called time, though {(repeats or columns)[0].name!r} could be it. "
                "Name it with time=, or pass layout='sample' if there are no times."
            )

    def _wide(self, columns: list[Column], labels: list[Column], who: Column | None) -> Tracks:
        if len(columns) < 2:
            raise ValueError("A wide table needs times as its headers, such as 0.5 or t=0.5.")
        places = [f"Row {self.table.header_row}, column {column.name!r}" for column in columns]
        header = Column("", [time_in(column.name) for column in columns], places)
        for label in labels:
            _check_label(label, self.table.header_row)
        for label in labels if who is None else [who]:
            if plain(label.cells[-1]) in _SUMMARIES:
                raise label.error(-1, "sums up the rows, and is no particle. Remove the row.")
        mark = self._mark([*columns, header])
        ts = header.times(mark, self.unit)
        order = np.argsort(ts, kind="stable")
        if (twice := np.flatnonzero(np.diff(ts[order]) == 0)).size:
            raise header.error(order[twice[0] + 1], "is a time twice. Keep one of the columns.")
        return Tracks(ts[order], np.stack([columns[k].numbers(mark) for k in order], axis=1))


def _check_label(column: Column, header_row: int | None) -> None:
    """A column of measurements under a header that is no time is a mistyped time."""
    if any(is_number(str(cell)) and not _is_whole(cell) for cell in column.cells[:100]):
        raise ValueError(
            f"Row {header_row}, column {column.name!r} holds measurements, but is not a time. "
            "Correct it, or choose the times' columns with values=."
        )


def _without_notes(columns: list[Column]) -> list[Column]:
    """Leave out the columns that hold no number at all, if others do."""
    kept = [c for c in columns if any(is_number(str(cell)) for cell in c.cells)]
    if notes := [c.name for c in columns if kept and c not in kept]:
        warnings.warn(f"The columns {notes} hold no numbers, and were left out.", stacklevel=4)
    return kept or columns


def _is_whole(cell: object) -> bool:
    return str(cell).strip().removesuffix(".0").isdigit()


def _is_index(column: Column) -> bool:
    """The row numbers that pandas and R write."""
    unnamed = plain(column.name) in {"", "index", "unnamed0"}
    return unnamed and all(map(_is_whole, column.cells[:100]))


def _tracks(ts: np.ndarray, who: Column, points: np.ndarray) -> Tracks:
    labels = [str(cell).strip() for cell in who.cells]
    numbering = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    if "" in numbering:
        raise who.error(labels.index(""), "is no id. Fill it in.")
    track = np.array([numbering[label] for label in labels])
    order = np.lexsort((ts, track))
    if (twice := np.flatnonzero((np.diff(track[order]) == 0) & (np.diff(ts[order]) == 0))).size:
        raise who.error(order[twice[0] + 1], "has this time twice. Keep one of the rows.")
    times, slot = np.unique(ts, return_inverse=True)
    if len(numbering) * len(times) > 10 * len(ts):  # Each track has times of its own.
        slot[order] = np.arange(len(ts)) - np.searchsorted(track[order], track[order])
        check_size(8 * len(numbering) * (slot.max() + 1), 2 * 10**9)
        times = np.full((len(numbering), slot.max() + 1), np.nan)
        times[track, slot] = ts
    xs = np.full((len(numbering), times.shape[-1], *points.shape[1:]), np.nan)
    xs[track, slot] = points
    return Tracks(times, xs)
