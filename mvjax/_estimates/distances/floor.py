"""The distance that sampling alone produces."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import check_count
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import trace_key_of
from mvjax._equation.laws import is_law, sample_of, trace_law
from mvjax._estimates.distances.clouds import as_cloud
from mvjax._estimates.distances.wasserstein import Method, wasserstein
from mvjax._solver.monitors import check_rounding
from mvjax._solver.noise import key_words


@with_engine_settings
def sampling_floor(
    x: Any,
    *,
    key: Array,
    n: int | tuple[int, int] | None = None,
    p: float = 2,
    method: Method = "exact",
    repeats: int = 8,
) -> float:
    """The root-mean-square W_p between two independent samples of one law.

    A distance below about twice the floor is no evidence that two laws differ.

    Args:
        x: A law, or a cloud drawn from it. A cloud is split in halves, and their distance is
            scaled to the full size by the rate N^(-1 / max(d, 2)).
        key: A JAX key.
        n: The size of the samples, or a pair of sizes. The default is the cloud's.
        p: As in `wasserstein`.
        method: As in `wasserstein`.
        repeats: The pairs of samples to average over.

    Returns:
        The floor, in the units of x.

    Raises:
        ValueError: If `x` is a law and `n` is missing, or a cloud is too small to split.

    Examples:
        >>> print(f"{mv.sampling_floor(law, n=1000, key=key):.1f}")
        0.1
    """
    rng, repeats = np.random.default_rng(key_words(key)), check_count("repeats", repeats)
    if is_law(x) and n is None:
        raise ValueError("x is a law, so say how large the samples are: n=1000, say.")
    sizes = [check_count("n", k) for k in np.broadcast_to(len(x) if n is None else n, 2).tolist()]
    if is_law(x):
        check_rounding("the law's draws", x, jnp.result_type(float))
        trace_key_of(x, trace_law)  # This clears JAX's cached traces of a law that has changed.
        keys = jax.random.split(key, (repeats, sum(sizes)))
        draws = np.asarray(jax.vmap(jax.vmap(lambda key: sample_of(x, key)))(keys))
        pairs, scale = [np.split(row, sizes[:1]) for row in draws], 1.0
    else:
        points = as_cloud("x", x, None).points
        if len(points) < 2:
            raise ValueError("x has one point, which shows no spread. Pass a larger cloud.")
        half = min(len(points) // 2, max(sizes))
        pairs = [np.split(rng.permutation(points)[: 2 * half], 2) for _ in range(repeats)]
        dim = 2 if method == "sliced" else max(points.shape[1], 2)
        scale = np.sqrt(np.mean((half / np.array(sizes)) ** (2 / dim)))
    with warnings.catch_warnings():  # The floor is meant to be what this method reads.
        warnings.filterwarnings("ignore", "Sinkhorn's blur")
        squares = [float(wasserstein(a, b, p=p, method=method)) ** 2 for a, b in pairs]
    return float(scale * np.sqrt(np.mean(squares)))
