"""Write a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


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
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            refuse_to_overwrite(path)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
