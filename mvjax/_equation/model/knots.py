"""The times of a signal, and how to find a time among them in a number of steps that is fixed."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import check_real, is_traced
from mvjax._base.trees import take_last
from mvjax._base.two_floats import TwoFloats

_MOST_BUCKETS = 2**20  # In float32, a time's bucket is then off by one at most.


@dataclasses.dataclass(frozen=True, repr=False)
class Knots:
    """Increasing `times` in float64. A time that is within `slack` of one is taken to be it."""

    times: np.ndarray = dataclasses.field(compare=False)
    slack: float
    digest: str

    @classmethod
    def of(cls, ts: Any) -> "Knots":
        if is_traced(ts):
            raise TypeError(
                "A Signal's times are traced, but they set where steps end. Make them with NumPy, "
                "outside jit. In a model, let the whole Signal be the field."
            )
        given = np.asarray(check_real("Signal's ts", ts))
        if given.ndim != 1 or len(given) < 2:
            raise ValueError(f"Signal's ts has shape {given.shape}. Pass two or more times.")
        gaps, blur = np.diff(given.astype(float)), 2 * np.spacing(np.abs(given)).astype(float)
        if (close := np.flatnonzero(gaps <= 2 * np.maximum(blur[:-1], blur[1:]))).size:
            raise ValueError(
                f"Signal's ts has {given[close[0] + 1]} after {given[close[0]]}, but must increase "
                f"by more than {given.dtype} rounds. Sort it, merge equal times, and make it in "
                "NumPy's float64."
            )
        times = given.astype(float)
        times.flags.writeable = False
        slack = min(blur.max() + 1e-7 * gaps.min(), gaps.min() / 4)
        return cls(times, float(slack), hashlib.sha256(times.tobytes()).hexdigest()[:16])

    def __repr__(self) -> str:
        return f"{len(self.times)} times from {self.times[0]:.12g} to {self.times[-1]:.12g}"

    def covers(self, first: Any, last: Any, blur: Any = 0.0) -> Any:
        slack = self.slack + blur
        return (first >= self.times[0] - slack) & (last <= self.times[-1] + slack)

    def between(self, t0: float, t1: float) -> np.ndarray:
        return self.times[(self.times > t0 + self.slack) & (self.times < t1 - self.slack)]

    def locate(self, t: TwoFloats, blur: Array) -> tuple[Array, Array, Array]:
        """The last knot up to `t`, the share of the way to the next, and whether t is outside.

        `t` may be off by so much `blur`.
        """
        knots, first_in, rounds, shortest = self._tables(t.high.dtype)
        slack, last = jnp.minimum(blur + self.slack, shortest / 2), len(self.times) - 1

        def since(index: Any) -> Array:
            return t.minus(take_last(knots, index))

        bucket = since(0) * float(len(first_in) / np.ptp(self.times))
        index: Any = take_last(first_in, jnp.clip(bucket, 0, len(first_in) - 1).astype(jnp.int32))
        for stride in 2 ** np.arange(rounds, dtype=np.int32)[::-1]:
            later = jnp.minimum(index + stride, last)
            index = jnp.where(since(later) >= -slack, later, index)
        gap = TwoFloats(*take_last(knots, index + 1)).minus(take_last(knots, index))
        share = jnp.where(index < last, since(index) / jnp.where(index < last, gap, 1), 0)
        is_inside = (since(0) >= -slack) & (since(last) <= slack)
        return index, jnp.where(since(index) > slack, share, 0), ~is_inside

    @functools.lru_cache(32)  # noqa: B019 (equal knots share their tables)
    def _tables(self, dtype: np.dtype) -> tuple[TwoFloats, np.ndarray, int, float]:
        """The knots, where each even bucket's search begins, its rounds, and the least gap."""
        times, count = self.times, min(2 * len(self.times), _MOST_BUCKETS)
        edges = times[0] + np.ptp(times) / count * np.arange(-1, count + 3)
        below = np.maximum(np.searchsorted(times, edges, "right") - 1, 0).astype(np.int32)
        rounds = int((below[4:] - below[:-4]).max()).bit_length()
        return TwoFloats.of(times, dtype), below[:-4], rounds, float(np.diff(times).min())
