"""Print Greek letters and signs where the output cannot encode them, as in Windows' cp1252."""

import codecs
import io
import sys
import unicodedata

_SPELLING = {"λ": "lambda", "≤": "<=", "≥": ">=", "≈": "~", "−": "-", "√": "sqrt", "∞": "inf"}
_SPELLING |= {"∫": "integral", "±": "+-", "×": "x", "\N{COMBINING MACRON}": "_bar"}


def spell_out_what_cannot_be_printed() -> None:
    """Make standard output and standard error write such characters in ASCII."""
    codecs.register_error("mvjax.spell", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="mvjax.spell")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if character in _SPELLING:
        return _SPELLING[character]
    if name.startswith("GREEK"):
        return name.split()[-1].title() if character.isupper() else name.split()[-1].lower()
    return unicodedata.normalize("NFKC", character).encode("ascii", "backslashreplace").decode()
