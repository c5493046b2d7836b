"""Plots of fits and invariant measures."""

from typing import TYPE_CHECKING

import numpy as np

from mvjax._base.drawable import draw
from mvjax._equation.laws import flat_start
from mvjax._estimates.limits import InvariantMeasure
from mvjax._inference.common import Fit
from mvjax.plots._clouds import densities, density2d
from mvjax.plots._coordinates import column_of
from mvjax.plots._smoothing import extent, smooth_density
from mvjax.plots._style import axes, colour, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TIMES = 4


def fit(result: Fit, *, ax: "Axes | None" = None, coordinate: int | str = 0) -> "Axes":
    """The data as histograms and the fitted model as curves, at up to four times.

    For a fit by likelihood they are the residuals, and those that the fitted model would leave.

    Args:
        result: What `mv.fit` returned.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0 or by name.

    Returns:
        The axes.

    Examples:
        >>> result = mv.fit(model, mv.Tracks(sol.ts, sol.xs.T), params=["sigma"], key=key)
        >>> ax = mv.plots.fit(result)
    """
    name = "residual" if result.method == "likelihood" else "x"
    ax = axes(ax, xlabel=name, ylabel="density", title="data (shaded) and fitted model (lines)")
    pairs = list(result.comparison().items())
    shown = np.unique(np.linspace(0, len(pairs) - 1, _MOST_TIMES).round().astype(int))
    for k, (label, clouds) in enumerate(pairs[i] for i in shown):
        column, shown_as = column_of(coordinate, clouds[1][0].size, result._tree)
        simulated, observed = (x.reshape(len(x), -1)[:, [column]] for x in clouds)
        limits = extent(observed)
        bins = int(np.clip(np.sqrt(len(observed)), 8, 60))
        ax.hist(observed, bins, range=tuple(limits[0]), density=True, color=colour(k), alpha=0.3)
        (grid,), density = smooth_density(simulated, limits)
        ax.plot(grid, density, color=colour(k), label=label if name == "x" else None)
    if result._tree:
        ax.set_xlabel(shown_as if name == "x" else f"residual of {shown_as}")
    return legend(ax)


def invariant_measure(result: InvariantMeasure, *, ax: "Axes | None" = None) -> "Axes":
    """The density of the sample: of its first two coordinates, if it has several.

    Args:
        result: What `mv.invariant_measure` returned.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = mv.plots.invariant_measure(mv.invariant_measure(model, law, key=key, atol=0.01))
    """
    points, _ = flat_start(result.particles)
    return (density2d if points[0].size > 1 else densities)({"": result.particles}, ax=ax)


draw.register(Fit, fit)
draw.register(InvariantMeasure, invariant_measure)
