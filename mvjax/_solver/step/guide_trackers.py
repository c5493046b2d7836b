"""Steer the tagged particles by a `Guide`, and split those that get ahead of the others."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.trees import take_last, tree_where
from mvjax._compiler.jaxpr import has_derivative
from mvjax._compiler.runtime import when_any
from mvjax._equation.laws import Normal, at_normals
from mvjax._equation.measure import (
    IN_LAW,
    SELECTION,
    WITHIN_STEP,
    Measure,
    functionals_in,
    lift,
)
from mvjax._solver.noise import Purpose, draw_start
from mvjax._solver.step.guide import GUIDE, LOG_RATIO, Guide
from mvjax._solver.step.parents import numbers, only_real, stratified
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.selection_tracker import copied
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker

_LONGEST_SHIFT = 3.0  # Of one step's Brownian increment, in its standard deviations.
_FEWEST_EFFECTIVE = 0.4  # As a share of the tagged particles. With fewer they are resampled.
_WIDEST = 35.0  # The most by which the log of a weight counts, so that its square stays finite.


class GuideTracker(Tracker):
    """It comes first, since it moves the start.

    Each particle carries its Brownian "drift" in this step, whether it "is_steered", its "xi", and
    its "parent": the place of its ancestor when the run's clock began. With a steered start, it
    also has the "normals" that this was made from.
    """

    name: ClassVar[str] = GUIDE

    guide: Guide

    def start(self, step: RawStep, state: State) -> State:
        guide, places, x = self.guide, numbers(step.noise), state.x
        is_tagged, log_ratio = _is_tagged(guide, step), jnp.zeros(len(places), x.dtype)
        own = {
            "drift": jnp.zeros((*step.info.brownian_shape, len(places)), x.dtype),
            "is_steered": is_tagged,
            "parent": places,
        }
        if guide.start_shifts is not None:
            own["normals"], of_normals = _shifted_normals(step, guide.start_shifts)
            x = x.reshape(-1, len(places))
            far = jax.vmap(partial(at_normals, guide.start), -1, -1)(own["normals"], x)
            x, log_ratio = jnp.where(is_tagged, far, x), jnp.where(is_tagged, of_normals, 0)
        entries = {GUIDE: own, LOG_RATIO: log_ratio, SELECTION: {"ancestor": places}}
        if guide.has_law:
            entries[IN_LAW] = jnp.where(is_tagged, 0, 2).astype(x.dtype)
        carried = state.carried._replace(per_particle=state.carried.per_particle | entries)
        state = state._replace(x=x.reshape(state.x.shape), carried=carried)
        return _with_entries(state, xi=_each_xi(guide, step, state))

    def prepare(self, step: RawStep, state: State) -> State:
        guide, dynamics, origin = self.guide, step.dynamics, step.noise.origin
        row, own = guide.at(step.t + step.h / 64), state.carried.per_particle[GUIDE]
        is_steered = _is_tagged(guide, step) & ~_has_happened(guide, state)
        parent = jnp.where((origin.low | origin.high) == 0, numbers(step.noise), own["parent"])

        def drift(mu: Measure, x: Array) -> Array:
            def log_chance(x: Array) -> Array:
                return row(guide.xi(dynamics.model, step.t, x, mu), x.ravel())

            slope = jax.grad(log_chance)(x) if has_derivative(log_chance, x) else 0 * x
            g = dynamics.diffusion(step.t, x, mu)
            along = (g * slope.reshape(-1, 1)).sum(axis=0) if g.ndim == 2 else g * slope
            length = jnp.sqrt(jnp.square(along).sum() * step.h) / _LONGEST_SHIFT
            return jnp.where(jnp.isfinite(length), along / jnp.maximum(length, 1), 0)

        state = _with_entries(state, is_steered=is_steered, parent=parent)
        if not step.info.has_diffusion:
            return state
        found = lift(drift, state.measure(step), state.x)
        return _with_entries(state, drift=jnp.where(is_steered, found, 0))


class SplittingTracker(Tracker):
    """It comes last, as copies inherit all that the others carry.

    The tagged particles are resampled by their likelihood ratio times h (Del Moral and Garnier,
    2005). With a perfect guess that is the same for all, and nothing happens.
    """

    name: ClassVar[str] = GUIDE

    def start(self, step: RawStep, state: State) -> State:
        return state

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        guide, shard, own = step.guide, step.noise.shard, after.carried.per_particle
        assert guide is not None
        log_ratio, drift = own[LOG_RATIO], own[GUIDE]["drift"]
        if step.info.has_diffusion:  # Girsanov's formula, for increments that include the drift.
            terms = drift * (drift * step.h / 2 - step.dw())
            log_ratio += terms.reshape(-1, shard.size).sum(axis=0)
        xis, end = _each_xi(guide, step, after), step.t + step.h * (65 / 64)
        state = _with_entries(after._replace(carried=after.carried.without([WITHIN_STEP])), xi=xis)

        log_chance = jax.vmap(guide.at(end).__call__)(xis, state.x.reshape(-1, shard.size).T)
        logs = log_ratio + jnp.where(_has_happened(guide, state), 0, log_chance) - guide.log_mean
        logs, is_tagged = jnp.clip(jnp.nan_to_num(logs), -_WIDEST, _WIDEST), _is_tagged(guide, step)
        weights, count = jnp.where(is_tagged, jnp.exp(logs), 0), shard.n / (1 + guide.has_law)
        mean, square = (shard.sum(a.sum()) / count for a in (weights, weights**2))
        is_last = end >= jnp.where(jnp.isfinite(guide.times), guide.times, -jnp.inf).max()
        is_uneven = (square * _FEWEST_EFFECTIVE > mean**2) & ~is_last

        def resample(state: State) -> State:
            stream = step.noise.stream.split(Purpose.SELECTION, 3)
            shares = jnp.where(is_tagged, weights / mean, 1)
            parents = stratified(step.noise, stream, step.noise.origin, shares)
            evened = jnp.where(is_tagged, log_ratio - logs + jnp.log(mean), 0)
            return tree_where(is_uneven, copied(shard, _with_ratio(state, evened), parents), state)

        return when_any(is_uneven, resample, _with_ratio(state, log_ratio))


def guide_of(trackers: tuple[Tracker, ...]) -> Guide | None:
    return next((each.guide for each in trackers if isinstance(each, GuideTracker)), None)


def _shifted_normals(step: RawStep, shifts: Array) -> tuple[Array, Array]:
    """`(d, N)` draws from a mixture of shifted normals, and their log-likelihood ratios."""
    shifts = jnp.asarray(shifts, step.noise.dtype)
    # A group is a block of places, since Sobol's points are even over each such block.
    groups = numbers(step.noise) // max(step.noise.shard.n // (2 * len(shifts)), 1) % len(shifts)
    normals = draw_start(Normal(np.zeros(shifts.shape[1]), 1.0), step.noise)
    normals += take_last(shifts.T, groups)
    logs = jnp.stack([(m[:, None] * (normals - m[:, None] / 2)).sum(0) for m in shifts])
    top = logs.max(axis=0)
    return normals, -top - jnp.log(jnp.exp(logs - top).mean(axis=0))


def _is_tagged(guide: Guide, step: RawStep) -> Array:
    shard = step.noise.shard
    return only_real(shard, numbers(step.noise) >= guide.has_law * shard.n // 2)


def _has_happened(guide: Guide, state: State) -> Array:
    if not guide.ever:
        return jnp.zeros((), bool)
    return functionals_in(state.carried)[GUIDE].ravel() >= guide.level


def _each_xi(guide: Guide, step: RawStep, state: State) -> Array:
    def xi(mu: Measure, x: Array) -> Array:
        return guide.xi(step.dynamics.model, step.t, x, mu)

    return lift(xi, state.measure(step), state.x)


def _with_entries(state: State, **entries: Array) -> State:
    own = state.carried.per_particle[GUIDE] | entries
    return state._replace(carried=state.carried.with_per_particle(GUIDE, own))


def _with_ratio(state: State, log_ratio: Array) -> State:
    return state._replace(carried=state.carried.with_per_particle(LOG_RATIO, log_ratio))
