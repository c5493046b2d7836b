"""Call each of a user's functions once and cheaply, so that its trace gives a `TraceKey`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.usercode import TraceKey, trace_key_of, traced_afresh
from mvjax._equation.laws import draw_shape, trace_law
from mvjax._equation.measure import Measure, arrays_of
from mvjax._equation.model.boundary import has_walls, walls_of
from mvjax._equation.model.jumps import jump_sources
from mvjax._equation.model.model import Model, defines, noise_growth_of
from mvjax._equation.model.particle_params import representative
from mvjax._equation.model.sample import SampleMeasure
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.signal_reads import present_reading
from mvjax._equation.model.walls import Reset

_OF_THE_LAW = "mean_field_drift", "diffusion", "common_diffusion", "compensator", "feynman_kac_rate"


def model_trace_key(model: Model, frame: Frame) -> TraceKey:
    return trace_key_of(model, trace_model, frame)


def trace_model(model: Model, seed: Array, frame: Frame) -> Any:
    """Everything that a model's code gives the engine, at values made from the traced `seed`."""
    t, x, mu, settings = mock_arguments(seed, frame, model)
    if has_walls(model := representative(model), quietly=True):
        walls = walls_of(model)
        settings += [walls, [w.to(x) for w in walls if isinstance(w, Reset) and callable(w.to)]]
    laws = [getattr(source.measure, "marks", None) for source in jump_sources(model)]
    marks = [trace_law(law, seed) for law in laws if law is not None]
    return as_written(model, t, x, mu, seed), model.growth, noise_growth_of(model), marks, settings


def as_written(model: Model, t: Array, x: Array, mu: Measure, mark: Any) -> dict[str, Any]:
    """What each method that the user wrote returns, with nothing checked or changed."""
    with traced_afresh():
        return _as_written(model, t, x, mu._at(t, x), mark)


def _as_written(model: Model, t: Array, x: Array, mu: Measure, mark: Any) -> dict[str, Any]:
    found = {}
    if defines(model, "local_drift"):
        found["local_drift"] = model.local_drift(t, x)
    for name in _OF_THE_LAW:
        if defines(model, name):
            found[name] = getattr(model, name)(t, x, mu)
    if sources := jump_sources(model):
        measure = model.levy_measure()
        marks = tuple(jnp.full(draw_shape(s.marks), mark, x.dtype) for s in sources)
        z = marks if isinstance(measure, tuple | list) else marks[0]
        rates = [s.intensity(t, x, mu) for s in sources]
        found["jumps"] = measure, model.jump(t, x, mu, z), rates
    return found


def trace_observer(observe: Callable[..., Any], seed: Array, frame: Frame) -> Any:
    return trace_observer_with_model((observe, None), seed, frame)


def trace_observer_with_model(
    both: tuple[Callable[..., Any], Any], seed: Array, frame: Frame
) -> Any:
    """`trace_observer` for a pair of an observer and the model whose fields it reads."""
    t, _, mu, settings = mock_arguments(seed, frame, both[1])
    return both[0](t, mu), settings


def mock_arguments(
    seed: Array, frame: Frame, model: Model
) -> tuple[Array, Array, "TracingMeasure", list[Any]]:
    """t, x and mu made from the `seed`, and a list that gets the settings which `mu` is given."""

    def unknown(*shape: int) -> Array:
        return jnp.full(shape, seed, frame.dtype)

    settings: list[Any] = []
    points = unknown(2, *frame.shape)
    mu = TracingMeasure(points, frame.n, model, unknown, settings.append)
    present_reading(None, t := unknown())
    return t, unknown(*frame.shape), mu, settings


class TracingMeasure(SampleMeasure):
    """A mock measure that takes one term in place of each sum. Only the trace matters.

    `other(*shape)` gives that term's particle, and `note` is told of settings that the trace
    would not show.
    """

    other: Callable[..., Array] = eqx.field(static=True)
    note: Callable[[Any], None] = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, model: Model, other: Any, note: Any) -> None:
        super().__init__(points, whole, model)
        self.other, self.note = other, note

    def expect(self, f: Callable[[Array], Any]) -> PyTree:
        y = self.other(*self._ensemble.x.shape[:-1])
        mark = y.max() if (weights := self._ensemble.weights) is None else y.max() * weights.max()
        return jax.tree.map(lambda term: term * mark, f(y))

    def neighbours(self, adjacency: Any, f: Callable[[Array], Any]) -> Any:
        self.note(arrays_of(adjacency)[0])
        return super().neighbours(adjacency, f)

    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        self.note((growth, method, type(method).__name__))
        return self.expect(lambda y: jnp.asarray(kernel(jnp.asarray(x, y.dtype) - y), y.dtype))
