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

from mvjax._base.compiling import brief_options
from mvjax._base.mappings import MAPPINGS
from mvjax._base.trees import replaced, taken
from mvjax._laws.compound_poisson import CompoundPoisson
from mvjax._laws.interface import draw_shape
from mvjax._laws.levy import Source
from mvjax._measure.ensemble import Weighting
from mvjax._measure.lifting import asked_with
from mvjax._model.dynamics import Dynamics
from mvjax._model.individuals import stand_ins
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model
from mvjax._model.sample import SampleMeasure
from mvjax._model.shapes import Frame
from mvjax._usercode.dependence import dependence
from mvjax._usercode.programs import Program

_MARK_NODES = 2048
_STEPWISE = {"sign", "floor", "ceil", "round", "rem", "stop_gradient"}


class Crowd(NamedTuple):
    """Points `(d, n)`, the track of each, and weights whose mean is 1, or None for equal ones."""

    points: Any
    tracks: Any
    weights: Any = None


class Setting(NamedTuple):
    """The parameters, and what `Marks.setting` has worked out from them."""

    theta: Any
    marks: Any = None


class Situation(NamedTuple):
    """All that a coefficient needs besides x. In a batch, all but `setting` have a last axis."""

    setting: Setting
    t: Any
    track: Any
    summary: list[Any]


BATCHED = Situation(None, -1, -1, -1)  # type: ignore[arg-type]


def jitted(f: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A fit's time goes to compiling. Its evaluations run side by side, each on one thread."""
    MAPPINGS.make_room()
    return jax.jit(f, compiler_options=brief_options(), **options)


class Coefficients:
    """For vectors x, whatever the particle's `shape`. Only compound Poisson jumps are listed.

    `crowd` is an example of those that will stand for the law of `whole` particles.
    """

    def __init__(
        self,
        model_at: Callable[[Any], Model],
        theta: np.ndarray,
        shape: tuple[int, ...],
        crowd: Crowd,
        whole: int,
    ) -> None:
        self.dim, model = len(crowd.points), model_at(theta)
        self._tracing = threading.RLock()  # Two threads cannot share a `custom_jvp`'s lazy rule.
        self.sources = _listed(jump_sources(model))
        self._marks = {k: np.zeros(draw_shape(s.marks)).ravel() for k, s in self.sources.items()}
        asker = np.float64(0), np.int32(0), np.zeros(self.dim), self._marks

        def traced(theta: Array, crowd: Crowd, asker: Any) -> dict[str, Any]:
            return _all_of(model_at(theta), Frame(shape, theta.dtype, whole), crowd, *asker)

        self._program = program = Program.of(traced, theta, crowd, asker)
        self._results = program.structure.unflatten(program.results)
        layout: Any = jax.tree.structure((theta, crowd, asker))
        self._theta, self._crowd, self._asker = layout.unflatten(program.arguments)
        personal = program.downstream(jax.tree.leaves(self._asker))
        shared = program.downstream(jax.tree.leaves(self._crowd)) - personal
        used = [
            v
            for op in self._ops(program.results, set())
            for v in op.inputs
            if personal & {*op.outputs}
        ]
        self._summary = sorted(shared & {*used, *program.results})
        blank = [np.zeros(program.types[v].shape, program.types[v].dtype) for v in self._summary]
        self.rules = jitted(self._rules)
        self._example = Situation(Setting(theta), asker[0], asker[1], blank)

    @property
    def summary_size(self) -> int:
        """How many numbers a particle needs to know of the law: 0, a few, or all the points."""
        return sum(part.size for part in self._example.summary)

    def blank_summary(self, count: int) -> list[Array]:
        """Zeros in the place of so many summaries, along the last axis."""
        return [
            jax.device_put(np.repeat(part[..., None], count, -1)) for part in self._example.summary
        ]

    def summary(self, theta: Array, crowd: Crowd) -> list[Array]:
        given = zip(jax.tree.leaves(self._crowd), jax.tree.leaves(crowd), strict=True)
        return self._run(self._summary, {self._theta: theta, **dict(given)})

    def drift(self, at: Situation, x: Array) -> Array:
        """Between jumps."""
        return self._value(self._results["drift"], at, x)

    def velocity(self, at: Situation, x: Array) -> Array:
        """On average, with the jumps."""
        return self._value(self._results["velocity"], at, x)

    def variance(self, at: Situation, x: Array) -> Array:
        """g gᵀ."""
        return self._value(self._results["variance"], at, x)

    def rate(self, source: int, at: Situation, x: Array) -> Array:
        return self._value(self._results["rates"][source], at, x)

    def jump(self, source: int, at: Situation, x: Array, z: Array) -> Array:
        return self._value(self._results["jumps"][source], at, x, {self._asker[3][source]: z})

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
        """Whether the jumps come as often at any x."""
        return self._program.downstream([self._asker[2]]).isdisjoint(
            self._results["rates"].values()
        )

    def jumps_linearly(self, source: int) -> bool:
        at, both = self._example, np.append(np.zeros(self.dim), self._marks[source])
        return _is_affine(lambda v: self.jump(source, at, v[: self.dim], v[self.dim :]), both)

    def is_steady(self) -> bool:
        """Whether nothing depends on the time or the law."""
        varying = self._program.downstream([self._asker[0]])
        return not self._summary and varying.isdisjoint(self._program.results)

    def _value(self, result: int, at: Situation, x: Array, more: Any = None) -> Array:
        t, track, point, _ = self._asker
        given = {self._theta: at.setting.theta, t: at.t, track: at.track, point: x} | (more or {})
        return self._run([result], given | dict(zip(self._summary, at.summary, strict=True)))[0]

    def _run(self, results: Sequence[int], given: dict[int, Any]) -> list[Array]:
        values = self._program.constants | given
        with self._tracing:
            for op in self._ops(results, set(given)):
                operands = (values[v] for v in op.inputs)
                values.update(zip(op.outputs, op.apply(*operands), strict=True))
        return [jnp.asarray(values[v]) for v in results]

    def _ops(self, results: Sequence[int], given: set[int]) -> list[Any]:
        """Those that lead from what is given to the results, in order."""
        needed, ops = set(results) - given, []
        for op in reversed(self._program.ops):
            if not needed.isdisjoint(op.outputs):
                ops.append(op)
                needed |= set(op.inputs) - given
        return ops[::-1]


def _listed(sources: tuple[Source, ...]) -> dict[int, Source]:
    return {k: s for k, s in enumerate(sources) if isinstance(s.measure, CompoundPoisson)}


def _all_of(
    model: Model, frame: Frame, crowd: Crowd, t: Array, track: Array, x: Array, marks: Any
) -> dict[str, Any]:
    dynamics, x, own = Dynamics(model, frame), x.reshape(frame.shape), stand_ins(model)

    def own_of(tracks: Array) -> tuple[Array, ...]:
        return tuple(taken(values, tracks % values.shape[-1]) for values in own)

    points = crowd.points.T.reshape(-1, *frame.shape)
    mu: Any = SampleMeasure(points, frame.n, model, own=own_of(crowd.tracks))
    if crowd.weights is not None:
        mu = replaced(mu, _ensemble=mu._ensemble.with_weights(crowd.weights, Weighting.NORMALISED))
    mu, jumps = asked_with(mu, own_of(track)), dynamics.jumps
    drift = dynamics.local_drift(t, x, mu) + dynamics.untamed_drift(t, x, mu)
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
    """Its slope is constant, and it has no steps, which a slope would miss."""
    program = Program.of(f, x)
    reached = program.downstream(program.arguments)
    steps = any(op.name in _STEPWISE for op in program.ops if reached & {*op.inputs})
    return not steps and all(map(program.is_float, reached)) and not dependence(jax.jacfwd(f), x)
