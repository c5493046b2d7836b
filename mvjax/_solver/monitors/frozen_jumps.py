"""What is lost by taking all of a step's jumps from its start, where jumps depend on x.

A particle jumps twice in a step with a chance of order dt². The second jump should then have the
rate and the size that hold where the first one ended. This is the dt² term of Euler's weak error.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.trees import tree_where
from mvjax._equation.measure import Measure
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History, global_error

_THRESHOLD = 0.1
_STRANDED = 1e-3  # Few particles in an impossible state, such as a negative count, are too many.
_RESCUED = 0.2  # If this share of them comes back within the run, only their moments count.
_WIDER = 1.125  # A cloud that is this much wider shows how fast its variance is restored.
_GOLDEN = (5**0.5 - 1) / 2


class PairsOfJumps(NamedTuple):
    """What one step gets wrong. Lengths are in the sample's spreads, and rates are per step.

    `mean` and `variance` are `(2, d)`: from the jumps alone, and together with the drift. An error
    counts only if both show it, since a compensator may cancel the first.
    """

    mean: Array
    variance: Array
    mean_decay: Array  # What the jumps add to the drift's.
    variance_decay: Array  # Of a relative error, by all coefficients together.
    stranded: Array  # The share of particles whose second jump could not have happened.
    rescue: Array  # The rate at which those are brought back.


class _Rates(NamedTuple):
    """How a particle moves in a step, in spreads. The jumps' parts are `(sources, d)`."""

    jump_mean: Array
    jump_square: Array
    drift: Array
    diffusion: Array  # Its variance.


class FrozenJumpsMonitor(Monitor):
    cause = "jumps"
    shrinks_with_dt = True

    def applies(self, run: RunInfo) -> bool:
        return run.model.jumps_depend_on_x and run.freezes_jumps()

    def measure_sample(self, probe: Probe) -> PairsOfJumps | None:
        sources = _watched_sources(probe)
        return _pairs_of_jumps(probe, sources) if sources else None

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        if (found := measured.samples) is None:
            return True
        moments = np.maximum(np.abs(found.mean), np.abs(found.variance))[:, 0].max(axis=-1)
        return not stats.ever(
            np.maximum(moments / _THRESHOLD, found.stranded / _STRANDED) * steps > 1
        )

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """Its detail is 1 if the size is a share of the particles."""
        if (found := measured.samples) is None:
            return ErrorEstimate()
        for_mean, for_variance = (
            history._replace(decay=jnp.maximum(jnp.nan_to_num(decay), 0))
            for decay in (history.decay + found.mean_decay, found.variance_decay)
        )
        unit, reach = history.stats.spread, history.reach

        def errors(mean: Array, variance: Array) -> Array:
            in_mean = global_error(for_mean, mean * unit / reach, reach, 1)
            return jnp.maximum(
                in_mean, global_error(for_variance, variance, jnp.ones_like(unit), 1)
            )

        in_moments = jax.vmap(errors, 1)(found.mean, found.variance).min(axis=0).max(axis=-1)
        stays = history.valid & (found.rescue * history.at[-1] < _RESCUED)
        stranded = jnp.cumsum(jnp.where(stays, found.stranded * history.steps[:, 0], 0))
        moments = history.worst(in_moments, _THRESHOLD)
        share = history.worst(jnp.minimum(stranded, 1), _STRANDED)._replace(detail=1)
        return tree_where(jnp.greater(moments.size, 0), moments, share)

    def message(self, error: ErrorReport) -> str:
        effect = error.effect_on_moments
        if error.detail:
            effect = (
                f"by t={error.t:.6g}, about {100 * error.size:.2g}% of the particles are in a "
                "state that cannot be reached, such as a count below 0"
            )
        return (
            f"{error.scheme} takes all of a step's jumps from its start, so a second jump does not "
            f"see the first: {effect}. Use scheme=mv.TamedWeak2(), which takes them in turn, or "
            "mv.SemiImplicit() if that one refuses the model."
        )


def _watched_sources(probe: Probe) -> list[int]:
    """Those of finite activity. A martingale at a fixed rate errs only as a diffusion does."""
    jumps, x = probe.dynamics.jumps, probe.sample.points[0]
    return [
        k
        for k, source in enumerate(jumps.sources)
        if k not in jumps.small
        and not source.whole_increments
        and (source.state_dependent or jumps.has_mean(k, probe.t, x, probe.mu))
    ]


def _pairs_of_jumps(probe: Probe, sources: list[int]) -> PairsOfJumps:
    dynamics, t, dt, shape = probe.dynamics, probe.t, probe.dt, probe.dynamics.shape
    unit, count = jnp.where(probe.spread > 0, probe.spread, jnp.inf), len(sources)

    def rates(x: Array, mu: Measure, quantile: Array) -> tuple[_Rates, Array, Array]:
        """With them, one jump from each source, and the chance that a step has one."""
        rows = []
        for k in sources:
            sizes, masses = dynamics.jumps.weighted_sizes(k, t, x, mu)
            sizes, masses = sizes.reshape(len(sizes), -1), dt * masses[:, None]
            chance = masses.sum()
            first = sizes[(jnp.cumsum(masses[:-1]) <= quantile * chance).sum()]
            moments = [(masses * (sizes / unit) ** power).sum(axis=0) for power in (1, 2)]
            rows.append((*moments, first, chance))
        mean, square, first, chance = map(jnp.stack, zip(*rows, strict=True))
        drift = dt * probe.tamed.drift(t, x, mu).ravel() / unit
        diffusion = dt * jnp.square(dynamics.diffusion_level(t, x, mu).ravel() / unit)
        return _Rates(mean, square, drift, diffusion), first, chance

    def on_cloud(widening: Array) -> tuple[_Rates, Array, Array]:
        points = probe.sample.points + (widening * (probe.x - probe.centre)).reshape(-1, *shape)
        sample = probe.sample._replace(points=points)
        mu = sample.few(len(probe.few.points)).measure(probe.n, dynamics.model)
        quantiles = jnp.asarray(np.arange(len(points)) * _GOLDEN % 1, unit.dtype)
        return sample.each(rates, mu, quantiles)

    def after(x: Array, mu: Measure, moves: Array) -> _Rates:
        return jax.vmap(lambda move: rates(x + move.reshape(shape), mu, 0 * t)[0])(moves)

    both = jax.vmap(on_cloud)(jnp.array([0, _WIDER - 1], unit.dtype))
    (here, first, chance), (wider, _, _) = (jax.tree.map(itemgetter(k), both) for k in (0, 1))
    # The moves that may come first: each source's jump, and the drift. Then each jump taken twice.
    moves = jnp.hstack([first, (here.drift * probe.spread)[:, None], 2 * first])
    there = probe.sample.each(after, probe.mu, moves)
    once, twice = (
        jax.tree.map(itemgetter(part), there) for part in (np.s_[:, :-count], np.s_[:, -count:])
    )
    x, jump = probe.standardised, first / unit
    errors = _local_errors(here, once, x[:, None] + moves[:, : count + 1] / unit, chance)
    return PairsOfJumps(*errors, *_decays(here, wider, x), *_stranded(once, twice, jump, chance))


def _local_errors(here: _Rates, after: _Rates, points: Array, chance: Array) -> tuple[Array, Array]:
    """The errors in the mean and the variance, from the rates `after` first moves to `points`."""
    by_jumps = after.jump_mean.sum(axis=2) - here.jump_mean.sum(axis=1, keepdims=True)
    square = after.jump_square.sum(axis=2) - here.jump_square.sum(axis=1, keepdims=True)
    velocity = jnp.stack([by_jumps, by_jumps + after.drift - here.drift[:, None]])
    weights = jnp.stack([jnp.pad(chance, ((0, 0), (0, 1)), constant_values=k) for k in (0, 1)]) / 2
    mean, variance = (
        jnp.nan_to_num(weights[..., None] * change).sum(axis=2).mean(axis=1)
        for change in (velocity, 2 * points * velocity + square)
    )
    return mean, variance


def _decays(here: _Rates, wider: _Rates, x: Array) -> tuple[Array, Array]:
    def relative_growth(rates: _Rates, width: float) -> Array:
        velocity = rates.jump_mean.sum(axis=1) + rates.drift
        noise = rates.jump_square.sum(axis=1) + rates.diffusion
        return (2 * x * velocity / width + noise / width**2).mean(axis=0)

    slope = (x * (wider.jump_mean - here.jump_mean).sum(axis=1)).mean(axis=0) / (_WIDER - 1)
    slowing = relative_growth(here, 1) - relative_growth(wider, _WIDER)
    return -slope, slowing / (1 - _WIDER**-2)


def _stranded(once: _Rates, twice: _Rates, jump: Array, chance: Array) -> tuple[Array, Array]:
    """The share that jumps twice from a source which the first jump has shut, and its rescue.

    Where the source opens again, or a diffusion moves the same way, the state is a possible one.
    """
    sources, length = np.arange(jump.shape[1]), jnp.square(jump).sum(axis=-1)
    is_shut = jnp.maximum(*(a.jump_square[:, sources, sources].sum(-1) for a in (once, twice))) <= 0
    is_still = ~((twice.diffusion > 0) & (jump != 0)).any(axis=-1)
    shares = jnp.where(is_shut & is_still & (length > 0), jnp.square(chance) / 2, 0)
    back = -(jump * (twice.jump_mean.sum(axis=2) + twice.drift)).sum(axis=-1) / length
    rescue = jnp.where(shares > 0, shares * back, 0).sum() / shares.sum()
    return shares.sum(axis=1).mean(), jnp.nan_to_num(rescue)
