"""What the model and the scheme do to a sample of particles, in one step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mvjax._base.sums import root_mean_square, ulp_of
from mvjax._measure.ensemble import weigh
from mvjax._model.sample import SampleMeasure, evenly
from mvjax._model.slopes import Slopes, nudge_for, slopes_of
from mvjax._schemes.coefficients import Tamed

_PROBES = 32  # The particles that stand in for the law, and at which slopes are taken.


class Defect(NamedTuple):
    """What a step leaves out of each coordinate's move. All are lengths."""

    shift: Array  # Its mean.
    stretch: Array  # Its covariance with x, over the spread.
    scatter: Array  # The standard deviation of the noise that is left out.


class Evidence(NamedTuple):
    """One sample's. Most have an entry for each coordinate, and rates are per step."""

    valid: Array
    centre: Array
    spread: Array
    ulp: Array
    kick: Array  # The standard deviation of a step's Brownian move.
    stride: Array  # The size of its move by the drift.
    tamed_share: Array  # The most that is withheld of b1, the rest or the noise.
    taming: Defect
    rounding: Defect
    slopes: Slopes
    tick: Array  # Each coefficient's change to the clock's next float, and its size.


def gather(tamed: Tamed, n: int, ts: Array, samples: Array, coarse_clock: bool) -> Evidence:
    """The evidence of `(S, P[, d])` samples at the times `ts`, from a run of `n` particles."""
    return lax.map(lambda item: _Sample(tamed, n, *item).evidence(coarse_clock), (ts, samples))


class _Sample:
    def __init__(self, tamed: Tamed, n: int, t: Array, points: Array) -> None:
        self.tamed, self.dynamics, self.n, self.t, self.points = tamed, tamed.dynamics, n, t, points
        self.probes, self.x = evenly(points, _PROBES), points.reshape(len(points), -1)
        self.mu = SampleMeasure(self.probes, n)
        self.centre = self.x[0] + (self.x - self.x[0]).mean(axis=0)
        self.spread = root_mean_square(self.x - self.centre)

    def evidence(self, coarse_clock: bool) -> Evidence:
        h, x = self.tamed.dt, self.x
        wanted, applied, level, calm = jax.tree.map(
            lambda a: a.reshape(x.shape), jax.vmap(self._coefficients)(self.points)
        )
        moves, kicks = h * (applied[0] + applied[1]), jnp.sqrt(h) * weigh(level, calm)
        ulp, kick, stride = map(root_mean_square, (ulp_of(x), kicks, moves))
        withheld = [a - b for a, b in zip(wanted, applied, strict=True)]
        shares = [_share(a, b) for a, b in zip(withheld, wanted, strict=True)]
        scatter = jnp.zeros_like(x)
        if calm is not None:
            noise = jax.vmap(lambda x: self.dynamics.noise_level(self.t, x, self.mu))(self.points)
            noise = jnp.sqrt(h) * noise.reshape(x.shape)
            scatter = noise * jnp.sqrt(1 - calm**2)
            shares.append(_share(noise * (1 - calm**2), noise))
        slopes = slopes_of(self._drifts, nudge_for(self.spread, ulp, kick, stride))
        return Evidence(
            *(jnp.isfinite(x).all(), self.centre, self.spread, ulp, kick, stride),
            tamed_share=jnp.max(jnp.stack(shares), axis=0),
            taming=self._defect(h * (withheld[0] + withheld[1]), scatter),
            rounding=self._rounding(moves, kicks),
            slopes=jax.tree.map(lambda rate: h * rate, slopes),
            tick=self._tick() if coarse_clock else jnp.zeros((2, 1), x.dtype),
        )

    def _coefficients(self, x: Array) -> tuple:
        """One particle's drifts as written and as tamed, its noise, and the factor on that."""
        dynamics, tamed, t = self.dynamics, self.tamed, self.t
        mu = SampleMeasure(self.probes, self.n, Partial(tamed.tamer))
        wanted = dynamics.local_drift(t, x), dynamics.untamed_drift(t, x, self.mu)
        applied = tamed.local_drift(t, x), tamed.mean_field_drift(t, x, mu)
        calm = tamed.calm(t, x, mu)
        calm = None if calm is None else jnp.broadcast_to(calm, x.shape)
        return wanted, applied, dynamics.diffusion_level(t, x, mu), calm

    def _drifts(self, move: Array, law_move: Array) -> tuple[Array, Array]:
        dynamics, shape = self.dynamics, self.dynamics.shape
        mu = SampleMeasure(self.probes + law_move.reshape(shape), self.n)

        def both(x: Array) -> tuple[Array, Array]:
            rest = dynamics.untamed_drift(self.t, x, mu)
            return dynamics.local_drift(self.t, x).ravel(), rest.ravel()

        return jax.vmap(both)(self.probes + move.reshape(shape))

    def _defect(self, lost: Array, scatter: Array) -> Defect:
        standard = (self.x - self.centre) / jnp.where(self.spread > 0, self.spread, 1)
        return Defect(lost.mean(axis=0), (lost * standard).mean(axis=0), root_mean_square(scatter))

    def _rounding(self, moves: Array, kicks: Array) -> Defect:
        """A move is rounded to whole floats. Noise that spans several dithers its bias away."""
        scheme, ulp = self.tamed.scheme, ulp_of(self.x)
        whole, stages = jnp.where(ulp > 0, ulp, 1), scheme.drift_stages
        floats = moves / stages / whole
        lost = stages * ulp * jnp.where(jnp.abs(floats) < 2**20, floats - jnp.round(floats), 0)
        if not scheme.splits_noise:
            lost *= jnp.exp(-2 * jnp.pi**2 * (kicks / whole) ** 2 / stages)
        grain = ulp * ((stages + scheme.splits_noise) / 12) ** 0.5
        return self._defect(lost, jnp.minimum(grain, jnp.hypot(kicks, moves)))

    def _tick(self) -> Array:
        def at(t: Array) -> list[Array]:
            values = jax.vmap(lambda x: self.dynamics.all_coefficients(t, x, self.mu))(self.probes)
            return [v.reshape(len(v), -1).astype(self.x.dtype) for v in jax.tree.leaves(values)]

        now, later = (jnp.hstack(at(t)) for t in (self.t, self.t + ulp_of(self.t)))
        return jnp.stack([root_mean_square(later - now), root_mean_square(now)])


def _share(part: Array, whole: Array) -> Array:
    return jnp.nan_to_num(jnp.abs(part).mean(axis=0) / jnp.abs(whole).mean(axis=0))
