"""Plots draw the numbers that they claim to."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats
from support import KEY, moments

import mvjax as mv

pytestmark = pytest.mark.unchecked

CLOUD = np.random.default_rng(0).standard_normal((100_000, 2))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("plot", "exact"), [(mv.plots.densities, stats.norm.pdf), (mv.plots.ecdfs, stats.norm.cdf)]
)
def test_curves_follow_the_normal_law(ax, plot, exact):
    assert plot({"normal": CLOUD}, ax=ax, coordinate=1) is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, exact(x), atol=0.012)


def test_a_planar_density_peaks_where_it_should(ax):
    peak = mv.plots.density2d(CLOUD, ax=ax).collections[0].levels[-1]
    assert peak == pytest.approx(1 / (2 * np.pi), rel=0.06)


def test_solutions(ax):
    options = {"n": 50, "t1": 1, "dt": 2**-4, "key": KEY, "save_at": [0, 0.5, 1]}
    sol = mv.solve(mv.models.Example1(), mv.PointMass(1.0), **options)
    np.testing.assert_array_equal(mv.plots.paths(sol, ax=ax).lines[3].get_ydata(), sol.xs[:, 3])
    assert [line.get_label() for line in sol.plot().lines] == ["t = 0", "t = 0.5", "t = 1"]
    watched = mv.solve(mv.models.Example1(), mv.PointMass(1.0), observe=moments, **options)
    np.testing.assert_array_equal(watched.plot().lines[1].get_ydata(), watched.observed[1])
    with pytest.raises(ValueError, match="Leave observe out"):
        mv.plots.paths(watched)


def test_an_outlier_does_not_flatten_a_density():
    x = np.append(np.random.default_rng(0).normal(size=1000), 1e6)
    sol = mv.solve(mv.Model(), x, t1=1, dt=1, key=KEY)
    peak = mv.plots.densities(sol).lines[0].get_ydata().max()
    assert peak == pytest.approx((2 * np.pi) ** -0.5, rel=0.1)


def test_the_absorbed_are_counted_and_not_smoothed_past_their_wall():
    x = np.append(np.zeros(3000), np.random.default_rng(0).gamma(3, size=7000))
    (curve,) = mv.plots.densities({"end": x}).lines
    assert curve.get_label() == "end, 30% at 0"
    assert curve.get_xdata().min() >= 0
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(0.7, abs=0.01)


def test_an_animation_has_a_frame_for_each_time_with_its_particles(ax, tmp_path):
    ts, x0 = [0, 0.5, 1], CLOUD[:200]
    sol = mv.solve(mv.models.Example3(), x0, t1=1, dt=2**-5, save_at=ts, key=KEY)
    mv.plots.animation(sol, ax=ax, coordinates=(1, 0), colours=x0[:, 0]).save(tmp_path / "a.gif")
    assert Image.open(tmp_path / "a.gif").n_frames == 3
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), sol.final[:, ::-1])
    with pytest.raises(ValueError, match="the points have 2"):
        mv.plots.animation(sol, coordinates=2)


def test_an_animation_of_one_coordinate_shows_its_density(ax):
    film = mv.plots.animation(mv.Snapshots([0, 1], [CLOUD[:, 0], CLOUD[:, 1] + 1]), ax=ax)
    assert "<script" in film._repr_html_()
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, stats.norm.pdf((edges[1:] + edges[:-1]) / 2, 1), atol=0.02)
