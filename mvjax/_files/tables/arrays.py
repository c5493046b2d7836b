"""NumPy files as tables. Pickles are never loaded."""

import io
import zipfile
import zlib
from typing import Any

import numpy as np

from mvjax._files.datasets import Data, Reading, Tracks
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.names import TIMES, plain


def read_arrays(data: bytes, layout: str | None) -> Table | Data:
    """A table, or for an archive of times and a block of values, the data themselves."""
    arrays = _load(data)
    if len(arrays) == 1:
        (array,) = arrays.values()
        if array.dtype.names is None:
            return Table(_split("", array[:, None] if array.ndim == 1 else array), len(array), None)
        arrays = {name: array[name] for name in array.dtype.names}
    times = [name for name in arrays if plain(name) in TIMES]
    if len(arrays) == 2 and len(times) == 1:
        ts, (xs,) = arrays[times[0]], [a for name, a in arrays.items() if name not in times]
        if xs.ndim > 1 and ts.ndim == 1 and len(np.unique(ts)) == len(ts):
            found = _block(ts, xs, layout)
            kind, others = (
                "wide" if isinstance(found, Tracks) else "long",
                tuple({*arrays} - {*times}),
            )
            found.reading = Reading(kind, tuple(times), (), others)
            return found
    if len({a.shape[:1] for a in arrays.values()}) != 1:
        shapes = {name: a.shape for name, a in arrays.items()}
        raise ValueError(
            f"Its arrays have shapes {shapes}. Save columns of one length, or ts and xs."
        )
    columns = [column for name, a in arrays.items() for column in _split(name, a)]
    return Table(columns, len(next(iter(arrays.values()))), 0)


def _load(data: bytes) -> dict[str, np.ndarray]:
    try:
        with io.BytesIO(data) as file:
            loaded = np.load(file, allow_pickle=False)
            return (
                {"": loaded}
                if isinstance(loaded, np.ndarray)
                else {k: np.asarray(v) for k, v in loaded.items()}
            )
    except MemoryError as error:
        raise ValueError(
            f"Its arrays do not fit in memory ({error}). Free some, or keep a sample. If they "
            "should be smaller than that, the file is damaged."
        ) from None
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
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
    if array.ndim == 1:
        return [Column.of(name, array)]
    return [Column.of(f"{name}{k}", cells) for k, cells in enumerate(array.T)]


def _block(ts: np.ndarray, xs: Any, layout: str | None) -> Data:
    by_time, by_particle = (size == len(ts) for size in xs.shape[:2])
    if layout == "columns" and by_time:
        return Tracks(ts, xs.swapaxes(0, 1))
    if by_particle and (layout == "wide" or not by_time):
        return Tracks(ts, xs)
    if not by_time or (by_particle and layout is None):
        raise ValueError(
            f"It has {len(ts)} times and values of shape {xs.shape}. Pass layout='wide' for "
            "(particles, times), or layout='long' for (times, particles)."
        )
    return Tracks(ts, xs.swapaxes(0, 1)).snapshots()
