"""Bracketed root finding, and the inversion of one-dimensional distribution functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.devices import on_cpu, on_gpu
from contdpp_jax.numerics.loops import repeat_while, unrolling
from contdpp_jax.numerics.quadrature import panel_rule

_MAX_STEPS = 200  # Bisection alone reaches float64's rounding in about 60.
_USUAL_STEPS = 12  # Newton needs fewer, but the slowest of thousands of lanes may not.
_TERMS = 32  # Chebyshev terms on a panel: twice the nodes that integrate it.
_SHORT = 128  # Up to this many weights, a product with a triangle beats a running sum.
_MOST_COMPARISONS = 2**14  # Beyond this many, a binary search beats comparing all with all.


def find_root(f: Callable[[Array], tuple[Array, Array]], low: Array, high: Array) -> Array:
    """The root in [low, high] of an increasing ``f``, which returns (value, slope).

    Newton's step is taken where it stays in the bracket and at least halves the step
    before last; otherwise the bracket is bisected. NaN if the steps run out.
    """
    State = tuple[Array, Array, Array, Array, Array, Array]

    def is_moving(state: State) -> Array:
        x, _, _, step, _, _ = state
        return step > 8 * epsilon() * (1 + jnp.abs(x))

    def is_going(state: State) -> Array:
        return is_moving(state) & (state[-1] < _MAX_STEPS)

    def advance(state: State) -> State:
        x, low, high, step, older, count = state
        value, slope = f(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        useful = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= older / 2)
        new = jnp.where(jnp.isnan(value), value, jnp.where(useful, newton, (low + high) / 2))
        moved = new, low, high, jnp.abs(new - x), step, count + 1
        return jax.tree.map(lambda a, b: jnp.where(is_going(state), a, b), moved, state)

    start = ((low + high) / 2, low, high, high - low, high - low, jnp.int32(0))
    state = repeat_while(is_going, advance, start, _USUAL_STEPS)
    return jnp.where(is_moving(state), jnp.nan, state[0])


def choose(uniform: Array, weights: Array) -> Array:
    """The index that each ``uniform`` in [0, 1) selects, in proportion to ``weights``."""
    count = len(weights)
    if uniform.size * count > _MOST_COMPARISONS:
        return search(uniform, running_sum(weights))
    if count <= _SHORT and on_cpu():
        cumulative = weights @ np.tri(count, dtype=weights.dtype).T
    elif count <= _SHORT:  # A sum, unlike a product, shares a launch with what makes the weights.
        cumulative = jnp.where(np.tri(count, dtype=bool), weights[None], 0).sum(1)
    else:
        cumulative = jnp.cumsum(weights)
    level = uniform * (cumulative[-1] * (1 - 2 * epsilon()))
    shape = (count,) + (1,) * uniform.ndim
    beyond = (cumulative.reshape(shape) > level[None]) & (weights.reshape(shape) > 0)
    return jnp.where(beyond, np.arange(count, dtype=np.int32).reshape(shape), count - 1).min(0)


def uniforms_to_choose(count: int) -> int:
    """How many uniforms ``choose_by_logs`` needs for ``count`` weights."""
    return 1 if on_cpu() else count


def choose_by_logs(uniforms: Array, logs: Array) -> Array:
    """An index in proportion to exp(``logs``), or 0 if those are all zero.

    An accelerator takes the largest after adding Gumbel noise, which is a single launch.
    """
    if not on_cpu():
        return lax.argmax(logs - jnp.log(-jnp.log(uniforms[: len(logs)])), 0, jnp.int32)
    peak = logs.max()
    return jnp.where(jnp.isfinite(peak), choose(uniforms[0], jnp.exp(logs - peak)), 0)


def choose_among(uniforms: Array, weights: Array) -> Array:
    """``choose_by_logs``, for the weights themselves."""
    return choose(uniforms[0], weights) if on_cpu() else choose_by_logs(uniforms, jnp.log(weights))


def running_sum(weights: Array) -> Array:
    """For ``search``. Rounding alone could make a parallel sum step where a weight is zero."""
    return lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


def search(uniform: Array, steps: Array) -> Array:
    """``choose``, by bisection in the weights' ``running_sum``."""
    index = bisect(steps, uniform * (steps[-1] * (1 - 2 * epsilon())), "right")
    return jnp.minimum(index, len(steps) - 1)


def bisect(ordered: Array, values: Array, side: str = "left") -> Array:
    """``searchsorted``. On a GPU it is unrolled, so that its steps share a launch."""
    method = "scan_unrolled" if on_gpu() else "scan"
    return jnp.searchsorted(ordered, values, side, method=method).astype(jnp.int32)


def first_true(holds: Callable[[Array], Array], count: int, shape: tuple[int, ...]) -> Array:
    """For searches of this ``shape``, the first index below ``count`` from which on ``holds``.

    It is the last index if there is none.
    """
    steps = (count - 1).bit_length()

    def narrow(i: Array, low: Array) -> Array:
        probe = jnp.minimum(low + (2 ** (steps - 1) >> i.astype(jnp.int32)), count - 1)
        return jnp.where(holds(probe - 1), low, probe)

    start = jnp.zeros(shape, jnp.int32)
    return lax.fori_loop(0, steps, narrow, start, unroll=unrolling(steps)) if steps else start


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
