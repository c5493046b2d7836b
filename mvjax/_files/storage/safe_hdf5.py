"""A file for HDF5, which crashes the process if a write fails."""

import contextlib
import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class _SafeFile(io.RawIOBase):
    """A file that goes on in memory after a write fails, so that HDF5 can finish."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            with self._or_in_memory():
                rest = rest[self.file.write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._or_in_memory():
            self.file.truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _or_in_memory(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            position, copy = self.file.tell(), io.BytesIO()
            self.file.seek(0)
            shutil.copyfileobj(self.file, copy)
            copy.seek(position)
            self.file, self.error = copy, error


@contextlib.contextmanager
def safe_file(path: Path) -> Iterator[io.RawIOBase]:
    """A new file whose first error in writing is raised only at the end."""
    with path.open("wb+", buffering=0) as file, _SafeFile(file) as shield:
        yield shield
    if shield.error is not None:
        raise shield.error
