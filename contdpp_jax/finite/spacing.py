"""The default similarity of rows of data: a Gaussian one under which k of them repel strongly.

Its scale is about the median distance from a row to the nearest of k others. Copies of a row say
nothing of that, and nor do *near-copies*, which lie far closer than k well-spread rows would. The
scale is still small enough that a draw accepts many of its proposals.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.similarities.families import Gaussian
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.module import replace

_NEAR = 1 / 5  # Rows are near-copies within this share of the distance between well-spread rows.


def gaussian_for(x: Array, log_weights: Array, k: int) -> Gaussian:
    """Return that similarity for ``(N, d)`` rows. Absent ones have no effect, wherever they are."""
    k = max(k, 2)
    count = min(4 * k + 32, len(x))
    # Heavier rows are taken more often for one sample, and the other takes all alike.
    is_present = log_weights > -jnp.inf
    gumbels = -jnp.log(-jnp.log(_uniforms(jnp.cumsum(is_present, dtype=jnp.uint32))))
    heavy, plain = (
        lax.top_k((gumbels + logs).astype(jnp.float32), count)[1]
        for logs in (log_weights, jnp.where(is_present, 0, log_weights))
    )
    both = jnp.concatenate([heavy, plain])
    spread = _spread(x[both], log_weights[both], k)
    square = _nearest(x[heavy], is_present[heavy], _NEAR**2 * spread, k)
    any_scale = jnp.maximum(jnp.abs(x[heavy[0]]).max(), 1)  # For rows that are all the same.
    square = jnp.where(square < jnp.inf, square, spread)
    return replace(Gaussian(1.0), scale=jnp.where(square > 0, jnp.sqrt(square), any_scale))


def _uniforms(counters: Array) -> Array:
    """Scramble each counter by itself, so that its uniform does not depend on the padding."""
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        counters = (counters ^ (counters >> 15)) * np.uint32(odd)
    return streams.to_uniform(counters)


def _spread(x: Array, log_weights: Array, k: int) -> Array:
    """Return the median squared distance at which k rows join a set, or 0 if all are the same.

    Each row that joins has the largest weight times squared distance from those before it.
    """

    def squares_from(row: Array) -> Array:
        return ((x - x[row][None]) ** 2).sum(1)

    def join(squares: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmax(log_weights + jnp.log(squares))
        found = jnp.where(log_weights[row] > -jnp.inf, squares[row], 0)
        return jnp.minimum(squares, squares_from(row)), found

    squares = lax.scan(join, squares_from(jnp.argmax(log_weights)), length=k - 1)[1]
    return _quantile(jnp.where(squares > 0, squares, jnp.inf), jnp.asarray(0.5), 0)


def _nearest(x: Array, is_present: Array, least: Array, k: int) -> Array:
    """Estimate the median squared distance to the nearest of k rows that are beyond ``least``."""
    probes = min(48, len(x))
    share = 1 - 0.5 ** (1 / k)  # The nearest of k is as likely as not to be in this share.
    most = int(share * len(x)) + 1

    def probe(row: Array) -> tuple[Array, Array]:
        squares = ((x - row[None]) ** 2).sum(1)
        is_other = is_present & (squares > least)
        smallest = -lax.top_k(-jnp.where(is_other, squares, jnp.inf), most)[0]
        place = (share * is_other.sum(dtype=x.dtype)).astype(jnp.int32)
        return smallest[place], (is_present & ~is_other).sum(dtype=x.dtype)

    squares, copies = lax.map(probe, x[:probes])
    is_probe = is_present[:probes]
    distinct = is_present.sum(dtype=x.dtype) * jnp.mean(1 / copies, where=is_probe)
    # A set that takes most of the rows must hold close pairs, so then a lower quantile is used.
    level = jnp.maximum(1 - k / distinct, 0) / 2
    return _quantile(jnp.where(is_probe, squares, jnp.inf), level, jnp.inf)


def _quantile(values: Array, level: Array, default: float) -> Array:
    """Return a quantile of the finite ``values``, or ``default`` if there are none."""
    count = (values < jnp.inf).sum(dtype=values.dtype)
    return jnp.where(count > 0, jnp.sort(values)[(level * count).astype(jnp.int32)], default)
