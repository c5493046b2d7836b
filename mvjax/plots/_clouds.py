"""Plots of particles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mvjax._base.checks import check_count
from mvjax._base.drawable import draw
from mvjax._base.state_tree import StateTree, names_leaves
from mvjax._base.trees import named_leaves
from mvjax._equation.laws import flat_start, is_law
from mvjax._estimates.distances import as_cloud
from mvjax._files.datasets import Snapshots
from mvjax._solver.frontend import Solution, saved_particles, step_lengths
from mvjax.plots._coordinates import column_of, saved_clouds
from mvjax.plots._smoothing import extent, piles, smooth_density
from mvjax.plots._style import axes, colour, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 6


def densities(clouds: Any, *, ax: "Axes | None" = None, coordinate: int | str = 0) -> "Axes":
    """Smoothed densities of one coordinate. The legend has the share that a wall has absorbed.

    For an integer leaf it shows the share of the particles at each value.

    Args:
        clouds: A cloud; a dict of clouds by label; or a `Solution` or `Snapshots`, which gives a
            curve for each of up to six times. A dict is one cloud if `coordinate` names a key.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show: its number from 0, or a name such as "q" or "q[1]".

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.densities({"start": sol.xs[0], "end": sol.final})
    """
    named, label, is_integer = _coordinate(clouds, coordinate)
    ax = axes(ax, xlabel=label, ylabel="share" if is_integer else "density")
    for k, (name, x) in enumerate(named.items()):
        if is_integer:
            values, counts = np.unique(x, return_counts=True)
            ax.plot(values, counts / len(x), marker="o", label=name, **line(k))
            ax.locator_params("x", integer=True)
            continue
        if np.ptp(x) == 0:
            ax.axvline(x[0], label=name, **line(k))
            continue
        walls = piles(x)
        free = x[~np.isin(x, walls), None]
        (grid,), density = smooth_density(free, extent(free))
        shown = ~((x.min() in walls) & (grid < x.min()) | (x.max() in walls) & (grid > x.max()))
        shares = [f"{np.mean(x == wall):.0%} at {wall:.4g}" for wall in walls]
        title = ", ".join(filter(None, [name, *shares])) if walls else name
        ax.plot(grid[shown], density[shown] * (len(free) / len(x)), label=title, **line(k))
    return legend(ax)


def ecdfs(clouds: Any, *, ax: "Axes | None" = None, coordinate: int | str = 0) -> "Axes":
    """Empirical distribution functions of one coordinate.

    Args:
        clouds: As in `densities`.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show: its number from 0, or a name such as "q" or "q[1]".

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.ecdfs(sol)
    """
    named, label, _ = _coordinate(clouds, coordinate)
    ax = axes(ax, xlabel=label, ylabel="distribution function")
    for k, (name, x) in enumerate(named.items()):
        ranks = np.linspace(0, len(x) - 1, min(len(x), 4000)).astype(int)
        ax.step(np.sort(x)[ranks], (ranks + 1) / len(x), where="post", label=name, **line(k))
    return legend(ax)


def density2d(
    cloud: Any,
    *,
    ax: "Axes | None" = None,
    coordinates: tuple[int | str, int | str] = (0, 1),
    limits: Any = None,
    vmax: float | None = None,
) -> "Axes":
    """The smoothed density of two coordinates: filled contours, or a surface on 3-D axes.

    Args:
        cloud: `(N, d)` particles, or a `Solution` for the last that it saved.
        ax: The axes to draw on. The default is new ones.
        coordinates: The two to show, by number or by name.
        limits: `((low, high), (low, high))`. The default fits the cloud.
        vmax: The density at the top of the colour scale, to share it between plots.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.density2d(np.stack([sol.xs[0], sol.final], axis=1))
    """
    clouds, tree = _labelled(cloud, is_one=isinstance(coordinates[0], str))
    if (points := [*clouds.values()][-1]).shape[1] < 2:
        raise ValueError(f"The points have {points.shape[1]} coordinates. Use plots.densities.")
    columns, labels = zip(*(column_of(k, points.shape[1], tree) for k in coordinates), strict=True)
    points = points[:, columns]
    grid, density = smooth_density(points, extent(points) if limits is None else np.array(limits))
    ax = axes(ax, xlabel=labels[0], ylabel=labels[1])
    top = vmax or density.max()
    if hasattr(ax, "plot_surface"):
        ax.plot_surface(*np.meshgrid(*grid), density.T, cmap="viridis", vmin=0, vmax=top)
        ax.set(zlabel="density", zlim=(0, top))
    else:
        ax.contourf(*grid, np.minimum(density.T, top), np.linspace(0, top, 13), cmap="viridis")
    return ax


def paths(
    solution: Solution, *, ax: "Axes | None" = None, coordinate: int | str = 0, count: int = 20
) -> "Axes":
    """The first `count` particles' paths through `save_at`, in the first replica.

    Args:
        solution: A run that saved its particles.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show: its number from 0, or a name such as "q" or "q[1]".
        count: How many paths to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If the run saved no particles.

    Examples:
        >>> len(mv.plots.paths(sol, count=5).lines)
        5
    """
    xs, tree = saved_clouds(solution)
    column, label = column_of(coordinate, xs.shape[-1], tree)
    ax = axes(ax, xlabel="t", ylabel=label)
    for k, path in enumerate(xs[:, :count, column].T):
        ax.plot(solution.ts, path, color=colour(k), linewidth=0.8, alpha=0.8)
    return ax


def steps(solution: Solution, *, ax: "Axes | None" = None, count: int = 8) -> "Axes":
    """Draw the length of a run's steps against time.

    Args:
        solution: A run, usually with `dt=mv.Adaptive()`.
        ax: The axes to draw on.
        count: The most replicas to draw.

    Returns:
        The axes. To spread out a fast start, call `set_xscale("log")` on them.

    Examples:
        >>> run = mv.solve(model, law, n=500, t1=1, dt=mv.Adaptive(rtol=0.01), key=key)
        >>> mv.plots.steps(run).get_ylabel()
        'step'
    """
    ax = axes(ax, xlabel="t", ylabel="step", yscale="log")
    for k, (ts, lengths) in enumerate(step_lengths(solution)[: check_count("count", count)]):
        ax.stairs(lengths, ts, baseline=None, **line(k))
    return ax


@draw.register(Solution)
def _solution(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    if saved_particles(solution) is not None:
        return densities(solution, ax=ax)
    ax, lead = axes(ax, xlabel="t", ylabel="observed"), solution.settings.replicas is not None
    observed = jax.tree.map(lambda a: np.mean(a, axis=0) if lead else a, solution.observed)
    for k, (name, values) in enumerate(named_leaves(observed).items()):
        curves = ax.plot(solution.ts, np.reshape(values, (len(solution.ts), -1)), **line(k))
        curves[0].set_label(name)
    return legend(ax)


def _labelled(clouds: Any, *, is_one: bool) -> tuple[dict[str, np.ndarray], StateTree | None]:
    """Flat clouds by label, and their leaves. If `is_one`, a dict of arrays is a single cloud."""
    if isinstance(clouds, Solution | Snapshots):
        xs, tree = saved_clouds(clouds)
        shown = np.unique(np.linspace(0, len(xs) - 1, _MOST_CURVES).round().astype(int))
        flat = {f"t = {clouds.ts[k]:.6g}": xs[k] for k in shown}
    else:
        is_one &= isinstance(clouds, Mapping) and not any(map(names_leaves, clouds.values()))
        labelled = clouds if isinstance(clouds, Mapping) and not is_one else {"": clouds}
        pairs = {str(k): (x, None) if is_law(x) else flat_start(x) for k, x in labelled.items()}
        flat, tree = {k: x for k, (x, _) in pairs.items()}, next(iter(pairs.values()))[1]
    return {k: np.asarray(as_cloud("cloud", x, None).points, float) for k, x in flat.items()}, tree


def _coordinate(clouds: Any, coordinate: int | str) -> tuple[dict[str, np.ndarray], str, bool]:
    """Its values in each cloud, its label, and whether it is of an integer leaf."""
    named, tree = _labelled(clouds, is_one=isinstance(coordinate, str))
    column, label = column_of(coordinate, min(x.shape[1] for x in named.values()), tree)
    is_integer = bool(tree and tree.is_integer[column])
    return {name: x[:, column] for name, x in named.items()}, label, is_integer
