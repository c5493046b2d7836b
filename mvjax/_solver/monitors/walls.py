"""What is lost by taking each step near a wall for a Brownian bridge between its ends."""

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.numerics import centre_and_spread, safe_root
from mvjax._equation.measure import Hits, Measure, hits_in
from mvjax._equation.model import Reset, Sample
from mvjax._solver.monitors.monitor import CloudProbe, ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe
from mvjax._solver.monitors.propagation import ErrorEstimate, History
from mvjax._solver.step import TamedCoefficients

_THRESHOLD = 0.05
# A wall that is seen only at the ends of steps seems so many moves further off (Broadie, Glasserman
# and Kou).
_OVERSHOOT = 0.58
_NEAR = 3.0  # In standard deviations of a step's move.


class WallsMonitor(Monitor):
    cause = "walls"
    shrinks_with_dt = True

    def applies(self, run: RunInfo) -> bool:
        return bool(run.model.walls)

    def reads_cloud(self, run: RunInfo) -> bool:
        return run.model.has_wall(Reset) and not run.model.has_survivor

    def measure_sample(self, probe: Probe) -> Array:
        spreads = jax.vmap(centre_and_spread)(probe.all_samples.points)[1]
        widest, rates = jnp.nanmax(spreads, axis=0).ravel(), probe.stats.jacobians.diagonal[0]
        return _error_at_walls(probe.tamed, probe.t, probe.sample, probe.mu, widest, rates)

    def measure_cloud(self, probe: CloudProbe) -> Array:
        """How often a particle has been reset after its first hit, on average."""
        ensemble = probe.mu._ensemble
        hits = hits_in(ensemble.context.carried) or Hits.none(ensemble.x.shape[-1], probe.t.dtype)
        return ensemble.average(jnp.maximum(hits.number - 1, 0))

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The mean error over the run. A particle also loses half a step at each reset."""
        steps = history.steps[:, 0] * ~jnp.isnan(measured.samples)
        size = jnp.nan_to_num(measured.samples) @ steps / jnp.maximum(steps.sum(), 1)
        if measured.clouds is not None:
            size += measured.clouds[-1].mean() / jnp.maximum(history.at[-1] + history.age, 1) / 2
        return ErrorEstimate(jnp.where(size > _THRESHOLD, size, 0), history.at[-1])

    def message(self, error: ErrorReport) -> str:
        return (
            f"The step is too long for the walls: what happens at them is off by {error.amount}. "
            "Within one step a particle may meet two walls, be reset twice, feel a fast drift or a "
            "fading noise, or jump out and back. Lower dt. Where the noise ends at 0, as √x does, "
            "a reflecting wall does harm: leave it out, and write jnp.sqrt(jnp.maximum(x, 0))."
        )


def _error_at_walls(
    tamed: TamedCoefficients, t: Array, sample: Sample, mu: Measure, spread: Array, rates: Array
) -> Array:
    """The relative error at the walls, where the drift has these `rates` in a step.

    It is NaN if all particles are absorbed.
    """
    dynamics, h = tamed.dynamics, tamed.dt

    def errors(x: Array, mu: Measure) -> tuple[Array, Array]:
        def noise_move_at(point: Array) -> Array:
            return jnp.sqrt(h) * dynamics.diffusion_level(t, point.reshape(x.shape), mu).ravel()

        box, flat, noise_move = dynamics.box(mu), x.ravel(), noise_move_at(x)
        jump_move = _jumps_in_a_step(tamed, t, x, mu).ravel()
        # A path may meet both sides of a narrow box, and a fast drift bends it.
        narrow = 4 * jax.scipy.special.erfc(box.widths() / noise_move / 2**0.5)
        missed = jnp.nan_to_num(narrow) + (noise_move > 0) * jnp.square(rates) / 6
        missed += _OVERSHOOT * jnp.nan_to_num(jump_move / jnp.maximum(spread, jump_move))
        found = [jnp.zeros((2, 1), x.dtype)]
        for side in box.reflecting + box.stopping:
            is_near = side.depth(flat) <= _NEAR * side.part(noise_move + jump_move)
            there = noise_move_at(side.put(flat, jnp.where(is_near, side.level, side.part(flat))))
            fading = jnp.square(
                jnp.nan_to_num((noise_move - there) / jnp.maximum(noise_move, there))
            )
            found.append(jnp.where(is_near, jnp.stack([*map(side.part, (missed, fading))]), 0))
        return jnp.concatenate(found, axis=1).max(axis=1), box.absorbs(flat)

    found, absorbed = sample.each(errors, mu)
    missed, fading = found.T
    # A missed crossing counts among the few particles that meet a wall. Fading noise counts among
    # all.
    size = missed.sum() / jnp.maximum((missed > 0).sum(), 4) + fading.mean()
    return jnp.where(absorbed.all(), jnp.nan, jnp.minimum(size, 1))


def _jumps_in_a_step(tamed: TamedCoefficients, t: Array, x: Array, mu: Measure) -> Array:
    """How far jumps usually move a particle in a step with several, which may go out and back."""
    jumps, h, size = tamed.dynamics.jumps, tamed.dt, jnp.zeros_like(x)
    for k, source in enumerate(jumps.sources):
        sizes, masses = jumps.weighted_sizes(k, t, x, mu)
        usual = jnp.moveaxis(jnp.abs(sizes), 0, -1) @ masses / masses.sum()
        count = h * masses.sum()
        if source.whole_increments:
            size += (
                usual
                * safe_root(tamed.dynamics.noise_dt)
                * (h / tamed.dynamics.noise_dt) ** (1 / source.measure.alpha)
            )
        else:
            size += jnp.nan_to_num(usual) * jnp.minimum(count, safe_root(count))
    return size
