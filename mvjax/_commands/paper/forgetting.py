"""Figures 1 and 3: the densities from three starts become one."""

import jax
from jax import Array
from matplotlib.figure import Figure

from mvjax import plots
from mvjax._commands.paper.common import Outcome, from_each_start, same_law, stationary_variance
from mvjax._equation.model import Model

TIMES = (0.0, 0.1, 5.0, 10.0)


def run(model: Model, figure: int, key: Array) -> Outcome:
    name, runs = type(model).__name__, from_each_start(model, 1, TIMES, key)
    finals = [xs[-1] for xs in runs.values()]
    claims = [
        same_law(f"{name}: three starts reach one law by t = 10", finals, key),
        stationary_variance(model, finals[0], jax.random.fold_in(key, len(runs))),
    ]

    def draw(canvas: Figure) -> None:
        for k, ax in enumerate(canvas.subplots(2, 2).flat):
            plots.densities({start: xs[k] for start, xs in runs.items()}, ax=ax)
            reach = (4.5, 3, 2, 2)[k]
            ax.set(title=f"t = {TIMES[k]:g}", xlim=(-reach, reach), ylim=(0, None))
        canvas.suptitle(f"Figure {figure}. Example {name[-1]}, N = 2000, $Δ = 2^{{-8}}$")

    return Outcome(claims, (9, 6), draw)
