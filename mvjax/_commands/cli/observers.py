"""`observe` from the command line."""

import re

from mvjax._commands.cli.loading import names_in_file, parse
from mvjax._solver.loop import Observer

_PLAIN, _OF_A_NUMBER = ("mean", "var", "cov", "absorbed", "flux"), ("cdf", "quantile")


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
    file, _, name = word.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"--observe {word}: choose from {', '.join(_PLAIN)}, cdf(x), quantile(q) and "
            "file.py:function."
        )
    if not callable(function := names_in_file(file).get(name)):
        raise ValueError(f"--observe {word}: {file} has no function {name}(t, mu).")
    return function
