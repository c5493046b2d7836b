"""An exception as one line, which points at the user's file if it came from there."""

import traceback

USER_FILES: set[str] = set()

_SELF_EXPLAINING = (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError)


def one_line(error: BaseException) -> str:
    if hasattr(error, "format_message"):  # A usage error.
        return f"{' '.join(error.format_message().split())} See --help."
    text, kind = str(error).strip().split("\n")[0], type(error).__name__
    if isinstance(error, SyntaxError):
        return f"{error.filename}:{error.lineno}: {kind}: {error.msg}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in USER_FILES]
    if frames:
        return f"{frames[-1].filename}:{frames[-1].lineno}: {kind}: {text}"
    return text if text and isinstance(error, _SELF_EXPLAINING) else f"{kind}: {text}"
