"""``streams``, stored. XLA would compile a copy of the hash into each of a sweep's many uses."""

from jax import Array

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.transforms import materialised


def words(seed: Array, turn: Array | int, shape: tuple[int, ...]) -> Array:
    return materialised(streams.words(seed, turn, shape))


def uniforms(seed: Array, turn: int, shape: tuple[int, ...]) -> Array:
    return materialised(streams.uniforms(seed, turn, shape))


def normals(seed: Array, turn: int, shape: tuple[int, ...]) -> Array:
    return materialised(streams.to_normal(streams.uniforms(seed, turn, shape)))
