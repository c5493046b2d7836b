"""Both time loops take every step through the back end."""

import inspect

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv

pytestmark = pytest.mark.unchecked


class Counting:
    """Adds to each particle the number of steps that it is asked for, whatever the model."""

    def take_steps(self, problem, state, origin, count, sample_steps, policy):
        return state._replace(x=state.x + count)

    def take_partial_step(self, problem, state, origin, start, stop, step_end):
        return state._replace(x=state.x + 0.5)

    def block_steps(self, device):
        return 1


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["host loop", "scan"])
@pytest.mark.parametrize("steps", [[2, 4.5, 7], np.arange(1, 200)], ids=["few saves", "many"])
def test_another_back_end_takes_all_steps(monkeypatch, call, steps):
    frontend = inspect.getmodule(mv.solve)
    build = frontend.Integrator
    monkeypatch.setattr(frontend, "Integrator", lambda *a: build(*a, backend=Counting()))
    ts = np.array(steps) / 8

    def path(x0):
        return mv.solve(mv.Model(), x0, t1=ts[-1], dt=1 / 8, save_at=ts, key=KEY).xs[:, 0]

    assert_allclose(call(path)(np.zeros(2, "float32")), steps)
