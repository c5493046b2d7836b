"""Plots of particles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mvjax._base.checks import check_count
from mvjax._base.drawable import draw
from mvjax._base.trees import named_leaves
from mvjax._estimates.distances import as_cloud
from mvjax._files.datasets import Snapshots
from mvjax._solver.frontend import Solution, step_lengths
from mvjax.plots._smoothing import extent, piles, smooth_density
from mvjax.plots._style import axes, colour, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 6


def densities(clouds: Any, *, ax: "Axes | None" = None, coordinate: int = 0) -> "Axes":
    """Smoothed densities of one coordinate. The legend has the share that a wall has absorbed.

    Args:
        clouds: A cloud; a dict of clouds by label; or a `Solution` or `Snapshots`, which gives a
            curve for each of up to six times.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.densities({"start": sol.xs[0], "end": sol.final})
    """
    named, label = _coordinate(clouds, coordinate)
    ax = axes(ax, xlabel=label, ylabel="density")
    for k, (name, x) in enumerate(named.items()):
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


def ecdfs(clouds: Any, *, ax: "Axes | None" = None, coordinate: int = 0) -> "Axes":
    """Empirical distribution functions of one coordinate.

    Args:
        clouds: As in `densities`.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.ecdfs(sol)
    """
    named, label = _coordinate(clouds, coordinate)
    ax = axes(ax, xlabel=label, ylabel="distribution function")
    for k, (name, x) in enumerate(named.items()):
        ranks = np.linspace(0, len(x) - 1, min(len(x), 4000)).astype(int)
        ax.step(np.sort(x)[ranks], (ranks + 1) / len(x), where="post", label=name, **line(k))
    return legend(ax)


def density2d(
    cloud: Any,
    *,
    ax: "Axes | None" = None,
    coordinates: tuple[int, int] = (0, 1),
    limits: Any = None,
    vmax: float | None = None,
) -> "Axes":
    """The smoothed density of two coordinates: filled contours, or a surface on 3-D axes.

    Args:
        cloud: `(N, d)` particles, or a `Solution` for the last that it saved.
        ax: The axes to draw on. The default is new ones.
        coordinates: The two to show, counted from 0.
        limits: `((low, high), (low, high))`. The default fits the cloud.
        vmax: The density at the top of the colour scale, to share it between plots.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such coordinate, or a solution saved no particles.

    Examples:
        >>> ax = mv.plots.density2d(np.stack([sol.xs[0], sol.final], axis=1))
    """
    points = list(_labelled(cloud).values())[-1]
    if points.shape[1] <= max(coordinates):
        raise ValueError(f"The points have {points.shape[1]} coordinates. Use plots.densities.")
    points = points[:, list(coordinates)]
    grid, density = smooth_density(points, extent(points) if limits is None else np.array(limits))
    ax = axes(ax, xlabel=f"$x_{coordinates[0] + 1}$", ylabel=f"$x_{coordinates[1] + 1}$")
    top = vmax or density.max()
    if hasattr(ax, "plot_surface"):
        ax.plot_surface(*np.meshgrid(*grid), density.T, cmap="viridis", vmin=0, vmax=top)
        ax.set(zlabel="density", zlim=(0, top))
    else:
        ax.contourf(*grid, np.minimum(density.T, top), np.linspace(0, top, 13), cmap="viridis")
    return ax


def paths(
    solution: Solution, *, ax: "Axes | None" = None, coordinate: int = 0, count: int = 20
) -> "Axes":
    """The first `count` particles' paths through `save_at`, in the first replica.

    Args:
        solution: A run that saved its particles.
        ax: The axes to draw on. The default is new ones.
        coordinate: The coordinate to show, counted from 0.
        count: How many paths to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If the run saved no particles.

    Examples:
        >>> len(mv.plots.paths(sol, count=5).lines)
        5
    """
    xs = saved_clouds(solution)
    ax = axes(ax, xlabel="t", ylabel="x" if xs.shape[-1] == 1 else f"$x_{coordinate + 1}$")
    for k, path in enumerate(xs[:, :count, coordinate].T):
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
    if solution.xs is not None:
        return densities(solution, ax=ax)
    ax, lead = axes(ax, xlabel="t", ylabel="observed"), solution.settings.replicas is not None
    observed = jax.tree.map(lambda a: np.mean(a, axis=0) if lead else a, solution.observed)
    for k, (name, values) in enumerate(named_leaves(observed).items()):
        curves = ax.plot(solution.ts, np.reshape(values, (len(solution.ts), -1)), **line(k))
        curves[0].set_label(name)
    return legend(ax)


def saved_clouds(solution: Solution) -> np.ndarray:
    """`(S, N, d)` particles of the first replica."""
    if solution.xs is None:
        raise ValueError("This run kept observations and no particles. Leave observe out.")
    xs = np.asarray(solution.xs if solution.settings.replicas is None else solution.xs[0])
    return xs.reshape(*xs.shape[:2], -1)


def _labelled(clouds: Any) -> dict[str, np.ndarray]:
    if isinstance(clouds, Solution | Snapshots):
        xs = saved_clouds(clouds) if isinstance(clouds, Solution) else clouds.clouds
        shown = np.unique(np.linspace(0, len(xs) - 1, _MOST_CURVES).round().astype(int))
        clouds = {f"t = {clouds.ts[k]:.6g}": xs[k] for k in shown}
    elif not isinstance(clouds, Mapping):
        clouds = {"": clouds}
    return {str(k): np.asarray(as_cloud("cloud", x, None).points, float) for k, x in clouds.items()}


def _coordinate(clouds: Any, coordinate: int) -> tuple[dict[str, np.ndarray], str]:
    named = _labelled(clouds)
    dim = min(x.shape[1] for x in named.values())
    if not 0 <= coordinate < dim:
        raise ValueError(f"coordinate={coordinate}, but the points have {dim}. Count from 0.")
    label = "x" if dim == 1 else f"$x_{coordinate + 1}$"
    return {name: x[:, coordinate] for name, x in named.items()}, label
