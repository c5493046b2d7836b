"""Run small independent jobs side by side. Compiling and computing both release the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mvjax._base.settings import with_present_settings

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 4


def thread_map(f: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """`list(map(f, items))`, under the caller's settings and device, which are per thread."""
    device = jax.default_device.value

    @with_present_settings
    def job(item: A) -> B:
        with jax.default_device(device):
            return f(item)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(job, items))
    finally:
        pool.shutdown(cancel_futures=True)
