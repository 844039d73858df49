"""Bracketed root finding, and the inversion of one-dimensional distribution functions."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.quadrature import panel_rule

_MAX_STEPS = 200  # Bisection alone reaches float64's rounding in about 60.
_TERMS = 32  # Chebyshev terms on a panel: twice the nodes that integrate it.
_SHORT = 128  # Up to this many weights, a product with a triangle beats a running sum.
_MOST_COMPARISONS = 2**14  # Beyond this many, a binary search beats comparing all with all.


def find_root(f: Callable[[Array], tuple[Array, Array]], low: Array, high: Array) -> Array:
    """The root in [low, high] of an increasing ``f``, which returns (value, slope).

    Newton's step is taken where it stays in the bracket and at least halves the step
    before last; otherwise the bracket is bisected. NaN if the steps run out.
    """
    State = tuple[Array, Array, Array, Array, Array, int]

    def moving(state: State) -> Array:
        x, _, _, step, _, _ = state
        return step > 8 * epsilon() * (1 + jnp.abs(x))

    def advance(state: State) -> State:
        x, low, high, step, older, count = state
        value, slope = f(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        useful = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= older / 2)
        new = jnp.where(jnp.isnan(value), value, jnp.where(useful, newton, (low + high) / 2))
        return new, low, high, jnp.abs(new - x), step, count + 1

    start = ((low + high) / 2, low, high, high - low, high - low, 0)
    state = lax.while_loop(lambda s: moving(s) & (s[-1] < _MAX_STEPS), advance, start)
    return jnp.where(moving(state), jnp.nan, state[0])


def choose(uniform: Array, weights: Array) -> Array:
    """The index that each ``uniform`` in [0, 1) selects, in proportion to ``weights``."""
    count = len(weights)
    if uniform.size * count > _MOST_COMPARISONS:
        return search(uniform, running_sum(weights))
    if count <= _SHORT:
        cumulative = weights @ np.tri(count, dtype=weights.dtype).T
    else:
        cumulative = jnp.cumsum(weights)
    level = uniform * (cumulative[-1] * (1 - 2 * epsilon()))
    shape = (count,) + (1,) * uniform.ndim
    beyond = (cumulative.reshape(shape) > level[None]) & (weights.reshape(shape) > 0)
    return jnp.where(beyond, np.arange(count, dtype=np.int32).reshape(shape), count - 1).min(0)


def running_sum(weights: Array) -> Array:
    """For ``search``. Rounding alone could make a parallel sum step where a weight is zero."""
    return lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


def search(uniform: Array, steps: Array) -> Array:
    """``choose``, by bisection in the weights' ``running_sum``."""
    index = jnp.searchsorted(steps, uniform * (steps[-1] * (1 - 2 * epsilon())), "right")
    return jnp.minimum(index, len(steps) - 1).astype(jnp.int32)


def invert_cdf(
    uniforms: Array, density: Callable[[Array], Array], edges: Array, masses: Array
) -> Array:
    """Draw from a density that is smooth between ``edges``, where it has ``masses``.

    The first of two ``uniforms`` picks the panel. There the density is expanded in
    Chebyshev polynomials, whose integral is solved for the second.
    """
    first, second = uniforms
    panel = choose(first, masses)
    low, half = edges[panel], (edges[panel + 1] - edges[panel]) / 2
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _TERMS - 1))
    integrate = np.polynomial.chebyshev.chebint(fit, lbnd=-1)
    maps = np.stack([integrate, np.pad(fit, ((0, 1), (0, 0)))]).astype(float_type())
    series = maps @ density(low + half * (1 + nodes.astype(float_type())))
    series /= series[0].sum()

    def excess(t: Array) -> tuple[Array, Array]:
        terms = jnp.cos(jnp.arange(_TERMS + 1, dtype=t.dtype) * jnp.arccos(t))
        value, slope = (series * terms[None]).sum(1)
        return value - second, slope

    one = jnp.ones_like(second)
    return low + half * (1 + find_root(excess, -one, one))


def panel_masses(density: Callable[[Array], Array], edges: Array) -> Array:
    """The integral of ``density`` over each panel."""
    nodes, weights = panel_rule(edges)
    return (density(nodes) * weights).reshape(len(edges) - 1, -1).sum(1)
