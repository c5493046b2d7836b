"""Which devices a run uses: those of a mesh, or those that x0 lies on."""

from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jaxtyping import PyTree

from mvjax._base.checks import check_count


def device_mesh(particles: int | None = None, replicas: int = 1) -> Mesh:
    """A mesh for `solve(mesh=...)`, from the devices of all processes.

    Args:
        particles: The devices that share one system's particles. The default is all that
            `replicas` leaves.
        replicas: The groups of devices that share out the replicas. They never communicate.

    Returns:
        A mesh with an axis for the replicas and one for the particles.

    Raises:
        ValueError: If there are too few devices.

    Examples:
        >>> mv.device_mesh(particles=1).size
        1
    """
    devices, replicas = jax.devices(), check_count("replicas", replicas)
    particles = max(len(devices) // replicas, 1) if particles is None else particles
    needed = check_count("particles", particles) * replicas
    if needed > len(devices):
        raise ValueError(
            f"This mesh needs {needed} devices, but JAX has {len(devices)}. Ask for fewer. On a "
            f"CPU, set the environment variable JAX_NUM_CPU_DEVICES={needed} before Python starts."
        )
    return Mesh(np.array(devices[:needed]).reshape(replicas, -1), ("replicas", "particles"))


def _automatic(mesh: Any) -> Any:
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names)
    return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))


def mesh_axes(mesh: Any, replicas: int | None) -> tuple[Any, ...]:
    """The mesh, its axes for the particles and its axis for the replicas."""
    groups = mesh.shape.get("replicas", 1)
    if groups > 1 and replicas is None:
        raise ValueError("The mesh spreads replicas, but the run has none. Pass replicas= too.")
    others = tuple(name for name in mesh.axis_names if name != "replicas")
    particles = others[0] if len(others) == 1 else others or None
    return _automatic(mesh), particles, "replicas" if groups > 1 else None


def axes_of(x0: PyTree, lead: int, replicas: int | None) -> tuple[Any, ...]:
    """What `mesh_axes` gives, read from the sharding of x0, which has `lead` axes before its
    particles.
    """
    if isinstance(x0, jax.core.Tracer) and (known := x0.to_concrete_value()) is not None:
        x0 = known
    hidden = isinstance(x0, jax.core.Tracer)
    sharding = jax.typeof(x0).sharding if hidden else getattr(x0, "sharding", None)
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return ()
    if hidden and sharding.mesh.manual_axes:  # The caller's own shard_map has split the work.
        return ()
    spec = (*sharding.spec, None, None)
    if any(axis is not None for axis in spec[lead + 1 :]):
        raise ValueError("x0 is sharded along its coordinates. Shard it along the particles alone.")
    # jit hides how an automatic mesh is used, and a result with an uneven N was gathered.
    if not any(spec) and (hidden or "particles" in sharding.mesh.axis_names):
        mesh, particles, groups = mesh_axes(sharding.mesh, 1)
        return mesh, particles, groups if replicas else None
    return _automatic(sharding.mesh), spec[lead], spec[0] if lead else None
