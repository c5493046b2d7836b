"""The fingerprints in a manifest of format 1, which were taken at fixed points near 0.

They are computed here with the rule and the default cutoff that the stored ones had.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.trees import is_parameter
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._equation.laws import TemperedStable, source_of
from mvjax._equation.measure import Measure
from mvjax._equation.model import (
    Dynamics,
    Frame,
    Jumps,
    MarkIntegral,
    defines,
    jump_sources,
    mock_measure,
    summed,
)
from mvjax._files.storage.hosts import on_host
from mvjax._solver.loop import Problem, Request, Run, saved_value

_SAMPLED, _KEPT = 8, 32
_CUTOFF = 0.01
_RTOL, _ATOL = 2e-5, 2e-6


def changed(stored: dict[str, list[float]], request: Request, run: Run) -> list[str]:
    """The names whose fingerprints differ."""
    problem, start, t0 = run.integrator.problem, run.loop.state, request.grid.t0
    equation, was_wrong = _equation(problem)
    current = {
        "x0": saved_value(problem, start, t0, _start),
        "the model's equation": equation,
        "observe": request.observe and saved_value(problem, start, t0, request.observe),
    }
    changes = [
        f"{name} has changed"
        for name, numbers in stored.items()
        if not _agree(numbers, current[name], scaled=name != "observe")
    ]
    if was_wrong and not changes:
        warn_of_accuracy(
            "This checkpoint's steps may have been taken with a cutoff or a quadrature that is too "
            "coarse for its jumps. Later steps have finer ones. For a result that is right "
            "throughout, run again in a new directory."
        )
    return changes


def _agree(stored: list[float], tree: PyTree, *, scaled: bool) -> bool:
    """Each leaf is stored as its size and its first entries. If `scaled`, small ones count too."""
    numbers, slack = [], []
    for leaf in map(on_host, jax.tree.leaves(tree)):
        values = (np.abs(leaf) if np.iscomplexobj(leaf) else leaf).ravel()[:_KEPT].astype(float)
        size = np.abs(np.nan_to_num(values)).max(initial=0)
        numbers += [leaf.size, *values]
        slack += [min(_ATOL, _RTOL * size) if scaled else _ATOL] * (1 + len(values))
    return len(stored) == len(numbers) and np.allclose(
        stored, numbers, _RTOL, slack, equal_nan=True
    )


def _start(t: Array, mu: Measure) -> Any:
    spread = jnp.sqrt(mu.var())
    return mu.mean() + 10 * spread, spread, 2 + mu.expect(jnp.sin)


class _Jumps(Jumps):
    def __init__(self, dynamics: Dynamics) -> None:
        sources = tuple(source_of(_with_cutoff(s.measure)) for s in dynamics.jumps.sources)
        super().__init__(dynamics.model, Frame(dynamics.shape, dynamics.dtype), sources)

    def mean_jump(self, source: int, t: Array, x: Array, mu: Measure) -> MarkIntegral:
        if (found := super().mean_jump(source, t, x, mu)).nodes is None:
            return found
        gamma = functools.partial(self.size, source, t, x, mu)
        return MarkIntegral(summed(gamma, *self.quadrature(source)))


def _with_cutoff(measure: Any) -> Any:
    if not isinstance(measure, TemperedStable) or measure.cutoff is not None:
        return measure
    return eqx.tree_at(lambda m: m.cutoff, measure, _CUTOFF, is_leaf=lambda v: v is None)


@filter_jit
@without_effects
def _equation(problem: Problem) -> tuple[Any, Array]:
    """The equation's fingerprint, and whether format 1's quadrature or cutoff is far off for it."""
    like = np.zeros(problem.layout.shape, problem.layout.dtype)
    dynamics = Dynamics(problem.model, problem.layout.frame)
    dynamics.jumps = _Jumps(dynamics)
    cloud = np.linspace(-1.3, 2.9, _SAMPLED * like.size).reshape(-1, *like.shape).astype(like.dtype)
    t, mu = jnp.zeros((), like.dtype), mock_measure(jnp.asarray(cloud), problem.model)

    def at(x: Array) -> Any:
        marks = [z + 0.7 for z in map(jnp.asarray, dynamics.jumps.zero_marks)]
        jumps = [dynamics.jumps.size(k, t + 0.6, x, mu, z) for k, z in enumerate(marks)]
        return dynamics.all_coefficients(t + 0.6, x, mu), jumps

    measures = [source.measure for source in dynamics.jumps.sources]
    laws = [leaf for leaf in jax.tree.leaves(measures) if is_parameter(leaf)]
    prints = jax.vmap(at)(jnp.asarray(cloud)), [jnp.asarray(leaf) for leaf in laws]
    return prints, _is_coarse(dynamics.jumps, t, jnp.asarray(cloud[_SAMPLED // 2]), mu)


def _is_coarse(jumps: Jumps, t: Array, x: Array, mu: Measure) -> Array:
    coarse = jnp.zeros((), bool)
    for k, source in enumerate(jump_sources(jumps.model)):
        if isinstance(source.measure, TemperedStable) and source.measure.cutoff is None:
            coarse |= _CUTOFF * jnp.min(source.measure.decay) > 0.5
        if source.compensated and not defines(jumps.model, "compensator"):
            old, new = jumps.mean_jump(k, t, x, mu), Jumps.mean_jump(jumps, k, t, x, mu)
            if old.value is not None and new.value is not None and new.nodes is not None:
                sizes, masses = jumps.weighted_sizes(k, t, x, mu)
                gap = jnp.abs(old.value - new.value) * source.intensity(t, x, mu)
                coarse |= (gap > 0.01 * masses @ jnp.abs(sizes)).any()
    return coarse
