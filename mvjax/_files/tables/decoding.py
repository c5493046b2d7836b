"""Text in any encoding as UTF-8 with plain line ends, and what separates its cells."""

import codecs
import collections
import io
import itertools
import re

from mvjax._files.tables.headers import COMMENT

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SNIFFED = 200
_ONE_NUMBER = re.compile(r"\s*[-+−]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
_HINT = re.compile(rb'"?sep=(.)"?\n')  # Excel's own.


def as_utf8(data: bytes) -> bytes:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # Digits and separators are the same in every Windows code page.
            text = "\0" if encoding else data.decode("cp1252", errors="replace")
        data = text.replace("\ufeff", "").encode()
    if b"\0" in data or data.startswith(b"PK\3\4"):
        raise ValueError("It is not text, or is cut short. Save it as CSV, xlsx, .npy or .npz.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a")


def separated(data: bytes, decimal: str | None) -> tuple[bytes, str]:
    """The text, less any `sep=` line, and its separator. A space stands for any white space."""
    if hint := _HINT.match(data):
        return data[hint.end() - 1 :], hint[1].decode(errors="replace")
    lines = filter(str.strip, (line.decode().rstrip("\n") for line in io.BytesIO(data)))
    first = [*itertools.islice(lines, 2 * _SNIFFED)]
    rows = [line for line in first if not COMMENT.match(line)] or first
    return data, _separator(rows[:_SNIFFED], decimal)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The first candidate that most lines hold.

    Only the later half counts, as titles come first.
    """
    later = lines[len(lines) // 2 :]
    for candidate in "\t;|":
        counts = collections.Counter(candidate in re.sub('"[^"]*"', "", line) for line in later)
        if counts[True] > counts[False]:
            return candidate
    if later and all(map(_ONE_NUMBER.fullmatch, later)) and "," in "".join(later):
        header = [line for line in lines if not _ONE_NUMBER.fullmatch(line)][-1:]
        if decimal == "," or (header and "," not in header[0]):
            return ";"
        if not header and decimal is None:
            raise ValueError(
                f"{later[0]!r} could be one number or two. Pass decimal=',' or decimal='.'."
            )
    if any("," in line for line in later):
        return ","
    spaced = later and all(re.fullmatch(r"\s*[^\s:]+(\s+[^\s:]+)+\s*", line) for line in later)
    return " " if spaced else ","
