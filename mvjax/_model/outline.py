"""Call each of a user's functions once and cheaply, to learn their edition."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._laws.interface import draw_shape, outline_of_law
from mvjax._measure.graphs import arrays_of
from mvjax._measure.measure import Measure
from mvjax._model.boundary import has_walls, walls_of
from mvjax._model.individuals import typical
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model, defines, noise_growth_of
from mvjax._model.sample import SampleMeasure
from mvjax._model.shapes import Frame
from mvjax._model.walls import Reset
from mvjax._usercode.editions import Edition, edition_of


def edition_of_model(model: Model, frame: Frame) -> Edition:
    """Its notes name the methods that the model passes to `mu.convolve`."""
    return edition_of(model, outline_of_model, frame)


def outline_of_model(model: Model, seed: Array, frame: Frame) -> Any:
    t, x, mu, asked = _arguments(seed, frame, model)
    if has_walls(model := typical(model), quietly=True):
        walls = walls_of(model)
        asked += [walls, [w.to(x) for w in walls if isinstance(w, Reset) and callable(w.to)]]
    laws = [getattr(source.measure, "marks", None) for source in jump_sources(model)]
    marks = [outline_of_law(law, seed) for law in laws if law is not None]
    return as_written(model, t, x, mu, seed), model.growth, noise_growth_of(model), marks, asked


def as_written(model: Model, t: Array, x: Array, mu: Measure, mark: Any) -> dict[str, Any]:
    """What each method that the user wrote returns, with nothing checked or changed."""
    found = {}
    if defines(model, "local_drift"):
        found["local_drift"] = model.local_drift(t, x)
    for name in ("mean_field_drift", "diffusion", "common_diffusion", "compensator"):
        if defines(model, name):
            found[name] = getattr(model, name)(t, x, mu)
    if sources := jump_sources(model):
        measure = model.levy_measure()
        marks = tuple(jnp.full(draw_shape(s.marks), mark, x.dtype) for s in sources)
        z = marks if isinstance(measure, tuple | list) else marks[0]
        rates = [s.intensity(t, x, mu) for s in sources]
        found["jumps"] = measure, model.jump(t, x, mu, z), rates
    return found


def outline_of_observer(observe: Callable[..., Any], seed: Array, frame: Frame) -> Any:
    return outline_of_observer_of((observe, None), seed, frame)


def outline_of_observer_of(both: tuple[Callable[..., Any], Any], seed: Array, frame: Frame) -> Any:
    """For an observer that reads a model's fields through `mu.weighted`, and that model."""
    t, _, mu, asked = _arguments(seed, frame, both[1])
    return both[0](t, mu), asked


def methods_asked_by(model: Model, frame: Frame) -> list[Any]:
    """Those that the model passes to `mu.convolve`."""
    t, x, mu, asked = _arguments(jnp.zeros(()), frame, model)
    as_written(typical(model), t, x, mu, 0)
    return [note[1] for note in asked if isinstance(note, tuple)]


def _arguments(seed: Array, frame: Frame, model: Any) -> tuple[Array, Array, "_Sketch", list[Any]]:
    def unknown(*shape: int) -> Array:
        return jnp.full(shape, seed, frame.dtype)

    asked: list[Any] = []
    points = unknown(2, *frame.shape)
    mu = _Sketch(points, frame.n, model, lambda: unknown(*frame.shape), asked.append)
    return unknown(), unknown(*frame.shape), mu, asked


class _Sketch(SampleMeasure):
    """In place of a mean, it takes one term and marks it. Only the trace matters."""

    other: Callable[[], Array] = eqx.field(static=True)
    note: Callable[[Any], None] = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, model: Any, other: Any, note: Any) -> None:
        super().__init__(points, whole, model)
        self.other, self.note = other, note

    def expect(self, f: Callable[[Array], Any]) -> Any:
        y = self.other()
        mark = y.max() if (weights := self._ensemble.weights) is None else y.max() * weights.max()
        return jax.tree.map(lambda term: term * mark, f(y))

    def neighbours(self, adjacency: Any, f: Callable[[Array], Any]) -> Any:
        self.note(arrays_of(adjacency)[0])
        return super().neighbours(adjacency, f)

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        self.note((growth, method, type(method).__name__))
        return self.expect(lambda y: jnp.asarray(kernel(jnp.asarray(x, y.dtype) - y), y.dtype))
