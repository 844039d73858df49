"""Elementary symmetric polynomials e_j(λ), from logarithms of λ."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.linalg import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.numerics.loops import unrolling
from contdpp_jax.numerics.module import Module

T = TypeVar("T")

_UNROLLED = 20  # Searches in one turn of the loop that chooses a subset.
_CERTAIN = 1e3  # A log growth this large means a chance of 1. Capping it keeps sums finite.
_SATURATED = 25  # With log zλ above this, zλ / (1 + zλ) is 1 to eleven digits.
_BISECTIONS = 24  # Any log z near the saddle serves, so it need not be exact.
_NEWTON_STEPS = 12  # In log z. From the saddle, a few reach rounding.
_LONGEST_STEP = 2  # Where the size is nearly flat in log z, a full step would overshoot.


def symmetric_table(log_values: Array, k: int) -> tuple[Array, Array]:
    """The recursion e_j(1..n) = e_j(1..n-1) + λ_n e_(j-1)(1..n-1), for j ≤ k.

    Returns ``growth[j - 1, n - 1]`` = log e_j(1..N) - log e_j(1..n), and log e_0, ...,
    log e_k of all N values. What is carried is log(e_j / e_(j-1)), which stays of order
    one where log e_j would grow with k and lose the small terms to rounding.
    """
    shift = jnp.where(is_log_of_nonzero(log_values[0]), log_values[0], 0)

    def step(ratios: Array, log_value: Array) -> tuple[Array, Array]:
        gain = jax.nn.softplus(log_value - ratios)
        gain = jnp.where(is_log_of_nonzero(log_value), gain, 0)
        loss = jnp.pad(gain, (1, 0))[:-1]
        new = jnp.where(
            is_log_of_nonzero(log_value), jnp.logaddexp(ratios, log_value) - loss, ratios
        )
        return jnp.maximum(new, LOG_ZERO), jnp.minimum(gain, _CERTAIN)

    ratios, gains = lax.scan(step, jnp.full(k, LOG_ZERO, log_values.dtype), log_values - shift)
    _, growth = lax.scan(lambda s, g: (s + g, s), jnp.zeros_like(ratios), gains, reverse=True)
    return growth.T, jnp.cumsum(jnp.pad(ratios + shift, (1, 0)))


def choose_subset(uniforms: Array, growth: Array, count: Array | int) -> Array:
    """Draw ``count`` indices with probability proportional to their product of λ.

    The largest of j indices among the first m is at most n with probability
    e_j(1..n) / e_j(1..m), so each index costs one search in a row of ``growth``.
    It takes one uniform for each row. Entries from ``count`` on are padding.
    """
    k, size = growth.shape

    def step(limit: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        j, levels, jump = row
        # On CPU a product counts faster than a sum.
        above = (levels > levels[limit] + jump).astype(jnp.float32) @ jnp.ones(size, jnp.float32)
        index = jnp.clip(above.astype(jnp.int32), j, limit)
        return jnp.where(j < count, index - 1, limit), index

    rows = (jnp.arange(k, dtype=jnp.int32), growth, -jnp.log1p(-uniforms))
    return lax.scan(step, jnp.int32(size - 1), rows, reverse=True, unroll=unrolling(_UNROLLED))[1]


def saddle(log_values: Array, log_rest: Array | float, k: Array | int) -> Array:
    """The log z at which Σ zλ / (1 + zλ) + z·rest is k - 1/4.

    Aiming a little short keeps z finite when there are only k values.
    """
    log_values, log_rest = lax.stop_gradient((log_values, log_rest))
    live = is_log_of_nonzero(log_values)
    target = jnp.asarray(k, log_values.dtype) - 0.25
    low = -jnp.logaddexp(jax.nn.logsumexp(log_values), log_rest) - 2
    high = _SATURATED - jnp.min(jnp.where(live, log_values, log_values.max()))

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = jax.nn.sigmoid(log_values + middle).sum() + jnp.exp(log_rest + middle) < target
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    return lax.fori_loop(0, _BISECTIONS, bisect, (low, high))[0]


def tilt_for_size(
    log_total: Callable[[T, Array], Array], values: T, start: Array, size: Array
) -> Array:
    """The log z at which ``log_total(values, log z)`` has the slope ``size``, differentiably."""

    def newton(log_z: Array, values: T, size: Array) -> Array:
        """A step toward log E|X| = log size. The mean's slope in log z is the variance."""
        mean, variance = jax.value_and_grad(jax.grad(lambda z: log_total(values, z)))(log_z)
        step = (jnp.log(size) - jnp.log(mean)) * mean / variance
        return log_z + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    fixed = lax.stop_gradient((values, size))
    log_z = lax.fori_loop(0, _NEWTON_STEPS, lambda _, z: newton(z, *fixed), start)
    # One more step from the solution changes nothing, but carries the implicit derivative.
    return newton(log_z, values, size)


class Contour(Module):
    """e_k as Cauchy's integral of Π(1 + zλ) / z^(k+1) around the circle through ``saddle``.

    There no two terms cancel, and the trapezoid rule errs only by the chance that a sum
    of independent coins with mean k is a whole rule's length away from k. Unlike the
    recursion, this form admits infinitely many λ and derivatives at ties.
    """

    log_radius: Array
    phases: Array  # z / radius, on the upper half of the circle
    weights: Array  # sum to 1, with their conjugates: the real part is implied
    log_value: Array

    @staticmethod
    def around(
        log_values: Array, k: Array | int, most: int, log_powers: Array | None = None
    ) -> "Contour":
        """For e_k with k ≤ ``most``. ``log_powers`` are log Σλ^s, s = 1, 2, ..., of more λ."""
        # The coins' sum has a standard deviation under √most, so this is 8 of those, and more.
        count = 2 * int(4 * math.sqrt(most) + 8) + 1
        turns = np.arange(count // 2 + 1, dtype=np.int32)
        angles = (2 * np.pi / count * turns).astype(float_type())
        phases = jnp.exp(lax.complex(jnp.zeros_like(angles), angles))
        log_radius = saddle(log_values, LOG_ZERO if log_powers is None else log_powers[0], k)
        tilted = log_values + log_radius
        p = jax.nn.sigmoid(tilted)[None]
        cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
        real, imag = 1 - p + p * cos, p * sin
        size = jnp.log(real**2 + imag**2).sum(1) / 2
        turn = jnp.arctan2(imag, real).sum(1)
        total = jax.nn.softplus(tilted).sum()
        if log_powers is not None:
            s = np.arange(1, len(log_powers) + 1).astype(float_type())
            terms = log_series(log_powers, log_radius)
            size += (jnp.cos(angles[:, None] * s[None]) - 1) @ terms
            turn += jnp.sin(angles[:, None] * s[None]) @ terms
            total += terms.sum()
        turn -= (2 * np.pi / count) * (turns * k % count).astype(turn.dtype)
        size += np.log(np.where(turns == 0, 1, 2) / count).astype(float_type())
        weights = jnp.exp(lax.complex(size, turn))
        mass = weights.real.sum()
        log_value = total + jnp.log(mass) - jnp.asarray(k, total.dtype) * log_radius
        return Contour(log_radius, phases, weights / mass.astype(weights.dtype), log_value)

    @staticmethod
    def at_one(log_value: Array) -> "Contour":
        """The single node z = 1, whose averages are those of sets of any size."""
        one = lax.complex(jnp.ones(1, log_value.dtype), jnp.zeros(1, log_value.dtype))
        return Contour(jnp.zeros_like(log_value), one, one, log_value)

    def shares(self, log_values: Array) -> Array:
        """zλ / (1 + zλ), for each z on the contour and each λ."""
        tilted = (log_values + self.log_radius)[None]
        inside = jax.nn.sigmoid(tilted).astype(self.phases.dtype) * self.phases[:, None]
        return inside / (jax.nn.sigmoid(-tilted).astype(inside.dtype) + inside)

    def average(self, terms: Array) -> Array:
        """The weighted sum of ``terms`` over the contour, their first axis."""
        return jnp.tensordot(self.weights, terms, 1).real


def log_series(log_powers: Array, log_z: Array | float) -> Array:
    """The terms of Σ log(1 + zλ) in powers of z, from log Σλ^s for s = 1, 2, ..."""
    s = np.arange(1, len(log_powers) + 1).astype(log_powers.dtype)
    return (-1) ** (s - 1) / s * jnp.exp(log_powers + s * log_z)


def shift_powers(log_powers: Array, change: Array) -> Array:
    """Log Σλ^s for s = 1, 2, ..., after every λ is multiplied by exp(change)."""
    return log_powers + np.arange(1, len(log_powers) + 1).astype(log_powers.dtype) * change
