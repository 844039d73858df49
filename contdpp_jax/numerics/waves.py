"""Sines and cosines that vectorise. XLA calls the C library's one at a time on CPU."""

import math

import jax.numpy as jnp
from jax import Array, lax


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """By Taylor series of the half angle, good to the rounding of ``angle`` itself."""
    turns = angle / (2 * math.pi)
    half = (turns - lax.stop_gradient(jnp.round(turns))) * math.pi
    cos = sin = jnp.ones_like(half)
    for n in range(10 if angle.dtype == jnp.float64 else 6, 0, -1):
        cos = 1 - half * half * (1 / (2 * n * (2 * n - 1))) * cos
        sin = 1 - half * half * (1 / (2 * n * (2 * n + 1))) * sin
    sin *= half
    return (cos - sin) * (cos + sin), 2 * sin * cos


def wave(angle: Array) -> Array:
    """exp(i·angle)."""
    return lax.complex(*cos_sin(angle))
