"""What a user waits for besides the steps: compiling, checking a model, and starting a command."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import warnings

import jax

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, timed, worker
from benchmarks.release import ROOT, afresh_beside_release

COMMANDS = [
    "--help",
    "run Example1 --overwrite",
    "check Example1",
    "invariant Example1 --overwrite",
]


def check(name):
    jax.numpy.zeros(1).block_until_ready()  # Starts the back end.
    model = getattr(mv.models, name)()
    with warnings.catch_warnings(action="ignore"):
        return {"model": name, "seconds": timed(lambda: mv.check_assumptions(model, key=KEY))[0]}


def first_solves():
    """The README's first example, after the imports."""
    example = re.search(r"```python\n(.*?)sol = ", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(example[1], scope := {})
    solve = functools.partial(mv.solve, scope["Cubic"](), scope["start"], t1=2.0, dt=2**-8, key=KEY)
    sizes = {"the first solve": 20_000, "another N": 30_000, "again": 30_000}
    return {name: timed(lambda n=n: solve(n=n).final)[0] for name, n in sizes.items()}


def in_process_on(folder):
    with worker(folder) as process:
        return process.submit(first_solves).result()


def twice(command, folder=ROOT):
    with tempfile.TemporaryDirectory() as home:
        env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        env |= {"HOME": home, "PYTHONPATH": str(folder)}
        options = {"cwd": home, "env": env, "capture_output": True}

        def once():
            subprocess.run([sys.executable, "-m", "mvjax", *command.split()], check=True, **options)

        return {"first, s": timed(once)[0], "second, s": timed(once)[0]}


def run(out):
    yield "In a new process", afresh_beside_release(in_process_on)
    yield COMMANDS[1], afresh_beside_release(functools.partial(twice, COMMANDS[1]), rounds=3)
    yield (
        "check_assumptions, in a new process",
        [in_new_process(check, m) for m in mv.models.__all__],
    )
    yield "A command, from an empty cache", [{"command": each} | twice(each) for each in COMMANDS]
