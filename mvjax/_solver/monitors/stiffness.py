"""How far a scheme's step is from following the drift's linear modes."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.linalg import jacobian, scaled, spectral_radius
from mvjax._base.messages import rounded_down
from mvjax._base.trees import replace_fields
from mvjax._compiler.jaxpr import has_derivative
from mvjax._compiler.rewrites import vmap_last
from mvjax._equation.measure import (
    CellList,
    Ensemble,
    Measure,
    QueryParticle,
    cut_off,
    few_numbers,
    weigh,
)
from mvjax._equation.model import DriftJacobians
from mvjax._solver.monitors.modes import Modes, modes_of
from mvjax._solver.monitors.monitor import CloudProbe, ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History, kept_share
from mvjax._solver.step import Scheme, TamedCoefficients, is_written_by_user

# The relative errors in a mode's variance that count as stiff. Euler's step meets the first at a
# third of its stability limit. An oscillation gains energy long before that, and so has its own.
_DECAYING, _OSCILLATING = 0.5, 0.2
_GOOD_ENOUGH = 0.05
_SETTLING = 0.8  # The most that a step may leave of a mode that should be gone within a few.
_FEWEST_STEPS = 8
# The threshold in the first steps, where the edge of a wide start counts only near the stability
# limit.
_AT_FIRST = 3.0


class StiffnessMonitor(Monitor):
    cause = "stiffness"
    shrinks_with_dt = True
    holds_after_blow_up = True

    def reads_cloud(self, run: RunInfo) -> bool:
        """A sample has too few neighbours to show how stiff a short-range force is."""
        return run.model.measure.uses(CellList)

    def measure_inputs(self, run: RunInfo) -> np.bool:
        return np.bool(run.model.drift_mixes_x_and_law)

    def measure_cloud(self, probe: CloudProbe) -> Array:
        return _neighbour_rate(probe.tamed, probe.t, probe.mu)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        """The Frobenius norm bounds all eigenvalues, and that of the skew part their rotation.

        The second is Bendixson's theorem.
        """
        local, rest, _, bend = stats.jacobians
        rates = local[:, None] + rest
        size = np.sqrt(np.square(rates).sum(axis=(2, 3)))
        if measured.clouds is not None:
            size[-1, 0] += np.nan_to_num(measured.clouds[-1].mean())
        rotation = np.square(rates - rates.swapaxes(2, 3)).sum(axis=(2, 3))
        doubts = size**2 > 0.3, bend > 0.9, rotation * max(steps, _FEWEST_STEPS) > 1
        return not any(map(stats.ever, doubts))

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """Its detail is the share of dt that would do. It is negative if nothing else would."""
        scheme, jacobians, modes = history.scheme, history.stats.jacobians, history.modes
        if measured.clouds is not None:
            jacobians = _with_neighbours(jacobians, measured.clouds[-1])
            modes = modes_of(scheme, jacobians)
        errors, origins = _errors_along_run(modes, history)
        # Without a formula of its own a scheme is taken for Euler's, but only to explain a blow-up.
        is_known = is_written_by_user(scheme, "respond") or not is_written_by_user(scheme, "step")
        errors = jnp.where(((history.at > 0) & is_known) | history.blew_up, errors, 0)
        size, sample = history.worst_sample(errors, 0)
        origin, age = origins[sample], history.at[-1] + history.age
        share = _sufficient_share(scheme, modes, origin, age)
        local, rest = (jnp.abs(part[origin]).max() for part in jacobians[:2])
        is_bound_to_law = measured.inputs & (rest > local)
        return ErrorEstimate(size, history.at[sample], jnp.where(is_bound_to_law, -share, share))

    def message(self, error: ErrorReport) -> str:
        amount = error.amount
        if 1 <= error.size < 99:  # Beyond that, taming or a blow-up decides.
            amount = f"a factor of about {error.size + 1:.2g}"
        other = ", or use scheme=mv.SemiImplicit(), with the fast terms in local_drift"
        if error.detail < 0:
            other = ". The fast terms read mu, so no scheme can take them implicitly"
        elif error.scheme == "SemiImplicit":
            other = ", or move any fast term that is linear in x to local_drift"
        return (
            f"The drift is too stiff for {error.scheme} at dt={error.dt:g}: near t={error.t:.6g} a "
            f"variance is off by {amount}. Choose "
            f"dt={rounded_down(abs(error.detail) * error.dt):g} or less{other}."
        )

    def is_symptom(self, causes: Collection[str], scheme: str) -> bool:
        """A force that jumps at a seam looks steep to finite differences."""
        return "seam" in causes


def _mode_errors(scheme: Scheme, modes: Modes, steps: Array) -> tuple[Array, Array]:
    """The relative error in each mode's variance after so many steps, and its threshold.

    A growing mode is judged as the decaying one that is as fast.
    """
    z = modes.local + modes.rest
    local, rest = (jnp.where(z.real > 0, -part.conj(), part) for part in modes[:2])
    change, noise = scheme.respond(local, rest)
    gain = jnp.log1p(jnp.maximum(2 * change.real + jnp.abs(change) ** 2, -1 + 1e-7))
    ratio = (
        noise
        * _integral_of_exp(gain, steps)
        / _integral_of_exp(gain, 1)
        / _integral_of_exp(-2 * jnp.abs(z.real), steps)
    )
    error = jnp.nan_to_num(jnp.maximum(ratio, 1 / ratio) - 1, nan=jnp.inf)
    if scheme.implicit:  # The law's own modes have no noise to misjudge, so they need only settle.
        settles = (np.arange(2) == 1)[:, None] & (jnp.abs(1 + change) < _SETTLING)
        error = jnp.where(settles, 0, error)
    limit = jnp.where(jnp.abs(z.imag) > jnp.abs(z.real), _OSCILLATING, _DECAYING)
    # An implicit stage is linearised. These factors are fitted to its error in cubic wells.
    bent = modes.bend * jnp.minimum(0.2, 2 / jnp.abs(z).max(axis=-1, keepdims=True))
    return jnp.maximum(error, bent), jnp.where(bent > error, _OSCILLATING, limit)


def _integral_of_exp(rate: Array, steps: Array | int) -> Array:
    """∫ exp(rate s) ds from 0 to `steps`."""
    return jnp.where(jnp.abs(rate * steps) > 1e-6, jnp.expm1(rate * steps) / rate, steps)


def _errors_along_run(modes: Modes, history: History) -> tuple[Array, Array]:
    """The error at each sample, or 0 if below its threshold, and the sample where it arose."""
    age = history.at + history.age
    error, limit = _mode_errors(
        history.scheme, modes, jnp.maximum(age, _FEWEST_STEPS)[:, None, None]
    )
    limit = jnp.where(age[:, None, None] < _FEWEST_STEPS, _AT_FIRST, limit)
    fresh = jnp.where((error > limit) & history.valid[:, None, None], error, 0).max(axis=(1, 2))
    kept = kept_share(history, history.spread, 2).min(axis=-1)

    def carry_on(old: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        left = jnp.minimum(jnp.minimum(old[0], 1) * item[1], old[0])
        new = jnp.where(item[0] > 0, item[0], left), jnp.where(item[0] > 0, item[2], old[1])
        return new, new

    index = jnp.arange(len(fresh))
    errors, origins = lax.scan(carry_on, (0 * age[0], index[0]), (fresh, kept, index))[1]
    return jnp.where((fresh > 0) | (errors > _DECAYING), errors, 0), origins


def _sufficient_share(scheme: Scheme, modes: Modes, sample: Array, age: Array) -> Array:
    """The largest share of dt, a power of 2, at and below which one sample's modes are followed."""
    shares = (0.5 ** np.arange(1, 41)).astype(age.dtype)[:, None, None]
    finer = Modes(*(shares * part[sample] for part in modes))
    error = _mode_errors(scheme, finer, jnp.maximum(age, _FEWEST_STEPS) / shares)[0]
    return jnp.where(error > _GOOD_ENOUGH, shares, 1).min() / 2


class _AllPairs(Measure):
    """A measure whose `convolve` is an exact sum over all particles, for one query."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble

    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        ensemble, force = self._ensemble, self._tamed(kernel, 0)
        if isinstance(method, CellList):
            force = cut_off(method, ensemble, force)
        return ensemble.average(vmap_last(lambda y: force(x - y), ensemble.x, fast_math=False))


def _neighbour_rate(tamed: TamedCoefficients, t: Array, mu: Measure) -> Array:
    """dt times the rate at which the others push a displaced particle, averaged over a few."""
    ensemble = mu._ensemble
    shard, places = ensemble.shard, jnp.arange(ensemble.x.shape[-1])

    def rate(number: Array) -> Array:
        x, own = jax.tree.map(
            lambda a: shard.pick(a, number), (ensemble.x, ensemble.context.particle_params)
        )
        is_other = places + (0 if shard.first is None else shard.first) != number
        weights = weigh(is_other.astype(x.dtype), ensemble.weights)
        others = _AllPairs(
            replace_fields(ensemble, weights=weights, query=QueryParticle(number, number, own))
        )

        def drift(x: Array) -> Array:
            return tamed.dynamics.mean_field_drift(t, x, others)

        return (
            spectral_radius(scaled(tamed.dt, jacobian(drift, x)))
            if has_derivative(drift, x)
            else 0 * t
        )

    return lax.map(rate, few_numbers(shard.n)[::2]).mean()


def _with_neighbours(jacobians: DriftJacobians, rates: Array) -> DriftJacobians:
    """Add what the last sample has missed of each replica's `_neighbour_rate`."""
    rest = jacobians.rest
    missed = jnp.maximum(jnp.nan_to_num(rates.mean()) - spectral_radius(rest[-1, 0]), 0)
    identity = jnp.eye(rest.shape[-1], dtype=rest.dtype)
    return jacobians._replace(rest=rest.at[-1, 0].add(-missed * identity))
