"""Sines and cosines that vectorise. On a CPU, XLA calls the C library for one value at a time."""

import math

import jax.numpy as jnp
from jax import Array, lax


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """Return the cosine and the sine of ``angle``, accurate to the rounding of ``angle`` itself.

    The angle is reduced to [-π, π]. Taylor series give the cosine and the sine of half of it, and
    the double-angle formulas give the result.
    """
    cycles = angle / (2 * math.pi)
    half = (cycles - lax.stop_gradient(jnp.round(cycles))) * math.pi
    cos = sin = jnp.ones_like(half)
    for n in range(10 if angle.dtype == jnp.float64 else 6, 0, -1):
        cos = 1 - half * half * (1 / (2 * n * (2 * n - 1))) * cos
        sin = 1 - half * half * (1 / (2 * n * (2 * n + 1))) * sin
    sin *= half
    return (cos - sin) * (cos + sin), 2 * sin * cos


def wave(angle: Array) -> Array:
    """Return exp(i·angle), by ``cos_sin``."""
    return lax.complex(*cos_sin(angle))
