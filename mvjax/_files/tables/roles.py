"""Which columns are the time and the id."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mvjax._files.tables import names
from mvjax._files.tables.cells import is_clock, is_date, is_whole
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.dates import holds_dates
from mvjax._files.tables.names import bare, plain
from mvjax._files.tables.options import Name, Options


def named(table: Table, name: Name) -> Column:
    columns = table.columns
    for same in (str, plain, bare):
        found = [column for column in columns if same(column.name) == same(str(name))]
        found = found or [
            c for c in columns if same(str(name)) in filter(None, map(same, c.labels))
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"Several columns are called {name!r}. Rename all but one.")
    if str(name).isdigit() and int(name) < len(columns):
        return columns[int(name)]
    raise ValueError(f"It has no column {name!r}. Choose from {[c.name for c in columns][:20]}.")


def time_columns(table: Table, free: list[Column], options: Options) -> list[Column]:
    """The time's column, or the columns of a date's parts, or none. The more usual name wins."""
    if options.time:
        return [named(table, name) for name in options.time]
    tests: list[Callable[[Column], Any]] = [
        lambda c: bare(c.name) in names.TIMES,
        lambda c: bare(c.name) in names.UNITS,
    ]
    if options.layout not in {"sample", "wide"}:
        tests.insert(1, lambda c: names.is_time(c.name))
        tests += [
            lambda c: _is_dated(c, options),
            lambda c: bare(c.name) in names.FRAMES and c.is_whole,
        ]
    ranks = [found for test in tests if (found := [column for column in free if test(column)])]
    others = [column for found in ranks for column in found if column.name != "T"]
    for found in ranks:
        # T is also a temperature, and a ticker.
        kept = [
            c
            for c in found
            if c.name != "T"
            or not others
            or (len(found) == 1 and _rises(c) and not holds_dates(others[0]))
        ]
        if [bare(column.name) for column in kept] == ["year"]:
            kept += [
                column for column in free if bare(column.name) == "quarter" and column.is_whole
            ]
        if len(kept) > 1:
            return _parts_of_a_date(kept)
        if kept:
            return kept
    return []


def _is_dated(column: Column, options: Options) -> bool:
    """Whether a column is the time.

    Unordered dates, such as birthdays, are only if given a unit.
    """
    if not holds_dates(column):
        return False
    return (
        options.time_unit is not None or _rises(column) or column.head == sorted(column.head)[::-1]
    )


def _rises(column: Column) -> bool:
    if column.parsed is None:
        return column.head == sorted(column.head)
    return (
        bool(np.mean(column.parsed[1:200] >= column.parsed[:-1][:199]) > 0.8)
        if len(column.parsed) > 1
        else True
    )


def _parts_of_a_date(found: list[Column]) -> list[Column]:
    by_name = {bare(column.name): column for column in found}
    for parts in names.DATE_PARTS:
        if len(parts) == len(found) and set(parts) == set(by_name):
            return [by_name[part] for part in parts]
    dates, clocks = ([c for c in found if test(c.first)] for test in (is_date, is_clock))
    if len(found) == 2 and dates and clocks and ":" not in dates[0].first:
        return dates + clocks
    raise ValueError(f"{[c.name for c in found]} could each be the time. Pass time=.")


def id_columns(table: Table, free: list[Column], options: Options) -> list[Column]:
    """The id's columns, less any that only numbers the rows or repeats another."""
    if options.id:
        return [named(table, name) for name in options.id]
    found = [column for column in free if bare(column.name) in names.IDS]
    repeating = [column for column in found if len(column.groups[1]) < table.size]
    if not repeating:
        others = [c for c in free if names.is_id(c.name) and c.is_whole and c.has_numbers]
        repeating = [column for column in others if len(column.groups[1]) < table.size]
    if len(repeating) > 1 and not all(
        np.array_equal(repeating[0].groups[0], c.groups[0]) for c in repeating
    ):
        raise ValueError(
            f"{[c.name for c in repeating]} could each be the id. Pass id=, with one or with all."
        )
    return (repeating or found)[:1]


def unnamed_id(free: list[Column], slot: np.ndarray, options: Options) -> list[Column]:
    """A column of whole numbers that repeat, but never at one time.

    `slot` indexes each row's time.
    """

    def tells_apart(column: Column) -> bool:
        if not column.is_whole or names.axis_of(column.name) or bare(column.name) in names.KNOWN:
            return False
        codes, labels = column.groups
        return 1 < len(labels) <= len(slot) / 2 and pd.Index(slot * len(labels) + codes).is_unique

    found = (
        [column for column in free if tells_apart(column)]
        if len(free) > bool(not options.values)
        else []
    )
    if len(found) > 1 and not all(np.array_equal(found[0].groups[0], c.groups[0]) for c in found):
        raise ValueError(
            f"{[c.name for c in found]} could each be the id. Pass id=, or if they are "
            "coordinates, values=."
        )
    if found:
        options.warn(
            f"{found[0].name!r} has each number once at each time, so it was taken for the id. "
            f"Pass id={found[0].name!r} if it is, or name the coordinates with values=."
        )
    return found[:1]


def is_counter(column: Column) -> bool:
    """Whether a column is the row numbers that pandas, R and spreadsheets write."""
    name = plain(column.name)
    if name not in names.COUNTERS or not all(map(is_whole, column.head[:100])):
        return False
    if name in {"", "index", "unnamed0"}:
        return True
    return (
        column.parsed is not None
        and len(column.parsed) > 1
        and bool((np.diff(column.parsed) == 1).all())
    )
