"""What one cell's text is: missing, a number, a date or words."""

import functools
import re

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "missing", "<na>", "nat"}
MISSING |= {"-", "--", "–", "—", ".", "..", "...", "…", ":", "***", "****"}

_SIGN, _POWER, _GAP = "[-+−]?", r"(?:[eE][-+]?\d+)?", "[ '’\u00a0\u202f\u2009]"


def _number(mark: str, group: str) -> str:
    # India groups the higher digits in twos.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:{_GAP}\d{{3}})+|(?:,\d\d)+,\d{{3}})"
    return rf"{_SIGN}(?:\d+(?:{mark}\d*)?|{mark}\d+|{grouped}(?:{mark}\d*)?){_POWER}"


NUMBER = {".": _number(r"\.", ","), ",": _number(",", r"\.")}  # By its decimal mark.
MONTHS = "january february march april may june july august september october november december"

_IS_NUMBER = {mark: re.compile(pattern).fullmatch for mark, pattern in NUMBER.items()}
_MONTH = "(?P<name>{}|sept)\\.?".format("|".join(f"{m[:3]}(?:{m[3:]})?" for m in MONTHS.split()))
_YEAR, _DAY, _BREAK = r"(?P<year>\d{4})", r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?", r"[-/. ,]*"
_CLOCK = r"(?:[ T,:]+(?P<clock>\d.*))?"
DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?){_CLOCK}",
        rf"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_YEAR}(?:[-/]|[- ]?M)(?P<month>\d\d)",
        rf"(?P<month>\d\d?)/{_YEAR}",
        rf"{_YEAR}[- ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-/ ]{_YEAR}",
        rf"{_MONTH}{_BREAK}{_YEAR}",
        rf"{_MONTH}{_BREAK}{_DAY}[-/ ,]+{_YEAR}{_CLOCK}",
        rf"{_DAY}{_BREAK}{_MONTH}{_BREAK}(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_YEAR}{_BREAK}{_MONTH}(?:{_BREAK}{_DAY}{_CLOCK})?",
    )
]
_MONTH_ALONE = re.compile(_MONTH, re.IGNORECASE)
_DURATION = re.compile(r"\d+:[0-5]\d(:[0-5]\d([.,]\d+)?)?( ?[AP]M)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


@functools.lru_cache(2**12)
def decimal_marks_of(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, matches in _IS_NUMBER.items() if matches(cell.strip()))


def is_number(cell: str) -> bool:
    return bool(decimal_marks_of(cell))


def date_in(cell: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(cell.strip()) for pattern in DATES)), None)


def is_date(cell: str) -> bool:
    return bool(date_in(cell))


def month_in(cell: str) -> int | None:
    """The number, from 1, of the month that the cell names, or None."""
    if not _MONTH_ALONE.fullmatch(cell.strip()):
        return None
    return 1 + [month[:3] for month in MONTHS.split()].index(cell.strip()[:3].lower())


def is_clock(cell: str) -> bool:
    return bool(_DURATION.fullmatch(cell.strip()))


@functools.lru_cache(2**12)
def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_date(cell))


def is_whole(cell: str) -> bool:
    return cell.strip().removesuffix(".0").isdigit()
