"""Today's package beside the last release, each in a process of its own, taking turns."""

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


def beside_release(workloads):
    """Each workload is `(make, *arguments)`, where `make` returns the function to time."""
    command = ["git", "archive", RELEASE, "mvjax"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        return [{"skipped": f"git cannot find {RELEASE}. Run this in a full clone."}]
    with tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        with worker(released) as old, worker(ROOT) as new:
            if not old.submit(_package).result().is_relative_to(released):
                raise SystemExit(f"The worker did not import {RELEASE}.")
            return [{"case": name} | _compare(old, new, work) for name, work in workloads.items()]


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
