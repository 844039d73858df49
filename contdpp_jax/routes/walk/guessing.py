"""A tighter bound for a conditioned kernel, whose k(x, x) is a Gaussian process's variance.

Many given points leave that far below the similarity's own bound everywhere, and a walk slows down
by the ratio. On rows of data the largest variance is found exactly. On a bounded support it is
probed. The variance peaks on the boundary or in a gap among the n given points, and such a gap has
about 1/n of the volume, so many more than n probes will find it. An unbounded support keeps the
similarity's bound, which its tails attain.
"""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.matrices import diagonal, embed, is_trusted, rounding_scale
from contdpp_jax.kernels.support import covering, data_rows
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.routes.walk.target import Target


def guessed_bound(target: Target) -> Array | None:
    """Return a bound that is at most the target's, or None if there is nothing to gain."""
    count, rows = len(target.given), data_rows(target.kernel.quality)
    is_costly = rows is not None and len(rows) * count * (count + rows.shape[1]) > 2**28
    if count < 4 or is_costly or not is_trusted(target.similarity):
        return None
    return eagerly(_guess, target)


@compiled()
def _guess(target: Target) -> Array | None:
    quality, similarity = target.kernel.quality, target.similarity
    x, headroom = data_rows(quality), 1.0
    if x is None:
        shape = max(4096, 32 * len(target.given)), quality.dim
        u, picks = streams.uniforms(jnp.zeros(2, jnp.uint32), 0, (2, *shape))
        # Of each four probes, two are anywhere, one is on some faces, and one is at a corner.
        on_face = jnp.tile(jnp.array([0, 0, 0.5, 1]), shape[0] // 4)[:, None] > picks
        x, headroom = covering(quality, jnp.where(on_face, jnp.round(u), u)), 1.25
    if x is None:
        return None
    values = diagonal(similarity, x) + 8 * rounding_scale(similarity, embed(similarity, x))
    return jnp.fmin(headroom * jnp.nanmax(values), target.bound)
