"""Ways of computing that suit one kind of device. The choice is made when a program is lowered.

`on_cpu` chooses for a small piece, of which both ways are traced. `platform_dispatch` chooses for a
whole function, and code inside it may simply ask `tracing_for_gpu()`.
"""

import contextlib
import enum
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from mvjax._base.checks import is_traced

T = TypeVar("T")


class Target(enum.Enum):
    """The kind of device for which the code being traced is tuned."""

    CPU = enum.auto()  # Right on any device, and tuned for a CPU.
    NATIVE = enum.auto()  # One tile, for the native compiler.
    GPU = enum.auto()  # Tuned for a GPU.
    GPU_NO_GRAD = enum.auto()  # Tuned for a GPU, where no derivative can follow.


TARGET = jax.make_user_context(Target.CPU)


def tracing_for_gpu() -> bool:
    """Whether the code being traced is what a GPU would run."""
    return TARGET.value in {Target.GPU, Target.GPU_NO_GRAD}


def tracing_for_native() -> bool:
    """Whether the code being traced goes to the native compiler, which needs no help to fuse."""
    return TARGET.value is Target.NATIVE


def as_accelerator() -> contextlib.AbstractContextManager[Any]:
    """Inside this, any device runs the program that a GPU would. It is how a CPU tests that."""
    return TARGET(Target.GPU)


def device_of(inputs: Any) -> Any:
    """The device that work on these inputs runs on: that of a committed one, or the default."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed:
            return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.default_device.value  # A device, the name of a platform, or None.
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def host_device() -> Any:
    """This process's CPU, or the default device if JAX has been set up without one."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return device_of(())


def is_cpu_target(device: jax.Device) -> bool:
    """Whether this device runs the CPU's program. Under `as_accelerator` even a CPU does not."""
    return device.platform == "cpu" and not tracing_for_gpu()


def on_cpu(tuned: Callable[..., T], plain: Callable[..., T], *args: Any) -> T:
    """`tuned(*args)` for XLA on a CPU, and else `plain(*args)`. They must agree up to rounding."""
    if TARGET.value is not Target.CPU:
        return plain(*args)
    return lax.platform_dependent(*args, cpu=tuned, default=plain)


def no_fuse(f: Callable[..., Array], *args: Any) -> Array:
    """`f(*args)`, which on a CPU is stored by kernels of its own.

    XLA would otherwise compute it again in each kernel that reads it, even past an
    `optimization_barrier`.
    """
    if tracing_for_native():
        return f(*args)
    f = jax.jit(f)
    return on_cpu(lambda: set_xla_metadata(f(*args), inlineable="false"), lambda: f(*args))


def interleave(even: Array, odd: Array) -> Array:
    """`stack([even, odd], -1)`, in a form for which XLA computes what they share only once."""
    side = lax.broadcasted_iota(jnp.uint32, (*even.shape, 2), even.ndim)
    return jnp.where(side == 0, even[..., None], odd[..., None])
