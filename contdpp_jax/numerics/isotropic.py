"""Functions of a distance or of a frequency alone, for which JAX has no special function.

``bessel`` and ``power_exponential`` are each written as a weighted mean of waves, and computed by a
quadrature rule whose nodes follow the shape parameter. So both can be differentiated in it.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy import special

from contdpp_jax.numerics.waves import cos_sin

# A quadrature rule ends where the log of its weights has fallen this far below the peak.
_DEPTH = 20.0
# The start, the end and the step of the log phases at which ``_lost_waves`` is tabulated.
_LOG_PHASES = -12.0, 4.8, 0.002


def ball(dim: int) -> float:
    """The volume of the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def mean_wave(phase: np.ndarray, dim: int) -> np.ndarray:
    """The mean of cos(phase · u₁) over unit vectors u, in one, two or three dimensions.

    This is a plane wave averaged over its directions, where ``phase`` is frequency times distance.
    """
    return np.cos(phase) if dim == 1 else special.j0(phase) if dim == 2 else np.sinc(phase / np.pi)


def cubic(table: Array, position: Array) -> Array:
    """Interpolate ``table`` at the fractional rows ``position``, by a cubic through four rows.

    The result is constant before the second row, and after the last but one. Its shape is
    ``(*position.shape, *table.shape[1:])``.
    """
    a, b, c, d = (table[i : len(table) - 3 + i] for i in range(4))
    second = (a - b) + (c - b)  # The second and third differences of the four rows.
    third = (d - a) + 3 * (b - c)
    terms = jnp.stack([b, (c - a) / 2 - third / 6, second / 2, third / 6], axis=1)
    position = jnp.clip(position - 1, 0, len(terms))
    row = jnp.minimum(position.astype(jnp.int32), len(terms) - 1)
    t = position - row.astype(position.dtype)
    terms = terms.at[row].get(mode="promise_in_bounds")
    t = t.reshape(t.shape + (1,) * (table.ndim - 1))
    b, linear, square, cube = (terms[(slice(None),) * row.ndim + (i,)] for i in range(4))
    return b + t * (linear + t * (square + t * cube))


def bessel(y: Array, order: Array) -> Array:
    """Return Γ(a + 1) (2 / y)^a J_a(y), for one ``order`` a ≥ 1/2, within about 1e-7.

    For a small y, this is the mean of cos(y tanh v) under the density sech(v)^(2a + 1), by the
    midpoint rule. For a large y it is Hankel's expansion, or zero if the order is high.
    """
    nodes = 112  # The nodes of the midpoint rule.
    hankel_terms = 12  # The terms of the expansion.
    highest_order = 12  # From this order on, the value at a large y is taken as zero.

    fixed = lax.stop_gradient(order)
    switch = 24 + 9 * jnp.sqrt(fixed)
    step = jnp.arccosh(jnp.exp(_DEPTH / (2 * fixed + 1))) / nodes
    v = step * (jnp.arange(nodes, dtype=y.dtype) + 0.5)
    weights = jnp.exp(-(order + 0.5) * jnp.log1p(jnp.sinh(v) ** 2))
    near = jnp.where(y < switch, y, 0)
    sines = cos_sin(jnp.tensordot(near, jnp.tanh(v) / 2, 0))[1]
    value = 1 - 2 * (sines * sines) @ (weights / weights.sum())

    far = jnp.where(y < switch, switch, y)
    a = jnp.minimum(order, highest_order)
    term = jnp.ones_like(y)
    sums = [jnp.ones_like(y), jnp.zeros_like(y)]  # The even terms, and the odd ones.
    for k in range(1, hankel_terms):
        term = term * ((4 * a * a - (2 * k - 1) ** 2) / (8 * k) * (1 if k % 2 else -1)) / far
        sums[k % 2] += term
    cos, sin = cos_sin(far - (a / 2 + 0.25) * math.pi)
    size = jnp.exp(gammaln(a + 1) + (a + 0.5) * jnp.log(2 / far)) / math.sqrt(math.pi)
    tail = jnp.where(order < highest_order, size * (sums[0] * cos - sums[1] * sin), 0)
    return jnp.where(y < switch, value, tail)


def power_exponential(t: Array, nu: Array, dim: int) -> Array:
    """The correlation at distance ``t`` whose spectral density is ∝ exp(-|ξ|^ν), for ν ≤ 20.

    It is the mean of ``mean_wave`` with |ξ|^ν ~ Gamma(d / ν), by the trapezoid rule in log |ξ|.
    """
    nodes = 768  # The frequencies in the trapezoid rule.
    shape = dim / nu
    spread = _DEPTH / lax.stop_gradient(shape)
    spread += jnp.sqrt(2 * spread)
    w = jnp.linspace(-spread, jnp.log1p(spread), nodes, dtype=t.dtype)
    weights = jnp.exp(shape * (w - jnp.expm1(w)))
    first, _, step = _LOG_PHASES
    rows = (jnp.log(2 * math.pi * jnp.where(t == 0, 1, t)) - first) / step
    rows = jnp.add.outer(rows.ravel(), (w + jnp.log(shape)) / (nu * step))
    lost = cubic(jnp.asarray(_lost_waves(dim), t.dtype), rows) @ (weights / weights.sum())
    return jnp.where(t == 0, 1, 1 - lost.reshape(t.shape))


@functools.cache
def _lost_waves(dim: int) -> np.ndarray:
    """Tabulate 1 - ``mean_wave`` over ``_LOG_PHASES``, with the wave faded out at large phases."""
    # The wave fades at this many radians, well before the nodes of ``power_exponential`` would
    # alias it.
    fade = 64
    phases = np.exp(np.arange(*_LOG_PHASES))
    return 1 - mean_wave(phases, dim) * np.exp(-((phases / fade) ** 8))
