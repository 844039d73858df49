"""The largest products of one eigenvalue from each axis, and the sum of all the others.

The products left out fall into disjoint blocks. Block (n, a) starts one step along axis a
from listed index n, and holds everything beyond on that axis and anything on later ones.
Summing blocks gives the remainder with no subtraction from the trace, so a remainder of
1e-20 keeps its digits in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.linalg import LOG_ZERO


def candidate_pairs(prefixes: int, count: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs of two descending lists whose product can be among the ``rank`` largest."""
    widths = np.minimum(rank // np.arange(1, prefixes + 1), count)
    first = np.repeat(np.arange(prefixes), widths)
    second = np.arange(len(first)) - np.repeat(np.cumsum(widths) - widths, widths)
    return first.astype(np.int32), second.astype(np.int32)


def top_products(logs: Array, rank: int) -> tuple[Array, Array]:
    """Indices ``(rank, d)`` of the largest products, and where a block starts.

    ``logs`` is ``(d, r)`` and descends along each row.
    """
    logs = lax.stop_gradient(logs)
    dim, count = logs.shape
    if dim == 1:
        index = jnp.arange(rank, dtype=jnp.int32)[:, None]
        return index, index == rank - 1
    parent, child = map(jnp.asarray, candidate_pairs(rank, count, rank))

    def extend(best: Array, axis: Array) -> tuple[Array, tuple[Array, Array]]:
        """The best products with one more axis, and the prefix and index that make each."""
        sums = best[parent] + axis[child]
        order = jnp.argsort(-sums, stable=True)[:rank]
        return sums[order], (parent[order], child[order])

    start = jnp.full(rank, -jnp.inf, logs.dtype).at[0].set(0)
    steps = lax.scan(extend, start, logs)[1]

    def trace(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, tuple]:
        """Read one axis's indices back. A block opens after a prefix's last listed index."""
        at, rest_is_zero = state
        prefix, index = step[0][at], step[1][at]
        last = index == jnp.zeros_like(index).at[prefix].max(index)[prefix]
        return (prefix, rest_is_zero & (index == 0)), (index, last & rest_is_zero)

    ends = (jnp.arange(rank, dtype=jnp.int32), jnp.ones(rank, bool))
    indices, opens = lax.scan(trace, ends, steps, reverse=True)[1]
    return indices.T, opens.T


def block_logs(indices: Array, opens: Array, logs: Array, tails: Array) -> Array:
    """The log sum over each block, ``(rank, d)``.

    ``tails[a, m]`` is the log sum of axis a from index m on, for m = 0, ..., r.
    """
    axis = np.arange(indices.shape[1])[None]
    earlier = jnp.cumsum(jnp.pad(logs[axis, indices], ((0, 0), (1, 0)))[:, :-1], axis=1)
    later = lax.cumsum(jnp.pad(tails[1:, 0], (0, 1)), reverse=True)
    return jnp.where(opens, earlier + tails[axis, indices + 1] + later[None], LOG_ZERO)


def listed_logs(indices: Array, logs: Array) -> Array:
    """The log products at ``indices``, kept descending against rounding."""
    values = jnp.maximum(logs[np.arange(indices.shape[1])[None], indices].sum(1), LOG_ZERO)
    fixed = lax.stop_gradient(values)
    return lax.cummin(fixed) + (values - fixed)


def log_tails(logs: Array, log_rest: Array) -> Array:
    """``tails`` for ``block_logs``, from listed values and the sum of those after them."""

    def add(total: Array, log_value: Array) -> tuple[Array, Array]:
        total = jax.nn.logsumexp(jnp.stack([total, log_value]), axis=0)
        return total, total

    return jnp.concatenate([lax.scan(add, log_rest, logs.T, reverse=True)[1], log_rest[None]]).T
