"""Finding the row of a large table that equals a given point, in logarithmic time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.roots import first_true
from contdpp_jax.plumbing.module import Module, static


class RowIndex(Module):
    """An index of a table's N rows, sorted by a 64-bit hash so that equal rows are neighbours.

    Among a million different rows, the chance that some two share a hash is about 1e-7.

    Attributes:
        hashes: ``(2, N)`` high and low words of the hashes, in lexicographic order.
        order: ``(N,)`` indices of the rows that have those hashes.
        first: For each row of the table, the index of the first row that equals it.
        is_single: Whether points are rounded to float32 before they are compared.
    """

    hashes: Array
    order: Array
    first: Array
    is_single: bool = static()

    @staticmethod
    def of(table: Array, is_single: bool) -> "RowIndex":
        """Build the index of an ``(N, d)`` table."""
        indices = jnp.arange(len(table), dtype=jnp.int32)
        high, low, order = lax.sort((*hashed(table, is_single), indices), num_keys=3)
        is_new = (high != jnp.roll(high, 1)) | (low != jnp.roll(low, 1))
        starts = lax.cummax(jnp.where(is_new, indices, 0))
        first = indices.at[order].set(order[starts], unique_indices=True)
        return RowIndex(jnp.stack([high, low]), order, first, is_single)

    def find(self, table: Array, x: Array) -> tuple[Array, Array]:
        """Look up ``(..., d)`` points in the ``table`` that this index was built from.

        Returns:
            For each point, the index of the first row that equals it, and whether there is such a
            row. If there is none, the index is that of some other row.
        """
        row = self.order[self.place_of(x)]
        is_equal = _canonical(table[row], self.is_single) == _canonical(x, self.is_single)
        return row, is_equal.all(-1)

    def place_of(self, x: Array) -> Array:
        """Return where the rows equal to each of ``(..., d)`` points begin in ``order``, if any."""
        high, low = hashed(x, self.is_single)

        def is_reached(position: Array) -> Array:
            there = self.hashes[:, position]
            return (there[0] > high) | ((there[0] == high) & (there[1] >= low))

        return first_true(is_reached, len(self.order), high.shape)


def _canonical(x: Array, is_single: bool) -> Array:
    """Return ``x`` in a form where equal values have equal bits, so with 0.0 in place of -0.0."""
    x = lax.stop_gradient(x.astype(jnp.float32) if is_single else x)
    return jnp.where(x == 0, 0, x)


def hashed(x: Array, is_single: bool = False) -> tuple[Array, Array]:
    """Return the high and the low word of a hash of each of ``(..., d)`` points.

    Each word is a fixed random linear form in the scrambled bits of the coordinates.
    """
    x = _canonical(x, is_single)
    words = x.shape[-1] * x.dtype.itemsize // 4
    bits = lax.bitcast_convert_type(x, jnp.uint32).reshape(*x.shape[:-1], words)
    odd = np.random.default_rng(0).integers(2**32, size=(3, *[1] * (x.ndim - 1), words)) | 1
    scramble, high, low = odd.astype(np.uint32)
    bits = (bits ^ (bits >> 16)) * scramble
    bits ^= bits >> 15
    return (bits * high).sum(-1, dtype=jnp.uint32), (bits * low).sum(-1, dtype=jnp.uint32)
