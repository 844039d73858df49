"""Bracketed root finding, weighted choices, and the inversion of distribution functions.

The random functions here take uniform numbers, and not keys, so that a caller can use ``streams``.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.quadrature import panel_rule
from contdpp_jax.plumbing.checks import epsilon, float_type
from contdpp_jax.plumbing.devices import on_cpu, on_gpu
from contdpp_jax.plumbing.loops import repeat_while, unrolling


def find_root(f: Callable[[Array], tuple[Array, Array]], low: Array, high: Array) -> Array:
    """Find the root in [low, high] of an increasing ``f``, which returns (value, derivative).

    Newton's step is taken where it stays in the bracket and is at most half the step before last.
    Otherwise the bracket is bisected. The result is NaN if the steps run out.
    """
    max_steps = 200  # Bisection alone reaches float64's rounding in about 60 steps.
    # An accelerator tests for convergence after this many steps. Newton's method usually needs
    # fewer, but the slowest of thousands of lanes may not.
    usual_steps = 12
    # The estimate, the bracket's two ends, the last step, the step before it, and the step count.
    State = tuple[Array, Array, Array, Array, Array, Array]

    def is_moving(state: State) -> Array:
        x, _, _, step, _, _ = state
        return step > 8 * epsilon() * (1 + jnp.abs(x))

    def is_going(state: State) -> Array:
        return is_moving(state) & (state[-1] < max_steps)

    def advance(state: State) -> State:
        x, low, high, step, older, count = state
        value, derivative = f(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / derivative
        useful = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= older / 2)
        new = jnp.where(jnp.isnan(value), value, jnp.where(useful, newton, (low + high) / 2))
        moved = new, low, high, jnp.abs(new - x), step, count + 1
        return jax.tree.map(lambda a, b: jnp.where(is_going(state), a, b), moved, state)

    start = ((low + high) / 2, low, high, high - low, high - low, jnp.int32(0))
    state = repeat_while(is_going, advance, start, usual_steps)
    return jnp.where(is_moving(state), jnp.nan, state[0])


def choose(uniform: Array, weights: Array) -> Array:
    """Return the index that each ``uniform`` in [0, 1) selects, in proportion to ``weights``.

    The ``(count,)`` weights need not sum to 1. The result has the shape of ``uniform``.
    """
    most_comparisons = 2**14  # Beyond this many, a binary search beats comparing all with all.
    short = 128  # Up to this many weights, a product with a triangular matrix beats a running sum.
    count = len(weights)
    if uniform.size * count > most_comparisons:
        return search(uniform, running_sum(weights))
    if count <= short and on_cpu():
        cumulative = weights @ np.tri(count, dtype=weights.dtype).T
    elif count <= short:  # A sum, unlike a product, shares a launch with what makes the weights.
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
    """Draw one index in proportion to exp(``logs``), or return 0 if those weights are all zero.

    ``uniforms_to_choose`` says how many ``uniforms`` this needs. An accelerator takes the largest
    of ``logs`` after adding Gumbel noise, which is a single launch.
    """
    if not on_cpu():
        return lax.argmax(logs - jnp.log(-jnp.log(uniforms[: len(logs)])), 0, jnp.int32)
    peak = logs.max()
    return jnp.where(jnp.isfinite(peak), choose(uniforms[0], jnp.exp(logs - peak)), 0)


def choose_among(uniforms: Array, weights: Array) -> Array:
    """Draw one index as ``choose_by_logs`` does, from the weights and not their logarithms."""
    return choose(uniforms[0], weights) if on_cpu() else choose_by_logs(uniforms, jnp.log(weights))


def running_sum(weights: Array) -> Array:
    """Return the cumulative sum of ``weights`` for ``search``, exactly level at each zero weight.

    A plain parallel sum could step there through rounding alone, and the index could then be
    chosen.
    """
    return lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


def search(uniform: Array, steps: Array) -> Array:
    """Select indices as ``choose`` does, by bisection in the weights' ``running_sum``."""
    index = bisect(steps, uniform * (steps[-1] * (1 - 2 * epsilon())), "right")
    return jnp.minimum(index, len(steps) - 1)


def bisect(ordered: Array, values: Array, side: str = "left") -> Array:
    """Return ``jnp.searchsorted`` as int32. A GPU unrolls it, so that its steps share a launch."""
    method = "scan_unrolled" if on_gpu() else "scan"
    return jnp.searchsorted(ordered, values, side, method=method).astype(jnp.int32)


def first_true(holds: Callable[[Array], Array], count: int, shape: tuple[int, ...]) -> Array:
    """Find by binary search the first index in ``range(count)`` at which ``holds`` is true.

    ``holds`` maps an array of indices of the given ``shape`` to flags, and each entry is a search
    of its own. Its flag must stay true at all later indices. If it is never true, the result is the
    last index.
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
    """Draw one number from a density that is smooth on each panel between ``edges``.

    The first of two ``uniforms`` picks a panel, in proportion to the panels' ``masses``. There the
    density is expanded in Chebyshev polynomials, and the draw is the point at which their
    normalised integral equals the second uniform.
    """
    num_terms = 32  # The Chebyshev terms on a panel, twice as many as the nodes that integrate it.
    first, second = uniforms
    panel = choose(first, masses)
    low = edges[panel]
    half = (edges[panel + 1] - edges[panel]) / 2
    nodes = np.polynomial.chebyshev.chebpts1(num_terms)
    fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, num_terms - 1))
    integrate = np.polynomial.chebyshev.chebint(fit, lbnd=-1)
    # From values at the nodes, these give the series of the integral and that of the density.
    maps = np.stack([integrate, np.pad(fit, ((0, 1), (0, 0)))]).astype(float_type())
    series = maps @ density(low + half * (1 + nodes.astype(float_type())))
    series /= series[0].sum()

    def excess(t: Array) -> tuple[Array, Array]:
        terms = jnp.cos(jnp.arange(num_terms + 1, dtype=t.dtype) * jnp.arccos(t))
        value, derivative = (series * terms[None]).sum(1)
        return value - second, derivative

    one = jnp.ones_like(second)
    return low + half * (1 + find_root(excess, -one, one))


def panel_masses(density: Callable[[Array], Array], edges: Array) -> Array:
    """The integral of ``density`` over each panel."""
    nodes, weights = panel_rule(edges)
    return (density(nodes) * weights).reshape(len(edges) - 1, -1).sum(1)
