"""How a scheme's step acts on the drift's linear modes.

A built-in scheme has a formula for that, `Scheme.respond`. A user's scheme is measured: it takes a
step of the model's linearisation, in the model's own coordinates, as it may treat them differently.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.measure import NOTHING, Measure, Shard
from mvjax._equation.model import (
    DIRECTIONS,
    DriftJacobians,
    Dynamics,
    Frame,
    Model,
    ModelInfo,
    noise_term,
)
from mvjax._solver.monitors.modes import Modes
from mvjax._solver.monitors.probe import Probe
from mvjax._solver.noise import Counter, Instant, NoisePath, Stream
from mvjax._solver.step import RawStep, Scheme, State, apply_scheme, is_written_by_user

_MOST_COORDINATES = 64  # Beyond that the whole Jacobian is too dear, and Euler's formula stands in.
_PARTICLES = 1024  # They give the variance of a step's noise to about 4%.


class Response(NamedTuple):
    """Each array is `(2, modes)`, as in `Modes`. A growing mode is given as a decaying one."""

    rate: Array  # Complex, and times the step.
    gain: Array  # The logarithm of the factor by which a step multiplies the mode's variance.
    noise: Array  # The factor on the variance of a step's noise.
    bend: Array


class Linearisation(NamedTuple):
    """A model near one sample. The Jacobians are whole, per step, and in lengths of `unit`."""

    centre: Array
    unit: Array
    jacobians: DriftJacobians
    diffusion: Array
    t: Array
    dt: Array


class _Linear(Model):
    centre: Array
    local: Array
    rest: Array
    g: Array

    def local_drift(self, t: Array, x: Array) -> Array:
        return self._times(self.local, x)

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        return self._times(self.rest, x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        return self.g

    def _times(self, matrix: Array, x: Array) -> Array:
        return jnp.matmul(matrix, (x - self.centre).ravel(), precision="highest").reshape(x.shape)


def linearise(probe: Probe) -> Linearisation | None:
    """What is needed to measure the scheme, or None if its formula serves."""
    scheme, stats, dim = probe.scheme, probe.stats, len(probe.centre)
    has_formula = is_written_by_user(scheme, "respond") or not is_written_by_user(scheme, "step")
    if has_formula or dim > _MOST_COORDINATES:
        return None
    whole = stats.jacobians if dim <= DIRECTIONS else probe.jacobians(stats.fd_step, directions=dim)
    centre = probe.centre.reshape(probe.dynamics.shape)
    g = probe.dynamics.diffusion(probe.t, probe.sample.points[0], probe.mu)
    return Linearisation(centre, stats.fd_step, whole, g, probe.t, probe.dt)


def responder(
    scheme: Scheme, modes: Modes, linear: Linearisation | None
) -> Callable[[Array, Array], Response]:
    """`respond(sample, share)`, for a step of that share of dt at one of the stacked samples."""

    def at(tree: PyTree, sample: Array) -> PyTree:
        return jax.tree.map(lambda a: jnp.asarray(a)[sample], tree)

    def by_formula(sample: Array, share: Array) -> Response:
        return _by_formula(scheme, Modes(*(share * part for part in at(modes, sample))))

    if linear is None:
        return by_formula
    measured = jax.jit(lambda sample, share: _measured(scheme, at(linear, sample), share))
    try:
        measured.trace(jnp.zeros((), int), jnp.ones((), linear.dt.dtype))
    except Exception:  # It needs something of the real run, such as its number of particles.
        return by_formula
    return measured


def _by_formula(scheme: Scheme, modes: Modes) -> Response:
    z = modes.local + modes.rest
    local, rest = (jnp.where(z.real > 0, -part.conj(), part) for part in modes[:2])
    change, noise = scheme.respond(local, rest)
    return Response(z, _gain(change), noise, modes.bend)


def _gain(change: Array) -> Array:
    return jnp.log1p(jnp.maximum(2 * change.real + jnp.abs(change) ** 2, -1 + 1e-7))


def _measured(scheme: Scheme, linear: Linearisation, share: Array) -> Response:
    """The step's own modes. Each is judged by the rate that the drift has in its direction."""
    local, rests, _, bend = jax.tree.map(lambda a: jnp.nan_to_num(share * a), linear.jacobians)
    eps = jnp.finfo(share.dtype).eps * (16 + jnp.abs(linear.centre.ravel() / linear.unit).max())

    def respond(rest: Array) -> list[Array]:
        change, noise, right_noise = _linear_step(scheme, linear, local, rest, share * linear.dt)
        changes, vectors = jnp.linalg.eig(jnp.nan_to_num(change))
        inverse = jnp.linalg.inv(vectors)
        z = jnp.nan_to_num(jnp.diagonal(inverse @ (local + rest) @ vectors))
        found, right = (jnp.square(jnp.abs(inverse @ a)).sum(axis=1) for a in (noise, right_noise))
        # An eigenvalue is uncertain by the matrix's rounding times its condition number.
        gain, blur = _gain(changes), 4 * eps * jnp.linalg.norm(inverse, axis=1)
        gain = jnp.where(jnp.abs(gain - 2 * z.real) > blur, gain, 2 * z.real)
        factor = jnp.where((right > 0) & (blur < 0.1) & jnp.isfinite(found), found / right, 1)
        grows = z.real > blur
        gain = jnp.where(grows, -gain, gain - 4 * jnp.maximum(z.real, 0))
        return [z, gain, jnp.where(grows, factor * jnp.exp(gain), factor)]

    z, gain, noise = jax.vmap(respond)(rests)
    return Response(z, gain, noise, scheme.implicit * bend[None, None])


@without_effects
def _linear_step(
    scheme: Scheme, linear: Linearisation, local: Array, rest: Array, dt: Array
) -> tuple[Array, ...]:
    """The step's matrix less the identity, `(d, particles)` of its noise, and the same of g dB."""
    centre, unit, dim = linear.centre, linear.unit[:, None], linear.centre.size
    local, rest = (unit * matrix / unit.T / dt for matrix in (local, rest))
    model = _Linear(centre, local, rest, linear.diffusion)
    frame = Frame(centre.shape, centre.dtype, _PARTICLES)
    info, dynamics = ModelInfo.for_run(model, TraceKey(), frame, False), Dynamics(model, frame, dt)
    path = NoisePath(
        Stream(*np.zeros(2, np.uint32)), Shard(_PARTICLES), Counter.of(0), dt, linear.t
    )
    step = RawStep(scheme, dynamics, info, dt, path, Instant(), Instant(1), NOTHING)

    def move_from(offsets: Array) -> Array:
        x = centre[..., None] + (unit * offsets).reshape(*centre.shape, -1)
        return (apply_scheme(scheme, step, State.fresh(x, ()).cloud).x - x).reshape(dim, -1) / unit

    offsets = np.stack([np.zeros((dim, _PARTICLES)), np.eye(dim, _PARTICLES)]).astype(centre.dtype)
    still, displaced = jax.vmap(move_from)(jnp.asarray(offsets))
    right = jax.vmap(partial(noise_term, linear.diffusion, x=centre), -1, -1)(step.dw())
    noises = (a - a.mean(axis=1, keepdims=True) for a in (still, right.reshape(dim, -1) / unit))
    return (displaced - still)[:, :dim], *noises
