"""Write a file whole or not at all."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

_FULL = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}


def refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise FileExistsError(
            f"{path} exists. Choose another name, or pass overwrite=True (--overwrite on the "
            "command line)."
        )


@contextlib.contextmanager
def atomically(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is complete."""
    if not overwrite:
        refuse_to_overwrite(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem[:32]}.{uuid.uuid4().hex[:8]}.partial{path.suffix[:16]}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            refuse_to_overwrite(path)
        scratch.replace(path)
    except OSError as error:
        if error.errno not in _FULL:
            raise
        fix = "Any earlier file is as it was. Free some space, or choose another disk"
        raise OSError(error.errno, f"{error.strerror}. {fix}", str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)
