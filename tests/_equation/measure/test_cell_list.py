"""`CellList` against sums over all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY, SCHEMES, coarse, model_of, name_of

import mvjax as mv

long = pytest.mark.long


def bump(r, radius, xp=jnp):
    """Smooth, odd in its first entry, and 0 from the radius on."""
    return (1 + r[0] / radius) * xp.maximum(1 - (r**2).sum(0) / radius**2, 0) ** 2


def exact(x, radius, period=None):
    r = np.moveaxis(x[:, None].astype(float) - x, -1, 0)
    return bump(r if period is None else r - period * np.round(r / period), radius, np).mean(axis=1)


@jax.jit
def by_cells(x, radius, period=None):
    mu, cells = mv.Measure(x), mv.CellList(radius, period)
    return jax.vmap(lambda y: mu.convolve(lambda r: bump(r, radius), y, method=cells))(x)


@pytest.mark.parametrize(
    ("dim", "periodic"),
    [
        (2, True),
        (1, False),
        *(pytest.param(*c, marks=long) for c in [(1, True), (2, False), (3, True), (3, False)]),
    ],
)
@given(
    seed=st.integers(0, 99),
    share=st.sampled_from([0.5, 0.34, 0.26]) | st.floats(0.002, 0.5),
    clump=st.sampled_from([1.0, 0.05, 1e-5]),
    unit=st.sampled_from([2.0**-30, 1.0, 2.0**40]),
)
def test_no_neighbour_is_dropped_however_they_clump(dim, periodic, seed, share, clump, unit):
    x = np.random.default_rng(seed).uniform(-1, 2, size=(300, dim))
    x[:200] *= clump
    x = (unit * x).astype("float32")
    lengths = (unit * share, unit) if periodic else (unit * share,)
    assert_allclose(by_cells(x, *lengths), exact(x, *lengths), rtol=2e-3, atol=2e-6)


@long
def test_a_large_cloud_with_outliers_and_a_dense_core():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(3000, 2)) * s for s in (0.01, 3)] + [[[1e9, 0], [1e9, 0.1]]])
    x = x.astype("float32")
    assert_allclose(by_cells(x, 0.3), exact(x, 0.3), rtol=1e-4)


class Repelling(mv.Model):
    strength: float = 1.0
    cells: bool = True

    def mean_field_drift(self, t, x, mu):
        method = mv.CellList(0.3) if self.cells else None
        return self.strength * mu.convolve(lambda r: r * bump(r, 0.3), x, method=method)

    def diffusion(self, t, x, mu):
        return 0.1


def run(model, **options):
    return mv.solve(model, mv.Uniform([0, 0], 1), n=150, t1=1, dt=0.25, key=KEY, **options)


@long
@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_run_agrees_with_the_exact_sum(scheme):
    ours, theirs = (
        run(Repelling(5.0, cells), scheme=scheme, replicas=2) for cells in (True, False)
    )
    assert_allclose(ours.final, theirs.final, atol=1e-5)


@long
def test_a_gradient_agrees_with_the_exact_sums():
    ours, theirs = (
        jax.grad(lambda s, cells=cells: run(Repelling(s, cells)).final.var())(5.0)
        for cells in (True, False)
    )
    assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.long
def test_one_point_with_weights_and_an_open_axis():
    x = np.random.default_rng(0).uniform(size=(200, 3))
    r = x[0] - x
    r[:, 2] -= np.round(r[:, 2])
    mu, cells = mv.Measure(x).weighted(lambda y, other: y[1]), mv.CellList(0.4, [None, 1], (0, 2))
    found = mu.convolve(lambda r: bump(r[::2], 0.4), x[0], method=cells)
    assert_allclose(found, np.mean(x[:, 1] * bump(r.T[::2], 0.4, np)), rtol=1e-5)


def pulled(method, kernel=lambda r: -r, **members):
    return model_of(
        mean_field_drift=lambda s, t, x, mu: mu.convolve(kernel, x, method=method), **members
    )


@long
def test_a_kernel_that_goes_on_beyond_the_radius_warns():
    with pytest.warns(mv.AccuracyWarning, match="does not end at CellList's radius"):
        run(pulled(mv.CellList(0.2)))


@long
@pytest.mark.parametrize("dim", [1, 2])
def test_stiffness_is_judged_from_the_real_neighbours(dim):
    """Each of about 20 neighbours pulls at the rate 1, and no two of a sample are neighbours."""
    side = 1000.0 if dim == 1 else 40.0

    def drift(self, t, x, mu):
        cells = mv.CellList(1.0, axes=range(dim))
        return -mu.n * mu.convolve(lambda r: r * (jnp.sum(r**2) <= 1), x, method=cells)

    model, x0 = model_of(mean_field_drift=drift), mv.Uniform(np.zeros(dim), side)
    assert mv.solve(model, x0, n=10_000, t1=0.016, dt=0.002, key=KEY).accurate
    with pytest.warns(mv.AccuracyWarning, match="too stiff"):
        mv.solve(model, x0, n=10_000, t1=0.6, dt=0.075, key=KEY)


@coarse
def test_mistakes_name_the_fix():
    with pytest.raises(ValueError, match="at most half the period"):
        mv.CellList(0.6, period=1.0)
    with pytest.raises(ValueError, match="axes=\\(0, 1\\)"):
        mv.solve(pulled(mv.CellList(0.1)), np.zeros((3, 4)), t1=1, dt=1, key=KEY)
    with pytest.raises(ValueError, match="3 periods for 2 axes"):
        run(pulled(mv.CellList(0.1, [1, 1, 1])))
    with pytest.raises(ValueError, match="at most half the period"):
        mv.solve(mv.models.Vicsek(radius=6.0), np.ones((3, 3)), t1=1, dt=1, key=KEY)


@long
@coarse
def test_periodic_walls_without_a_period_warn():
    with pytest.warns(UserWarning, match="Pass period= too"):
        run(pulled(mv.CellList(0.2), boundary=mv.Periodic(0, 1)))
