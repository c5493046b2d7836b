"""What a model reads of the past, and so what a run must keep.

A read of `mu.past` that depends on nothing but that measure and the model's fields is a *summary*.
Its value is computed at each step and kept. Any other read, such as one that depends on x, needs
the whole cloud of that time. A summary is known by a digest of its trace.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.errors import UnsupportedError
from mvjax._base.trees import is_parameter
from mvjax._compiler.jaxpr import Digest, FlatJaxpr
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import trace_state
from mvjax._compiler.usercode import Signature, TraceKey
from mvjax._equation.measure import Context, Measure, Memory, Periods, Read, Shard, for_params
from mvjax._equation.model.model import Model
from mvjax._equation.model.particle_params import ParticleParams, dummy_params, with_params
from mvjax._equation.model.sample import SampleMeasure
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.tracing import as_written


class Kept(enum.StrEnum):
    """What a run may keep of the past."""

    SUMMARIES = enum.auto()
    CLOUD = enum.auto()
    OWN = enum.auto()


class Call(NamedTuple):
    """One question about the past. `closure` has the traced values that its `read` closes over."""

    tau: Any
    kept: Kept
    is_nested: bool  # Whether it is in a function that JAX traces by itself.
    key: str = ""
    read: Any = None
    closure: tuple[Array, ...] = ()


def of_two_points(mu: Measure, points: Any, params: ParticleParams) -> Measure:
    """A measure of `(2[, d])` points, for the same model as `mu`."""
    ensemble = mu._ensemble
    periods = Periods(ensemble.periods.axes, *np.ones((2, *points.shape[1:]), points.dtype))
    options: Any = {
        "model_with": ensemble.context.model_with,
        "periods": Partial(lambda *_: periods),
    }
    return Measure(points, Context(Shard(2), particle_params=params, is_mock=True, **options))


def digest_of(read: Read, mu: Measure) -> Digest:
    """It is the same wherever the model is traced, and whatever its fields' values are."""
    x, params = mu._ensemble.x, mu._ensemble.context.particle_params
    points = jax.ShapeDtypeStruct((2, *x.shape[:-1]), x.dtype)
    shapes = tuple(jax.ShapeDtypeStruct((*a.shape[:-1], 2), a.dtype) for a in params)
    two = of_two_points(mu, np.zeros(points.shape, x.dtype), ())._ensemble.context

    def traced(points: Array, params: ParticleParams) -> PyTree:
        return read(Measure(points, dataclasses.replace(two, particle_params=params)))

    return Digest((jaxpr := FlatJaxpr.of(traced, points, shapes)), str(jaxpr.structure))


class _Listening(Memory):
    """Notes each call, and answers it from the present."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._trace = trace_state()

    def read(self, mu: Measure, tau: Array, read: Read, needs_particles: bool) -> PyTree:
        call = Call(tau, Kept.CLOUD, trace_state() != self._trace)
        if not needs_particles:
            digest = digest_of(read, mu)
            call = Call(tau, Kept.SUMMARIES, call.is_nested, digest.text, read, tuple(digest.held))
        self.calls.append(call)
        return read(mu)

    def own(self, mu: Measure, tau: Array) -> Array:
        self.calls.append(Call(tau, Kept.OWN, trace_state() != self._trace))
        return mu._ensemble.asker


def calls_of(model: Model, n: int, t: Array, points: Array, own: ParticleParams) -> list[Call]:
    """What the first of `(2[, d])` points asks, if it has the per-particle values `own`."""
    memory = _Listening()
    mu = for_params(SampleMeasure(points, n, model, memory=memory.attached()), own)
    as_written(with_params(model, own), t, points[0], mu, 0)
    return memory.calls


@dataclasses.dataclass(frozen=True)
class Delays:
    """The structure of a model's delays.

    Attributes:
        summaries: The digest of each, in the order in which the model first reads them.
        kept: What is kept for each call.
        may_vary: Whether a delay depends on t or on the particles.
        jaxpr: Its first results are the calls' delays. Its arguments are t, the particles, one
            particle's own values, and the model's parameters.
    """

    summaries: tuple[str, ...]
    kept: tuple[Kept, ...]
    may_vary: bool
    jaxpr: FlatJaxpr = dataclasses.field(compare=False)

    @classmethod
    def of(cls, model: Model, trace_key: TraceKey, frame: Frame) -> "Delays":
        return _delays(Signature.of(model), trace_key, frame, jax.config.values["jax_disable_jit"])

    @property
    def keeps_particles(self) -> bool:
        """Whether a run must keep every particle's past, and not only summaries of it."""
        return set(self.kept) != {Kept.SUMMARIES}

    def longest(self, model: Model) -> dict[Kept, float | None]:
        """The longest delay for each thing that is kept. It is None if it varies or is hidden."""
        jaxpr, leaves = self.jaxpr, [*filter(is_parameter, jax.tree.leaves(model))]
        known = [a.to_concrete_value() if isinstance(a, jax.core.Tracer) else a for a in leaves]
        own_arguments, arguments = jaxpr.arguments[2 : -len(leaves) or None], jaxpr.arguments[::-1]
        given = dict(zip(arguments, known[::-1], strict=False))
        hidden = [*jaxpr.arguments[:2], *(v for v, a in given.items() if a is None)]
        hidden += [v for v, constant in jaxpr.constants.items() if is_traced(constant)]
        own = dummy_params(model) if own_arguments and not is_traced(model) else ()
        unknown = jaxpr.downstream(hidden if own else [*hidden, *own_arguments])

        def most(delay: int) -> float:
            def of(own: ParticleParams) -> Any:
                values = given | dict(zip(own_arguments, own, strict=False))
                return jaxpr.compute([delay], values)[0]

            with jax.core.eval_context():
                return float(np.max(jax.vmap(of, -1)(own) if own else of(())))

        found: dict[Kept, list[float]] = {}
        for kept, delay in zip(self.kept, jaxpr.results, strict=False):
            found.setdefault(kept, []).append(np.nan if delay in unknown else most(delay))
        return {kept: None if np.isnan(taus).any() else max(taus) for kept, taus in found.items()}


@functools.lru_cache(512)
def _delays(signature: Signature, trace_key: TraceKey, frame: Frame, is_eager: bool) -> Delays:
    calls: list[Call] = []

    @without_effects
    def trace(t: Array, points: Array, own: ParticleParams, parameters: list[Array]) -> PyTree:
        calls[:] = calls_of(signature.with_parameters(parameters), frame.n, t, points, own)

        def outside(call: Call, value: Any) -> Array:
            """A nested function's own value cannot leave it. It counts as one that varies."""
            is_field = not is_traced(value) or any(value is field for field in parameters)
            return t if call.is_nested and not is_field else jnp.asarray(value)

        closures = [[outside(call, value) for value in call.closure] for call in calls]
        return [outside(call, call.tau) for call in calls], closures

    def own_shapes(model: Model) -> None:
        own[:] = [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) for a in dummy_params(model, 1)]

    own: list[Any] = []
    signature.trace(own_shapes)
    t, points = (jax.ShapeDtypeStruct(shape, frame.dtype) for shape in ((), (2, *frame.shape)))
    jaxpr = FlatJaxpr.of(trace, t, points, tuple(own), signature.abstract_parameters())
    varying = jaxpr.downstream(jaxpr.arguments[: 2 + len(own)])
    taus, closures = jaxpr.structure.unflatten(jaxpr.results)

    # Reads with one digest that close over different values cannot be told apart in a step.
    seen: dict[str, set[tuple[int, ...]]] = {}
    for call, closure in zip(calls, closures, strict=True):
        seen.setdefault(call.key, set()).add(tuple(closure))
    keys = [
        k for k, (first, *others) in seen.items() if k and not others and varying.isdisjoint(first)
    ]
    summaries = () if is_eager else tuple(keys)
    kept = tuple(c.kept if c.kept is Kept.OWN or c.key in summaries else Kept.CLOUD for c in calls)
    personal = jaxpr.downstream(jaxpr.arguments[1 : 2 + len(own)])
    if any(each is Kept.CLOUD and tau in personal for each, tau in zip(kept, taus, strict=True)):
        raise UnsupportedError(
            "This read of mu.past needs the whole cloud of that time, so its delay must be the "
            "same for all particles. Make it so, or read only what does not depend on x or t, such "
            "as mu.past(tau).mean()."
        )
    return Delays(
        summaries, kept, not jaxpr.downstream(jaxpr.arguments[:2]).isdisjoint(taus), jaxpr
    )
