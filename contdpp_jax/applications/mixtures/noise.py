"""Random numbers from ``numerics.streams``, which XLA is made to write to memory.

Otherwise XLA would compile a copy of the hash into each of a sweep's many uses of them. For one
seed, different values of ``counter`` give independent numbers.
"""

from jax import Array

from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.transforms import materialised


def words(seed: Array, counter: Array | int, shape: tuple[int, ...]) -> Array:
    """Random 32-bit words."""
    return materialised(streams.words(seed, counter, shape))


def uniforms(seed: Array, counter: int, shape: tuple[int, ...]) -> Array:
    """Uniform numbers, strictly between 0 and 1."""
    return materialised(streams.uniforms(seed, counter, shape))


def normals(seed: Array, counter: int, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers."""
    return materialised(streams.to_normal(streams.uniforms(seed, counter, shape)))
