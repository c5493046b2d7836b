"""Schemes that users write, through the public `mv.Step` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY, Levy, coarse, model_of, moments, small_run

import mvjax as mv
from mvjax._compiler.runtime.platforms import as_accelerator


class Truncated(mv.Scheme):
    radius: float = 1e6
    takes_common_jumps = takes_stable_increments = True

    def step(self, step, cloud):
        def change(x, mu, dw):
            return step.drift(step.t, x, mu) * step.h + step.noise(step.t, x, mu, dw)

        return step.move(cloud, change, at=lambda x: jnp.clip(x, -self.radius, self.radius))


class ByHand(mv.Scheme):
    """Euler's step from the parts."""

    takes_common_jumps = takes_stable_increments = True

    def step(self, step, cloud):
        def moved(x, mu, dw, shared, jump):
            t = step.t
            noise = step.noise(t, x, mu, dw) + step.noise(t, x, mu, shared, common=True)
            return x + step.drift(t, x, mu) * step.h + noise + jump

        cloud, jumps = step.jumps(cloud)
        return cloud.moved(step.each(moved, cloud, step.dw(), step.dw(common=True), jumps))


class Everything(mv.Model):
    pull: float = mv.PerParticle(mv.Uniform(0.5, 1.5))

    def local_drift(self, t, x):
        return jnp.cos(t) - self.pull * x

    def mean_field_drift(self, t, x, mu):
        return 0.3 * mu.mean()

    def diffusion(self, t, x, mu):
        return jnp.array([[0.3, 0.1 * x[1], 0], [0, 0.2, 0.1]])

    def common_diffusion(self, t, x, mu):
        return 0.1 * x

    def levy_measure(self):
        marks = mv.Normal(0.1, 0.2)
        return mv.CompoundPoisson(4.0, marks), mv.CompoundPoisson(3.0, marks, common=True)

    def jump(self, t, x, mu, z):
        return z[0] * x, z[1] * x

    def boundary(self):
        return mv.Reflect(low=[-4.0, None])


def scheme_of(step):
    return type("Mine", (mv.Scheme,), {"step": lambda self, *args: step(*args)})()


@pytest.mark.parametrize("scheme", [Truncated(), ByHand()])
@pytest.mark.long
def test_eulers_step_written_outside_is_eulers_with_every_feature(scheme):
    def run(scheme):
        return small_run(Everything(), mv.Normal([0.0, 1.0], 0.5), scheme=scheme).final

    assert_allclose(run(scheme), run(mv.Euler()), atol=1e-5)


@pytest.mark.long
def test_jumps_added_by_hand_keep_the_gradient_in_their_rate():
    def mean(rate):
        model, options = Levy(0.0, rate, 0.5, 0.1), {"n": 20_000, "dt": 0.25, "observe": moments}
        return small_run(model, mv.PointMass(0.0), scheme=ByHand(), **options).observed[0][0]

    assert jax.grad(mean)(3.0) == pytest.approx(0.5, abs=0.03)


class Proportional(mv.Model):
    """Every coefficient is a multiple of x, so truncation scales the whole move."""

    def local_drift(self, t, x):
        return -0.5 * x

    def diffusion(self, t, x, mu):
        return 0.3 * x

    def common_diffusion(self, t, x, mu):
        return 0.2 * x

    def levy_measure(self):
        return mv.CompoundPoisson(3.0, mv.Normal(0.1, 0.2)), mv.Stable(1.8, 0.1)

    def jump(self, t, x, mu, z):
        return x * z[0], x * z[1]


def one_move(x, scheme):
    return mv.solve(Proportional(), x, t1=0.25, dt=0.25, scheme=scheme, key=KEY).final - x


@coarse
@given(st.floats(0.125, 8), st.integers(0, 100))
def test_every_part_of_a_move_is_taken_at_the_truncated_point(radius, seed):
    x = np.random.default_rng(seed).normal(0, 3, 64).astype("float32")
    expected = one_move(x.clip(-radius, radius), mv.Euler())
    assert_allclose(one_move(x, Truncated(radius)), expected, atol=1e-5)


@pytest.mark.long
@coarse
def test_a_gpu_truncates_its_jumps_too():
    options = {"n": 200, "t1": 1, "dt": 2**-6, "scheme": Truncated(0.5)}
    expected = small_run(**options).final
    with as_accelerator():
        assert_allclose(small_run(**options).final, expected, atol=1e-4)


def test_the_gradient_in_a_schemes_own_field():
    def end(radius):
        model = model_of(local_drift=lambda self, t, x: -x)
        return mv.solve(model, [5.0], t1=1, dt=0.25, scheme=Truncated(radius), key=KEY).final[0]

    assert jax.value_and_grad(end)(2.0) == (3, -1)


@pytest.mark.long
def test_it_has_eulers_strong_order_in_a_study():
    options = {"n": 500, "t1": 1, "dts": [2**-5, 2**-6, 2**-7], "key": KEY}
    study = mv.strong_error(mv.models.Merton(0, 1.0, 0), [1.0] * 500, scheme=Truncated(), **options)
    assert study.slope == pytest.approx(1, abs=0.25)


def test_a_checkpoint_resumes_it_and_refuses_another_of_the_same_name(tmp_path):
    pytest.importorskip("orbax.checkpoint")
    checkpoint = mv.Checkpoint(tmp_path, every=0)

    def run(scheme, t1, **options):
        return small_run(Levy(), scheme=scheme, t1=t1, observe=moments, save_at=[1], **options)

    run(Truncated(2.0), 1, checkpoint=checkpoint)
    resumed = run(Truncated(2.0), 2, checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.final, run(Truncated(2.0), 2).final)
    with pytest.raises(ValueError, match=r"scheme's radius was 2.0 and is now 3.0"):
        run(Truncated(3.0), 3, checkpoint=checkpoint)
    edited = type("Truncated", (Truncated,), {"step": lambda _, *a: mv.Euler().step(*a)})
    with pytest.raises(ValueError, match="scheme's code has been edited"):
        run(edited(2.0), 3, checkpoint=checkpoint)


@pytest.mark.parametrize(
    ("model", "step", "message"),
    [
        (Levy(), lambda step, cloud: cloud.x, "and not a cloud"),
        (Levy(), lambda step, cloud: cloud.moved(cloud.x[1:]), "must keep its shape"),
        (Levy(), lambda step, cloud: step.jumps(cloud)[0], "leaves out the model's Brownian"),
        (Levy(), lambda step, cloud: cloud.moved(step.dw()), "leaves out the model's jumps"),
        (mv.models.Interbank(), lambda step, cloud: cloud.moved(step.dw()), "common noise"),
        (Proportional(), lambda *args: mv.Euler().step(*args), "takes_stable_increments = True"),
        (Levy(), lambda step, cloud: step.has("drift"), "no feature 'drift'"),
    ],
)
def test_a_scheme_that_would_be_wrong_is_refused(model, step, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_run(model, scheme=scheme_of(step))
