"""The host loop and the scan, against Euler's recursion along the grid."""

import contextlib
import weakref

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv
from mvjax._solver.loop.callbacks import Checkpointer

pytestmark = pytest.mark.unchecked

DT = 0.25
ticks = st.lists(st.integers(-40, 80), min_size=5, max_size=5).map(lambda k: np.sort(k) / 32)


class Forced(mv.Model):
    def local_drift(self, t, x):
        return t - x


def by_hand(t0, t):
    knots = [t0, *(s for s in DT * np.arange(-10, 20) if t0 < s < t), t]
    x = 1.0
    for start, h in zip(knots, np.diff(knots), strict=False):
        x += (start - x) * h
    return x


def path(t0, saves, t1, **options):
    sol = mv.solve(Forced(), np.ones(1), t0=t0, t1=t1, dt=DT, save_at=saves, key=KEY, **options)
    return sol.xs[:, 0], sol.final[0]


@given(ticks)
def test_the_host_loop(times):
    t0, *saves, t1 = times
    assert_allclose(np.hstack(path(t0, saves, t1)), [by_hand(t0, t) for t in times[1:]], atol=1e-5)


_traced_path = jax.jit(lambda saves: path(-1.3, saves, 2.6))


@given(ticks)
def test_the_scan(saves):
    expected = [by_hand(-1.3, t) for t in [*saves, 2.6]]
    assert_allclose(np.hstack(_traced_path(saves)), expected, atol=1e-5)


def test_a_state_is_freed_once_the_run_has_left_it():
    class Spy(Checkpointer):
        @contextlib.contextmanager
        def _callback(self, request, run):
            first = weakref.ref(run.loop.state.x)
            yield lambda: freed.append(first() is None)

    freed = []
    path(0, [1, 2], 2, checkpoint=Spy())
    assert set(freed) == {True}
