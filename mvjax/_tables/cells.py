"""Cells as numbers and times. Each error names its row and its column."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "missing", "-", "..", "<na>", "nat"}
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMA = re.compile(r"^\s*[-+−]?\d*,\d+([eE][-+]?\d+)?\s*$", re.MULTILINE)
_THOUSANDS = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")
_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})([ T].+)?|\d{4}-\d\d")
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS |= {"month": 2629800, "year": 31557600}  # Of 365.25 days.


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell.strip()))


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_date(cell))


@dataclasses.dataclass(eq=False)
class Column:
    """Cells as text, or as an array if they came from one. `places` are their row numbers."""

    name: str
    cells: Any
    places: Sequence[Any]

    def error(self, index: Any, problem: str) -> ValueError:
        place, cell = self.places[index], str(self.cells[index])[:40]
        where = f"Row {place}, column {self.name!r}" if isinstance(place, int) else place
        return ValueError(f"{where}: {cell!r} {problem}")

    def numbers(self, decimal: str) -> np.ndarray:
        """Floats, with NaN for what is missing."""
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind in "fiub":
            values = self.cells.astype(float)
        else:
            values = self._parse(decimal)
        if np.isinf(values).any():
            raise self.error(np.isinf(values).argmax(), "is not finite. Correct it or empty it.")
        return values

    def _parse(self, decimal: str) -> np.ndarray:
        cells = list(map(str, self.cells))
        joined = "\0".join(cells)
        foreign = "." if decimal == "," else ","
        tidy = joined.replace("−", "-").replace("_", "?").replace(foreign, "?").replace(",", ".")
        parts = tidy.split("\0")
        with contextlib.suppress(ValueError):
            return np.array(parts, float)
        values = np.full(len(cells), np.nan)
        for k, (cell, part) in enumerate(zip(cells, parts, strict=True)):
            try:
                values[k] = float(part)
            except ValueError:
                if is_number(cell):
                    problem = f"has {foreign!r}, but the decimal mark is {decimal!r}. Use one mark."
                    raise self.error(k, problem) from None
                if not is_missing(cell):
                    problem = "is not a number. Correct it, empty it, or choose columns by name."
                    raise self.error(k, problem) from None
        return values

    def times(self, decimal: str, unit: str | None) -> np.ndarray:
        """Numbers as they are, and dates counted in `unit` from the earliest."""
        cells = self.cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
            return self.numbers(decimal)
        first = next((k for k, cell in enumerate(cells) if not is_missing(str(cell))), 0)
        if not is_date(str(cells[first])):
            return self.numbers(decimal)
        seconds = _SECONDS.get(str(unit).lower().removesuffix("s"))
        if seconds is None:
            raise self.error(first, f"is a date. Pass time_unit=, one of {list(_SECONDS)}.")
        texts = list(map(str, cells))
        distinct = {text: k for k, text in reversed(list(enumerate(texts)))}
        day_first = self._day_comes_first(distinct)
        stamps = {text: self._stamp(k, text.strip(), day_first) for text, k in distinct.items()}
        values = np.array([stamps[text] for text in texts])
        return (values - np.nanmin(values)) / seconds

    def _day_comes_first(self, distinct: dict[str, int]) -> bool:
        found = [(m, k) for text, k in distinct.items() if (m := _DATE.fullmatch(text.strip()))]
        year_last = [(m, k) for m, k in found if m[1] and len(m[1]) < 4]
        if not year_last or any(m[2] == "." or int(m[1]) > 12 for m, _ in year_last):
            return True
        if any(int(m[3]) > 12 for m, _ in year_last):
            return False
        raise self.error(year_last[-1][1], "could have the day or the month first. Use YYYY-MM-DD.")

    def _stamp(self, index: int, text: str, day_first: bool) -> float:
        if is_missing(text):
            return np.nan
        if match := _DATE.fullmatch(text if len(text) != 7 else text + "-01"):
            a, _, b, c, clock = match.groups("")
            year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if day_first else (c, a, b)
            text = f"{year}-{month:0>2}-{day:0>2}" + re.sub(r"^.(\d):", r"T0\1:", clock)
        try:
            moment = datetime.datetime.fromisoformat(text)
        except ValueError:
            raise self.error(index, "is not a date. Write it as YYYY-MM-DD.") from None
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def decimal_mark(columns: Sequence[Column], separator: str | None) -> str:
    """A comma if any number has one that cannot be a thousands separator."""
    doubtful = None
    for column in columns:
        if isinstance(column.cells, np.ndarray) or "," not in (text := "\n".join(column.cells)):
            continue
        for match in _COMMA.finditer(text):
            if separator == ";" or not _THOUSANDS.fullmatch(match[0]):
                return ","
            doubtful = doubtful or (column, text.count("\n", 0, match.start() + 1))
    if doubtful:
        problem = "could have a decimal comma or a thousands one. Pass decimal=',' or remove it."
        raise doubtful[0].error(doubtful[1], problem)
    return "."
