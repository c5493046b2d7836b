"""Today's package beside the last release, each in a process of its own, taking turns."""

import compileall
import contextlib
import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import mvjax as mv
from benchmarks.measuring import timed, worker

RELEASE = "70f72e7"
ROUNDS = 15
LEAST_SECONDS = 0.1  # Shorter work is repeated.
ROOT = Path(__file__).parent.parent
SKIPPED = [{"skipped": f"git cannot find {RELEASE}. Run this in a full clone."}]


@contextlib.contextmanager
def released():
    """A folder with the release's package, or None if git cannot find it."""
    command = ["git", "archive", RELEASE, "mvjax"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        with worker(folder) as old:
            if not old.submit(_package).result().is_relative_to(folder):
                raise SystemExit(f"The worker did not import {RELEASE}.")
        yield folder


def beside_release(workloads):
    """Each workload is `(make, *arguments)`, where `make` returns the function to time."""
    with released() as folder:
        if folder is None:
            return SKIPPED
        with worker(folder) as old, worker(ROOT) as new:
            return [{"case": name} | _compare(old, new, work) for name, work in workloads.items()]


def afresh_beside_release(measure, rounds=7):
    """`measure(folder)` starts a process on the package in a folder, and gives seconds by name."""
    with released() as folder:
        if folder is None:
            return SKIPPED
        found = [(measure(folder), measure(ROOT)) for _ in range(rounds)]
    times = {name: np.array([[old[name], new[name]] for old, new in found]) for name in found[0][0]}
    return [
        {"": name, "ratio": np.median(both[:, 1] / both[:, 0])}
        | dict(zip([f"{RELEASE}, s", "today, s"], np.median(both, axis=0), strict=True))
        for name, both in times.items()
    ]


def _compare(old, new, work):
    def turn(side, calls=1):
        return side.submit(_time, work, calls).result()

    (old_first, expected), (new_first, found) = turn(old), turn(new)
    calls = int(np.ceil(LEAST_SECONDS / turn(new)[0]))
    seconds = {old: [], new: []}
    for k in range(ROUNDS):
        for side in (old, new) if k % 2 else (new, old):
            seconds[side].append(turn(side, calls)[0])
    low, ratio, high = np.percentile(np.divide(seconds[new], seconds[old]), [25, 50, 75])
    return {
        f"{RELEASE}, ms": 1e3 * np.median(seconds[old]),
        "today, ms": 1e3 * np.median(seconds[new]),
        "ratio (quartiles)": f"{ratio:.2f} ({low:.2f} to {high:.2f})",
        "first calls, s": f"{old_first:.2f}, {new_first:.2f}",
        "same numbers": np.allclose(found, expected, rtol=1e-4, atol=1e-5),
    }


def _package():
    return Path(mv.__file__)


@functools.cache
def _made(make, *arguments):
    return make(*arguments)


def _time(work, calls):
    """Seconds a call, and a sample of its result."""
    run = _made(*work)
    seconds, results = zip(*(timed(run) for _ in range(calls)), strict=True)
    return np.mean(seconds), np.asarray(jax.tree.leaves(results[0])[0]).ravel()[-1000:]
