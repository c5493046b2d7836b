"""Counter-based random bits, in plain integer operations that fuse into the step."""

import enum
import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mvjax._base.checks import is_traced
from mvjax._base.polynomials import exponent_and_mantissa, log1p_ratio

# Raise it with any change to the noise that a key gives. Each version's steps then draw from
# streams of their own, so a run that an earlier release began never meets the same bits twice.
NOISE_VERSION = 2
# What is drawn in every step gets Threefry's shorter published form, which passes BigCrush.
STEP_ROUNDS = 13

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)

Words = tuple[Any, Any]


def threefry(key: Words, counter: Words, rounds: int = 20) -> Words:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).

    `jax.random` uses the same cipher, but on CPU runs it as a loop that cannot fuse. Words
    that are known before the run are hashed by NumPy, and leave nothing to compile.
    """
    if is_traced((key, counter)):
        return _compiled_cipher(*jax.tree.map(word, (key, counter)), rounds)
    key, counter = jax.tree.map(lambda w: np.asarray(w).astype(np.uint32), (key, counter))
    with np.errstate(over="ignore"):
        return _cipher(key, counter, rounds)


def _cipher(key: Words, counter: Words, rounds: int) -> Words:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for round_ in range(rounds):
        shift = np.uint32(_ROTATIONS[round_ % 8])
        a = a + b
        b = ((b << shift) | (b >> (32 - shift))) ^ a
        if round_ % 4 == 3:
            k = round_ // 4 + 1
            a, b = a + schedule[k % 3], b + (schedule[(k + 1) % 3] + k)
    return a, b


_compiled_cipher = jax.jit(_cipher, static_argnums=2)


def word(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.uint32)


class Counter(NamedTuple):
    """A 64-bit integer in two words, as JAX has none unless x64 is on."""

    high: Any
    low: Any

    @classmethod
    def of(cls, value: int) -> "Counter":
        return cls(np.uint32((value >> 32) & 0xFFFFFFFF), np.uint32(value & 0xFFFFFFFF))

    def plus(self, amount: Any) -> "Counter":
        """Add a number below 2^32."""
        low = self.low + word(amount)
        return Counter(self.high + word(low < self.low), low)

    def plus_product(self, a: Any, b: Any) -> "Counter":
        """Add a * b, for numbers below 2^32."""
        a, b = word(a), word(b)
        (a1, a0), (b1, b0) = ((v >> 16, v & 0xFFFF) for v in (a, b))
        middle = a1 * b0 + (a0 * b0 >> 16)
        high = a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)
        return Counter(self.high + high, self.low).plus(a * b)

    def minus(self, other: "Counter") -> "Counter":
        low, high = word(self.low) - other.low, word(self.high) - other.high
        return Counter(high - word(self.low < other.low), low)

    def trailing_zeros(self, most: int) -> Array:
        """How often it can be halved, up to `most` times, which is under 32."""
        return (self.low & (2 << np.arange(most, dtype=np.uint32)) - 1 == 0).sum(dtype=np.int32)

    def is_below(self, other: "Counter") -> Array:
        return jnp.where(self.high == other.high, self.low < other.low, self.high < other.high)

    def shifted_left(self, bits: Any) -> "Counter":
        """A word that is shifted by 32 bits or more is 0, as it is by a count that has wrapped."""
        high, low, k = map(word, (*self, bits))
        return Counter(high << k | low >> (32 - k) | low << (k - 32), low << k)

    def shifted_right(self, bits: Any) -> "Counter":
        high, low, k = map(word, (*self, bits))
        return Counter(high >> k, low >> k | high << (32 - k) | high >> (k - 32))

    def to_float(self, dtype: DTypeLike) -> Array:
        """The value, read as signed."""
        low = lax.bitcast_convert_type(word(self.low), jnp.int32)
        high = lax.bitcast_convert_type(word(self.high) + word(low < 0), jnp.int32)
        return high.astype(dtype) * 2.0**32 + low.astype(dtype)


class Purpose(enum.IntEnum):
    """Each use of randomness has its own stream. Add new ones at the end."""

    REPLICA = enum.auto()
    INITIAL = enum.auto()
    BROWNIAN = enum.auto()
    COMMON = enum.auto()
    BRIDGE = enum.auto()
    AREA = enum.auto()
    EVENT = enum.auto()
    MARK = enum.auto()
    CHOICE = enum.auto()
    PARTNER = enum.auto()
    STAGE = enum.auto()
    OWN = enum.auto()
    WALL = enum.auto()
    SHOCK = enum.auto()
    STABLE = enum.auto()
    SHARED_WALL = enum.auto()
    PILOT = enum.auto()
    TREE = enum.auto()
    EXTREME = enum.auto()
    SELECTION = enum.auto()
    SOBOL = enum.auto()


# A checkpoint knows its x0 by the first particles, and does not store the particles' own values.
_UNVERSIONED = {Purpose.REPLICA, Purpose.INITIAL, Purpose.OWN}


class Stream(NamedTuple):
    """A cipher key. It gives 64 bits for each pair of 64-bit counters."""

    first: Array
    second: Array

    def split(self, purpose: Purpose, index: ArrayLike = 0) -> "Stream":
        """An independent stream, or an array of them for an array `index`.

        Any two keys of a cipher give unrelated output, so an offset that looks random will do.
        """
        version = 1 if purpose in _UNVERSIONED else NOISE_VERSION
        offset = threefry((0, version - 1), (int(purpose), index))
        return Stream(word(self.first) + offset[0], word(self.second) + offset[1])

    def after(self, purpose: Purpose, time: Any) -> "Stream":
        """This stream for a `time` of 0 or None, and an independent one for each later time."""
        if time is None:
            return self
        other = self.split(purpose, lax.bitcast_convert_type(jnp.float32(time), jnp.uint32))
        return Stream(*(jnp.where(time > 0, b, a) for a, b in zip(self, other, strict=True)))

    def bits(self, particle: Counter, step: Counter, rounds: int = 20) -> Words:
        # The high words go into the key. That spares each step a hash of its own.
        key = self.first ^ step.high, self.second ^ particle.high
        return threefry(key, (word(particle.low), word(step.low)), rounds)


def name_word(name: str) -> np.uint32:
    return np.uint32(zlib.crc32(name.encode()))


def key_words(key: Any) -> Any:
    """The data of one JAX key, typed or raw."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not is_array or key.dtype != jnp.uint32:
        raise TypeError(f"key={key!r} is not a JAX key. Pass key=jax.random.key(0), for instance.")
    if key.ndim != 1:
        raise ValueError("key holds several keys. Pass one, with replicas= or jax.vmap for more.")
    return key if is_traced(key) else np.asarray(key)


def root_stream(words: Any) -> Stream:
    """Hash a key's words, as those of nearby seeds differ in a bit or two."""
    state: Words = (0, 0)
    for k in range(0, words.shape[0], 2):  # Some of JAX's generators have four words.
        state = threefry(tuple(words[k : k + 2]), state)
    return Stream(*state)


def two_sided_uniform(bits: Words, dtype: DTypeLike) -> tuple[Array, Array]:
    """A side and a p in (0, 1/2], from 32 bits for float32 and from 53 for float64."""
    signed = lax.bitcast_convert_type(bits[0], jnp.int32)
    p = (signed & 0x7FFFFFFF).astype(dtype)
    if dtype == jnp.float64:
        p += (bits[1] >> 11).astype(jnp.int32).astype(dtype) * 2.0**-21
        return signed < 0, (p + 2.0**-22) * 2.0**-32
    return signed < 0, (p + 0.5) * 2.0**-32


def uniform(bits: Array, dtype: DTypeLike) -> Array:
    """A number in [0, 1) from one word, with fine steps near 0."""
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def exponential(bits: Array) -> Array:
    """-log(1 - uniform) in float32. Small values keep their digits, as rare events need."""
    u = uniform(bits, jnp.float32)
    exponent, mantissa = exponent_and_mantissa(1 - u)
    excess = jnp.where(exponent == 0, -u, mantissa - 1)
    return exponent * -math.log(2) - excess * log1p_ratio()(excess)
