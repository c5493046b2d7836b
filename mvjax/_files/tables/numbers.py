"""Columns as numbers, whatever their decimal mark and their thousands separators."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

from mvjax._files.tables.cells import NUMBER, is_missing, is_number
from mvjax._files.tables.columns import Column
from mvjax._files.tables.options import Options

_OTHER = {".": ",", ",": "."}
_CODES = (-999.0, -9999.0, -99999.0, -99.99, -999.9, -999.99, -9999.9)  # Often for "missing".
_DIGITS = str.maketrans({"−": "-", "_": "?"} | dict.fromkeys(" '’\u00a0\u202f\u2009"))
# By mark: a number that shows it, and one in which it could also separate thousands.
_SHOWS = {m: re.compile(rf"^(?!{NUMBER[_OTHER[m]]}$){NUMBER[m]}$", re.MULTILINE) for m in _OTHER}
_EITHER = {m: re.compile(rf"^[-+−]?[1-9]\d{{0,2}}[{m}]\d{{3}}$", re.MULTILINE) for m in _OTHER}
_FAILS = {m: re.compile(rf"^(?!{NUMBER[m]}$).*$", re.MULTILINE) for m in _OTHER}


def required_decimal_mark(text: str) -> str | None:
    """The decimal mark that some number needs in order to parse. If both are needed, the comma."""
    return next((m for m in ",." if _OTHER[m] in text or m in text if _SHOWS[m].search(text)), None)


@dataclasses.dataclass(frozen=True)
class Notation:
    """How a table writes numbers. `is_given` says that the user named the `mark`."""

    mark: str
    is_given: bool
    missing: Sequence[float]
    warn: Callable[[str], None]

    @classmethod
    def of(cls, columns: Sequence[Column], separator: str | None, options: Options) -> "Notation":
        mark = options.decimal or _mark_of(columns, separator, options.warn)
        return cls(mark, options.decimal is not None, options.missing, options.warn)

    def numbers(self, column: Column) -> np.ndarray:
        """Floats, with NaN for what is missing."""
        values = column.parsed
        is_ready = values is not None and (
            column.mark in {None, self.mark} or values.dtype.kind != "f"
        )
        if values is not None and is_ready and values.dtype.kind in "fiub":
            values = values.astype(float, copy=False)
        else:
            values = self._parsed(column)[column.distinct[0]]
        if np.isinf(values).any():
            raise column.error(np.isinf(values).argmax(), "is not finite. Correct it or empty it.")
        if len(self.missing):
            return np.where(np.isin(values, self.missing), np.nan, values)
        if (least := np.fmin.reduce(values)) in _CODES and not (
            (least < values) & (values < least / 2)
        ).any():
            self.warn(
                f"{column.name!r} holds {least:g}. If that means a gap, pass missing={least:g}."
            )
        return values

    def _parsed(self, column: Column) -> np.ndarray:
        """The value of each distinct text. Regular expressions run over all of them at once."""
        text, group = _joined(column.distinct[1]), _OTHER[self.mark]
        if not re.search(rf"[{group} '’\u00a0\u202f\u2009]", text):
            with contextlib.suppress(ValueError):
                return _floats(text, self.mark)
        # 2.500 among 1,5 and 3,25 is more likely a slip than 2500.
        is_mixed = group in text and self.mark in text and not re.search(rf"[{group}]\d+[.,]", text)
        if is_mixed and not self.is_given and (found := _EITHER[group].search(text)):
            raise column.error_in(_line_of(found), self._foreign())

        def as_missing(found: re.Match[str]) -> str:
            if is_missing(found[0]):
                return "nan"
            problem = "is not a number. Correct it, empty it, or choose columns by name."
            raise column.error_in(
                _line_of(found), self._foreign() if is_number(found[0]) else problem
            )

        return _floats(_FAILS[self.mark].sub(as_missing, text).replace(group, ""), self.mark)

    def _foreign(self) -> str:
        other = _OTHER[self.mark]
        return f"has {other!r}, but the decimal mark is {self.mark!r}. Use one, or pass decimal=."


def _floats(text: str, mark: str) -> np.ndarray:
    return np.array(text.translate(_DIGITS).replace(mark, ".").split("\n"), float)


def _joined(texts: Sequence[str]) -> str:
    text = "\n".join(texts)
    return text if text.count("\n") < len(texts) else "\n".join(t.replace("\n", "?") for t in texts)


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start())


def _mark_of(columns: Sequence[Column], separator: str | None, warn: Callable[[str], None]) -> str:
    """Any number that shows the mark decides. Between semicolons a comma is the decimal mark."""
    texts = {
        column: _joined(
            column.distinct[1] if column.parsed is None else [*map(str.strip, column.head)]
        )
        for column in columns
        if column.parsed is None or column.mark
    }
    shown = {required_decimal_mark(text) for text in texts.values()}
    if shown - {None}:
        return "," if "," in shown else "."
    for mark in ",.":
        for column, text in texts.items():
            if mark not in text or not (found := _EITHER[mark].search(text)):
                continue
            if mark == "," and separator != ";":
                problem = "could have a decimal or a thousands comma. Pass decimal=',' or '.'."
                raise (column.error_in if column.parsed is None else column.error)(
                    _line_of(found), problem
                )
            if mark == "." and separator == ";":
                warn(
                    f"{found[0]} was read with a decimal point. Pass decimal='.' if so, "
                    f"or decimal=',' if it is {found[0].replace('.', '')}."
                )
            return mark
    return next((column.mark for column in texts if column.mark), ".")
