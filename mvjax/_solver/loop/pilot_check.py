"""Give a monitor its pilot, where that costs the run least."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.autodiff import tree_stop_gradient
from mvjax._base.checks import is_traced
from mvjax._compiler.runtime import filter_jit, host_device, lazily
from mvjax._equation.measure import NOTHING
from mvjax._equation.model import Sample
from mvjax._solver.loop.backend import Backend
from mvjax._solver.loop.grid import Grid
from mvjax._solver.loop.pilot import Pilot
from mvjax._solver.loop.problem import Problem
from mvjax._solver.monitors import (
    REFINEMENT,
    SAMPLED_PARTICLES,
    ErrorEstimate,
    Monitor,
    PilotProbe,
    SampleStats,
)
from mvjax._solver.schemes import weak_order
from mvjax._solver.step import PILOT_REFINEMENT, functionals_of, past_tracker_of


def pilot_probe(
    problem: Problem, grid: Grid, start: Sample, stats: SampleStats, saved: Array
) -> PilotProbe:
    """The pilot of a run whose sample at t0 is `start`."""
    info, layout, number = problem.info, problem.layout, problem.layout.dtype.type
    # Particles that do not interact may be copied.
    count = min(layout.n, SAMPLED_PARTICLES) if info.measure.calls else SAMPLED_PARTICLES
    index = np.arange(count) % len(start.points)
    params = [values[..., index] for values in start.particle_params]
    pilot = Pilot.of(problem, start.points[index].T, params, number(grid.t0), NOTHING)
    power = 2 if info.measure.sums_over_pairs else 1
    return PilotProbe(
        pilot,
        cost_ratio=number((layout.replicas or 1) * (layout.n / pilot.particles) ** power),
        length=number(grid.t1 - grid.t0),
        steps=number(grid.steps),
        most_steps=number(grid.steps * PILOT_REFINEMENT // REFINEMENT if info.delays else np.inf),
        saved=saved,
        order=number(weak_order(problem.scheme, problem.model, info)),
        is_noisy=info.has_diffusion or info.has_common_noise or bool(problem.sources()),
        depends_on_time=info.depends_on_time,
        stats=stats,
    )


def measure_on_host(monitor: Monitor, probe: PilotProbe) -> ErrorEstimate:
    """For a direct call. Many steps of few particles suit a CPU, and keep a GPU waiting."""
    pilot, host = probe.pilot, host_device()
    assert isinstance(pilot, Pilot)
    problem = pilot.problem
    if problem.may_be_tiled:
        return _measure(monitor, probe)
    backend = Backend.of(Pilot, problem.layout, problem.info.measure, host)
    pilot = pilot._replace(problem=dataclasses.replace(problem, backend=backend))
    with jax.default_device(host):
        return jax.device_get(_measure(monitor, jax.device_get(probe._replace(pilot=pilot))))


def measure_if_used(monitor: Monitor, problem: Problem, probe: PilotProbe) -> ErrorEstimate:
    """Under `jit`, `vmap` or `grad`, where few programs read the findings."""
    probe, measure = tree_stop_gradient(probe), functools.partial(_measure, monitor)
    functionals = functionals_of(problem.trackers)
    past = past_tracker_of(problem.trackers)
    keys = [code.trace_key for code in (problem, functionals, past and past.history) if code]
    if is_traced([key.held for key in (*keys, problem.scheme_trace_key)]):
        return measure(probe)
    number = jax.ShapeDtypeStruct((), problem.layout.dtype)
    return lazily(measure, ErrorEstimate(number, number, number), probe)  # type: ignore[arg-type]


@functools.partial(filter_jit, fast_compile=True)
def _measure(monitor: Monitor, probe: PilotProbe) -> PyTree:
    assert isinstance(probe.pilot, Pilot)
    try:
        return probe.pilot.problem.aside(lambda: monitor.measure_pilot(probe))
    except (TypeError, ValueError, IndexError):  # The user's code holds an array of the run's size.
        return ErrorEstimate(*[0 * probe.steps] * 3)
