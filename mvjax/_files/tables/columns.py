"""A table as columns, which are parsed only as far as they are needed."""

import dataclasses
import functools
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvjax._files.tables.cells import is_missing, is_number

LOOKED_AT = 200  # The rows from which a column's kind is guessed.
_FEW = 2**14  # Distinct cells. A hash table for more leaves the cache, and grows when it must.


@dataclasses.dataclass(eq=False)
class Column:
    """`parsed` has the cells as numbers, dates or durations, if they all are, or else is None.

    `read` gives them all as text, and `head` is the first few. `mark` is the decimal mark that the
    parser went by. `where(k)` names the k-th cell's place. `labels` has a cell for each header row.
    """

    name: str
    head: list[str]
    parsed: np.ndarray | None
    read: Callable[[], Any]
    where: Callable[[int], str]
    mark: str | None = None
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, cells: Any, where: Callable[[int], str] | None = None) -> "Column":
        """A column from an array or a list. Its errors count the rows from 1."""
        values = np.asarray(cells, object if isinstance(cells, list) else None)

        def text(part: np.ndarray) -> np.ndarray:
            plain = part.astype(str) if part.dtype.kind in "SM" else part
            return np.where(pd.isna(part), "", np.array([*map(str, plain)], object))

        parsed = values if values.dtype.kind in "fiubMm" else None
        where = where or (lambda k: f"Row {k + 1}, column {name!r}")
        return cls(name, text(values[:LOOKED_AT]).tolist(), parsed, lambda: text(values), where)

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """For each cell the index of its text, and the distinct texts in order of appearance."""
        codes, texts = pd.factorize(self.read())
        return codes, [text.strip() for text in texts]

    @functools.cached_property
    def groups(self) -> tuple[np.ndarray, list[Any]]:
        """Like `distinct`, but for the cells as labels: 1 and 1.0 are one, as are two encodings of
        é.
        """
        values = self.parsed
        is_padded = any(len(cell) > 1 and cell[0] == "0" and cell[1] != "." for cell in self.head)
        if values is not None and self.is_whole and not is_padded and not pd.isna(values).any():
            if (values[1:] >= values[:-1]).all():
                codes, labels = runs_of(values)
            else:
                codes, labels = pd.factorize(values, size_hint=_FEW)
            return codes, labels.astype(np.int64).tolist()
        codes, texts = self.distinct
        same, labels = pd.factorize(
            np.array([unicodedata.normalize("NFC", t) for t in texts], object)
        )
        return codes if len(labels) == len(texts) else same[codes], labels.tolist()

    @functools.cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers, and perhaps gaps."""
        values = self.parsed
        if values is None or values.dtype.kind != "f":
            return values is not None and values.dtype.kind in "iub"
        return not any(
            (np.trunc(part) != part)[np.isfinite(part)].any() for part in (values[:99], values)
        )

    @functools.cached_property
    def has_numbers(self) -> bool:
        if self.parsed is not None:
            return self.parsed.dtype.kind in "fiub" and not pd.isna(self.parsed).all()
        return any(map(is_number, self.head)) or any(map(is_number, self.distinct[1]))

    @functools.cached_property
    def first(self) -> str:
        """The first cell that is not missing, or ''."""
        found = next((cell for cell in self.head if not is_missing(cell)), None)
        return found or next((text for text in self.distinct[1] if not is_missing(text)), "")

    def cell(self, index: int) -> str:
        if index < len(self.head):
            return self.head[index].strip()
        return self.distinct[1][self.distinct[0][index]]

    def error(self, index: Any, problem: str) -> ValueError:
        return ValueError(f"{self.where(int(index))}: {self.cell(int(index))[:40]!r} {problem}")

    def error_in(self, text: int, problem: str) -> ValueError:
        """An error at the first cell whose text has this index among the `distinct` ones."""
        return self.error(np.argmax(self.distinct[0] == text), problem)


def runs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's index among the distinct ones, and those: `pd.factorize`, faster if sorted."""
    starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(values))), values[starts]


class Table(NamedTuple):
    """A file's columns. `header_row` is None if they have no names."""

    columns: list[Column]
    size: int
    header_row: int | None
    separator: str | None = None
    skipped: tuple[int, ...] = ()  # Further rows that were taken to belong to the header.
