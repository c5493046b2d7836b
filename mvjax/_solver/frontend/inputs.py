"""Check what `solve` was given, and work out the run's layout."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.checks import check_count, is_traced
from mvjax._equation.laws import Product, Source, draw_shape, is_law, mass_parameters
from mvjax._equation.measure import PAST, Carried
from mvjax._equation.model import History
from mvjax._solver.frontend.meshes import axes_of, mesh_axes
from mvjax._solver.frontend.solution import Solution, restart_state
from mvjax._solver.loop import Grid, Layout, Problem, UserObserver, is_adaptive
from mvjax._solver.noise import MOST_JUMPS_PER_STEP
from mvjax._solver.schemes import Euler
from mvjax._solver.step import is_written_by_user


def as_particles(x0: PyTree) -> Any:
    """`x0` as a float array, left on its devices if it is on any."""
    if is_traced(x0) and not isinstance(x0, jax.Array):
        x0 = jnp.asarray(x0)
    try:
        x = x0 if isinstance(x0, jax.Array) else np.asarray(x0)
    except ValueError as error:
        raise ValueError("The rows of x0 differ in length. Pass an (N, d) array.") from error
    if x.dtype.kind in "iub":
        return x.astype(float)  # NumPy keeps all digits, so that a loss on the way in shows.
    if x.dtype not in (np.float32, np.float64):
        raise TypeError(
            f"x0 has dtype {x.dtype}. Pass float32, float64 or integer particles, a law such as "
            "mv.Normal(0.0, 1.0) with n=, or an earlier Solution."
        )
    return x


def plan_layout(
    x0: PyTree, n: Any, replicas: Any, replica_batch: Any, mesh: Mesh | None
) -> tuple[Any, Layout]:
    """Return the law or the particles to start from, and the layout."""
    n = None if n is None else check_count("n", n)
    replicas = None if replicas is None else check_count("replicas", replicas)
    batch = None if replica_batch is None else check_count("replica_batch", replica_batch)
    lead = 0
    if isinstance(x0, Solution):
        if (had := x0.settings.replicas) is not None:
            if replicas not in {None, had}:
                raise ValueError(f"x0 has {had} replicas, not {replicas}. Leave replicas out.")
            replicas, lead = had, 1
        x0 = restart_state(x0).particles
    if is_law(x0):
        given = x0.n if isinstance(x0, Product) else None
        if not (n or given):
            raise ValueError("x0 is a law, so say how many particles to draw: n=1000, say.")
        shape = (given or n, *draw_shape(x0))
        floats = [
            a for a in jax.tree.leaves(x0) if np.issubdtype(getattr(a, "dtype", int), np.floating)
        ]
        dtype = jnp.result_type(1.0, *floats)
        message = "x0's weights have no pathwise derivative. Wrap them in jax.lax.stop_gradient."
        x0 = forbid_derivative(x0, mass_parameters(x0), message)
    else:
        x0 = as_particles(x0)
        shape, dtype = x0.shape[lead:], jnp.result_type(x0)
    if len(shape) not in {1, 2} or 0 in shape:
        raise ValueError(
            f"The particles have shape {shape}, but must be an array of shape (N, ...) with N ≥ 1. "
            "To start all at one point, pass mv.PointMass(x) with n=."
        )
    if n not in {None, shape[0]}:
        raise ValueError(f"n={n}, but x0 has {shape[0]} particles. Leave n out.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh={mesh!r} is not a mesh. Pass mv.device_mesh(), for instance.")
    if jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(
            "solve lays out its own arrays, so it cannot run inside jax.set_mesh with explicit "
            "axes. Call it outside: it follows x0's sharding, or mesh=."
        )
    axes = mesh_axes(mesh, replicas) if mesh is not None else axes_of(x0, lead, replicas)
    if axes and isinstance(x0, jax.core.Tracer) and jax.typeof(x0).sharding.mesh.explicit_axes:
        x0 = jax.sharding.reshard(x0, NamedSharding(axes[0], PartitionSpec()))
    layout = Layout(shape[0], shape[1:], np.dtype(dtype), replicas, batch, *axes)
    if layout.shard.size >= 2**31 - 2**11:
        raise ValueError(f"n={layout.n} puts over 2^31 particles on a device. Use more devices.")
    return x0, layout


def check_jump_rate(sources: tuple[Source, ...], dt: float) -> None:
    """Refuse a rate that would take very long and is almost surely a mistake."""
    rate = sum(source.rate for source in sources)
    if not is_traced(rate) and rate * dt > MOST_JUMPS_PER_STEP:
        raise ValueError(
            f"rate × dt = {rate * dt:.4g} is above the limit of {MOST_JUMPS_PER_STEP} jumps for "
            f"each particle and step. Choose dt ≤ {MOST_JUMPS_PER_STEP / rate:.3g}, or treat "
            "jumps this frequent as a diffusion."
        )


def check_has_no_replicas(x0: PyTree, replicas: Any) -> None:
    """`(R, N, d)` particles would pass for R matrices."""
    if replicas is not None and getattr(x0, "ndim", 0) > 2 and len(x0) == replicas:
        raise ValueError(
            f"x0 has shape {x0.shape}, but replicas= gives all systems the same particles. To "
            'continue a run, pass its Solution. If each row is a matrix, pass {"x": x0}.'
        )


def check_signals(problem: Problem, grid: Grid, ts: Any, observe: UserObserver | None) -> None:
    """Refuse a run that would read a signal outside its times. `ts` are the save times."""
    if observe and not is_traced(ts):
        observe.signals.check_covers(ts[0], ts[-1], "observe")
    if not problem.info.signals or not grid.steps:
        return
    is_euler = isinstance(problem.scheme, Euler) and not is_written_by_user(problem.scheme, "step")
    reads_only_starts = is_euler and not (problem.info.has_functionals or is_adaptive(problem))
    last = max(grid.time(grid.steps - 1), grid.t0) if reads_only_starts else grid.t1
    problem.info.signals.check_covers(grid.t0, last)


def check_history(problem: Problem, history: History | None, t0: float, previous: Carried) -> None:
    if history is None or PAST in previous.per_system:
        return
    if not problem.info.delays:
        raise ValueError("history= is for a model that reads mu.past or mu.own_past. Leave it out.")
    longest = max(delay or 0 for delay in problem.info.delays.longest(problem.model).values())
    history.signals(problem.model, problem.layout.frame).check_covers(t0 - longest, t0, "history")
