"""Say why a checkpoint could not be read. Orbax passes on whatever its storage layer raises."""

import errno
import json
from pathlib import Path

# How TensorStore's messages begin for bytes that are wrong or missing.
_DAMAGE = "DATA_LOSS", "FAILED_PRECONDITION", "NOT_FOUND", "OUT_OF_RANGE"


def read_error(error: Exception, step: Path, has_earlier: bool) -> Exception:
    """The error to raise for a checkpoint's `step`. It blames the files only on evidence."""
    causes: list[BaseException] = [error]
    while cause := causes[-1].__cause__:
        causes.append(cause)
    detail = f"({type(causes[-1]).__name__}: {str(causes[-1])[:160]})"
    if any(map(_is_out_of_memory, causes)):
        return MemoryError(
            f"Memory ran out while reading the checkpoint {step}, which is left as it was. Free "
            f"some, or spread the run over more devices, and run again. {detail}"
        )
    if any(map(_is_damage, causes)):
        return ValueError(
            f"The checkpoint {step} is damaged or incomplete. If it is a copy, copy it again. "
            f"Otherwise move it out of {step.parent}, and the run resumes from "
            f"{'the one before' if has_earlier else 'its start'}. {detail}"
        )
    return OSError(
        f"The checkpoint {step} could not be read, and is left as it was. Nothing shows that it is "
        f"damaged, so mend the cause and run again. {detail}"
    )


def _is_out_of_memory(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or any(sign in str(error).lower() for sign in ("out of memory", "bad_alloc"))
    )


def _is_damage(error: BaseException) -> bool:
    is_garbled = isinstance(error, json.JSONDecodeError | UnicodeDecodeError | FileNotFoundError)
    return is_garbled or str(error).startswith(_DAMAGE)
