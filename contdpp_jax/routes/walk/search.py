"""Likely sets of a kernel with no spectrum: greedy choice from a pool, and then exchanges."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import OK
from contdpp_jax.kernels.matrices import embed, self_similarity
from contdpp_jax.kernels.pools import one_by_one
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.routes.walk.greedy import greedy
from contdpp_jax.routes.walk.target import Target

_LEAST_POOL, _POOL_PER_POINT = 2048, 16
_MOST_WORK = 2**26  # The pool times k², over all the sets.
_LEAST_GAIN = 1e-4  # In the log density, for an exchange to be made.
_EXCHANGES_PER_POINT = 8


@compiled("k", "most")
def likely_sets(target: Target, key: Array, k: int, most: int) -> tuple[Array, Array]:
    """Up to ``most`` sets ``(m, k, d)``, NaN where a search failed; and a status if all did."""
    quality = target.kernel.quality
    size = max(_LEAST_POOL, _POOL_PER_POINT * k)
    size = len(quality.points) if isinstance(quality, Rows) else size
    count = max(min(_MOST_WORK // (size * k * k), most), 1)

    def search(number: Array) -> tuple[Array, Array]:
        """A data set is the same pool each time, so there noise varies all but the first start."""
        bits = streams.words(streams.seeds(key), number, (target.proposer.words, size))
        if isinstance(quality, Rows):
            x = quality.points
            rows, is_row = quality.index.find(x, target.given)
            taken = jnp.where(is_row, rows, len(x))
            log_weights = quality.ranking.log_masses.at[taken].set(-jnp.inf, mode="drop")
        else:
            x = target.proposer.draw(bits)
            log_weights = 2 * quality.log_value(x)
        gumbels = -jnp.log(-jnp.log(streams.to_uniform(bits[0])))
        noise = jnp.where(target.is_discrete & (number > 0), gumbels, 0)
        chosen, status = greedy(target.similarity, x, log_weights + noise, x[:0], k)
        chosen = _exchanged(target.similarity, x, log_weights, chosen)
        return jnp.where(status == OK, x[chosen], jnp.nan), status

    sets, codes = lax.map(search, jnp.arange(count))
    return sets, jnp.maximum(codes.min(), target.status)


def _exchanged(similarity: Similarity, x: Array, log_weights: Array, chosen: Array) -> Array:
    """``chosen``, after making the best exchange of a point again and again, while one gains.

    Putting a point with residual r in slot s multiplies det K by r (K⁻¹)_ss + (K⁻¹ k_x)_s².
    """
    pool = embed(similarity, x)
    diagonal = self_similarity(similarity, pool)

    def rows_of(chosen: Array) -> Array:
        return one_by_one(similarity, pool, jax.tree.map(lambda a: a[chosen], pool), len(chosen))

    def exchange(state: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, cross, left = state
        root = cholesky_pair(cross[:, chosen])[1]
        v = root @ cross
        residuals = jnp.maximum(diagonal - (v * v).sum(0), 0)
        ratios = (root * root).sum(0)[:, None] * residuals[None] + (root.T @ v) ** 2
        free = log_weights.at[chosen].set(-jnp.inf)
        gains = jnp.log(ratios) + free[None] - log_weights[chosen][:, None]
        slot = jnp.argmax(gains.max(1))
        new = jnp.argmax(gains[slot]).astype(chosen.dtype)
        is_better = gains[slot, new] > _LEAST_GAIN
        new = jnp.where(is_better, new, chosen[slot])
        cross = cross.at[slot].set(rows_of(new[None])[0])
        return chosen.at[slot].set(new), cross, jnp.where(is_better, left - 1, 0)

    start: tuple[Array, ...] = (
        chosen,
        rows_of(chosen),
        jnp.int32(_EXCHANGES_PER_POINT * len(chosen)),
    )
    return lax.while_loop(lambda state: state[2] > 0, exchange, start)[0]
