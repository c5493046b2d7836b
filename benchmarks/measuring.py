"""Timing, memory and tables."""

import multiprocessing
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import psutil

KEY = jax.random.key(0)


def timed(f):
    began = time.perf_counter()
    result = jax.block_until_ready(f())
    return time.perf_counter() - began, result


def race(runs, repeats=5):
    """Warm each up, and then take turns. Returns the median seconds and the result, by name."""
    results = {name: timed(f)[1] for name, f in runs.items()}
    rounds = [[timed(f)[0] for f in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, np.median(rounds, axis=0).tolist(), strict=True)), results


def check_same_law(name, sample, reference):
    """Each column's first two moments agree within five standard errors, or the timing is void."""
    sample, reference = (np.asarray(a, float) for a in (sample, reference))
    for power in (1, 2):
        a, b = sample**power, reference**power
        gap = np.abs(a.mean(axis=0) - b.mean(axis=0))
        if not np.all(gap <= 5 * np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a))):
            raise SystemExit(f"{name}: moment {power} is {a.mean(axis=0)}, not {b.mean(axis=0)}.")


def peak_bytes(f):
    """The most memory that `f` adds: the device's if it reports any, or else the process's."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = jax.block_until_ready(f())
    finally:
        done.set()
        watcher.join()
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return on_device or max(seen) - seen[0], result


def worker(*folders):
    """A new process, which looks in `folders` first for what it imports."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _look_first_in, folders)


def _look_first_in(*folders):
    sys.path[:0] = map(str, folders)


def in_new_process(f, *arguments):
    """For figures that an earlier run's caches or freed memory would spoil."""
    with worker() as process:
        return process.submit(f, *arguments).result()


def print_rows(title, rows):
    """A Markdown table."""

    def text(value):
        return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([text(v) for v in r.values()] for r in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
