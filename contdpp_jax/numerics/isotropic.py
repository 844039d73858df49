"""Functions of a distance or of a frequency alone, for which JAX has no special function."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy import special

from contdpp_jax.numerics.waves import cos_sin

_DEPTH = 20.0  # A mixture's log weights fall this far at its ends.
_COSINES, _HANKEL_TERMS, _HIGHEST_ORDER = 112, 12, 12
_FREQUENCIES = 768
_FADE = 64  # The radians at which a wave is faded out, well before those nodes would alias it.
_LOG_PHASES = -12.0, 4.8, 0.002  # The range and the step of the table of such waves.


def ball(dim: int) -> float:
    """The volume of the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def mean_wave(phase: np.ndarray, dim: int) -> np.ndarray:
    """The mean over directions of a plane wave that turns by ``phase`` along its own."""
    return np.cos(phase) if dim == 1 else special.j0(phase) if dim == 2 else np.sinc(phase / np.pi)


def cubic(table: Array, position: Array) -> Array:
    """``table`` at fractional rows, by the cubic through the nearest four. It is level beyond."""
    a, b, c, d = (table[i : len(table) - 3 + i] for i in range(4))
    bend, twist = (a - b) + (c - b), (d - a) + 3 * (b - c)
    terms = jnp.stack([b, (c - a) / 2 - twist / 6, bend / 2, twist / 6], axis=1)
    position = jnp.clip(position - 1, 0, len(terms))
    row = jnp.minimum(position.astype(jnp.int32), len(terms) - 1)
    t, terms = position - row.astype(position.dtype), terms.at[row].get(mode="promise_in_bounds")
    t = t.reshape(t.shape + (1,) * (table.ndim - 1))
    b, linear, square, cube = (terms[(slice(None),) * row.ndim + (i,)] for i in range(4))
    return b + t * (linear + t * (square + t * cube))


def bessel(y: Array, order: Array) -> Array:
    """Γ(a + 1) (2 / y)^a J_a(y), for one ``order`` a ≥ 1/2, within about 1e-7.

    It is the mean of cos(y tanh v) under the density sech(v)^(2a + 1), by the midpoint rule. Far
    out it is Hankel's expansion, or for a high order zero.
    """
    fixed = lax.stop_gradient(order)
    switch = 24 + 9 * jnp.sqrt(fixed)
    step = jnp.arccosh(jnp.exp(_DEPTH / (2 * fixed + 1))) / _COSINES
    v = step * (jnp.arange(_COSINES, dtype=y.dtype) + 0.5)
    weights = jnp.exp(-(order + 0.5) * jnp.log1p(jnp.sinh(v) ** 2))
    near = jnp.where(y < switch, y, 0)
    sines = cos_sin(jnp.tensordot(near, jnp.tanh(v) / 2, 0))[1]
    value = 1 - 2 * (sines * sines) @ (weights / weights.sum())

    far, a = jnp.where(y < switch, switch, y), jnp.minimum(order, _HIGHEST_ORDER)
    term, sums = jnp.ones_like(y), [jnp.ones_like(y), jnp.zeros_like(y)]
    for k in range(1, _HANKEL_TERMS):
        term = term * ((4 * a * a - (2 * k - 1) ** 2) / (8 * k) * (1 if k % 2 else -1)) / far
        sums[k % 2] += term
    cos, sin = cos_sin(far - (a / 2 + 0.25) * math.pi)
    size = jnp.exp(gammaln(a + 1) + (a + 0.5) * jnp.log(2 / far)) / math.sqrt(math.pi)
    tail = jnp.where(order < _HIGHEST_ORDER, size * (sums[0] * cos - sums[1] * sin), 0)
    return jnp.where(y < switch, value, tail)


def power_exponential(t: Array, nu: Array, dim: int) -> Array:
    """The correlation at distance ``t`` whose spectral density is ∝ exp(-|ξ|^ν), for ν ≤ 20.

    It is the mean of ``mean_wave`` with |ξ|^ν ~ Gamma(d / ν), by the trapezoid rule in log |ξ|.
    """
    shape = dim / nu
    spread = _DEPTH / lax.stop_gradient(shape)
    spread += jnp.sqrt(2 * spread)
    w = jnp.linspace(-spread, jnp.log1p(spread), _FREQUENCIES, dtype=t.dtype)
    weights = jnp.exp(shape * (w - jnp.expm1(w)))
    first, _, step = _LOG_PHASES
    rows = (jnp.log(2 * math.pi * jnp.where(t == 0, 1, t)) - first) / step
    rows = jnp.add.outer(rows.ravel(), (w + jnp.log(shape)) / (nu * step))
    lost = cubic(jnp.asarray(_lost_waves(dim), t.dtype), rows) @ (weights / weights.sum())
    return jnp.where(t == 0, 1, 1 - lost.reshape(t.shape))


@functools.cache
def _lost_waves(dim: int) -> np.ndarray:
    phases = np.exp(np.arange(*_LOG_PHASES))
    return 1 - mean_wave(phases, dim) * np.exp(-((phases / _FADE) ** 8))
