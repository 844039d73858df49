"""The Matérn correlation 2^(1-ν) / Γ(ν) · t^ν K_ν(t) at t = √(2ν) r. JAX has no K_ν."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import is_traced
from contdpp_jax.numerics.transforms import tangent_only

# By precision: nodes; how far the log weights fall at both ends; and the lowest log variance,
# which resolves distances down to about its half. The error is then under 1e-6, or 1e-9.
_RULES = {"float32": (48, 17.0, -26.0), "float64": (128, 36.0, -50.0)}


def matern(squares: Array, nu: Array) -> Array:
    """At r² = ``squares``, for one ν > 0. It is differentiable in both."""
    fixed = lax.stop_gradient(nu)
    is_usual = (fixed == 0.5) | (fixed == 1.5) | (fixed == 2.5)
    value = lax.cond(is_usual, _closed_form, _mixture, squares, fixed)
    if not is_traced(nu):
        return value
    return value + tangent_only(_mixture, lax.stop_gradient(squares), nu)


def _closed_form(squares: Array, nu: Array) -> Array:
    """For ν = 1/2, 3/2 or 5/2."""
    t = jnp.where(squares == 0, 0, jnp.sqrt(2 * nu * jnp.where(squares == 0, 1, squares)))
    t = jnp.minimum(t, -2 * math.log(np.finfo(t.dtype).tiny))  # Beyond, ∞ × 0 would be NaN.
    linear, quadratic = jnp.where(nu > 1, 1, 0 * nu), jnp.where(nu > 2, 1 / 3, 0 * nu)
    return (1 + t * (linear + t * quadratic)) * jnp.exp(-t)


def _mixture(squares: Array, nu: Array) -> Array:
    """E exp(-r² / 2V) with νV ~ Gamma(ν), by the trapezoid rule in y = log V.

    The weights are positive and the same for all r, so the result is positive semidefinite
    exactly. Those below the lowest node are a geometric series, which counts only at r = 0.
    """
    count, depth, lowest = _RULES[squares.dtype.name]
    spread = depth / lax.stop_gradient(nu)
    spread += jnp.sqrt(2 * spread)
    low, high = jnp.maximum(-spread, lowest), jnp.log1p(spread)
    step = (high - low) / (count - 1)
    y = low + step * jnp.arange(count, dtype=squares.dtype)
    weights = jnp.exp(nu * (y - jnp.expm1(y)))
    weights /= weights.sum() + weights[0] / jnp.expm1(nu * step)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return total + node[0] * jnp.exp(node[1] * squares), None

    nodes = (weights, -jnp.exp(-y) / 2)
    total = lax.scan(jax.checkpoint(add), jnp.zeros_like(squares), nodes, unroll=8)[0]
    return jnp.where(squares == 0, 1, total)
