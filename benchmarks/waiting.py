"""What a user waits for besides the steps: checking a model, and starting a command."""

import os
import subprocess
import sys
import tempfile
import warnings

import jax

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, timed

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


def twice(command):
    with tempfile.TemporaryDirectory() as home:
        env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        options = {"cwd": home, "env": env | {"HOME": home}, "capture_output": True}

        def once():
            subprocess.run([sys.executable, "-m", "mvjax", *command.split()], check=True, **options)

        return {"command": command, "first, s": timed(once)[0], "second, s": timed(once)[0]}


def run(out):
    yield (
        "check_assumptions, in a new process",
        [in_new_process(check, m) for m in mv.models.__all__],
    )
    yield "A command, from an empty cache", [twice(command) for command in COMMANDS]
