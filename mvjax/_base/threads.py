"""How many cores there are to use, and small independent jobs side by side on them."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mvjax._base.cgroups import cpu_limit
from mvjax._base.settings import with_present_settings

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 4


def available_cores() -> int:
    """The fewest of: those the process may run on, its container's share, and `OMP_NUM_THREADS`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    limits = [allowed or 1, cpu_limit(), *([int(asked)] if asked.isdecimal() else [])]
    return max(int(min(limits)), 1)


def thread_map(f: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """`list(map(f, items))`, under the caller's settings and device, which are per thread.

    Compiling and computing both release the GIL.
    """
    device = jax.default_device.value

    @with_present_settings
    def job(item: A) -> B:
        with jax.default_device(device):
            return f(item)

    pool = ThreadPoolExecutor(min(available_cores(), _MOST_THREADS))
    try:
        return list(pool.map(job, items))
    finally:
        pool.shutdown(cancel_futures=True)
