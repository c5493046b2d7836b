"""Plots of what a fit leaves unexplained."""

from typing import TYPE_CHECKING

import numpy as np

from mvjax._base.trees import subsample
from mvjax._inference.common import Fit
from mvjax.plots._coordinates import column_of
from mvjax.plots._style import GREY, axes, colour, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 4000
_BINS, _FEWEST_IN_A_BIN = 20, 25
_LAGS = 10


def residuals(result: Fit, *, ax: "Axes | None" = None, coordinate: int | str = 0) -> "Axes":
    """A fit's residuals against time, with their running mean and standard deviation.

    A right model keeps those at 0 and 1. For a fit by moments, it shows each statistic's miss.

    Args:
        result: What `mv.fit` returned.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0 or by name.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit used your own loss.

    Examples:
        >>> result = mv.fit(model, mv.Tracks(sol.ts, sol.xs.T), params=["sigma"], key=key)
        >>> ax = mv.plots.residuals(result)
    """
    if result.residuals is None:
        raise ValueError("A fit by your own loss has no residuals. Use mv.plots.fit.")
    if result.ts is None:
        ax = axes(ax, xlabel="statistic", ylabel="miss, in standard errors", title="residuals")
        ax.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0, label="95% for a right model")
        ax.plot(result.residuals, ".", color=colour(0))
        return legend(ax)
    ax = axes(ax, xlabel="t", ylabel="residual", title="residuals")
    values = _by_track(result, coordinate)
    seen = ~np.isnan(values)
    ts = np.broadcast_to(result.ts, values.shape)[seen]
    ts, values = np.sort(ts), values[seen][np.argsort(ts, kind="stable")]
    shown = (subsample(a, _MOST_POINTS) for a in (ts, values))
    ax.plot(*shown, ".", color=colour(5), markersize=3, alpha=np.clip(600 / len(ts), 0.25, 0.9))
    for level in (-1, 0, 1):
        ax.axhline(level, color=GREY, linewidth=0.8)
    bins = np.array_split(np.arange(len(ts)), np.clip(len(ts) // _FEWEST_IN_A_BIN, 2, _BINS))
    middle, mean, spread = np.transpose(
        [(ts[k].mean(), values[k].mean(), values[k].std()) for k in bins]
    )
    ax.plot(middle, mean, label="mean", **line(0))
    ax.plot(middle, mean + spread, label="± standard deviation", **line(1))
    ax.plot(middle, mean - spread, **line(1))
    return legend(ax)


def autocorrelation(result: Fit, *, ax: "Axes | None" = None, coordinate: int | str = 0) -> "Axes":
    """How each residual of a fit by likelihood goes with those before it on its track.

    Below the band at lag 1 is a sign of measurement noise, and above it of a hidden coordinate.

    Args:
        result: What `mv.fit` returned.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0 or by name.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit was by moments.

    Examples:
        >>> result = mv.fit(model, mv.Tracks(sol.ts, sol.xs.T), params=["sigma"], key=key)
        >>> ax = mv.plots.autocorrelation(result)
    """
    if result.ts is None:
        raise ValueError("Only a fit of tracks by their likelihood has residuals in time.")
    ax = axes(ax, xlabel="lag, in points", ylabel="correlation", title="residuals' memory")
    values = _by_track(result, coordinate)
    track = np.nonzero(seen := ~np.isnan(values))[0]
    values = (values[seen] - values[seen].mean()) / values[seen].std()
    products = [(values[k:] * values[:-k])[track[k:] == track[:-k]] for k in range(1, _LAGS + 1)]
    lags = np.arange(1, 1 + sum(len(p) > 0 for p in products))
    band = np.array([2 / np.sqrt(len(products[k - 1])) for k in lags])
    ax.bar(
        lags, 2 * band, 1, -band, color=GREY, alpha=0.15, linewidth=0, label="95% for a right model"
    )
    ax.bar(lags, [products[k - 1].mean() for k in lags], 0.4, color=colour(0))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xticks=lags, ymargin=0.25)
    ax.use_sticky_edges = False
    return legend(ax)


def _by_track(result: Fit, coordinate: int | str) -> np.ndarray:
    values = np.atleast_3d(np.asarray(result.residuals))
    return values[..., column_of(coordinate, values.shape[-1], result._tree)[0]]
