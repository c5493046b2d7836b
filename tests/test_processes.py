"""Real processes: killed at random moments, and joined by jax.distributed on loopback."""

import contextlib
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

ON_CPU = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}


@contextlib.contextmanager
def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=ON_CPU, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def latest_step(out):
    names = [path.name for path in out.glob("checkpoint/steps/*")]
    return max((int(name) for name in names if name.isdigit()), default=0)


@pytest.mark.parametrize("kills", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_bits(tmp_path, kills):
    command = ["-m", "mvjax", "run", "Example1", "--n", 10**5, "--t1", 3 * kills + 6, "--out"]
    rng, out = np.random.default_rng(0), tmp_path / "killed"
    for kill in range(kills + 1):
        reached = latest_step(out)
        with started(*command, out, "--checkpoint-every", 0, "--saves", 5) as process:
            while latest_step(out) == reached:
                assert process.poll() is None, process.stdout.read()
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.35))
            process.send_signal(signal.SIGKILL if kill else signal.SIGINT)
            assert process.wait() != 0
    for directory in (out, tmp_path / "whole"):
        with started(*command, directory, "--saves", 5) as process:
            assert process.wait() == 0, process.stdout.read()
    assert_array_equal(mv.load(out / "result.nc").xs, mv.load(tmp_path / "whole/result.nc").xs)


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
