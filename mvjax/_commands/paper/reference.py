"""Figure 2: Example 1's distribution functions, by start and by step."""

import numpy as np
from jax import Array
from matplotlib.figure import Figure

from mvjax import plots
from mvjax._commands.paper.common import END, Outcome, beside_reference, from_each_start, same_law
from mvjax.models import Example1


def run(key: Array) -> Outcome:
    by_start = {name: xs[0] for name, xs in from_each_start(Example1(), 1, [END], key).items()}
    by_step = beside_reference(Example1(), 2000, key)
    claim = same_law("Example1: Δ = 2^-8 gives the law of Δ = 2^-12", list(by_step.values()), key)

    def draw(canvas: Figure) -> None:
        panels = {
            "(a) Three starts, $Δ = 2^{-8}$": by_start,
            "(b) Two steps, from N(0, 1)": by_step,
        }
        for ax, (title, clouds) in zip(canvas.subplots(1, 2), panels.items(), strict=True):
            x = np.sort(list(clouds.values())[-1])
            level = np.arange(1, len(x) + 1) / len(x)
            width = 1.36 * np.sqrt(2 / len(x))  # Kolmogorov and Smirnov's, for two samples.
            band = np.clip([level - width, level + width], 0, 1)
            ax.fill_between(x, *band, color="0.88", label="95% band for one law")
            plots.ecdfs(clouds, ax=ax).set(title=title, xlim=(-1.5, 1.5))
        canvas.suptitle("Figure 2. Example 1 at t = 10, N = 2000")

    return Outcome([claim], (9, 3.8), draw)
