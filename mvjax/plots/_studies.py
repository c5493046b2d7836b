"""Plots of studies. Bars and bands are two standard errors."""

from typing import TYPE_CHECKING

import numpy as np

from mvjax._base.drawable import draw
from mvjax._estimates.studies import Comparison, Convergence, Ergodicity, Evolution
from mvjax.plots._style import GREY, axes, colour, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    result: Convergence, *, ax: "Axes | None" = None, label: str = "", theory: bool = True
) -> "Axes":
    """An error against its size, with the fitted slope. Hollow points were too noisy to fit.

    Args:
        result: What `strong_error`, `weak_error` or `chaos_error` returned.
        ax: The axes to draw on. The default is new ones.
        label: Names this result, if several share the axes.
        theory: Whether to draw the theoretical rate, through the largest error.

    Returns:
        The axes.

    Examples:
        >>> study = mv.strong_error(model, law, n=500, t1=1, dts=[2**-4, 2**-5], key=key)
        >>> ax = mv.plots.convergence(study, label="TamedEuler")
    """
    by_step = result.variable == "dt"
    ax = axes(ax, xlabel="step Δ" if by_step else "particles N", ylabel=result.quantity)
    own, sizes, error = colour(len(ax.containers)), result.sizes, result.error
    ax.errorbar(sizes, error, 2 * result.stderr, fmt="o", color=own, mfc="white", capsize=3)
    ax.plot(sizes[result.used], error[result.used], "o", color=own, zorder=3)
    if np.isfinite(result.slope):
        width = (result.slope_interval[1] - result.slope_interval[0]) / 2
        slope = f"slope {result.slope:.2f} ± {max(width, 0.01):.2f}"
        text = f"{label}: {slope}" if label else slope
        ax.plot(sizes, np.exp(result.intercept) * sizes**result.slope, color=own, label=text)
    if theory:
        rate = result.theory * (error / result.theory)[error.argmax()]
        ax.plot(sizes, rate, ":", color=GREY, label=f"rate {result.theory_label}")
    ax.set(xscale="log", yscale="log")
    if by_step:
        ax.set_xscale("log", base=2)
    else:
        ax.set_xticks(sizes, [str(n) for n in sizes])
        ax.set_xticks([], minor=True)
    return legend(ax)


def comparison(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Each scheme's error against its time. Lower and further left is better.

    Hollow points are within their noise of 0. Runs that blew up are counted in the legend.

    Args:
        result: What `compare_schemes` returned.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes.

    Examples:
        >>> schemes, dts = [mv.TamedEuler(), mv.TamedMilstein()], [2**-4, 2**-5]
        >>> race = mv.compare_schemes(model, law, schemes, n=500, t1=1, dts=dts, key=key)
        >>> ax = mv.plots.comparison(race)
    """
    from matplotlib.ticker import LogLocator, NullFormatter

    ax = axes(ax, xlabel="seconds", ylabel=result.quantity, xscale="log", yscale="log")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    order = np.argsort(-result.dts)
    for k, (name, study) in enumerate(result.studies.items()):
        kept = order[np.isfinite(study.error[order])]
        seconds, error, used = result.seconds[name][kept], study.error[kept], study.used[kept]
        lost = len(order) - len(kept)
        ax.plot(seconds, error, label=f"{name} ({lost} blew up)" if lost else name, **line(k))
        bars = 2 * study.stderr[kept]
        ax.errorbar(seconds, error, bars, fmt="o", ms=5, color=colour(k), mfc="white", capsize=2)
        ax.plot(seconds[used], error[used], "o", ms=5, color=colour(k), zorder=3)
    return legend(ax)


def evolution(result: Evolution, *, ax: "Axes | None" = None, label: str = "") -> "Axes":
    """A quantity against time, with its trend over the second half.

    Args:
        result: What one of the studies in time returned.
        ax: The axes to draw on. The default is new ones.
        label: Names this result, if several share the axes.

    Returns:
        The axes.

    Examples:
        >>> study = mv.moments_in_time(model, law, n=500, t1=1, dt=2**-5, times=4, key=key)
        >>> ax = mv.plots.evolution(study)
    """
    ax = axes(ax, xlabel="t", ylabel=result.quantity.removeprefix("the "))
    own, ts, band = colour(len(ax.collections)), result.ts, 2 * result.stderr
    ax.fill_between(ts, result.values - band, result.values + band, color=own, alpha=0.25, lw=0)
    ax.plot(ts, result.values, color=own, label=label)
    late = ts[ts >= ts[-1] / 2]
    trend = f"trend {result.slope:.1e} ± {np.ptp(result.slope_interval) / 2:.0e}"
    ax.plot(late, result.intercept + result.slope * late, "--", color=GREY, label=trend)
    return legend(ax)


def ergodicity(result: Ergodicity, *, ax: "Axes | None" = None) -> "Axes":
    """The distances between two starts, beside the sampling floor and the proven rate.

    Args:
        result: What `mv.ergodicity` returned.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes.

    Examples:
        >>> far = mv.Normal(5.0, 1.0)
        >>> study = mv.ergodicity(model, law, far, n=500, t1=1, dt=2**-5, times=4, key=key)
        >>> ax = mv.plots.ergodicity(study)
    """
    ax, ts = axes(ax, xlabel="t", ylabel="distance", yscale="log"), result.ts
    rate = f"$W_2$ between the laws (rate of its square {result.rate:.3g})"
    bars = 2 * result.distance_stderr
    ax.errorbar(ts, result.distance, bars, fmt="o", ms=4, color=colour(0), mfc="white")
    fitted = ts[result.used], result.distance[result.used]
    ax.plot(*fitted, "o", ms=4, color=colour(0), label=rate, zorder=3)
    coupled = f"paths on shared noise (rate {result.coupling_rate:.3g})"
    ax.plot(ts, result.coupling, label=coupled, **line(1))
    ax.plot(ts, result.floor, color=GREY, linewidth=1, label="sampling floor")
    if result.proven_rate is not None:
        bound = result.distance[0] * np.exp(-result.proven_rate * ts / 2)
        ax.plot(ts, bound, label=f"proven rate {result.proven_rate:.3g}", **line(2))
    return legend(ax)


draw.register(Convergence, convergence)
draw.register(Comparison, comparison)
draw.register(Evolution, evolution)
draw.register(Ergodicity, ergodicity)
