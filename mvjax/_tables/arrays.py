"""NumPy files as tables. Pickles are never loaded."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mvjax._fitting.data import Data, Tracks
from mvjax._tables.cells import Column
from mvjax._tables.headers import TIME_NAMES, Table, plain
from mvjax._tables.sheets import check_archive


def read_arrays(path: Path, layout: str | None) -> Table | Data:
    """A table, or for an archive of times and a block of values, the data themselves."""
    arrays = _load(path)
    if len(arrays) == 1:
        (array,) = arrays.values()
        if array.dtype.names is None:
            columns = _split("", array)
            return Table([Column(str(k), c.cells, c.places) for k, c in enumerate(columns)], None)
        arrays = {name: array[name] for name in array.dtype.names}
    times = [name for name in arrays if plain(name) in TIME_NAMES]
    if len(arrays) == 2 and len(times) == 1:
        ts, (xs,) = arrays[times[0]], [a for name, a in arrays.items() if name not in times]
        if xs.ndim > 1 and ts.ndim == 1 and len(np.unique(ts)) == len(ts):
            return _block(ts, xs, layout)
    if len({a.shape[:1] for a in arrays.values()}) != 1:
        shapes = {name: a.shape for name, a in arrays.items()}
        raise ValueError(
            f"Its arrays have shapes {shapes}. Save columns of one length, or ts and xs."
        )
    return Table([column for name, a in arrays.items() for column in _split(name, a)], 0)


def _load(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npz":
        check_archive(path)
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return (
                {"": loaded}
                if isinstance(loaded, np.ndarray)
                else {k: np.asarray(v) for k, v in loaded.items()}
            )
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error):
            raise ValueError(
                "It holds pickled objects or is not a NumPy file. Pickles can run code, so they "
                "are never loaded. Save arrays of numbers."
            ) from None
        raise ValueError("It is cut short or damaged. Save it again.") from None


def _split(name: str, array: np.ndarray) -> list[Column]:
    if array.ndim not in {1, 2} or array.size == 0 or array.dtype.kind == "c":
        raise ValueError(
            f"It holds {array.dtype} of shape {array.shape}. Save real rows, (N,) or (N, d), or "
            "an .npz of ts and xs."
        )
    rows = range(1, len(array) + 1)
    if array.ndim == 1:
        return [Column(name, array, rows)]
    return [Column(f"{name}{k}", cells, rows) for k, cells in enumerate(array.T)]


def _block(ts: np.ndarray, xs: Any, layout: str | None) -> Data:
    by_time, by_particle = (size == len(ts) for size in xs.shape[:2])
    if by_particle and (layout == "wide" or not by_time):
        return Tracks(ts, xs)
    if not by_time or (by_particle and layout is None):
        raise ValueError(
            f"It has {len(ts)} times and values of shape {xs.shape}. Pass layout='wide' for "
            "(particles, times), or layout='long' for (times, particles)."
        )
    return Tracks(ts, xs.swapaxes(0, 1)).snapshots()
