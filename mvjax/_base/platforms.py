"""Ways of computing that suit one kind of device. The choice is made when a program is lowered."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def on_cpu(tuned: Callable[..., T], plain: Callable[..., T], *args: Any) -> T:
    """`tuned(*args)` on a CPU and `plain(*args)` elsewhere. The two must agree up to rounding."""
    return lax.platform_dependent(*args, cpu=tuned, default=plain)


def apart(f: Callable[..., Array], *args: Any) -> Array:
    """`f(*args)`, on a CPU in kernels of its own.

    There XLA would compute it again in each kernel that reads it, `optimization_barrier` or not.
    """
    f = jax.jit(f)
    return on_cpu(lambda: set_xla_metadata(f(*args), inlineable="false"), lambda: f(*args))


def woven(even: Array, odd: Array) -> Array:
    """`stack([even, odd], -1)`, in a form for which XLA computes what they share only once."""
    side = lax.broadcasted_iota(jnp.uint32, (*even.shape, 2), even.ndim)
    return jnp.where(side == 0, even[..., None], odd[..., None])
