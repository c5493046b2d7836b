"""Answer a model's questions about the past from the rings that its run carries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mvjax._base.trees import replace_fields
from mvjax._equation.measure import PAST, Carried, Context, Ensemble, Measure, Memory, Read
from mvjax._equation.model import Dynamics, Kept, digest_of
from mvjax._solver.step.ring import Ring, linearly


def rings_in(carried: Carried) -> dict[Kept, Ring]:
    """A ring's values lie with the particles, unless they are summaries."""
    own, shared = carried.per_particle.get(PAST, {}), carried.per_system.get(PAST, {})
    return {
        kept: Ring(**({"values": own.get(kept)} | shared[kept])) for kept in Kept if kept in shared
    }


def with_rings(carried: Carried, rings: dict[Kept, Ring], **more: PyTree) -> Carried:
    shared = {kept.value: ring._asdict() for kept, ring in rings.items()}
    own = {k: fields.pop("values") for k, fields in shared.items() if k != Kept.SUMMARIES}
    shared = carried.per_system.get(PAST, {}) | shared | more
    return carried.with_per_particle(PAST, own).with_per_system(PAST, shared)


def on_path(
    dynamics: Dynamics, mu: Measure | None, newer: Array, older: Array, share: Array
) -> Array:
    """One particle between two grid points. It goes the short way round, and an integer waits."""
    box = dynamics.box(mu)
    if (periods := box.periods()).axes:
        older = periods.nearest(older, newer)
    x = box.wrapped(linearly(newer, older, share).ravel()).reshape(newer.shape)
    if dynamics.integers is None:
        return x
    return jnp.where(dynamics.integers, jnp.where(share > 0, jnp.round(older), newer), x)


@dataclasses.dataclass(frozen=True, eq=False)
class StepMemory(Memory):
    """The past, as a step that begins at `t` and lasts `h` sees it. Too long a delay gives NaN.

    `context` is that of the step's measure.
    """

    dynamics: Dynamics
    summaries: tuple[str, ...]
    context: Context
    t: Array
    h: Array

    def read(self, mu: Measure, tau: Array, read: Read, needs_particles: bool) -> PyTree:
        rings = rings_in(self.context.carried)
        key = None if needs_particles else digest_of(read, mu).text
        if key in self.summaries:
            ring = rings[Kept.SUMMARIES]
            ring = ring._replace(values=ring.values[self.summaries.index(key)])
            lag = (tau - self._offset(mu)) / ring.dt - ring.age
            newer, older, share = ring.locate(lag)
            return _if_held(ring, lag, tau, linearly(ring.slot(newer), ring.slot(older), share))
        # All particles must read the same two clouds, so these stay as at the step's start.
        ring = rings[Kept.CLOUD]
        *slots, share = ring.locate(lag := tau / ring.dt - ring.age)
        newer, older = (read(self._measure_of(ring.slot(slot), mu)) for slot in slots)
        return _if_held(ring, lag, tau, linearly(newer, older, share))

    def own(self, mu: Measure, tau: Array) -> Array:
        ring, ensemble = rings_in(self.context.carried)[Kept.OWN], mu._ensemble
        assert ensemble.query is not None
        index, elapsed = (
            ensemble.query.index.astype(jnp.int32),
            ring.age + self._offset(mu) / ring.dt,
        )

        def get(slot: Array) -> Array:
            return ring.values.at[slot, ..., index].get(mode="clip", wrap_negative_indices=False)

        def blend(*arguments: Array) -> Array:
            return on_path(self.dynamics, mu, *arguments)

        lag = tau / ring.dt - elapsed
        return _if_held(ring, lag, tau, ring.until(ensemble.asker, elapsed, lag, get, blend))

    def _offset(self, mu: Measure) -> Array:
        """How far into the step the model is being evaluated."""
        t = mu._ensemble.context.now[0]
        return jnp.where(t == self.t, 0, jnp.clip(t - self.t, 0, self.h))

    def _measure_of(self, cloud: dict[str, Any], mu: Measure) -> Measure:
        carried = self.context.carried
        carried = carried._replace(per_particle=carried.per_particle | cloud["carried"])
        params = tuple(cloud["params"]) or self.context.particle_params
        context = replace_fields(self.context, carried=carried, particle_params=params, total=None)
        ensemble = Ensemble(cloud["x"], context)
        ensemble = ensemble.everywhere() if context.weights_depend_on_x else ensemble
        return replace_fields(mu, _ensemble=replace_fields(ensemble, query=mu._ensemble.query))


def _if_held(ring: Ring, lag: Array, tau: Array, value: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.where(ring.holds(lag) & (tau >= 0), a, jnp.nan), value)
