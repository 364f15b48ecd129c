"""Uniforms as pure functions of (key, replication, index), never 0 or 1.

Results therefore do not depend on how replications are grouped. All of this needs 64-bit types.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
SOBOL_DIMENSIONS = 21201
SOBOL_BITS = 30


def splitmix64(seed: Array, index: Array) -> Array:
    """Output number `index`, from 0, of SplitMix64 (Steele, Lea and Flood, 2014).

    It takes NumPy arrays too.
    """
    z = seed + (index.astype(np.uint64) + np.uint64(1)) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def subkey(key: int, index: int) -> int:
    """The key of an independent stream."""
    return int(splitmix64(np.array([key], np.uint64), np.array([index]))[0])  # type: ignore[arg-type]


def to_uniform(bits: Array, dtype: Any = None) -> Array:
    """The middle of the cell that the top bits select, of 2^52 cells (2^23 in float32)."""
    if dtype == np.float32 and bits.dtype.itemsize == 8:
        bits = (bits >> np.uint64(32)).astype(np.uint32)
    info = np.finfo(np.float64 if bits.dtype.itemsize == 8 else np.float32)
    one = info.dtype.type(1)
    in_one_to_two = bits >> (info.bits - info.nmant) | one.view(bits.dtype)
    return lax.bitcast_convert_type(in_one_to_two, info.dtype) - (one - info.epsneg)


def directions_for(sampling: str, uniforms: int, points: int) -> NDArray[np.uint32]:
    """What a `Stream` needs, to make so many replications."""
    if sampling != "sobol":
        return np.zeros((SOBOL_BITS, 0), np.uint32)
    dimensions = min(max(uniforms, 1), SOBOL_DIMENSIONS)
    return sobol_directions(dimensions, max(12, (points - 1).bit_length()))


@functools.lru_cache(maxsize=8)
def sobol_directions(dimensions: int, bits: int) -> NDArray[np.uint32]:
    """The direction numbers for 2^bits points, with their binary digits in reverse order.

    SciPy holds the table of Joe and Kuo (2008). Number k is its point 2^(k+1) - 1.
    """
    from scipy.stats import qmc  # slow to import

    table = np.zeros((SOBOL_BITS, dimensions), np.uint32)
    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    for k in range(bits):
        if skipped := 2 ** (k + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        table[k] = engine.random(1)[0] * 2.0**32
    return _reverse_digits(table)  # type: ignore[arg-type, return-value]


def _reverse_digits(x: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> width) & np.uint32(mask) | (x & np.uint32(mask)) << width
    return x >> 16 | x << 16


def scramble(digits: Array, key: Array) -> Array:
    """Nested scrambling by a hash (Laine and Karras, 2011; constants of Vegdahl, 2021).

    Sums and products carry from low bits to high ones, so on reversed digits they flip each digit
    as a function of the earlier ones. The random sum makes the result exactly uniform.
    """
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits += key.astype(jnp.uint32)
    digits *= (key >> 32).astype(jnp.uint32) | 1
    digits ^= digits * np.uint32(0x05526C56)
    digits ^= digits * np.uint32(0x53A22864)
    return _reverse_digits(digits)


class Stream:
    """The uniforms of the replications `start` + `lanes`, which lie along the last axis.

    `lanes` may be a single number. All are less than `width`, a power of two that divides `start`.
    """

    def __init__(
        self,
        sampling: str,
        key: Array,
        start: Array,
        lanes: Array,
        width: int,
        directions: Array,
        dtype: Any = np.float64,
    ) -> None:
        self.sampling, self.key, self.directions = sampling, key, directions
        self.lanes, self.width, self.dtype = lanes.astype(jnp.uint32), width, dtype
        self.replications = start + lanes
        own = self.replications >> 1 if sampling == "antithetic" else self.replications
        self.seeds = lax.optimization_barrier(splitmix64(key, own))
        if sampling == "sobol":
            chosen = jnp.where(start >> jnp.arange(SOBOL_BITS)[:, None] & 1, directions, 0)
            self.first_point = jnp.bitwise_xor.reduce(chosen, axis=0)

    def __call__(self, index: Array) -> Array:
        """Uniform number `index` of each replication."""
        bits = splitmix64(self.seeds, index)
        if self.sampling == "antithetic":
            bits ^= -(self.replications.astype(jnp.uint64) & 1)
        elif self.sampling == "sobol":
            leading = scramble(self._sobol(index), splitmix64(~self.key, index)).astype(jnp.uint64)
            bits = jnp.where(index < self.directions.shape[1], leading << 32 | bits >> 32, bits)
        return to_uniform(bits, self.dtype)

    def _sobol(self, dimension: Array) -> Array:
        """Unscrambled coordinates, digits reversed."""
        digits = jnp.take(self.first_point, dimension, mode="clip")
        columns = jnp.take(self.directions, dimension, axis=1, mode="clip")
        for k in range((self.width - 1).bit_length()):
            digits ^= columns[k] & -(self.lanes >> k & 1)
        return digits
