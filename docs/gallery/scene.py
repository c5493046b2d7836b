"""What the gallery shows of one model, and helpers for making it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

import mvjax as mv

BLUE, RED, GREY = "#0072B2", "#D55E00", "#444444"
WEAK2 = mv.TamedWeak2()


class Scene(NamedTuple):
    """A picture, and a number that the simulation found beside its known value."""

    draw: Callable[[Axes], Any]
    caption: str
    quantity: str
    found: Any
    known: float
    tolerance: float  # About 4 standard errors, and the step's bias.

    @property
    def holds(self) -> bool:
        return bool(abs(self.found - self.known) <= self.tolerance)


def film(model: mv.Model, x0: Any = None, *, t1: float, saves: int = 128, **options: Any) -> Any:
    """A run that is saved at evenly spaced times, by default from the model's own start."""
    x0, times = model.initial_law() if x0 is None else x0, np.linspace(0, t1, saves + 1)
    return mv.solve(model, x0, t1=t1, save_at=times, key=jax.random.key(0), **options)


def order(angles: Any) -> Any:
    """|E exp(iθ)| over the last axis."""
    return np.abs(np.exp(1j * np.asarray(angles)).mean(axis=-1))


def dots(ax: Axes, points: Any, size: float = 3, **style: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], size, linewidths=0, **style)


def threads(ax: Axes, sol: mv.Solution, count: int, **labels: Any) -> None:
    ax.plot(sol.ts, sol.xs[:, :count], color=BLUE, linewidth=0.6, alpha=0.5)
    ax.set(xlabel="t", **labels)


def carpet(ax: Axes, ts: Any, xs: Any, limits: tuple[float, float], label: str) -> None:
    """The density against time."""
    counts = np.array([np.histogram(x, 100, limits)[0] for x in xs]).T
    box, top = (ts[0], ts[-1], *limits), counts[:, len(ts) // 8 :].max()
    ax.imshow(counts, "magma", aspect="auto", origin="lower", extent=box, vmax=top)
    ax.set(xlabel="t", ylabel=label)
