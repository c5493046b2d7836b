"""`wasserstein`: check the input, and hand it to the method that was asked for."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from mvjax._base.checks import check_count, check_positive, check_real, is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.settings import with_engine_settings
from mvjax._equation.laws import Discrete, PointMass, Sampler, fine_rule, is_law, is_outdated
from mvjax._estimates.distances.clouds import as_cloud, checked_at_run_time
from mvjax._estimates.distances.line import line_distance, quantile_distance
from mvjax._estimates.distances.simplex import simplex_distance
from mvjax._estimates.distances.sliced import sliced_distance
from mvjax._solver.monitors import check_rounding

Method = Literal["exact", "sinkhorn", "sliced"]


@with_engine_settings
def wasserstein(
    a: Any,
    b: Any,
    *,
    p: float = 2,
    method: Method = "exact",
    a_weights: Any = None,
    b_weights: Any = None,
    epsilon: float = 0.05,
    max_iterations: int = 2000,
    projections: int = 128,
    throw: bool = True,
) -> Float[Array, ""]:
    """The distance W_p between two clouds, never its power. It works under `jit` and `grad`.

    Args:
        a: A cloud, `(N,)` or `(N, d)`.
        b: A cloud of any size. Against a 1-D cloud it can be a law or a quantile function.
        p: The order, 1 or more.
        method: "exact" sorts in 1-D, and otherwise runs POT's network simplex on the host, for
            up to 10^8 pairs of points. "sinkhorn" is ott-jax's debiased approximation, on the
            device and in O(N) memory. "sliced" is a different, smaller distance: the p-mean of
            W_p between projections on lines.
        a_weights: Weights of 0 or more, which need not sum to 1.
        b_weights: The same for `b`.
        epsilon: Sinkhorn's blur, as a share of the clouds' variance. If they have outliers or
            lie in clumps far apart, it is the variance within a clump.
        max_iterations: Sinkhorn raises `ConvergenceError` after this many.
        projections: The lines for "sliced". They are fixed, so the result is repeatable.
        throw: Whether Sinkhorn's failure, or a bad cloud under `jit`, raises. If not, the result
            is NaN, and nothing calls back to the host.

    Returns:
        The distance, in the units of x.

    Raises:
        ValueError: If the clouds differ in dimension, are not finite, or are too large for the
            method.
        ConvergenceError: If Sinkhorn's iteration does not converge.

    Examples:
        >>> print(mv.wasserstein([0.0, 1.0], [2.0, 3.0]))
        2.0
    """
    if method not in {"exact", "sinkhorn", "sliced"}:
        raise ValueError(f"method={method!r} is unknown. Pass 'exact', 'sinkhorn' or 'sliced'.")
    p = float(check_real("p", p, at_least=1))
    (a, a_weights), (b, b_weights) = _as_drawn(a, a_weights), _as_drawn(b, b_weights)
    if _quantile_function(a) and not _quantile_function(b):
        a, b, a_weights, b_weights = b, a, b_weights, a_weights
    first = as_cloud("a", a, a_weights)
    if quantile := _quantile_function(b):
        if first.dim != 1 or getattr(b, "shape", ()) not in {(), (1,)}:
            raise ValueError("A cloud can be compared with a law only in 1-D. Pass a sample of it.")
        if method != "exact" or b_weights is not None:
            raise ValueError("Against a law, use method='exact' and give the law no weights.")
        _check_rounding(a=first, b=b)
        return checked_at_run_time(quantile_distance(first, quantile, p), throw, first)

    second = as_cloud("b", b, b_weights)
    if first.dim != second.dim:
        raise ValueError(
            f"a has points of dimension {first.dim}, but b of {second.dim}. Pass (N, d) and (M, d)."
        )
    _check_rounding(a=first, b=second)
    if method == "sinkhorn":
        # ott takes seconds to import.
        from mvjax._estimates.distances.sinkhorn import sinkhorn_distance

        limits = check_positive("epsilon", epsilon), check_count("max_iterations", max_iterations)
        distance = sinkhorn_distance(first, second, p, *limits, throw)
    elif first.dim == 1:
        distance = line_distance(first, second, p)
    elif method == "sliced":
        distance = sliced_distance(first, second, p, check_count("projections", projections))
    else:
        distance = simplex_distance(first, second, p)
    return checked_at_run_time(distance, throw, first, second)


def _as_drawn(side: Any, weights: ArrayLike) -> tuple[Any, Any]:
    """A law that has replaced its `sample` but inherits its `quantile` becomes a fine cloud."""
    if not is_law(side) or weights is not None or not is_outdated(side, "quantile"):
        return side, weights
    nodes, weights, error = fine_rule(side, 2**16)
    if error > 1e-3:
        warn_of_accuracy(
            f"{type(side).__name__} has its own sample but no quantile to match, so {len(nodes):,} "
            "draws stand in for it. They are about 1% of its spread away. Write quantile(self, u)."
        )
    return nodes, weights


def _check_rounding(**sides: Any) -> None:
    """Beside a traced cloud, the other is rounded to JAX's precision."""
    if is_traced(sides):
        for name, side in sides.items():
            check_rounding(name, getattr(side, "points", side), jnp.result_type(float))


def _quantile_function(law: Sampler) -> Any:
    if hasattr(law, "__array__") or isinstance(law, Discrete | PointMass):
        return None
    if is_law(law) and not hasattr(law, "quantile"):
        raise TypeError("This law has no quantile method. Add one, or pass a sample of the law.")
    return getattr(law, "quantile", None) or getattr(law, "ppf", law if callable(law) else None)
