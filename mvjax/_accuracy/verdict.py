"""From a run's evidence to the size of each error at its save times."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._accuracy.evidence import Defect, Evidence
from mvjax._accuracy.jumps import SmallJumps
from mvjax._accuracy.memory import History, accumulated, built_up, history_of
from mvjax._accuracy.stiffness import modes_of, stiffness, sufficient_share
from mvjax._base.compiling import compiled
from mvjax._measure.approximation import TOLERATED
from mvjax._schemes.scheme import Scheme

# Relative errors that are worth a warning. At unit scale, the paper's tamer withholds a few
# percent of the drift, and more in the first moments of a wide start.
_TAMING, _EARLY_TAMING, ROUNDING, CLOCK = 0.2, 0.6, 0.02, 0.05
_COMPENSATOR, _CUTOFF, _BATCHES, _WALLS = 0.02, 0.05, 0.1, 0.05
_TAMED_SHARE = 0.28  # Withholding less only slows the clock a little, however long the run.
_EARLY = 0.1  # Of the run.
_SHRINKAGE = 0.03  # Of a cloud's widest spread, or loudest noise.


class Facts(NamedTuple):
    """What only the caller knows of a run."""

    at: Any  # The steps before each sample.
    saved: Any  # Whether a save time lies at each sample, or since the one before.
    age: Any  # The steps that earlier runs have taken.
    lost: Any  # The standard deviation of what rounding took from each coordinate of x0.
    blur: Any  # How far the save times are rounded, as a share of their gaps.
    mesh: Any  # The relative error of the forces by a mesh and by cells, at the start and the end.
    resets: Any  # How often a particle is reset in a step.


def is_plainly_sound(evidence: Evidence, steps: float) -> bool:
    """Bounds, in NumPy, under which nothing can be found. Most runs need no more than this.

    By Bendixson's theorem, a matrix's skew part bounds how fast its modes turn.
    """
    spread, ulp = np.asarray(evidence.spread), np.asarray(evidence.ulp)
    rates = np.asarray(evidence.slopes.local)[:, None] + np.asarray(evidence.slopes.rest)
    with np.errstate(all="ignore"):
        lost = *evidence.rounding, evidence.stall
        shift, stretch, scatter, stall = (np.abs(np.asarray(a)) / spread for a in lost)
        doubts = [
            np.asarray(evidence.tamed_share)[1:] > _TAMED_SHARE,
            np.square(rates).sum(axis=(2, 3)) > 0.3,
            np.asarray(evidence.slopes.bend) > 0.9,
            np.square(rates - rates.swapaxes(2, 3)).sum(axis=(2, 3)) * max(steps, 8) > 1,
            (shift + stall + 2 * stretch + scatter**2)[1:] * steps > ROUNDING,
            (spread < 16 * ulp)[1:],
        ]
        if evidence.compensator is not None:
            shift, stretch, _ = (np.abs(np.asarray(a)) / spread for a in evidence.compensator)
            doubts.append((shift + 2 * stretch)[1:] * steps > _COMPENSATOR / 2)
        if evidence.strays is not None:
            doubts.append(np.asarray(evidence.strays) > 0)
        if evidence.batches is not None or evidence.small_jumps is not None:
            return False
    valid = np.asarray(evidence.valid)
    doubted = any(doubt[valid[-len(doubt) :]].any() for doubt in doubts)
    return valid[-1] and evidence.tick is None and not doubted


@partial(compiled, brief=True)
def weigh_evidence(scheme: Scheme, evidence: Evidence, facts: Facts) -> Array:
    """For each of `findings.CAUSES`: the error or 0, the steps up to it, and a share of dt."""
    modes = modes_of(scheme, evidence.slopes)
    history = history_of(evidence, facts.at, modes.local + modes.rest)
    failed = ~evidence.valid[-1]
    saved = (facts.saved & evidence.valid) | failed

    def row(errors: Array, least: Any) -> tuple[Array, Array]:
        errors = jnp.where(saved & (errors > least), errors, 0)
        # The last of the worst. In a blow-up only the first says anything about the cause.
        worst = jnp.where(failed, jnp.argmax(errors > 0), len(errors) - 1 - errors[::-1].argmax())
        return jnp.stack([errors[worst], facts.at[worst], 0]), worst

    strong = evidence.tamed_share > _TAMED_SHARE
    taming = Defect(*(jnp.where(strong, part, 0) for part in evidence.taming))
    least = jnp.where(facts.at < _EARLY * facts.at[-1], _EARLY_TAMING, _TAMING)
    stiff, origins = stiffness(scheme, modes, history, facts.at + facts.age)
    stiff, worst = row(jnp.where((facts.at > 0) | failed, stiff, 0), 0)
    share = sufficient_share(scheme, modes, origins[worst], facts.at[-1] + facts.age)
    rows = [
        row(accumulated(history, taming, history.spread) * ~failed, least)[0],
        stiff.at[2].set(share),
        row(_rounding(evidence, history) * ~failed, ROUNDING)[0],
        row(_rounded_start(evidence, history, facts.lost) * ~failed, ROUNDING)[0],
        row(jnp.maximum(_clock(evidence), facts.blur) + 0 * facts.at, CLOCK)[0],
        row(_if_made(evidence.compensator, history) * ~failed, _COMPENSATOR)[0],
        row(_cutoff(evidence.small_jumps, history) * ~failed, _CUTOFF)[0],
        row(_if_made(evidence.batches, history) * ~failed, _BATCHES)[0],
        _forces(facts.mesh[0], facts.at) * ~failed,
        _first_stray(evidence, facts.at),
        _forces(facts.mesh[1], facts.at) * ~failed,
        _walls(evidence, history, facts) * ~failed,
    ]
    return jnp.stack(rows).astype(facts.at.dtype)


def _if_made(defect: Defect | None, history: History) -> Array:
    return (
        0 * history.steps[:, 0] if defect is None else accumulated(history, defect, history.spread)
    )


def _cutoff(small: SmallJumps | None, history: History) -> Array:
    """Besides the mean and the variance: half the skewness, and the kurtosis over a normal's."""
    if small is None:
        return _if_made(None, history)
    spread = history.spread
    errors = [
        accumulated(history, Defect(small.shift, 0 * small.shift, small.scatter), spread),
        built_up(history, (small.skew / spread) ** 3 / 2, spread, 3).max(axis=-1),
        built_up(history, (small.tails / spread) ** 4 / 3, spread, 4).max(axis=-1),
    ]
    return jnp.stack(errors).max(axis=0)


def _first_stray(evidence: Evidence, at: Array) -> Array:
    """No step begins at the end, so an index may run out there."""
    shares = 0 * at if evidence.strays is None else evidence.strays
    shares = jnp.where(evidence.valid & (at < at[-1]), shares, 0)
    first = jnp.argmax(shares > 0)
    return jnp.stack([shares[first], at[first], 0])


def _forces(errors: Array, at: Array) -> Array:
    worst = jnp.argmax(errors)
    return jnp.stack([jnp.where(errors[worst] > TOLERATED, errors[worst], 0), worst * at[-1], 0])


def _walls(evidence: Evidence, history: History, facts: Facts) -> Array:
    """Its mean over the run. A particle that is reset also loses half a step each time."""
    if evidence.walls is None:
        return jnp.zeros(3)
    steps = history.steps[:, 0] * ~jnp.isnan(evidence.walls)
    size = jnp.nan_to_num(evidence.walls) @ steps / jnp.maximum(steps.sum(), 1) + facts.resets / 2
    return jnp.stack([jnp.where(size > _WALLS, size, 0), facts.at[-1], 0])


def _rounding(evidence: Evidence, history: History) -> Array:
    """The larger of the errors in the law and in single paths."""
    widest, loudest = (
        lax.cummax(jnp.where(history.valid[:, None], a, 0)) for a in (history.spread, evidence.kick)
    )
    # A cloud whose noise dies away with it collapses to a point, and nobody needs its last digits.
    collapsed = evidence.kick <= jnp.minimum(evidence.ulp, _SHRINKAGE * loudest)
    spread = jnp.maximum(history.spread, collapsed * _SHRINKAGE * widest)
    together = history._replace(decay=history.law_decay)  # A stall may hold the whole law back.
    paths = built_up(together, evidence.stall / spread, spread, 1).max(axis=-1)
    return jnp.maximum(accumulated(history, evidence.rounding, spread), paths)


def _rounded_start(evidence: Evidence, history: History, lost: Array) -> Array:
    """The share of each sample's variance that is what rounding did to x0."""
    left = lost * jnp.exp(-jnp.cumsum(jnp.nan_to_num(history.decay) * history.steps, axis=0))
    return jnp.nan_to_num((left / jnp.hypot(left, evidence.spread)) ** 2).max(axis=-1)


def _clock(evidence: Evidence) -> Array:
    """A time is off by up to half a float."""
    if evidence.tick is None:
        return jnp.zeros((), evidence.spread.dtype)
    change, size = jnp.nan_to_num(evidence.tick).mean(axis=0)
    return jnp.nan_to_num(change / jnp.maximum(size, change) / 2).max()
