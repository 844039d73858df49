"""Elementary symmetric polynomials e_j(λ), from logarithms of λ.

e_j(λ) is the sum, over all subsets of j of the values λ, of the subset's product. It is the
coefficient of z^j in Π(1 + zλ). There are two ways to compute it here:

- ``symmetric_table`` uses the recursion over the values. ``choose_subset`` draws from its table.
- ``Contour`` uses Cauchy's integral, which also serves infinitely many values.

It helps to think of a random subset that takes each value independently, with the chance zλ / (1 +
zλ). Its size is j with probability proportional to z^j e_j(λ).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.arrays import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.plumbing.checks import float_type
from contdpp_jax.plumbing.loops import unrolling
from contdpp_jax.plumbing.module import Module

T = TypeVar("T")


def symmetric_table(log_values: Array, k: int) -> tuple[Array, Array]:
    """Tabulate the recursion e_j(1..n) = e_j(1..n-1) + λ_n e_(j-1)(1..n-1), for j ≤ k.

    The loop carries log(e_j / e_(j-1)), which stays of order one. Log e_j itself would grow with k,
    and lose the small terms to rounding.

    Returns:
        A ``(k, N)`` table for N values, with ``growth[j - 1, n - 1]`` = log e_j(1..N) - log
        e_j(1..n). Also the ``(k + 1,)`` values log e_0, ..., log e_k of all N values.
    """
    certain = 1e3  # A log growth this large means a chance of 1. Capping it keeps the sums finite.
    shift = jnp.where(is_log_of_nonzero(log_values[0]), log_values[0], 0)

    def step(ratios: Array, log_value: Array) -> tuple[Array, Array]:
        gain = jax.nn.softplus(log_value - ratios)
        gain = jnp.where(is_log_of_nonzero(log_value), gain, 0)
        loss = jnp.pad(gain, (1, 0))[:-1]
        new = jnp.where(
            is_log_of_nonzero(log_value), jnp.logaddexp(ratios, log_value) - loss, ratios
        )
        return jnp.maximum(new, LOG_ZERO), jnp.minimum(gain, certain)

    ratios, gains = lax.scan(step, jnp.full(k, LOG_ZERO, log_values.dtype), log_values - shift)
    _, growth = lax.scan(lambda s, g: (s + g, s), jnp.zeros_like(ratios), gains, reverse=True)
    return growth.T, jnp.cumsum(jnp.pad(ratios + shift, (1, 0)))


def choose_subset(uniforms: Array, growth: Array, count: Array | int) -> Array:
    """Draw ``count`` indices with probability proportional to their product of λ.

    The largest of j indices among the first m is at most n with probability
    e_j(1..n) / e_j(1..m), so each index costs one search in a row of ``growth``.
    It takes one uniform for each row. Entries from ``count`` on are padding.
    """
    unroll = 20  # A GPU does this many searches in one iteration of the loop.
    k, size = growth.shape

    def step(limit: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        j, levels, jump = row
        # On CPU a product counts faster than a sum.
        above = (levels > levels[limit] + jump).astype(jnp.float32) @ jnp.ones(size, jnp.float32)
        index = jnp.clip(above.astype(jnp.int32), j, limit)
        return jnp.where(j < count, index - 1, limit), index

    rows = (jnp.arange(k, dtype=jnp.int32), growth, -jnp.log1p(-uniforms))
    return lax.scan(step, jnp.int32(size - 1), rows, reverse=True, unroll=unrolling(unroll))[1]


def saddle(log_values: Array, log_rest: Array | float, k: Array | int, copies: Any = 1.0) -> Array:
    """Return the log z at which Σ zλ / (1 + zλ) + z·rest is k - 1/4. It has no derivative.

    That sum is the random subset's expected size, where ``rest`` is the total of any further, small
    values. Aiming a little short of k keeps z finite when there are only k values. Each value
    occurs ``copies`` times.
    """
    saturated = 25  # With log zλ above this, zλ / (1 + zλ) is 1 to eleven digits.
    bisections = 24  # Any log z near the saddle serves, so it need not be exact.
    log_values, log_rest, copies = lax.stop_gradient((log_values, log_rest, copies))
    is_nonzero = is_log_of_nonzero(log_values)
    target = jnp.asarray(k, log_values.dtype) - 0.25
    low = -jnp.logaddexp(jax.nn.logsumexp(log_values) + jnp.log(copies), log_rest) - 2
    high = saturated - jnp.min(jnp.where(is_nonzero, log_values, log_values.max()))

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        size = (copies * jax.nn.sigmoid(log_values + middle)).sum() + jnp.exp(log_rest + middle)
        short = size < target
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    return lax.fori_loop(0, bisections, bisect, (low, high))[0]


def solve_for_size(
    moments: Callable[[Array], tuple[Array, Array]], start: Array, size: Array, tolerance: float
) -> Array:
    """Find the log z at which a random subset's mean size is ``size``, to a relative tolerance.

    ``moments(log z)`` gives that mean, and its derivative, which is the variance. A mean of NaN
    counts as too large. The method is Newton's, kept within a bracket, and has no derivative.
    """
    most_steps = 100
    longest_step = 4  # Where the size is nearly flat in log z, a full step would overshoot.

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        log_z, low, high, _, count = state
        mean, variance = moments(log_z)
        gap = jnp.log(size / mean)
        low, high = jnp.where(gap > 0, log_z, low), jnp.where(gap > 0, high, log_z)
        new = log_z + jnp.clip(
            gap * mean / jnp.maximum(variance, 1e-9), -longest_step, longest_step
        )
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        is_near = (jnp.abs(gap) < tolerance) & (jnp.abs(new - log_z) < 1)
        return new, low, high, is_near | ~(high - low > tolerance), count + 1

    reach = most_steps * longest_step
    first: tuple[Array, ...] = start, start - reach, start + reach, jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(lambda s: ~s[3] & (s[4] < most_steps), step, first)[0]


def log_z_for_size(
    mean_size: Callable[[T, Array], Array], values: T, start: Array, size: Array
) -> Array:
    """Return the log z at which ``mean_size(values, log z)`` is ``size``, or NaN if there is none.

    The result has its implicit derivative in ``values`` and ``size``.
    """

    @jax.jit
    def moments(log_z: Array) -> tuple[Array, Array]:
        at = functools.partial(mean_size, lax.stop_gradient(values))
        return jax.jvp(at, (log_z,), (jnp.ones_like(log_z),))

    log_z = solve_for_size(moments, start, lax.stop_gradient(size), 1e-4)
    excess = mean_size(values, log_z) - size
    is_found = jnp.abs(excess) < 0.01 * size
    return jnp.where(is_found, log_z - excess / moments(log_z)[1], jnp.nan)


class Contour(Module):
    """e_k as Cauchy's integral of Π(1 + zλ) / z^(k+1) around the circle through ``saddle``.

    On that circle no two terms cancel. The trapezoid rule errs only by the chance that the random
    subset's size, whose mean is about k, is as far from k as the rule has nodes. Unlike the
    recursion, this form admits infinitely many λ, and derivatives at ties.

    Attributes:
        log_radius: The logarithm of the circle's radius.
        phases: The nodes z / radius, on the upper half of the circle.
        weights: Each node's share of the integral. A node also stands for its conjugate, so only
            the real part of a weighted sum counts. The real parts sum to 1.
        log_value: Log e_k.
    """

    log_radius: Array
    phases: Array
    weights: Array
    log_value: Array

    @staticmethod
    def around(
        log_values: Array,
        k: Array | int,
        most: int,
        log_powers: Array | None = None,
        copies: Any = 1.0,
    ) -> "Contour":
        """Build the contour for e_k. ``k`` may be traced, and ``most`` is a static bound on it.

        ``log_powers`` describes any further values, by log Σλ^s for s = 1, 2, ... Each of
        ``log_values`` occurs ``copies`` times, which need not be whole numbers.
        """
        # The subset's size has a standard deviation under √most, and this is over 8 times that.
        count = 2 * int(4 * math.sqrt(most) + 8) + 1
        indices = np.arange(count // 2 + 1, dtype=np.int32)
        angles = (2 * np.pi / count * indices).astype(float_type())
        phases = jnp.exp(lax.complex(jnp.zeros_like(angles), angles))
        log_rest = LOG_ZERO if log_powers is None else log_powers[0]
        log_radius = saddle(log_values, log_rest, k, copies)
        scaled = log_values + log_radius
        p = jax.nn.sigmoid(scaled)[None]
        cos = jnp.cos(angles)[:, None]
        sin = jnp.sin(angles)[:, None]
        # Each factor 1 + zλ, divided by its value on the positive real axis.
        real = 1 - p + p * cos
        imag = p * sin
        log_modulus = jnp.log1p(2 * p * (1 - p) * (cos - 1)).sum(1) * copies / 2
        argument = jnp.arctan2(imag, real).sum(1) * copies
        total = jax.nn.softplus(scaled).sum() * copies
        if log_powers is not None:
            s = np.arange(1, len(log_powers) + 1).astype(float_type())
            terms = log_series(log_powers, log_radius)
            log_modulus += (jnp.cos(angles[:, None] * s[None]) - 1) @ terms
            argument += jnp.sin(angles[:, None] * s[None]) @ terms
            total += terms.sum()
        argument -= (2 * np.pi / count) * (indices * k % count).astype(argument.dtype)
        log_modulus += np.log(np.where(indices == 0, 1, 2) / count).astype(float_type())
        weights = jnp.exp(lax.complex(log_modulus, argument))
        mass = weights.real.sum()
        log_value = total + jnp.log(mass) - jnp.asarray(k, total.dtype) * log_radius
        return Contour(log_radius, phases, weights / mass.astype(weights.dtype), log_value)

    @staticmethod
    def at_one(log_value: Array) -> "Contour":
        """Return the contour with the single node z = 1, which averages over sets of any size."""
        one = lax.complex(jnp.ones(1, log_value.dtype), jnp.zeros(1, log_value.dtype))
        return Contour(jnp.zeros_like(log_value), one, one, log_value)

    def shares(self, log_values: Array) -> Array:
        """Return zλ / (1 + zλ), with a row for each node z and a column for each λ."""
        scaled = (log_values + self.log_radius)[None]
        inside = jax.nn.sigmoid(scaled).astype(self.phases.dtype) * self.phases[:, None]
        return inside / (jax.nn.sigmoid(-scaled).astype(inside.dtype) + inside)

    def average(self, terms: Array) -> Array:
        """Return the weighted mean of ``terms``, whose first axis runs over the nodes."""
        return jnp.tensordot(self.weights, terms, 1).real


def log_series(log_powers: Array, log_z: Array | float) -> Array:
    """The terms of Σ log(1 + zλ) in powers of z, from log Σλ^s for s = 1, 2, ..."""
    s = np.arange(1, len(log_powers) + 1).astype(log_powers.dtype)
    return (-1) ** (s - 1) / s * jnp.exp(log_powers + s * log_z)


def shift_powers(log_powers: Array, change: Array) -> Array:
    """Return log Σλ^s for s = 1, 2, ..., after every λ is multiplied by exp(change)."""
    return log_powers + np.arange(1, len(log_powers) + 1).astype(log_powers.dtype) * change
