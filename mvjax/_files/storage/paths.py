"""Give Orbax a plain path. It would read some characters as a pattern, or as part of a URL."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mvjax._base.extras import import_extra

_PLAIN = re.compile(r"(?!.*(__lock|orbax-checkpoint-tmp))[\w .+=,@~-]+")


@contextlib.contextmanager
def plainly_named(directory: Path) -> Iterator[Path]:
    """The directory itself, or for the time being a link to it."""
    directory = directory.resolve()
    if all(map(_PLAIN.fullmatch, directory.parts[1:])):
        yield directory
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch) / "checkpoint").symlink_to(directory, target_is_directory=True)
        yield link


def index_if_missing(arrays: Path) -> None:
    """Index all processes' arrays. Format 1 lacks that index under a name such as run[1]."""
    parts = sorted(arrays.glob("ocdbt.process_*"))
    if not parts or (arrays / "manifest.ocdbt").exists():
        return
    tensorstore = import_extra("tensorstore", "storage", "Checkpointing")

    def store(path: Path) -> Any:
        base = {"driver": "file", "path": f"{path}/"}
        return tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()

    with tensorstore.Transaction(atomic=True) as transaction:
        whole = store(arrays).with_transaction(transaction)
        for part in map(store, parts):
            for key in part.list().result():
                whole[key] = part[key]
