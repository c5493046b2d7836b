"""States with named leaves, beside the same models on flat vectors and beside closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import EULER_FIRST, KEY, SCHEMES, assert_mean, biased, coarse, model_of, name_of

import mvjax as mv
from mvjax._base.state_tree import StateTree, side_by_side

RUN = {"t1": 1, "dt": 2**-5, "key": KEY}
LAWS = {"q": mv.Normal(1.0, 0.5), "p": mv.Normal()}
CLOUD = np.random.default_rng(0).normal(size=(200, 2)).astype("float32")
NAMED = {"p": CLOUD[:, 0], "q": CLOUD[:, 1]}


class Langevin(mv.Model):
    friction: float = 1.0
    sigma: float = 2**0.5
    growth = 2

    def local_drift(self, t, x):
        return {"q": x["p"], "p": -(x["q"] ** 3) - x["q"] - self.friction * x["p"]}

    def mean_field_drift(self, t, x, mu):
        return {"p": mu.mean()["q"]}

    def diffusion(self, t, x, mu):
        return {"p": self.sigma}

    def levy_measure(self):
        return mv.CompoundPoisson(2.0, mv.Uniform(0.0, 0.5))

    def jump(self, t, x, mu, z):
        return {"p": -z * x["p"]}


class FlatLangevin(Langevin):
    def local_drift(self, t, x):
        return jnp.array([-(x[1] ** 3) - x[1] - self.friction * x[0], x[0]])

    def mean_field_drift(self, t, x, mu):
        return jnp.array([mu.mean()[1], 0])

    def diffusion(self, t, x, mu):
        return jnp.array([[self.sigma], [0]])

    def jump(self, t, x, mu, z):
        return jnp.array([-z * x[0], 0])


class Switching(mv.Model):
    """A regime that flips at the rate 3, and sets the speed."""

    rate: float = 3.0

    def local_drift(self, t, x):
        return {"x": jnp.array([-1.0, 1.0])[x["regime"]]}

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.PointMass(1.0), compensated=False)

    def jump(self, t, x, mu, z):
        return {"regime": 1 - 2 * x["regime"]}


class Point(NamedTuple):
    q: object
    p: object


class Spring(mv.Model):
    stiffness: float = 1.0
    sigma: float = 0.5

    def local_drift(self, t, x):
        return Point(q=x.p, p=-self.stiffness * x.q - x.p)

    def diffusion(self, t, x, mu):
        return {"p": self.sigma}


def drifting(f, **members):
    return model_of(mean_field_drift=lambda self, t, x, mu: f(x, mu), **members)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
@coarse
def test_a_named_model_takes_the_paths_of_its_flat_form(scheme):
    named = mv.solve(Langevin(), NAMED, scheme=scheme, save_at=[0.3, 1], **RUN)
    flat = mv.solve(FlatLangevin(), CLOUD, scheme=scheme, save_at=[0.3, 1], **RUN)
    assert_allclose(np.stack([named.xs["p"], named.xs["q"]], -1), flat.xs, atol=2e-5)
    assert named.backend == flat.backend
    assert named.settings.model == "Langevin"


@coarse
def test_replicas_devices_continuation_and_jit_keep_the_names():
    options = {"n": 50, "replicas": 2, "dt": 2**-4, "key": KEY}
    whole = mv.solve(Langevin(), LAWS, t1=1, **options).final
    assert whole["q"].shape == (2, 50)
    half = mv.solve(Langevin(), LAWS, t1=0.5, mesh=mv.device_mesh(3), **options)
    rest = jax.jit(lambda half: mv.solve(Langevin(), half, t1=1, **options))(half)
    assert_allclose(rest.final["p"], whole["p"], atol=1e-5)


def test_each_leaf_is_drawn_by_itself_whatever_the_others_are():
    start = {"a": mv.Normal(), "b": mv.Normal(), "c": np.arange(4000.0), "d": 2.5, "k": 7}
    x = mv.solve(mv.Model(), start, t1=0, dt=1, key=KEY).final
    assert_mean(np.stack([x["a"] ** 2, x["a"] * x["b"]], -1), [1, 0])
    assert_array_equal(x["c"], start["c"])
    assert (x["d"][0], x["k"][0], x["k"].dtype) == (2.5, 7, jnp.int32)
    alone = mv.solve(mv.Model(), {"b": mv.Normal()}, n=10, t1=0, dt=1, key=KEY).final
    assert_allclose(alone["b"], x["b"][:10], rtol=1e-6)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"x": x}], ids=["bare", "in a dict"])
def test_a_matrix_follows_its_exponential(wrap):
    a = np.array([[0.0, 1.0], [-1.0, 0.0]])
    model = model_of(local_drift=lambda self, t, x: jax.tree.map(lambda m: a @ m, x))
    sol = mv.solve(model, wrap(mv.PointMass(np.eye(2))), n=3, scheme=mv.TamedWeak2(), **RUN)
    turned = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]
    assert_allclose(jax.tree.leaves(sol.final)[0], [turned] * 3, atol=1e-4)


def test_leaves_share_the_noises_on_an_extra_axis_and_the_others_have_their_own():
    noise = {"a": jnp.array([1.0, 0.0]), "b": jnp.array([0.6, 0.8]), "c": 2.0}
    model = model_of(diffusion=lambda self, t, x, mu: noise)
    start = {"a": 0.0, "b": 0.0, "c": mv.PointMass([0.0, 0.0])}
    sol = mv.solve(model, start, n=40_000, observe=lambda t, mu: mu.cov(), **RUN)
    cov = jax.tree.map(lambda a: a[0], sol.observed)
    assert_allclose([cov["a"]["b"], cov["b"]["b"]], [0.6, 1], atol=0.03)
    assert_allclose(cov["c"]["c"], 4 * np.eye(2), atol=0.12)
    assert_allclose(cov["a"]["c"], [0, 0], atol=0.05)


@pytest.mark.parametrize("scheme", [mv.Euler(), *SCHEMES], ids=name_of)
@coarse
def test_a_regime_stays_one_of_its_values_even_if_it_flips_twice_in_a_step(scheme):
    start, options = {"x": 0.0, "regime": 1}, {"t1": 0.25, "dt": 0.125, "key": KEY}
    seen = mv.solve(Switching(), start, n=20_000, scheme=scheme, **options).final["regime"]
    assert (seen.dtype, set(np.unique(seen))) == (jnp.int32, {0, 1})
    assert_mean(seen, (1 + np.exp(-1.5)) / 2)


def test_an_integer_leaf_is_no_part_of_the_tamers_norm():
    model = model_of(local_drift=lambda self, t, x: {"x": -(x["x"] ** 3)}, growth=2)
    small, large = (mv.solve(model, {"x": 0.5, "k": k}, n=2, **RUN).final for k in (0, 10**6))
    assert_array_equal(small["x"], large["x"])
    assert (large["k"] == 10**6).all()


@biased
def test_the_gradient_in_a_regimes_rate():
    def share(rate):
        options = {"n": 50_000, "t1": 0.25, "dt": 2**-4, "key": KEY}
        observe = lambda t, mu: mu.mean()["regime"]  # noqa: E731
        return mv.solve(
            Switching(rate), {"x": 0.0, "regime": 1}, observe=observe, **options
        ).observed[0]

    assert_allclose(jax.grad(share)(3.0), -0.25 * np.exp(-1.5), atol=0.004)


def jumping_count(size, compensated=False):
    measure = mv.CompoundPoisson(5.0, mv.PointMass(1.0), compensated=compensated)
    return model_of(
        levy_measure=lambda self: measure, jump=lambda self, t, x, mu, z: {"k": size * z}
    )


@pytest.mark.parametrize(
    ("model", "k", "error", "message"),
    [
        (drifting(lambda x, mu: {"k": x["x"]}), 0, ValueError, "moves k, which is an integer leaf"),
        (drifting(lambda x, mu: {"y": 1.0}), 0, ValueError, r"keys \['y'\].*\['k', 'x'\]"),
        (drifting(lambda x, mu: jnp.ones(2)), 0, ValueError, "has an array"),
        (drifting(lambda x, mu: {"x": jnp.ones(3)}), 0, ValueError, r"shape \(3,\) for x"),
        (drifting(lambda x, mu: {"x": mu.cdf(0.0)}), 0, ValueError, r"mu\['k'\].cdf"),
        (drifting(lambda x, mu: {"x": mu["y"].mean()}), 0, KeyError, "no 'y'"),
        (jumping_count(1, compensated=True), 0, ValueError, "compensated=False"),
        (jumping_count(0.5), 0, mv.SimulationError, "not a whole number"),
        (jumping_count(1), 2**24 - 2, mv.SimulationError, "use float64"),
        (mv.Model(), 2**24 + 1, ValueError, "jax_enable_x64"),
        (model_of(boundary=lambda self: mv.Absorb({"k": 0.5})), 3, ValueError, "whole number"),
    ],
)
def test_mistakes_are_named(model, k, error, message):
    with pytest.raises(error, match=message):
        mv.solve(model, {"x": 0.0, "k": k}, n=20, **RUN)


def test_a_drift_may_give_an_integer_leaf_zeros():
    model = drifting(lambda x, mu: {"x": 1.0, "k": jnp.zeros_like(x["k"])})
    assert_allclose(mv.solve(model, {"x": 0.0, "k": 1}, n=2, **RUN).final["x"], 1, rtol=1e-6)


def test_starts_that_do_not_fit_together():
    with pytest.raises(ValueError, match="rows"):
        mv.solve(mv.Model(), {"a": np.zeros(3), "b": np.zeros(4)}, **RUN)
    with pytest.raises(ValueError, match="pass its Solution"):
        mv.solve(mv.Model(), np.zeros((2, 5, 3)), replicas=2, **RUN)
    with pytest.raises(TypeError, match="must be a law"):
        mv.expectation(mv.Model(), {"a": np.zeros(3), "b": mv.Normal()}, t1=1, key=KEY)


def test_a_tuple_of_equal_arrays_is_still_a_list_of_particles():
    assert mv.solve(mv.Model(), (np.zeros(2), np.ones(2), np.ones(2)), **RUN).final.shape == (3, 2)


def test_mu_speaks_in_the_leaves():
    q, k = np.array([[0.0, 1], [2, 3], [4, 8]]), np.array([0, 1, 1])
    mu = mv.Measure({"q": q, "k": k, "v": q[:, 0]})
    assert_allclose(mu.mean()["k"], 2 / 3)
    assert_allclose(mu.expect(lambda y: jnp.array([5.0, 7.0])[y["k"]]), 19 / 3)
    assert_allclose(mu["q"].cov(), np.cov(q.T, bias=True), rtol=1e-6)
    assert_allclose([mu["v"].quantile(0.5), mu["v"].cdf(2.0)], [2, 2 / 3])
    assert_allclose(mu.weighted(lambda y, other: y["k"]).normalised()["q"].mean(), [3, 5.5])
    assert_allclose(mu.convolve(lambda r: {"a": r["q"]}, {"q": jnp.ones(2)})["a"], [-1, -3])
    assert_allclose(mu["v"].convolve(jnp.abs, 2.0), 4 / 3)
    assert_array_equal(mu.particles["k"], k)


@coarse
@pytest.mark.long
def test_a_cell_list_on_one_periodic_leaf():
    def crowding(method):
        def near(x, mu):
            kernel = lambda r: 1.0 * (jnp.abs(r - jnp.round(r)) < 0.1)  # noqa: E731
            return {"count": mu["place"].convolve(kernel, x["place"], method=method)}

        model = drifting(near, boundary=lambda self: mv.Periodic({"place": 0}, {"place": 1}))
        return mv.solve(model, {"count": 0.0, "place": mv.Uniform()}, n=300, **RUN)

    fast = crowding(mv.CellList(0.1, period=1.0))
    assert_allclose(fast.final["count"], crowding(None).final["count"], atol=1e-5)
    assert not fast.findings
    assert "period" in [f.cause for f in crowding(mv.CellList(0.1, period=2.0)).findings]


def test_walls_go_by_name():
    def run(wall):
        model = drifting(lambda x, mu: {"q": x["p"]}, boundary=lambda self: wall)
        return mv.solve(model, {"q": 0.5, "p": 1.25, "k": 0}, n=2, **RUN).final

    bounced = run(mv.Reflect({"q": 0}, {"q": 1}, velocity={"q": "p"}))
    assert_allclose([bounced["q"][0], bounced["p"][0]], [0.25, -1.25], atol=1e-5)
    assert_allclose(run(mv.Periodic({"q": 0}, {"q": 1}))["q"], 0.75, atol=1e-5)
    assert_allclose(run(mv.Absorb(high={"q": 1}))["q"], 1)
    assert (run(mv.Reset(high={"q": 1}, to={"q": 0, "p": 0, "k": 5}))["k"] == 5).all()
    counted = run(mv.Reset(high={"q": 1}, to=lambda x: {"q": 0.5, "k": x["k"] + 1}))
    assert (counted["k"][0], counted["p"][0]) == (2, 1.25)
    with pytest.raises(TypeError, match="the state has none"):
        mv.solve(model_of(boundary=lambda self: mv.Reflect({"q": 0})), np.ones(2), **RUN)


@coarse
def test_per_particle_values_and_the_other_particles_model():
    class Charged(mv.Model):
        charge: object

        def pull(self, y):
            return self.charge * y["x"]

        def mean_field_drift(self, t, x, mu):
            return {"sum": self.charge * mu.weighted(lambda y, other: other.pull(y)).mass()}

    sol = mv.solve(Charged(mv.PerParticle([1.0, 3.0])), {"sum": 0.0, "x": np.ones(2)}, **RUN)
    assert_allclose(sol.final["sum"], [2, 6], rtol=1e-6)


@biased
def test_a_file_holds_the_names_and_can_be_continued(tmp_path):
    xarray = pytest.importorskip("xarray")
    options = {"n": 30, "dt": 2**-4, "key": KEY, "replicas": 2}
    start = Point(q=mv.Normal([0.0, 1.0]), p=mv.Normal([0.0, 0.0]))
    mv.save(tmp_path / "a.nc", mv.solve(Spring(), start, t1=0.5, **options))
    assert xarray.load_dataset(tmp_path / "a.nc", engine="h5netcdf")["final.q"].shape == (2, 30, 2)
    rest = mv.solve(Spring(), mv.load(tmp_path / "a.nc"), t1=1, **options)
    assert_array_equal(rest.final.q, mv.solve(Spring(), start, t1=1, **options).final.q)

    sol = mv.solve(Switching(), {"x": 0.0, "regime": 1}, t1=1, save_at=[0.5, 1], **options)
    mv.save(tmp_path / "b.nc", sol)
    assert_array_equal(mv.load(tmp_path / "b.nc").xs["regime"], sol.xs["regime"])


@coarse
def test_a_checkpoint_resumes_and_knows_the_leaves(tmp_path):
    options = {"n": 30, "dt": 2**-4, "key": KEY, "save_at": [0.25]}
    start, kept = {"x": 0.0, "regime": 1}, {"checkpoint": mv.Checkpoint(tmp_path)}
    mv.solve(Switching(), start, t1=0.5, **options, **kept)
    resumed = mv.solve(Switching(), start, t1=1, **options, **kept)
    assert_array_equal(resumed.final["x"], mv.solve(Switching(), start, t1=1, **options).final["x"])
    with pytest.raises(ValueError, match="another run"):
        mv.solve(Switching(), start | {"y": 0.0}, t1=1, **options, **kept)


@coarse
def test_plots_are_labelled_and_chosen_by_name():
    sol = mv.solve(Langevin(), NAMED, save_at=[0.3, 1], **RUN)
    assert sol.plot().get_xlabel() == "p"
    assert_allclose(mv.plots.paths(sol, coordinate="q").lines[0].get_ydata(), sol.xs["q"][:, 0])
    assert mv.plots.ecdfs(sol.final, coordinate="q").get_xlabel() == "q"
    assert mv.plots.density2d(sol, coordinates=("q", "p")).get_ylabel() == "p"
    with pytest.raises(ValueError, match=r"Choose from \['p', 'q'\]"):
        mv.plots.densities(sol, coordinate="r")


def test_an_integer_leaf_is_plotted_as_shares():
    cloud = {"x": np.linspace(0, 1, 4), "count": np.array([0, 0, 0, 3])}
    (shares,) = mv.plots.densities(cloud, coordinate="count").lines
    assert_array_equal(shares.get_xydata(), [[0, 0.75], [3, 0.25]])


@pytest.mark.long
def test_limits_and_studies_take_names():
    found = mv.expectation(Switching(), {"x": 0.0, "regime": 1}, t1=1, key=KEY, atol=5e-3)
    assert_allclose(found.value["mean"]["x"], -np.expm1(-6) / 6, atol=5e-3)
    start = Point(mv.Normal(), mv.Normal())
    settled = mv.invariant_measure(Spring(), start, key=KEY, atol=5e-3)
    assert_allclose(settled.value["var"], [0.125, 0.125], atol=5e-3)
    assert_allclose(settled.particles.q.var(), 0.125, atol=0.01)
    assert settled.plot().get_xlabel() == "q"
    study = mv.strong_error(Spring(), start, n=100, t1=1, dts=[2**-4, 2**-5], key=KEY)
    assert round(study.slope) == 2


@pytest.mark.long
def test_fit_takes_names_and_finds_the_hidden_leaf():
    class Started(Spring):
        def initial_law(self):
            return Point(mv.Normal(), mv.Normal())

    ts = np.linspace(0, 4, 21)
    options = {"n": 400, "t1": 4, "dt": 0.025, "scheme": mv.TamedWeak2(), "key": KEY}
    xs = mv.solve(Spring(2.0), Started().initial_law(), save_at=ts, **options).xs
    for data in mv.Tracks(ts, {"q": xs.q.T}), mv.Snapshots(ts[:6], {"p": xs.p[:6], "q": xs.q[:6]}):
        result = mv.fit(Started(), data, params=["stiffness"], key=KEY)
        assert type(result.model) is Started
        assert abs(result.model.stiffness - 2) < 4 * result.stderr["stiffness"] < 0.5
        assert mv.plots.fit(result, coordinate="q").get_xlabel().endswith("q")
    with pytest.raises(ValueError, match=r"coordinates \['q', 'p'\]"):
        mv.fit(Started(), mv.Tracks(ts, {"x": xs.q.T}), params=["stiffness"], key=KEY)


LEAVES = st.tuples(st.lists(st.integers(1, 3), max_size=3), st.sampled_from("fib")).map(
    lambda leaf: (
        (np.arange(2 * np.prod(leaf[0], dtype=int)) % 3)
        .reshape(2, *leaf[0])
        .astype({"f": float, "i": int, "b": bool}[leaf[1]])
    )
)
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.dictionaries(st.sampled_from("abc"), inner, min_size=1) | st.tuples(inner, inner)
    ),
    max_leaves=5,
)


@given(TREES)
def test_any_tree_comes_back_from_its_vectors(particles):
    tree = StateTree.of(particles, 1)
    flat = side_by_side(particles, 1, float)
    assert flat.shape == (2, tree.size) == (2, len(set(tree.labels)))
    jax.tree.map(
        lambda a, b: assert_array_equal(a, b, strict=True), tree.unflatten(flat), particles
    )
