"""`observe`, and the score of a rare event, from the command line."""

import math
import re
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from mvjax._base.trees import all_numbers
from mvjax._commands.cli.loading import names_in_file, parse
from mvjax._equation.laws import flat_start, particle_shape
from mvjax._solver.loop import Observer

_PLAIN, _OF_A_NUMBER = ("mean", "var", "cov", "absorbed", "flux"), ("cdf", "quantile")
_REDUCTIONS: dict[str, Any] = {"norm": jnp.linalg.norm, "max": jnp.max, "min": jnp.min}


def load_observer(words: list[str]) -> Observer:
    """An `observe` function that returns a dict, with the command's words as its keys."""
    parts = {word: _observer(word) for word in words}
    return lambda t, mu: {word: observe(t, mu) for word, observe in parts.items()}


def _observer(word: str) -> Observer:
    if word in _PLAIN:
        return lambda t, mu: getattr(mu, word)()
    if (call := re.fullmatch(r"(\w+)\((.+)\)", word)) and call[1] in _OF_A_NUMBER:
        method, at = call[1], parse(call[2], "--observe")
        return lambda t, mu: getattr(mu, method)(at)
    return _from_file("--observe", word, [*_PLAIN, "cdf(x)", "quantile(q)"], "t, mu")


def load_score(word: str | None, x0: Any) -> Callable[[Any], Any]:
    """A function of one particle of this start. One with a single coordinate needs no `word`."""
    law, tree = flat_start(x0)
    numbers = [*map(str, range(math.prod(particle_shape(law))))]
    labels = tree.labels if tree else numbers
    word = word or (labels[0] if len(labels) == 1 else "")

    def coordinates(x: Any) -> Any:
        return all_numbers(x, float)

    if word in _REDUCTIONS:
        return lambda x: _REDUCTIONS[word](coordinates(x))
    if word in (*labels, *numbers):
        place = (labels if word in labels else numbers).index(word)
        return lambda x: coordinates(x)[place]
    return _from_file("--score", word, [*labels[:8], *_REDUCTIONS], "x")


def _from_file(option: str, word: str, others: list[str], arguments: str) -> Callable[..., Any]:
    file, _, name = word.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"{option} {word}: choose from {', '.join(others)} and file.py:function.")
    if not callable(function := names_in_file(file).get(name)):
        raise ValueError(f"{option} {word}: {file} has no function {name}({arguments}).")
    return function
