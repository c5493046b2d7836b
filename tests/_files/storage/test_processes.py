"""Real processes: killed at random moments, and joined by jax.distributed on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY

import mvjax as mv
from mvjax._commands.cli import main

ON_CPU = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}


@contextlib.contextmanager
def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=ON_CPU, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def latest_step(checkpoint):
    names = [path.name for path in checkpoint.glob("steps/*")]
    return max((int(name) for name in names if name.isdigit()), default=0)


def wait_for_a_step(process, checkpoint, after):
    while latest_step(checkpoint) <= after:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)


# It cannot finish, so every kill finds it at work, however fast the machine is.
ENDLESS = """
import sys, jax, mvjax as mv
def run(t1, **options):
    options |= dict(n=50_000, t1=t1, dt=2**-8, save_at=range(t1 + 1), key=jax.random.key(0))
    return mv.solve(mv.models.Example1(), mv.Normal(), observe=lambda t, mu: mu.var(), **options)
if __name__ == "__main__":
    run(10**4, checkpoint=mv.Checkpoint(sys.argv[1], every=0))
"""


@pytest.mark.parametrize("kills", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_bits(tmp_path, kills):
    for delay in np.random.default_rng(0).uniform(0, 0.35, kills):
        reached = latest_step(tmp_path)
        with started("-c", ENDLESS, tmp_path) as process:
            wait_for_a_step(process, tmp_path, reached)
            time.sleep(delay)
            assert process.poll() is None, process.stdout.read()
    progress = json.loads(
        (tmp_path / f"steps/{latest_step(tmp_path)}/progress/metadata").read_text()
    )
    names, t1 = {"__name__": "imported"}, len(progress["ts"]) + 1
    exec(ENDLESS, names)
    with jax.default_device(jax.devices("cpu")[0]):
        resumed, whole = names["run"](t1, checkpoint=mv.Checkpoint(tmp_path)), names["run"](t1)
    assert_array_equal(resumed.final, whole.final)
    assert_array_equal(resumed.observed, whole.observed)


# A job in the background inherits an ignored SIGINT, unlike a command at a terminal.
AT_A_TERMINAL = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("mvjax", run_name="__main__")
"""


@pytest.mark.long
def test_the_run_command_resumes_after_ctrl_c(tmp_path):
    command = ["run", "Example1", "--n", "50000", "--t1", "8", "--out", str(tmp_path)]
    with started("-c", AT_A_TERMINAL, *command, "--checkpoint-every", 0) as process:
        wait_for_a_step(process, tmp_path / "checkpoint", 0)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130, process.stdout.read()
    with jax.default_device(jax.devices("cpu")[0]):
        assert main(command) == 0
        model = mv.models.Example1()
        whole = mv.solve(model, model.initial_law(), n=50_000, t1=8, dt=2**-8, key=KEY)
    assert_array_equal(mv.load(tmp_path / "result.nc").final, whole.final)


WORKER = """
import sys, jax, mvjax as mv
port, rank, out = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, int(rank), coordinator_bind_address=address, heartbeat_timeout_seconds=10
)
def run(t1, **options):
    model, key = mv.models.Example1(coupling=2.0), jax.random.key(0)
    return mv.solve(
        model, mv.Normal(), n=1000, t1=t1, dt=2**-6, key=key, mesh=mv.device_mesh(), **options
    )
checkpoint = mv.Checkpoint(out + "/checkpoint")
run(0.5, checkpoint=checkpoint)
mv.save(out + "/result.nc", run(1, save_at=[0.5, 1], checkpoint=checkpoint))
print("saved", flush=True)
run(1e7)
"""


@pytest.mark.long
def test_two_processes_match_one_and_neither_hangs_when_the_other_dies(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        started("-c", WORKER, port, 0, tmp_path) as first,
        started("-c", WORKER, port, 1, tmp_path) as second,
    ):
        said = []
        while (line := first.stdout.readline()) != "saved\n":
            said.append(line)
            assert line, "".join(said)
        second.kill()
        first.communicate(timeout=90)
        assert first.returncode != 0
    with jax.default_device(jax.devices("cpu")[0]):
        model = mv.models.Example1(coupling=2.0)
        alone = mv.solve(model, mv.Normal(), n=1000, t1=1, dt=2**-6, key=KEY)
    assert_allclose(mv.load(tmp_path / "result.nc").final, alone.final, atol=1e-5)
