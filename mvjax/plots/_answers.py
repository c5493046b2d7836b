"""Plots of the answers that come with a bound: expectations, probabilities and controls."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mvjax._base.drawable import draw
from mvjax._base.trees import named_leaves
from mvjax._estimates.limits import Expectation
from mvjax._estimates.rare import Probability
from mvjax._inference.control import Control
from mvjax.plots._style import GREY, axes, colour, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMOOTHED = 25  # The updates in one point of a training curve.


def expectation(result: Expectation, *, ax: "Axes | None" = None, number: int = 0) -> "Axes":
    """One number at each step that was run, beside its limit. With `wrt`, its derivatives.

    Args:
        result: What `mv.expectation` returned.
        ax: The axes to draw on. The default is new ones.
        number: Which of the observed numbers to show, counted through all leaves from 0.

    Returns:
        The axes.

    Examples:
        >>> result = mv.expectation(model, law, t1=1, key=key, atol=5e-3)
        >>> ax = mv.plots.expectation(result, number=1)
    """
    labels = _labels(result.value, "value")
    if not 0 <= number < len(labels):
        raise ValueError(f"number={number}, but the result has {labels}. Count them from 0.")
    if result.gradient:
        return _derivatives(result, axes(ax, xlabel=f"derivative of {labels[number]}"), number)
    ax = axes(ax, xlabel="dt", ylabel=labels[number])
    ax.set_xscale("log", base=2)
    _band(ax, _numbers(result.value)[number], _numbers(result.error)[number], "the limit")
    if result._by_step:
        dts, values, errors = result._by_step
        look: dict[str, Any] = {"fmt": "o-", "color": colour(0), "label": "at this step"}
        ax.errorbar(dts, values[:, number], 2 * errors[:, number], **look)
    return legend(ax)


def _derivatives(result: Expectation, ax: "Axes", number: int) -> "Axes":
    count, names, found = len(_numbers(result.value)), list[str](), list[Any]()
    for name, slope in result.gradient.items():
        values, errors = (
            _numbers(each).reshape(count, -1)[number]
            for each in (slope, result.gradient_error[name])
        )
        names += [name] if len(values) == 1 else [f"{name}[{k}]" for k in range(len(values))]
        found += zip(values, errors, strict=True)
    values, errors = np.transpose(found)
    ax.barh(names, values, 0.6, xerr=errors, color=colour(0), capsize=4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.invert_yaxis()
    return ax


def probability(result: Probability, *, ax: "Axes | None" = None) -> "Axes":
    """The chance with its bound, and the rough tail of the score that leads to it.

    Args:
        result: What `mv.probability` returned.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes.

    Examples:
        >>> far = mv.probability(model, law, lambda x: x, above=5.0, t1=1, key=key, rtol=0.2)
        >>> ax = mv.plots.probability(far)
    """
    ax = axes(ax, xlabel="level of the score", ylabel="chance of passing it", yscale="log")
    if result.tail is not None:
        ax.plot(*result.tail, ".--", color=GREY, label="the pilot's levels")
    if result.value:
        label = f"{result.value:.3g} ± {result.error:.2g}"
        ax.errorbar(result.above, result.value, result.error, fmt="o", color=colour(1), label=label)
    else:
        ax.plot(result.above, result.error, "v", color=colour(1), label=f"below {result.error:.1g}")
    return legend(ax)


def control(result: Control, *, ax: "Axes | None" = None) -> "Axes":
    """The cost during training, beside the one that was then measured on fresh noise.

    Args:
        result: What `mv.control` returned.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes.

    Examples:
        >>> def cost(model, x, mu):
        ...     return (x**2 - 3) ** 2
        >>> best = mv.control(model, law, params=["sigma"], final_cost=cost, t1=1, key=key)
        >>> ax = mv.plots.control(best)
    """
    ax, costs = axes(ax, xlabel="update", ylabel="cost", xscale="log"), result.training_costs
    updates = np.arange(1, len(costs) + 1)
    ax.plot(updates, costs, color=colour(0), alpha=0.3, linewidth=0.8, label="each update")
    means = (each.reshape(-1, _SMOOTHED).mean(axis=1) for each in (updates, costs))
    ax.plot(*means, color=colour(0), label=f"mean of {_SMOOTHED}")
    _band(ax, result.cost, result.error, f"trained: {result.cost:.5g} ± {result.error:.2g}")
    return legend(ax)


def _band(ax: "Axes", value: float, error: float, label: str) -> None:
    ax.axhline(value, color=colour(1), linestyle="--", linewidth=1, label=label)
    if np.isfinite(error):
        ax.axhspan(value - error, value + error, color=colour(1), alpha=0.2, linewidth=0)


def _numbers(tree: object) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _labels(tree: object, default: str) -> list[str]:
    return [
        (name or default) + (str([*index]) if index else "")
        for name, leaf in named_leaves(tree).items()
        for index in np.ndindex(np.shape(leaf))
    ]


draw.register(Expectation, expectation)
draw.register(Probability, probability)
draw.register(Control, control)
