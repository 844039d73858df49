"""Likely sets of a kernel with no spectrum, from which the search for a mode starts.

Each set is chosen greedily from a *pool* of candidate points, and then improved by exchanging one
point at a time for another of the pool. The pool is a batch of proposals, or all the rows of a data
set.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.kernels.matrices import embed, self_similarity
from contdpp_jax.kernels.pools import one_by_one
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import atoms_of
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import pad_identity
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.routes.walk.greedy import greedy
from contdpp_jax.routes.walk.target import Target


@compiled("k", "most")
def likely_sets(target: Target, key: Array, used: Array, k: int, most: int) -> tuple[Array, Array]:
    """Search for up to ``most`` likely sets, each in the first ``used`` of ``k`` slots.

    Returns:
        ``(m, k, d)`` sets, which are NaN where a search failed; and a status, which is a failure if
        every search failed or the target has a fault.
    """
    # A pool of proposals has this many for each point of a set, and at least ``min_pool``.
    pool_per_point = 16
    min_pool = 2048
    max_work = 2**26  # The limit on the pool's size times k², summed over all the searches.

    quality = target.kernel.quality
    atoms = atoms_of(quality)
    size = max(min_pool, pool_per_point * k) if atoms is None else len(atoms[0])
    count = max(min(max_work // (size * k * k), most), 1)

    def search(number: Array) -> tuple[Array, Array]:
        """Make one search. On a data set the pool is fixed, so noise varies all but the first."""
        bits = streams.words(streams.seeds(key), number, (target.proposer.words, size))
        if atoms is None:
            x = target.proposer.draw(bits)
            log_weights = 2 * quality.log_value(x)
        else:
            x, log_weights = atoms[0], jnp.where(target.is_given(atoms[0]), -jnp.inf, atoms[1])
        gumbels = -jnp.log(-jnp.log(streams.to_uniform(bits[0])))
        noise = jnp.where(target.is_discrete & (number > 0), gumbels, 0)
        chosen, status = greedy(target.similarity, x, log_weights + noise, x[:0], k)
        mask = jnp.arange(k, dtype=jnp.int32) < used
        status = jnp.maximum(status, worst((mask & (chosen < 0), Status.LOST_IN_ROUNDING)))
        chosen = jnp.where(mask, chosen, chosen[0])
        chosen = _exchanged(target.similarity, x, log_weights, chosen, mask)
        return jnp.where(status == OK, x[chosen], jnp.nan), status

    sets, codes = lax.map(search, jnp.arange(count))
    return sets, jnp.maximum(codes.min(), target.status)


def _exchanged(
    similarity: Similarity, x: Array, log_weights: Array, chosen: Array, mask: Array
) -> Array:
    """Improve the masked ``chosen`` indices by the best exchange, for as long as one gains.

    ``x`` is the ``(N, d)`` pool, and ``log_weights`` has its log q². Putting a point with residual
    r in slot s multiplies det K by r (K⁻¹)_ss + (K⁻¹ k_x)_s².
    """
    min_gain = 1e-4  # An exchange must raise the log density by more than this.
    exchanges_per_point = 8  # The search stops after this many exchanges for each point of the set.
    pool = embed(similarity, x)
    diagonal = self_similarity(similarity, pool)

    def rows_of(chosen: Array) -> Array:
        return one_by_one(similarity, pool, jax.tree.map(lambda a: a[chosen], pool), len(chosen))

    def exchange(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Make one exchange. ``cross`` has the ``(k, N)`` similarities of the set to the pool."""
        chosen, cross, left = state
        root = cholesky_pair(pad_identity(cross[:, chosen], mask))[1] * mask[None].astype(x.dtype)
        v = root @ cross
        residuals = jnp.maximum(diagonal - (v * v).sum(0), 0)
        ratios = (root * root).sum(0)[:, None] * residuals[None] + (root.T @ v) ** 2
        free = log_weights.at[jnp.where(mask, chosen, len(x))].set(-jnp.inf, mode="drop")
        gains = jnp.log(ratios) + free[None] - log_weights[chosen][:, None]
        gains = jnp.where(mask[:, None], gains, -jnp.inf)
        slot = jnp.argmax(gains.max(1))
        new = jnp.argmax(gains[slot]).astype(chosen.dtype)
        is_better = gains[slot, new] > min_gain
        new = jnp.where(is_better, new, chosen[slot])
        cross = cross.at[slot].set(rows_of(new[None])[0])
        return chosen.at[slot].set(new), cross, jnp.where(is_better, left - 1, 0)

    max_exchanges = exchanges_per_point * len(chosen)
    start: tuple[Array, ...] = chosen, rows_of(chosen), jnp.int32(max_exchanges)
    return lax.while_loop(lambda state: state[2] > 0, exchange, start)[0]
