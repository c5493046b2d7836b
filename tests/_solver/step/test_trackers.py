"""A quantity that the engine has never heard of is carried through all that a run can do."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, Levy, model_of

import mvjax as mv
from mvjax._solver.step import trackers
from mvjax._solver.step.tracker import Tracker

pytestmark = pytest.mark.unchecked
X0, DT = np.random.default_rng(0).normal(size=(10, 3)).astype("float32"), 0.125
MODEL = model_of(diffusion=lambda self, t, x, mu: 1.0)


class Peaks(Tracker):
    """The highest that each particle has been in each coordinate, and that the mean has been."""

    name: ClassVar[str] = "peak"

    def is_needed(self, model, info, frame, previous):
        return True

    def start(self, step, state):
        return state if self.name in state.carried.per_particle else self._noted(step, state)

    def update(self, step, before, after, full):
        return self._noted(step, after)

    def _noted(self, step, state):
        carried, mean = state.carried, step.measure(state.cloud, stepping=False).mean()
        own = jnp.maximum(carried.per_particle.get(self.name, state.x), state.x)
        shared = jnp.maximum(carried.per_system.get(self.name, mean), mean)
        carried = carried.with_per_particle(self.name, own)
        return state._replace(carried=carried.with_per_system(self.name, shared))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(trackers, "TRACKERS", (*trackers.TRACKERS, Peaks()))


def run(x0=X0, t1=1.0, **options):
    return mv.solve(MODEL, x0, t1=t1, dt=DT, key=KEY, **options)


def assert_has_the_peaks(sol, replicas=None):
    xs = np.asarray(run(save_at=np.arange(9) * DT, replicas=replicas).xs)
    assert_allclose(sol._carried.per_particle["peak"], xs.max(-3), atol=1e-6)
    assert_allclose(sol._carried.per_system["peak"], xs.mean(-2).max(-2), atol=1e-6)


def test_in_a_direct_call_whose_saves_look_ahead():
    assert_has_the_peaks(run(save_at=[0.3, 0.55, 1.0]))


def test_under_jit():
    assert_has_the_peaks(jax.jit(run)(X0))


@pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")
@pytest.mark.parametrize("replicas", [None, 2])
def test_on_devices_that_split_the_particles_unevenly(replicas):
    assert_has_the_peaks(run(mesh=mv.device_mesh(4), replicas=replicas), replicas)


@pytest.mark.parametrize("replicas", [None, 2])
def test_through_a_stored_result_that_is_continued(tmp_path, replicas):
    mv.save(tmp_path / "half.nc", run(t1=0.5, replicas=replicas))
    assert_has_the_peaks(run(mv.load(tmp_path / "half.nc")), replicas)


@pytest.mark.parametrize("replicas", [None, 2])
def test_through_a_checkpoint(tmp_path, replicas):
    options = {"checkpoint": mv.Checkpoint(tmp_path), "replicas": replicas}
    half = run(t1=0.5, save_at=[0.5], **options)
    whole = run(save_at=[0.5, 1.0], **options)
    assert_array_equal(whole.xs[..., 0, :, :], half.final)
    assert_has_the_peaks(whole, replicas)


def test_a_scheme_that_drops_the_score_of_its_jumps_is_refused():
    class Forgetful(mv.Scheme):
        def step(self, step, cloud):
            return mv.Euler().step(step, cloud)._replace(score=None)

    def mean(rate):
        sol = mv.solve(Levy(rate=rate), np.zeros(4), t1=1, dt=1, key=KEY, scheme=Forgetful())
        return sol.final.mean()

    with pytest.raises(TypeError, match="moved"):
        jax.grad(mean)(1.0)
