"""Figures 5 and 6: Example 3's densities in the plane."""

from functools import partial
from typing import Any

import jax
from jax import Array
from matplotlib.figure import Figure

from mvjax import plots
from mvjax._commands.paper.common import (
    Outcome,
    beside_reference,
    from_each_start,
    same_law,
    stationary_variance,
)
from mvjax.models import Example3

TIMES = (0.0, 0.1, 2.0, 10.0)
_REACH = (4.0, 3.0, 1.8, 1.8)
_PEAK = (0.24, 0.36, 0.84, 0.84)


def run_starts(key: Array) -> Outcome:
    runs = from_each_start(Example3(), 2, TIMES, key)
    finals = [xs[-1] for xs in runs.values()]
    claims = [
        same_law("Example3: three starts reach one law by t = 10", finals, key),
        stationary_variance(Example3(), finals[0], jax.random.fold_in(key, len(runs))),
    ]

    def draw(canvas: Figure) -> None:
        for k, column in enumerate(canvas.subplots(3, 4).T):
            for ax, (start, xs) in zip(column, runs.items(), strict=True):
                plots.density2d(xs[k], ax=ax, limits=[(-_REACH[k], _REACH[k])] * 2, vmax=_PEAK[k])
                ax.set(aspect="equal", ylabel=f"from {start}\n$x_2$" if k == 0 else "")
            column[0].set_title(f"t = {TIMES[k]:g}")
            ticks = [0, _PEAK[k] / 2, _PEAK[k]]
            canvas.colorbar(
                ax.collections[0], ax=column, location="bottom", ticks=ticks, label="density"
            )
        canvas.suptitle("Figure 5. Example 3, N = 2000, $Δ = 2^{-8}$")

    return Outcome(claims, (10.5, 9), draw)


def run_reference(key: Array) -> Outcome:
    by_step = beside_reference(Example3(), 3000, key)
    claim = same_law("Example3: Δ = 2^-8 gives the law of Δ = 2^-12", list(by_step.values()), key)

    def draw(canvas: Figure) -> None:
        density = partial(plots.density2d, limits=[(-_REACH[-1], _REACH[-1])] * 2, vmax=_PEAK[-1])
        flat = []
        for k, (label, cloud) in enumerate(by_step.items()):
            solid: Any = density(cloud, ax=canvas.add_subplot(2, 2, k + 1, projection="3d"))
            solid.set(title=label, xticks=[-1, 0, 1], yticks=[-1, 0, 1])
            solid.set_box_aspect(None, zoom=0.9)
            flat.append(density(cloud, ax=canvas.add_subplot(2, 2, k + 3)))
            flat[-1].set(aspect="equal", title=label)
        canvas.colorbar(flat[0].collections[0], ax=flat, label="density")
        canvas.suptitle("Figure 6. Example 3 at t = 10, N = 3000, on shared noise")

    return Outcome([claim], (9, 8), draw)
