"""A cloud in time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mvjax._base.checks import check_count, check_positive
from mvjax._base.trees import subsample
from mvjax._files.datasets import Snapshots
from mvjax._solver.frontend import Solution
from mvjax.plots._coordinates import column_of, saved_clouds
from mvjax.plots._smoothing import extent
from mvjax.plots._style import axes, colour

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_BINS = 80


def animation(
    clouds: Solution | Snapshots,
    *,
    ax: "Axes | None" = None,
    coordinates: int | str | tuple[int | str, int | str] | None = None,
    colours: Any = None,
    count: int = 3000,
    fps: float = 15,
) -> "FuncAnimation":
    """A film with a frame for each saved time: of one coordinate's histogram, or of two as dots.

    Args:
        clouds: A `Solution` that saved its particles, of which the first replica is shown, or
            `Snapshots`.
        ax: The axes to draw on. The default is new ones.
        coordinates: One or two, counted from 0 or by name. The default is the first two.
        colours: For dots, a number for each particle, or `(times, N)` numbers.
        count: The most dots to draw.
        fps: The frames in a second.

    Returns:
        A matplotlib animation. A notebook plays it, and `.save("cloud.gif")` writes it.

    Raises:
        ValueError: If no particles were saved, or `coordinates` or `colours` do not fit them.

    Examples:
        >>> mv.plots.animation(sol).save("cloud.gif")
    """
    from matplotlib.animation import FuncAnimation

    if not isinstance(clouds, Solution | Snapshots):
        raise TypeError("Pass a Solution, from a run with save_at=, or mv.Snapshots(ts, clouds).")
    frames, tree = saved_clouds(clouds)
    dim = frames[0].shape[1]
    wanted = np.atleast_1d(range(min(dim, 2)) if coordinates is None else coordinates).tolist()
    if len(wanted) not in {1, 2} or not all(isinstance(k, str) or k in range(dim) for k in wanted):
        raise ValueError(
            f"coordinates={coordinates}, but the points have {dim}. Pass one or two, from 0."
        )
    chosen, names = zip(*(column_of(k, dim, tree) for k in wanted), strict=True)
    frames = [x[:, chosen] for x in frames]
    limits = extent(np.concatenate([subsample(x[np.isfinite(x).all(1)], 2000) for x in frames]))
    ax = axes(ax, xlabel=names[0], ylabel=[*names, "density"][1], xlim=limits[0])
    if len(chosen) == 1:
        draw = _histograms(ax, frames, limits)
    else:
        draw = _dots(ax, frames, limits, colours, check_count("count", count))

    def show(k: int) -> Any:
        ax.set_title(f"t = {clouds.ts[k]:.4g}", loc="left")
        return draw(k)

    show(0)
    figure: Any = ax.figure
    film: Any = FuncAnimation(figure, show, len(frames), interval=1000 / check_positive("fps", fps))
    film._repr_html_ = film.to_jshtml
    return film


def _histograms(ax: "Axes", frames: list[np.ndarray], limits: np.ndarray) -> Callable[[int], Any]:
    edges = np.linspace(limits[0, 0], limits[0, 1], _BINS + 1)
    heights = np.array([np.histogram(x, edges)[0] / len(x) / np.diff(edges) for x in frames])
    # A start from a point would flatten all that follows.
    peaks = heights.max(axis=1)
    ax.set_ylim(0, 1.1 * min(peaks.max(), 3 * np.median(peaks)))
    bars = ax.stairs(heights[0], edges, fill=True, color=colour(0), alpha=0.8)
    return lambda k: bars.set_data(heights[k])


def _dots(
    ax: "Axes", frames: list[np.ndarray], limits: np.ndarray, colours: Any, count: int
) -> Callable[[int], Any]:
    ax.set_ylim(*limits[1])
    dots = ax.scatter([], [], s=6, color=colour(0), alpha=0.6, linewidths=0)
    if colours is not None:
        shape = len(frames), len(frames[0])
        if (colours := np.asarray(colours, float)).shape not in {shape, shape[1:]}:
            raise ValueError(f"colours has shape {colours.shape}. Pass {shape[1:]} or {shape}.")
        colours = np.broadcast_to(colours, shape)
        dots.set_clim(np.nanmin(colours), np.nanmax(colours))

    def draw(k: int) -> None:
        dots.set_offsets(frames[k][:count])
        if colours is not None:
            dots.set_array(colours[k, :count])

    return draw
