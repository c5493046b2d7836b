"""Ways of computing that suit one kind of device. The choice is made when a program is lowered."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def on_cpu(tuned: Callable[..., T], plain: Callable[..., T], *args: Any) -> T:
    """`tuned(*args)` on a CPU and `plain(*args)` elsewhere. The two must agree up to rounding."""
    return lax.platform_dependent(*args, cpu=tuned, default=plain)


def apart(f: Callable[..., Array], *args: Any) -> Array:
    """`f(*args)` in kernels of its own. On a CPU, XLA fuses through an `optimization_barrier`."""
    return set_xla_metadata(jax.jit(f)(*args), inlineable="false")
