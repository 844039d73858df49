"""The largest products of one eigenvalue from each axis, and the sum of all the others.

Each eigenvalue of a kernel that is a product over d axes is such a product. Its *multi-index* holds
the d positions of its factors in the axes' own descending lists.

The products that are not listed fall into disjoint *cones*. Cone (n, a) belongs to the listed
multi-index n and the axis a. Its members agree with n on the axes before a, exceed n on axis a, and
are free on the later axes. It exists, or *opens*, only if n is zero on the later axes and no listed
multi-index is a member.

For example, let (0, 0), (0, 1) and (1, 0) be listed. The three cones are then (0, ≥2), (1, ≥1) and
(≥2, any).

A cone's sum is a product of sums over single axes. Summing the cones gives the remainder with no
subtraction from the trace, so a remainder of 1e-20 keeps its digits in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.arrays import LOG_ZERO


def candidate_pairs(prefixes: int, count: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The index pairs of two descending lists whose product can be among the ``rank`` largest.

    The lists have the lengths ``prefixes`` and ``count``. Pair (i, j) is a candidate only if
    (i + 1)(j + 1) ≤ rank, since that many products are at least as large. The result is the array
    of i and the array of j.
    """
    widths = np.minimum(rank // np.arange(1, prefixes + 1), count)
    first = np.repeat(np.arange(prefixes), widths)
    second = np.arange(len(first)) - np.repeat(np.cumsum(widths) - widths, widths)
    return first.astype(np.int32), second.astype(np.int32)


def top_products(logs: Array, rank: int) -> tuple[Array, Array]:
    """Find the ``rank`` largest products, from ``(d, r)`` logarithms that descend along each row.

    A forward scan adds one axis at a time, and keeps the best prefixes of multi-indices. A backward
    scan then reads off the whole multi-indices.

    Returns:
        The ``(rank, d)`` multi-indices, and the ``(rank, d)`` mask ``opens``, which says whether
        each cone (n, a) exists.
    """
    logs = lax.stop_gradient(logs)
    dim, count = logs.shape
    if dim == 1:
        index = jnp.arange(rank, dtype=jnp.int32)[:, None]
        return index, index == rank - 1
    parent, child = map(jnp.asarray, candidate_pairs(rank, count, rank))

    def extend(best: Array, axis: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return the best products with one more axis, and the prefix and index that make each."""
        sums = best[parent] + axis[child]
        order = jnp.argsort(-sums, stable=True)[:rank]
        return sums[order], (parent[order], child[order])

    start = jnp.full(rank, -jnp.inf, logs.dtype).at[0].set(0)
    steps = lax.scan(extend, start, logs)[1]

    def read_back(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, tuple]:
        """Read one axis's indices back. A cone opens after a prefix's last listed index."""
        position, rest_is_zero = state
        prefix = step[0][position]
        index = step[1][position]
        is_last = index == jnp.zeros_like(index).at[prefix].max(index)[prefix]
        return (prefix, rest_is_zero & (index == 0)), (index, is_last & rest_is_zero)

    ends = (jnp.arange(rank, dtype=jnp.int32), jnp.ones(rank, bool))
    indices, opens = lax.scan(read_back, ends, steps, reverse=True)[1]
    return indices.T, opens.T


def cone_logs(indices: Array, opens: Array, logs: Array, tails: Array) -> Array:
    """The log sum over each cone, ``(rank, d)``, with ``LOG_ZERO`` where no cone opens.

    ``indices`` and ``opens`` come from ``top_products(logs, rank)``. ``tails[a, m]`` is the log sum
    of axis a's eigenvalues from index m on, for m = 0, ..., r.
    """
    axis = np.arange(indices.shape[1])[None]
    earlier = jnp.cumsum(jnp.pad(logs[axis, indices], ((0, 0), (1, 0)))[:, :-1], axis=1)
    later = lax.cumsum(jnp.pad(tails[1:, 0], (0, 1)), reverse=True)
    return jnp.where(opens, earlier + tails[axis, indices + 1] + later[None], LOG_ZERO)


def listed_logs(indices: Array, logs: Array) -> Array:
    """The ``(rank,)`` log products at ``indices``, made to descend in spite of rounding."""
    values = jnp.maximum(logs[np.arange(indices.shape[1])[None], indices].sum(1), LOG_ZERO)
    fixed = lax.stop_gradient(values)
    return lax.cummin(fixed) + (values - fixed)


def log_tails(logs: Array, log_rest: Array) -> Array:
    """The ``(d, r + 1)`` ``tails`` that ``cone_logs`` takes.

    ``logs`` is ``(d, r)``, and ``log_rest`` is the log sum of each axis's eigenvalues after those.
    """

    def add(total: Array, log_value: Array) -> tuple[Array, Array]:
        total = jax.nn.logsumexp(jnp.stack([total, log_value]), axis=0)
        return total, total

    return jnp.concatenate([lax.scan(add, log_rest, logs.T, reverse=True)[1], log_rest[None]]).T
