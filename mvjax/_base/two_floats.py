"""A number held as the sum of two floats, which has twice their digits (Dekker, 1971).

It lets a float32 run tell its steps apart at times that are far from 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


class TwoFloats(NamedTuple):
    high: Any
    low: Any

    @classmethod
    def of(cls, value: Any, dtype: DTypeLike) -> "TwoFloats":
        """From NumPy's float64."""
        high = np.asarray(value).astype(dtype)
        return cls(high, (value - high.astype(float)).astype(dtype))

    def plus(self, term: Any) -> "TwoFloats":
        """What rounding takes from the sum goes to `low`."""
        high = self.high + term
        kept = high - self.high
        return TwoFloats(high, self.low + ((self.high - (high - kept)) + (term - kept)))

    def minus(self, other: "TwoFloats") -> Array:
        """The difference as one float, with all of its digits if the two are close."""
        return (self.high - other.high) + (self.low - other.low)


def halves(x: Array) -> tuple[Array, Array]:
    """x as a sum of two floats with half of the digits each, whose products are not rounded."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{info.bits}"))
    high = lax.bitcast_convert_type(bits & -(1 << (info.nmant + 1) // 2), x.dtype)
    return high, x - high
