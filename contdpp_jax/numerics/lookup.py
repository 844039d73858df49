"""Finding the row of a large table that equals a given point, in logarithmic time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.roots import first_true


class RowIndex(Module):
    """The rows in the order of a 64-bit hash, so that equal ones are neighbours.

    Among a million different rows, the chance that some two share a hash is about 1e-7.
    """

    hashes: Array  # (2, N), in lexicographic order.
    order: Array  # The row that each hash is of.
    first: Array  # For each row, the first row that equals it.
    is_single: bool = static()  # Whether points are rounded to float32 before they are compared.

    @staticmethod
    def of(table: Array, is_single: bool) -> "RowIndex":
        """Of an ``(N, d)`` table."""
        places = jnp.arange(len(table), dtype=jnp.int32)
        high, low, order = lax.sort((*_hash(_canonical(table, is_single)), places), num_keys=3)
        is_new = (high != jnp.roll(high, 1)) | (low != jnp.roll(low, 1))
        starts = lax.cummax(jnp.where(is_new, places, 0))
        first = places.at[order].set(order[starts], unique_indices=True)
        return RowIndex(jnp.stack([high, low]), order, first, is_single)

    def find(self, table: Array, x: Array) -> tuple[Array, Array]:
        """For ``(..., d)`` points, the first row of ``table`` that equals each, and if any does."""
        row = self.order[self.place_of(x)]
        is_equal = _canonical(table[row], self.is_single) == _canonical(x, self.is_single)
        return row, is_equal.all(-1)

    def place_of(self, x: Array) -> Array:
        """Where the rows that equal each of ``(..., d)`` points begin in ``order``, if any do."""
        high, low = _hash(_canonical(x, self.is_single))

        def is_reached(place: Array) -> Array:
            there = self.hashes[:, place]
            return (there[0] > high) | ((there[0] == high) & (there[1] >= low))

        return first_true(is_reached, len(self.order), high.shape)


def _canonical(x: Array, is_single: bool) -> Array:
    """``x`` in a form whose bits are equal where its values are, which -0.0 would spoil."""
    x = lax.stop_gradient(x.astype(jnp.float32) if is_single else x)
    return jnp.where(x == 0, 0, x)


def _hash(x: Array) -> tuple[Array, Array]:
    """Two words for each of ``(..., d)`` points: random linear forms in their scrambled bits."""
    words = x.shape[-1] * x.dtype.itemsize // 4
    bits = lax.bitcast_convert_type(x, jnp.uint32).reshape(*x.shape[:-1], words)
    odd = np.random.default_rng(0).integers(2**32, size=(3, *[1] * (x.ndim - 1), words)) | 1
    scramble, high, low = odd.astype(np.uint32)
    bits = (bits ^ (bits >> 16)) * scramble
    bits ^= bits >> 15
    return (bits * high).sum(-1, dtype=jnp.uint32), (bits * low).sum(-1, dtype=jnp.uint32)
