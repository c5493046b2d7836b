"""What the model and the scheme do to a sample of particles, in one step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mvjax._accuracy.jumps import SmallJumps, compensator_error, small_jumps_error
from mvjax._accuracy.walls import walls_error
from mvjax._base.sums import centre_and_spread, root_mean_square, ulp_of
from mvjax._measure.lifting import tamed_by
from mvjax._measure.measure import Measure
from mvjax._model.sample import BatchedMeasure, Sample
from mvjax._model.slopes import Slopes, nudge_for, slopes_of
from mvjax._schemes.coefficients import Tamed

_PROBES = 32  # The particles that stand in for the law, and at which slopes are taken.
_FEW = 8  # Those at which a quadrature is checked.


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
    tamed_share: Array  # The most that is withheld of b1, the rest or the noise.
    taming: Defect
    rounding: Defect
    stall: Array  # What is lost of moves that are under one float, and so always fall short.
    slopes: Slopes
    tick: Array | None  # Each coefficient's change to the clock's next float, and its size.
    # Each of these is None if the run makes no such approximation.
    compensator: Defect | None
    small_jumps: SmallJumps | None
    batches: Defect | None
    strays: Array | None  # The share of the particles for which an index is out of range.
    walls: Array | None


class Suspects(NamedTuple):
    """What is worth the time to look for."""

    coarse_clock: bool
    random_batches: bool
    varying_index: bool


def gather(tamed: Tamed, n: int, ts: Array, samples: Sample, suspects: Suspects) -> Evidence:
    """The evidence of a sample at each of the times `ts`, from a run of `n` particles."""

    widest = None
    if tamed.dynamics.walled:
        widest = jnp.nanmax(jax.vmap(centre_and_spread)(samples.points)[1], axis=0).ravel()

    def of(item: tuple[Array, Sample]) -> Evidence:
        # A model may hold a callback or a check that must never see an empty slot's NaN.
        t, sample = item
        filled = jnp.isfinite(sample.points).all()
        sample = jax.tree.map(lambda own, every: jnp.where(filled, own, every[0]), sample, samples)
        found = _Inquiry(tamed, n, t, sample).evidence(suspects, widest)
        return found._replace(valid=found.valid & filled)

    return lax.map(of, (ts, samples))


class _Inquiry:
    def __init__(self, tamed: Tamed, n: int, t: Array, sample: Sample) -> None:
        self.tamed, self.dynamics, self.n, self.t, self.sample = tamed, tamed.dynamics, n, t, sample
        self.probes, self.x = sample.few(_PROBES), sample.points.reshape(len(sample.points), -1)
        self.mu = self.probes.measure(n, self.dynamics.model)

    def evidence(self, suspects: Suspects, widest: Array | None) -> Evidence:
        """With walls, `widest` is the cloud's largest spread in the run."""
        h, x = self.tamed.dt, self.x
        wanted, applied, level, noise, calm = jax.tree.map(
            lambda a: a.reshape(x.shape), self.sample.each(self._coefficients, self.mu)
        )
        centre, spread, standard = _standardised(x)
        moves, kicks = h * (applied[0] + applied[1]), jnp.sqrt(h) * level * calm
        withheld = [wanted[0] - applied[0], wanted[1] - applied[1], noise * (1 - calm**2)]

        def defect(lost: Array, scatter: Array) -> Defect:
            return Defect(lost, lost * standard, scatter)

        lost, scatter, stall = self._rounding(moves, kicks)
        sizes, parts, wholes, taming, rounding, stall = _means(
            [ulp_of(x), kicks, h * jnp.abs(wanted[0] + wanted[1])],
            [*map(jnp.abs, withheld)],
            [*map(jnp.abs, wanted), noise],
            defect(h * (withheld[0] + withheld[1]), noise * jnp.sqrt(h * (1 - calm**2))),
            defect(lost, scatter),
            stall,
        )
        shares = jnp.nan_to_num(jnp.stack(parts) / jnp.stack(wholes))
        slopes = slopes_of(self.dynamics, self.t, self.probes, self.n, nudge_for(spread, *sizes))
        return Evidence(
            valid=jnp.isfinite(spread).all(),
            centre=centre,
            spread=spread,
            ulp=sizes[0],
            kick=sizes[1],
            tamed_share=shares.max(axis=0),
            taming=taming,
            rounding=rounding,
            stall=stall,
            slopes=jax.tree.map(lambda rate: h * rate, slopes),
            tick=self._tick() if suspects.coarse_clock else None,
            compensator=self._compensator(),
            small_jumps=self._small_jumps(),
            batches=self._batches() if suspects.random_batches else None,
            strays=self._strays() if suspects.varying_index else None,
            walls=None if widest is None else self._walls(widest, h * slopes.diagonal[0]),
        )

    def _walls(self, spread: Array, rates: Array) -> Array:
        return walls_error(self.tamed, self.t, self.sample, self.mu, spread, rates)

    def _strays(self) -> Array:
        found = self.sample.each(partial(self.dynamics.reads_past_an_end, self.t), self.mu)
        return found.mean(dtype=self.x.dtype)

    def _compensator(self) -> Defect | None:
        few = self.sample.few(_FEW)
        errors = few.each(partial(compensator_error, self.dynamics.jumps, self.t), self.mu)
        if errors is None:
            return None
        x, lost = (a.reshape(len(errors), -1) for a in (few.points, self.tamed.dt * errors))
        centre, _, standard = _standardised(x)
        return Defect(lost.mean(axis=0), (lost * standard).mean(axis=0), 0 * centre)

    def _small_jumps(self) -> SmallJumps | None:
        jumps, h = self.dynamics.jumps, self.tamed.dt
        errors = self.probes.each(partial(small_jumps_error, jumps, self.t, h=h), self.mu)
        return jax.tree.map(lambda a: a.reshape(len(a), -1).mean(axis=0), errors)

    def _batches(self) -> Defect:
        def noise(x: Array, mu: Measure, first: Array) -> Array:
            measures = BatchedMeasure(mu, first), mu
            both = (self.dynamics.mean_field_drift(self.t, x, m) for m in measures)
            return self.tamed.dt * jnp.subtract(*both).ravel()

        scatter = root_mean_square(self.sample.each(noise, self.mu, jnp.arange(len(self.x)) * 7))
        return Defect(0 * scatter, 0 * scatter, scatter)

    def _coefficients(self, x: Array, plain: Measure) -> tuple:
        """One particle's drifts as written and as tamed, its g, all its noise, and its `calm`."""
        dynamics, tamed, t = self.dynamics, self.tamed, self.t
        mu = tamed_by(plain, Partial(tamed.tamer))
        wanted = dynamics.local_drift(t, x, mu), dynamics.untamed_drift(t, x, plain)
        applied = tamed.local_drift(t, x, mu), tamed.mean_field_drift(t, x, mu)
        level = dynamics.diffusion_level(t, x, mu)
        if (calm := tamed.calm(t, x, mu)) is None:
            return wanted, applied, level, level, jnp.ones_like(x)
        return wanted, applied, level, dynamics.noise_level(t, x, mu), calm * jnp.ones_like(x)

    def _rounding(self, moves: Array, kicks: Array) -> tuple[Array, Array, Array]:
        """A move is rounded to whole floats. Noise that spans several dithers its bias away."""
        scheme, ulp = self.tamed.scheme, ulp_of(self.x)
        whole, stages = jnp.where(ulp > 0, ulp, 1), scheme.drift_stages
        floats = moves / stages / whole
        lost = stages * ulp * jnp.where(jnp.abs(floats) < 2**20, floats - jnp.round(floats), 0)
        if not scheme.splits_noise:
            lost *= jnp.exp(-2 * jnp.pi**2 * (kicks / whole) ** 2 / stages)
        grain = ulp * ((stages + scheme.splits_noise) / 12) ** 0.5
        stall = jnp.where(jnp.abs(floats) < 1, jnp.abs(lost), 0)
        return lost, jnp.minimum(grain, kicks + jnp.abs(moves)), stall

    def _tick(self) -> Array:
        def at(t: Array) -> list[Array]:
            values = self.probes.each(partial(self.dynamics.all_coefficients, t), self.mu)
            return [v.reshape(len(v), -1).astype(self.x.dtype) for v in jax.tree.leaves(values)]

        now, later = (jnp.hstack(at(t)) for t in (self.t, self.t + ulp_of(self.t)))
        return jnp.stack([root_mean_square(later - now), root_mean_square(now)])


def _standardised(x: Array) -> tuple[Array, Array, Array]:
    """The centre, the spread, and the points in those units."""
    centre, spread = centre_and_spread(x)
    return centre, spread, (x - centre) / jnp.where(spread > 0, spread, 1)


def _means(*trees: Any) -> Any:
    """Of each leaf over the particles. One reduction for all compiles much sooner than many."""
    leaves, structure = jax.tree.flatten(trees)
    return jax.tree.unflatten(structure, list(jnp.stack(leaves).mean(axis=1)))
