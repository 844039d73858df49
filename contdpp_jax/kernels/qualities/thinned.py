"""The base of the built-in qualities that are drawn by thinning a ``Proposer``."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import chunk_size, scan_chunks
from contdpp_jax.numerics.checks import as_key, as_shape, concrete, float_type
from contdpp_jax.numerics.transforms import compiled, forbid_derivative

_POOL = 32  # Proposals for each point in a turn.
_MOST_TURNS = 2**15  # So a quality that keeps one proposal in 30,000 is still served.
EXCESS = 1e-4
"""How far rounding may carry a logarithm above its bound."""


class ThinnedQuality(Quality):
    """A subclass defines ``_proposer``, and gets ``sample``."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        shape = as_shape(shape)
        points = _thin(self._resolved()._settled(), as_key(key), math.prod(shape))
        known = concrete(points)
        if known is not None and np.isnan(known).any():
            raise ValueError(
                f"{type(self).__name__} quality: a weight is NaN or above log_bound, or nearly "
                "every proposal was rejected. Set log_bound to the largest log_weight."
            )
        return points.reshape(*shape, self.dim)

    def _settled(self) -> Quality:
        return self


@compiled("count")
def _thin(quality: Quality, key: Array, count: int) -> Array:
    """``count`` points, or NaN if any of them fails."""
    refuse = "There is no unbiased gradient through this quality's draws. Use cd.expectation."
    proposer = forbid_derivative(quality, refuse)._proposer()

    def one(seed: Array, failed: Array) -> Array:
        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            bits = streams.words(seed, state[0], (proposer.words + 1, _POOL))
            x = proposer.draw(bits[1:])
            log_chance = proposer.log_thinning(x)
            kept, sound = jnp.log(streams.to_uniform(bits[0])) < log_chance, log_chance <= EXCESS
            point = jnp.where(kept.any() & sound.all(), x[jnp.argmax(kept)], jnp.nan)
            return state[0] + 1, kept.any() | ~sound.all(), point

        start: tuple[Array, ...] = (
            jnp.int32(0),
            failed,
            jnp.full(quality.dim, jnp.nan, float_type()),
        )
        return lax.while_loop(lambda s: ~s[1] & (s[0] < _MOST_TURNS), attempt, start)[2]

    def chunk(failed: Array, seeds: Array) -> tuple[Array, Array]:
        points = jax.vmap(one, (0, None))(seeds, failed)
        return jnp.isnan(points).any(), points

    lanes = chunk_size(_POOL, _POOL * _POOL * quality.dim)
    failed, points = scan_chunks(chunk, jnp.bool_(False), streams.seeds(key, (count,)), lanes)
    return jnp.where(failed, jnp.nan, points)
