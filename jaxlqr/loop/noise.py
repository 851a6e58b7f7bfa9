"""Counter-based noise: a run's draw depends only on its seed, the time step and the coordinate.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, SC11) with 13 rounds. The key is the seed, and the
counter holds a 44-bit position, a 2-bit stream and an 18-bit coordinate. docs/mathematics/numerics.md says what is
known of its flaws, and kernels/cpp/noise.h and thread_walk.h have its twins.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxlqr._tracing import namespace
from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.kernel import Cpp, Kernel
from jaxlqr.loop.types import Key, Time
from jaxlqr.model.plant import NOISE_KINDS

MAX_HORIZON = 2**42  # the counter has 44 bits
Words = Any  # arrays of whole numbers, NumPy's or JAX's

NOISE_VERSION = 1  # raise it whenever a seed's draws change: stores made before can then not be extended
_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# sin(a) / a and cos(a) in powers of a^2, within 5e-8 for |a| <= pi / 2. XLA's own are slower.
_SINC = (0.999999996, -0.166666579, 0.00833305017, -0.000198090174, 2.60510763e-06)
_COSINE = (0.999999953, -0.499999048, 0.0416635732, -0.00138536295, 2.31524167e-05)
# -2 log(1 + m) / m for 1 + m between sqrt(1/2) and sqrt(2), to float32's precision.
_LOG = (
    -1.99999995,
    0.999999928,
    -0.666683866,
    0.500027044,
    -0.399118667,
    0.331559858,
    -0.299548026,
    0.285385164,
    -0.170666261,
)
_ROOT_HALF = 0x3F3504F3  # the bits of sqrt(1/2)


class Stream(enum.IntEnum):
    PROCESS = 0
    EXPLORATION = 1
    LEAP = 2
    LEARNER = 3


def keys(seeds: Array | np.ndarray | np.integer) -> Words:
    """The two halves of each int64 seed, along a last axis."""
    return namespace(seeds).stack([seeds & 0xFFFFFFFF, seeds >> 32], axis=-1).astype(np.uint32)


def derived_seeds(seeds: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """For each seed and each number of a further stream, a seed that is unrelated to all others.

    Thirteen rounds do not quite separate keys that differ in a few bits, so every new stream hashes its keys.
    """

    def mixed(word: np.ndarray) -> np.ndarray:
        """One step of SplitMix64 (Steele, Lea and Flood, 2014)."""
        word = word + np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
        return word ^ (word >> 31)

    return (mixed(mixed(seeds.astype(np.uint64)) + stream.astype(np.uint64)) >> 1).astype(np.int64)


def threefry(key0: Words, key1: Words, a: Words, b: Words) -> tuple[Words, Words]:
    """Two words for each counter (a, b), on NumPy or JAX arrays of uint32."""
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    a, b = a + key0, b + key1
    for r in range(_ROUNDS):
        turn = _ROTATIONS[r % 8]
        a = a + b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
        if r % 4 == 3:
            j = r // 4 + 1
            a, b = a + schedule[j % 3], b + (schedule[(j + 1) % 3] + np.uint32(j))
    return a, b


def tags(stream: Stream, count: int) -> UInt32[np.ndarray, " count"]:
    return np.arange(count, dtype=np.uint32) | np.uint32(stream << 18)


def words(key: Words, position: Words, tag: Words) -> tuple[Words, Words]:
    low, high = position.astype(np.uint32), (position >> 32).astype(np.uint32) << 20
    return threefry(key[0], key[1], low, high | tag)


def warm_up_key(key: Array) -> Array:
    """The key of a further stream, hashed from the seed's. The learner's own draws use coordinate 0."""
    return jnp.stack(words(key, jnp.zeros((), int), tags(Stream.LEARNER, 2)[1]))


def normals(a: Array, b: Array) -> tuple[Array, Array]:
    """Box-Muller in float32. The smallest uniform is 2^-33, so the tails reach 6.76 deviations."""
    bits = lax.bitcast_convert_type((a.astype(jnp.float32) + 0.5) * 2.0**-32, jnp.int32) - _ROOT_HALF
    m = lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF, jnp.float32) - 1
    radius = jnp.sqrt((bits >> 23).astype(jnp.float32) * (-2 * math.log(2)) + m * _horner(_LOG, m))
    # 31 bits of b pick an angle in the right half-plane, and its top bit mirrors the point.
    mirrored = lax.bitcast_convert_type(radius, jnp.uint32) ^ (b & np.uint32(1 << 31))
    radius = lax.bitcast_convert_type(mirrored, jnp.float32)
    angle = lax.bitcast_convert_type(b << 1, jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    square = angle * angle
    return radius * _horner(_COSINE, square), radius * angle * _horner(_SINC, square)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _bounded(kind: str, word: Array) -> Array:
    centred = lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32) + 0.5
    return jnp.sign(centred) if kind == "rademacher" else centred * (math.sqrt(3) * 2.0**-31)


def counter_at(time: Array) -> Array:
    """The time's parity, and the two halves of its position. Arithmetic in 64 bits would take twice as long."""
    return jnp.stack([time & 1, time >> 1, time >> 33]).astype(np.uint32)


def rows_of(key: Array, counter: Array, tag: Array, steps: int, kind: str) -> Array:
    """The noise as (steps, tags, runs), from arrays with the runs last.

    Steps 2 p and 2 p + 1 share the words of position p.
    """
    parity, first, high = (a[None, None] for a in counter)
    offset = parity + np.arange(steps, dtype=np.uint32)[:, None, None]
    low = first + (offset >> 1)
    high = high + (low < first).astype(np.uint32)
    a, b = threefry(key[:1, None], key[1:, None], low, high << 20 | tag[None])
    even, odd = normals(a, b)
    if kind != "gaussian":
        process = tag[None] < tags(Stream.EXPLORATION, 1)[0]
        even, odd = jnp.where(process, _bounded(kind, a), even), jnp.where(process, _bounded(kind, b), odd)
    return jnp.where(offset & 1, odd, even)


# A number of unit variance for each of the next steps and each tag. Those of the process are of this kind.
rows = Kernel(
    "noise",
    lambda key, time, tag, steps, kind: rows_of(key, counter_at(time), tag, steps, kind),
    lambda key, time, tag, steps, kind: jax.ShapeDtypeStruct((steps, *tag.shape), np.float32),
    lambda *_, steps, kind: Cpp(Variant("stepping", "float64", wide=False), "draw", (NOISE_KINDS.index(kind),)),
    mapping="runs last",
)


def step_tags(dx: int, du: int) -> np.ndarray:
    return np.concatenate([tags(Stream.PROCESS, dx), tags(Stream.EXPLORATION, du)])


def sensor_tags(dx: int) -> np.ndarray:
    """The tags of the sensors' noise.

    They lie in the exploration's stream, beyond any input's, so it is Gaussian too.
    """
    return tags(Stream.EXPLORATION, dx) | np.uint32(1 << 17)


class NoiseSource(NamedTuple):
    """Where a run's noise comes from: the seed's own stream or, in a replay, a window of the user's."""

    key: Key
    recorded: Float[Array, "steps dz"] | None = None
    recorded_from: Time | None = None

    def for_kernel(self, dz: int) -> "NoiseSource":
        """A kernel takes a fixed list of arrays, so there an empty window stands for none."""
        return NoiseSource(self.key, jnp.zeros((0, dz)), jnp.zeros((), int)) if self.recorded is None else self

    def check_is_drawn(self) -> None:
        """A generated kernel draws its own noise."""
        if self.recorded is not None and self.recorded.size:
            raise NotGenerated("the noise is recorded")

    def draw(self, time: Time, steps: int, dx: int, du: int, kind: str) -> Array:
        """A row [w; g] for each of the next steps: dx numbers of process noise, and du of exploration."""
        if self.recorded is not None and self.recorded_from is not None and len(self.recorded):
            return self.recorded.at[time - self.recorded_from + np.arange(steps)].get(mode="clip")
        return rows(self.key, time, step_tags(dx, du), steps=steps, kind=kind).astype(float)
