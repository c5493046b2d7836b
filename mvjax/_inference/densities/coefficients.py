"""A model's coefficients, traced once, and cut where the law enters them.

What they compute from the cloud alone, such as its mean, is the law's summary. It is found once
for each time, and any particle at any time can then look it up.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.trees import replace_fields, take_last
from mvjax._compiler.jaxpr import FlatJaxpr, dependence
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import MEMORY_MAPS, fast_compile_options
from mvjax._equation.laws import CompoundPoisson, Source, draw_shape
from mvjax._equation.measure import Weighting, for_params
from mvjax._equation.model import Dynamics, Frame, Model, SampleMeasure, dummy_params, jump_sources

_MARK_NODES = 2048
_STEPWISE = {"sign", "floor", "ceil", "round", "rem", "stop_gradient"}


class WeightedPoints(NamedTuple):
    """Points `(d, n)`, the track of each, and weights whose mean is 1, or None for equal ones."""

    points: Any
    tracks: Any
    weights: Any = None


class Setting(NamedTuple):
    """The parameters, and what `Marks.setting` has worked out from them."""

    theta: Any
    marks: Any = None


class CoefficientArgs(NamedTuple):
    """All that a coefficient needs besides x. In a batch, all but `setting` have a last axis."""

    setting: Setting
    t: Any
    track: Any
    summary: list[Any]


BATCHED = CoefficientArgs(None, -1, -1, -1)  # type: ignore[arg-type]


def jitted(f: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` that compiles fast, as a fit's time goes to that. Each call runs on one thread."""
    MEMORY_MAPS.clear_if_near_limit()
    return jax.jit(f, compiler_options=fast_compile_options(), **options)


class Coefficients:
    """A model's coefficients for a flat `(d,)` x. Only compound Poisson jumps are listed.

    `law` is an example of the weighted points that will stand for the law of `whole` particles.
    """

    def __init__(
        self,
        model_at: Callable[[Any], Model],
        theta: np.ndarray,
        shape: tuple[int, ...],
        law: WeightedPoints,
        whole: int,
    ) -> None:
        self.dim, model = len(law.points), model_at(theta)
        self._tracing = threading.RLock()  # Two threads cannot share a `custom_jvp`'s lazy rule.
        self.sources = _listed(jump_sources(model))
        self._marks = {k: np.zeros(draw_shape(s.marks)).ravel() for k, s in self.sources.items()}
        query = np.float64(0), np.int32(0), np.zeros(self.dim), self._marks

        def traced(theta: Array, law: WeightedPoints, query: Any) -> dict[str, Any]:
            return _all_of(model_at(theta), Frame(shape, theta.dtype, whole), law, *query)

        self._jaxpr = jaxpr = FlatJaxpr.of(traced, theta, law, query)
        self._results = jaxpr.structure.unflatten(jaxpr.results)
        layout: Any = jax.tree.structure((theta, law, query))
        self._theta, self._law, self._query = layout.unflatten(jaxpr.arguments)
        personal = jaxpr.downstream(jax.tree.leaves(self._query))
        shared = jaxpr.downstream(jax.tree.leaves(self._law)) - personal
        used = [
            v
            for eqn in jaxpr.backward_slice(jaxpr.results)
            for v in eqn.inputs
            if personal & {*eqn.outputs}
        ]
        self._summary = sorted(shared & {*used, *jaxpr.results})
        blank = [np.zeros(jaxpr.types[v].shape, jaxpr.types[v].dtype) for v in self._summary]
        self.rules = jitted(self._rules)
        self._example = CoefficientArgs(Setting(theta), query[0], query[1], blank)

    @property
    def summary_size(self) -> int:
        """How many numbers a particle needs to know of the law: 0, a few, or all the points."""
        return sum(part.size for part in self._example.summary)

    def blank_summary(self, count: int) -> list[Array]:
        """Zeros in the place of so many summaries, along the last axis."""
        return [
            jax.device_put(np.repeat(part[..., None], count, -1)) for part in self._example.summary
        ]

    def summary(self, theta: Array, law: WeightedPoints) -> list[Array]:
        given = zip(jax.tree.leaves(self._law), jax.tree.leaves(law), strict=True)
        return self._run(self._summary, {self._theta: theta, **dict(given)})

    def drift(self, at: CoefficientArgs, x: Array) -> Array:
        """The drift between jumps."""
        return self._value(self._results["drift"], at, x)

    def velocity(self, at: CoefficientArgs, x: Array) -> Array:
        """The mean velocity, with the jumps."""
        return self._value(self._results["velocity"], at, x)

    def variance(self, at: CoefficientArgs, x: Array) -> Array:
        """g gᵀ."""
        return self._value(self._results["variance"], at, x)

    def rate(self, source: int, at: CoefficientArgs, x: Array) -> Array:
        return self._value(self._results["rates"][source], at, x)

    def jump(self, source: int, at: CoefficientArgs, x: Array, z: Array) -> Array:
        return self._value(self._results["jumps"][source], at, x, {self._query[3][source]: z})

    def _rules(self, theta: Array) -> dict[int, list[Array]]:
        """By source, the marks' nodes `(k, n)` and weights."""
        return {k: self._run(r, {self._theta: theta}) for k, r in self._results["rules"].items()}

    def is_linear(self) -> bool:
        """Whether the drift is affine in x and the noise is free of it: a Gaussian stays one."""
        at, x = self._example, np.zeros(self.dim)
        return _is_affine(lambda x: self.drift(at, x), x) and not dependence(
            lambda x: self.variance(at, x), x
        )

    def has_even_rates(self) -> bool:
        """Whether the jump rates do not depend on x."""
        return self._jaxpr.downstream([self._query[2]]).isdisjoint(self._results["rates"].values())

    def jumps_linearly(self, source: int) -> bool:
        at, both = self._example, np.append(np.zeros(self.dim), self._marks[source])
        return _is_affine(lambda v: self.jump(source, at, v[: self.dim], v[self.dim :]), both)

    def is_steady(self) -> bool:
        """Whether nothing depends on the time or the law."""
        varying = self._jaxpr.downstream([self._query[0]])
        return not self._summary and varying.isdisjoint(self._jaxpr.results)

    def _value(self, result: int, at: CoefficientArgs, x: Array, more: Any = None) -> Array:
        t, track, point, _ = self._query
        given = {self._theta: at.setting.theta, t: at.t, track: at.track, point: x} | (more or {})
        return self._run([result], given | dict(zip(self._summary, at.summary, strict=True)))[0]

    def _run(self, results: Sequence[int], given: dict[int, Any]) -> list[Array]:
        with self._tracing:
            return [*map(jnp.asarray, self._jaxpr.compute(results, given))]


def _listed(sources: tuple[Source, ...]) -> dict[int, Source]:
    return {k: s for k, s in enumerate(sources) if isinstance(s.measure, CompoundPoisson)}


@without_effects
def _all_of(
    model: Model, frame: Frame, law: WeightedPoints, t: Array, track: Array, x: Array, marks: Any
) -> dict[str, Any]:
    dynamics, x, own = Dynamics(model, frame), x.reshape(frame.shape), dummy_params(model)

    def own_of(tracks: Array) -> tuple[Array, ...]:
        return tuple(take_last(values, tracks % values.shape[-1]) for values in own)

    points = law.points.T.reshape(-1, *frame.shape)
    mu: Any = SampleMeasure(points, frame.n, model, particle_params=own_of(law.tracks))
    if law.weights is not None:
        mu = replace_fields(
            mu, _ensemble=mu._ensemble.with_weights(law.weights, Weighting.NORMALISED)
        )
    mu, jumps = for_params(mu, own_of(track)), dynamics.jumps
    drift = dynamics.local_drift(t, x, mu) + dynamics.compensated_mean_field_drift(t, x, mu)
    g = dynamics.diffusion(t, x, mu)
    found: dict[str, Any] = {"rates": {}, "jumps": {}, "rules": {}}
    for k, source in _listed(jumps.sources).items():
        rate = jnp.asarray(source.intensity(t, x, mu), x.dtype)
        found["rates"][k] = jnp.where(source.out_of_range | (rate < 0), jnp.nan, rate)
        z = marks[k].reshape(jumps.zero_marks[k].shape)
        found["jumps"][k] = jumps.size(k, t, x, mu, z).ravel()
        nodes, weights = (jnp.asarray(a, x.dtype) for a in source.fine_rule(_MARK_NODES)[:2])
        found["rules"][k] = [nodes.reshape(len(nodes), -1).T, weights]
    return found | {
        "drift": drift.ravel(),
        "velocity": (drift + jumps.uncompensated_mean(t, x, mu)).ravel(),
        "variance": (g[:, None] * g).sum(-1) if g.ndim == 2 else np.eye(x.size) * g.ravel() ** 2,
    }


def _is_affine(f: Callable[[Array], Array], x: np.ndarray) -> bool:
    """Whether f is affine: its slope is constant, and it has no steps, which a slope would miss."""
    jaxpr = FlatJaxpr.of(f, x)
    reached = jaxpr.downstream(jaxpr.arguments)
    steps = any(eqn.name in _STEPWISE for eqn in jaxpr.eqns if reached & {*eqn.inputs})
    return not steps and all(map(jaxpr.is_float, reached)) and not dependence(jax.jacfwd(f), x)
