"""The checks at a run's start that need its particles, or numbers that jit hides until then."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.tangents import held_still, is_differentiated
from mvjax._engine.problem import Problem
from mvjax._laws.interface import is_out_of_range
from mvjax._measure.cell_list import CellList, is_too_wide
from mvjax._measure.hits import Hits
from mvjax._measure.lifting import each
from mvjax._measure.measure import Measure
from mvjax._model.outline import methods_asked_by
from mvjax._model.sample import Sample
from mvjax._noise.blocks import MOST_JUMPS_PER_STEP
from mvjax._schemes.cloud import Cloud, Fault, flagged
from mvjax._schemes.raw_step import RawStep

_FAR = np.array([1e4, 1e6])  # In scales of a stable law.


def parameter_faults(problem: Problem, x0: Any) -> Array:
    """The checks on parameters again, for those that were hidden by jit."""
    faults = Fault.PARAMETER.where(is_out_of_range(x0))
    total = 0.0
    for source in problem.sources():
        rate = source.rate
        total += rate
        faults |= Fault.PARAMETER.where(source.out_of_range)
        if problem.scored and source.has_own_events:
            faults |= Fault.ZERO_RATE.where((rate == 0) & is_differentiated(rate))
    if "CellList" in problem.edition.notes:
        for method in methods_asked_by(held_still(problem.model), problem.layout.frame):
            faults |= Fault.RADIUS.where(isinstance(method, CellList) and is_too_wide(method))
    bearable = jnp.less_equal(total * problem.clock.dt, MOST_JUMPS_PER_STEP)
    return faults | Fault.PARAMETER.where(~bearable)


def admitted(problem: Problem, replica: Any, cloud: Cloud) -> Cloud:
    """The cloud with its faults, and with a record of hits if a wall can stop a particle."""
    cloud = flagged(cloud, Fault.START, ~jnp.isfinite(cloud.x))
    step = held_still(problem).at_rest(replica)
    for values in step.own:
        cloud = flagged(cloud, Fault.PARAMETER, ~jnp.isfinite(values))
    for k in step.dynamics.jumps.small:
        if step.dynamics.jumps.sources[k].tail_index is not None:
            cloud = flagged(cloud, Fault.NO_COMPENSATOR, _diverges(step, k, held_still(cloud.x)))
    return _between_walls(step, cloud) if problem.walled else cloud._replace(hits=None)


def _diverges(step: RawStep, k: int, x: Array) -> Array:
    """Whether γ grows in z as fast as the tail of a compensated measure falls."""
    jumps, sample = step.dynamics.jumps, Sample(x.T, step.own).few(8)
    source, wrong = jumps.sources[k], jnp.zeros((), bool)
    mu = sample.measure(step.field.shard.n, jumps.model)
    for sign in (1, -1):

        def grows(x: Array, mu: Measure, sign: int = sign) -> Array:
            marks = (sign * source.measure.scale * _FAR).astype(x.dtype)
            near, far = (jnp.abs(jumps.size(k, step.t, x, mu, z)) for z in marks)
            most = near * (_FAR[1] / _FAR[0]) ** source.tail_index
            return jnp.isinf(far) | ((far > most) & (near > 0))

        wrong |= sample.each(grows, mu).any() & (sign * source.measure.skew > -1)
    return wrong & (source.compensation > 0)


def _between_walls(step: RawStep, cloud: Cloud) -> Cloud:
    """One that starts on an absorbing wall has the time -inf, which stands for t0."""

    def check(mu: Measure, x: Array) -> list[Array]:
        box = step.dynamics.box(mu)
        return [test(x.ravel()) for test in (box.is_wrong, box.excludes, box.absorbs)]

    wrong, outside, on_wall = each(check, step.measure(cloud, stepping=False), held_still(cloud.x))
    hits = cloud.hits or Hits.none(cloud.x.shape[-1], cloud.x.dtype)
    cloud = flagged(cloud, Fault.WALLS, wrong)
    cloud = flagged(cloud, Fault.OUTSIDE, outside & ~hits.absorbed)
    if not step.dynamics.box().stopping:
        return cloud._replace(hits=None)
    new, dtype = on_wall & ~hits.absorbed, cloud.x.dtype
    time = jnp.where(new & (hits.number == 0), -jnp.inf, hits.time).astype(dtype)
    return cloud._replace(
        hits=Hits(time, hits.number + new, hits.absorbed | new, hits.flux.astype(dtype))
    )
