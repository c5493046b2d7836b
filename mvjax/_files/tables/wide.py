"""Tables with a row for each track and a column for each time."""

import numpy as np

from mvjax._files.datasets import Reading, Tracks
from mvjax._files.tables.cells import is_number, is_whole, month_in
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.dates import Calendar, micros_of_months
from mvjax._files.tables.long import times_of
from mvjax._files.tables.names import plain, time_in
from mvjax._files.tables.options import Options

_SUMMARIES = {"total", "sum", "mean", "average"}


def read_wide(
    table: Table, columns: list[Column], labels: list[Column], who: list[Column], options: Options
) -> Tracks:
    """Read a track from each row. `labels` are the columns that are neither times nor ids."""
    if len(columns) < 2:
        raise ValueError("A wide table needs times as its headers, such as 0.5 or t=0.5.")

    def where(k: int) -> str:
        return f"Row {table.header_row}, column {columns[k].name!r}"

    header = Column.of("", [time_in(column.name) for column in columns], where)
    for label in labels:
        _check_label(table, label)
    for label in who or labels:
        if plain(label.cell(table.size - 1)) in _SUMMARIES:
            raise label.error(
                table.size - 1, "sums up the rows, and is no particle. Remove the row."
            )
    calendar = Calendar.of(table, [*columns, header], options)
    ts = calendar.times([header])
    order = np.argsort(ts, kind="stable")
    if (twice := np.flatnonzero(np.diff(ts[order]) == 0)).size:
        raise header.error(order[twice[0] + 1], "is a time twice. Keep one of the columns.")
    data = Tracks(
        ts[order], np.stack([calendar.notation.numbers(columns[k]) for k in order], axis=1)
    )
    data.reading = Reading.of(table, "wide", [], who, [columns[k] for k in order])
    return data


def _check_label(table: Table, column: Column) -> None:
    """A column of measurements under a header that is no time is a mistyped time."""
    cells, index = [*filter(is_number, column.head[:100])], table.columns.index(column)
    is_blank = not column.name and index > 0
    if cells and (is_blank or not all(map(is_whole, cells))):
        name, problem = (
            (repr(column.name), "is not a time") if column.name else (index + 1, "has no time")
        )
        hint = " If each row is a time, pass layout='columns'." if index == 0 else ""
        raise ValueError(
            f"Row {table.header_row}, column {name} holds measurements, but {problem}. Correct it, "
            f"or choose the times' columns with values=.{hint}"
        )


def read_months(table: Table, year: Column, columns: list[Column], options: Options) -> Tracks:
    """A row for each year and a column for each month, as one track."""
    if options.layout is None:
        raise ValueError(
            "It has a row for each year and a column for each month. Pass layout='long' for one "
            "track through the years, or layout='wide' for a track in each year."
        )
    calendar = Calendar.of(table, columns, options)
    months = [month_in(column.name) for column in columns]
    micros = micros_of_months(times_of(table, [year], columns, options), months)
    if np.isnan(micros).any():
        raise year.error(np.isnan(micros[:, 0]).argmax(), "is no year. Correct it.")
    ts = calendar.counted(micros.ravel(), year)
    xs = np.stack([calendar.notation.numbers(column) for column in columns], axis=1).ravel()
    data = Tracks(np.sort(ts), xs[None, np.argsort(ts)])
    data.reading = Reading.of(table, "long", [year], [], columns)
    return data
