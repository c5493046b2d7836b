"""Columns as times: numbers as they are, and dates counted in a unit from the earliest."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from mvjax._files.tables.cells import date_in, is_clock, is_date, is_missing, month_in
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.names import TIMES, UNITS, bare
from mvjax._files.tables.numbers import Notation
from mvjax._files.tables.options import Options

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS |= {"month": 2629800, "year": 31557600}  # Of 365.25 days.
_CLOCK = re.compile(
    r"(\d+)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MICRO = 10**6


def holds_dates(column: Column) -> bool:
    if column.parsed is not None:
        return column.parsed.dtype.kind in "Mm"
    return is_date(column.first) or is_clock(column.first) or month_in(column.first) is not None


@dataclasses.dataclass(frozen=True)
class Calendar:
    notation: Notation
    unit: str | None
    day_first: bool | None

    @classmethod
    def of(cls, table: Table, columns: list[Column], options: Options) -> "Calendar":
        """The calendar that fits the dates and the numbers in these columns."""
        numeric = [column for column in columns if not holds_dates(column)]
        return cls(
            Notation.of(numeric, table.separator, options), options.time_unit, options.day_first
        )

    def times(self, parts: list[Column]) -> np.ndarray:
        """Each row's time, from one column, from a date and a clock, or from a date's parts."""
        column = parts[0]
        if len(parts) == 1 and not holds_dates(column):
            values = self.notation.numbers(column)
            if not self._are_packed_dates(column, values):
                if self.unit and "date" in bare(column.name):
                    self.notation.warn(
                        f"{column.name!r} holds numbers, which are used as they are. "
                        "time_unit= is for dates."
                    )
                return values
            packed = np.nan_to_num(values).astype(int)
            micros = np.where(
                np.isnan(values),
                np.nan,
                _micros(packed // 10**4, packed // 100 % 100, packed % 100),
            )
        elif len(parts) == 1 or holds_dates(column):
            micros = np.sum([*map(self._micros_of, parts)], axis=0)
        else:
            micros = self._micros_of_parts(parts)
        return self.counted(micros, column)

    def counted(self, micros: Any, column: Column) -> np.ndarray:
        seconds = _SECONDS.get(str(self.unit).lower().removesuffix("s"))
        if seconds is None:
            index = np.argmax(~np.isnan(micros)) if len(micros) >= len(column.head) else 0
            is_named_a_time = bare(column.name) in {*TIMES, *UNITS, ""}
            other = "" if is_named_a_time else " If it is no time, pass layout='sample'."
            raise column.error(index, f"is a date. Pass time_unit=, one of {[*_SECONDS]}.{other}")
        return (micros - np.nanmin(micros)) / _MICRO / seconds

    def _are_packed_dates(self, column: Column, values: np.ndarray) -> bool:
        """Whether the numbers are dates written as 20200131."""
        if "date" not in bare(column.name) or not 1.6e7 < np.fmin.reduce(values) < 2.3e7:
            return False
        packed = np.unique(values[~np.isnan(values)]).astype(int)
        if np.isnan(_micros(packed // 10**4, packed // 100 % 100, packed % 100)).any():
            return False
        if self.unit is None:
            self.notation.warn(
                f"{column.name!r} was read as numbers. If {packed[0]} is a date, pass time_unit=."
            )
        return self.unit is not None

    def _micros_of_parts(self, parts: list[Column]) -> np.ndarray:
        def whole(column: Column) -> np.ndarray:
            if not holds_dates(column):
                return self.notation.numbers(column)
            return np.array([month_in(text) or np.nan for text in column.distinct[1]])[
                column.distinct[0]
            ]

        year, month, *day = map(whole, parts)
        micros = _micros(year, 3 * month - 2 if bare(parts[1].name) == "quarter" else month, *day)
        if np.isnan(micros).any():
            names = [column.name for column in parts]
            raise parts[-1].error(
                np.isnan(micros).argmax(),
                f"does not make a date of {names}. Correct it, or pass time=.",
            )
        return micros

    def _micros_of(self, column: Column) -> np.ndarray:
        if (values := column.parsed) is not None:
            origin = np.timedelta64(0, "us") if values.dtype.kind == "m" else np.datetime64(0, "us")
            return (values - origin) / np.timedelta64(1, "us")
        is_iso = re.match(r"\d{4}-\d\d-\d\d", column.first)
        is_series = is_iso and len({*column.head}) == len(column.head)
        if is_series and not np.isnan(micros := _of_iso(column.read())).any():
            return micros
        codes, texts = column.distinct
        micros = _of_iso(texts) if is_iso else np.full(len(texts), np.nan)
        left = [k for k in np.flatnonzero(np.isnan(micros)).tolist() if not is_missing(texts[k])]
        dates = {k: date_in(texts[k]) for k in left}
        day_first, has_dates = self._day_comes_first(column, dates), is_date(column.first)
        for k, found in dates.items():
            try:
                micros[k] = _of_date(found, day_first) if has_dates else _within_a_year(texts[k])
            except ValueError:
                raise column.error_in(k, "is not a date. Write it as YYYY-MM-DD.") from None
        return micros[codes]

    def _day_comes_first(self, column: Column, dates: dict[int, Any]) -> bool:
        doubtful = {k: m for k, m in dates.items() if m and "a" in m.re.groupindex}
        if short := [
            k for k, m in doubtful.items() if len(m["year"]) == 2 and self.day_first is None
        ]:
            problem = (
                "has a short year. If that comes last, pass day_first=True or day_first=False."
            )
            raise column.error_in(short[0], problem)
        if self.day_first is not None or not doubtful:
            return bool(self.day_first)
        if any(m["mark"] == "." or int(m["a"]) > 12 for m in doubtful.values()):
            return True
        if any(int(m["b"]) > 12 for m in doubtful.values()):
            return False
        problem = "could have the day or the month first. Pass day_first=True or day_first=False."
        raise column.error_in(
            max(doubtful, key=lambda k: doubtful[k]["a"] != doubtful[k]["b"]), problem
        )


def _micros(year: Any, month: Any, day: Any = 1) -> np.ndarray:
    """Microseconds since 1970, or NaN if there is no such day."""
    year, month, day = (np.nan_to_num(a, nan=-1) for a in (year, month, day))
    months = ((year - 1970) * 12 + month - 1).astype("int64").astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (np.asarray(day) - 1).astype("int64")
    exists = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    exists &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    return np.where(exists, days.astype("int64") * 86400.0 * _MICRO, np.nan)


def micros_of_months(years: np.ndarray, months: list[Any]) -> np.ndarray:
    """Microseconds from 1970 to the start of each month, as a `(years, months)` array."""
    return _micros(years[:, None], np.array(months, float))


def _of_iso(texts: Any) -> np.ndarray:
    """Microseconds since 1970 of ISO 8601 dates, with NaN for any other text."""
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce", cache=False)
    micros = np.array((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(1, "us"))
    return np.where(np.fromiter(map(len, texts), int, len(texts)) < len("2000-1-1"), np.nan, micros)


def _of_date(found: re.Match[str] | None, day_first: bool) -> float:
    if found is None:
        raise ValueError
    part = {name: text for name, text in found.groupdict().items() if text}
    if "a" in part:
        part["day"], part["month"] = (part["a"], part["b"])[:: 1 if day_first else -1]
    year = int(part["year"])
    if len(part["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # As POSIX has it.
    month = month_in(part.get("name", "")) or part.get("month") or 3 * int(part["quarter"]) - 2
    days = datetime.date(year, int(month), int(part.get("day", 1))).toordinal() - _EPOCH
    return days * 86400.0 * _MICRO + (_of_clock(part["clock"]) if "clock" in part else 0)


def _within_a_year(text: str) -> float:
    """Microseconds from New Year to a named month, or from midnight to a time of day."""
    if month := month_in(text):
        return (month - 1) * float(_SECONDS["month"] * _MICRO)
    if not is_clock(text):
        raise ValueError
    return _of_clock(text)


def _of_clock(text: str) -> float:
    if not (found := _CLOCK.fullmatch(text.strip())) or len(found[1]) > 2 > len(found[2] or ""):
        raise ValueError
    hours, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in found.groups()[:3]
    )
    if minutes >= 60 or seconds >= 61:
        raise ValueError
    if found[4]:
        hours = hours % 12 + 12 * (found[4].upper() == "PM")
    if (zone := (found[5] or "Z").replace(":", ""))[0] in "+-":
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return round(((hours * 60 + minutes) * 60 + seconds) * _MICRO)
