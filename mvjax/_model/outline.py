"""Call each of a user's functions once and cheaply, to learn their edition."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._laws.interface import draw_shape, outline_of_law
from mvjax._measure.measure import Measure
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model, defines, noise_growth_of
from mvjax._model.sample import SampleMeasure
from mvjax._usercode.editions import Edition, edition_of


@dataclasses.dataclass(frozen=True)
class Frame:
    """A run has `n` particles of this shape and dtype."""

    shape: tuple[int, ...]
    dtype: Any
    n: int = 2**20  # Outside a run, enough for any index into `mu.particles`.

    @classmethod
    def of(cls, cloud: Any) -> "Frame":
        return cls(cloud.shape[1:], jnp.result_type(cloud), len(cloud))


def edition_of_model(model: Model, frame: Frame) -> Edition:
    """Its notes name the methods that the model passes to `mu.convolve`."""
    return edition_of(model, outline_of_model, frame)


def outline_of_model(model: Model, seed: Array, frame: Frame) -> Any:
    t, x, mu, asked = _arguments(seed, frame)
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
    t, _, mu, asked = _arguments(seed, frame)
    return observe(t, mu), asked


def _arguments(seed: Array, frame: Frame) -> tuple[Array, Array, "_Sketch", list[Any]]:
    def unknown(*shape: int) -> Array:
        return jnp.full(shape, seed, frame.dtype)

    asked: list[Any] = []
    mu = _Sketch(unknown(2, *frame.shape), frame.n, lambda: unknown(*frame.shape), asked.append)
    return unknown(), unknown(*frame.shape), mu, asked


class _Sketch(SampleMeasure):
    """In place of a mean, it takes one term and marks it. Only the trace matters."""

    other: Callable[[], Array] = eqx.field(static=True)
    note: Callable[[Any], None] = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, other: Any, note: Any) -> None:
        super().__init__(points, whole)
        self.other, self.note = other, note

    def expect(self, f: Callable[[Array], Any]) -> Any:
        y = self.other()
        return jax.tree.map(lambda term: term * y.max(), f(y))

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        self.note((growth, method, type(method).__name__))
        return self.expect(lambda y: jnp.asarray(kernel(jnp.asarray(x, y.dtype) - y), y.dtype))
