"""A set of points with R such that RᵀR = K⁻¹, for their similarity matrix K.

With v = R k_x, a new point has density ∝ q(x)² r(x), where r(x) = k(x, x) - ‖v‖² is its residual.
Adding or removing a point costs k².
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, between, embed
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.devices import on_cpu
from contdpp_jax.numerics.linalg import are_equal, inverse_root, pad_identity, weighted_sums

JITTER = 2
"""In ε, on the diagonal: the rounding that K's entries have anyway."""


class Trial(NamedTuple):
    """n points that might join a set, or one such point with no axis for n."""

    embedded: Embedded
    v: Array  # (size, n)
    residual: Array

    def pick(self, index: Array | int) -> "Trial":
        """The point at ``index``."""
        take = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        return Trial(jax.tree.map(take, self.embedded), take(self.v, axis=1), take(self.residual))


class Factor(NamedTuple):
    """Points in fixed slots. The row and the column of an empty slot are zero in ``root``."""

    embedded: Embedded
    root: Array
    mask: Array

    @staticmethod
    def empty(similarity: Similarity, size: int, dim: int) -> "Factor":
        """``size`` slots with no points."""
        x = jax.ShapeDtypeStruct((size, dim), float_type())
        shapes = jax.eval_shape(embed, similarity, x)
        embedded = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return Factor(embedded, jnp.zeros((size, size), float_type()), jnp.zeros(size, bool))

    def explain(self, similarity: Similarity, others: Embedded) -> Array:
        """V for each of n other points, as ``(size, n)``."""
        cross = jnp.where(self.mask[:, None], between(similarity, self.embedded, others), 0)
        if on_cpu() or cross.shape[1] > 2:
            return self.root @ cross
        return (self.root[:, :, None] * cross[None]).sum(1)  # A sum can share a launch.

    @staticmethod
    def of(similarity: Similarity, points: Array, mask: Array) -> "Factor":
        """Of the masked rows of ``points``."""
        return Factor(embed(similarity, points), jnp.zeros(()), mask).refreshed(similarity)

    def holds(self, x: Array, without: Array | None = None) -> Array:
        """Whether each of ``(n, d)`` points is exactly one of these, but for that in ``without``.

        Rounding leaves such a point a tiny residual, which a heavy row's weight would magnify.
        """
        slots = jnp.arange(len(self.mask), dtype=jnp.int32)
        mask = self.mask if without is None else self.mask & (slots != without)
        return (are_equal(self.embedded.points, x) & mask[:, None]).any(0)

    def tried(self, embedded: Embedded, own: Array, v: Array, without: Array | None) -> "Trial":
        """N points whose k(x, x) is ``own``, beside all of these but the one in slot ``without``.

        That point alone explains the part of v along its column of R, so R need not change yet.
        """
        squares = self.mask.astype(v.dtype), v * v
        if without is None:
            return Trial(embedded, v, own - weighted_sums(squares)[0])
        column = self._column(without)
        explained, along, square = weighted_sums(squares, (column, v), (column, column[:, None]))
        along *= lax.rsqrt(jnp.where(square > 0, square, 1))  # Unscaled, its square may overflow.
        return Trial(embedded, v, own - explained + along**2)

    def added(
        self, point: Embedded, v: Array, residual: Array, here: Array
    ) -> tuple["Factor", Array]:
        """With ``point`` in the empty slot, if any, that is marked ``here``.

        Also 1 + ‖K⁻¹k_x‖², the factor by which the residual magnifies rounding in K.
        """
        weights = v @ self.root
        row = (here.astype(v.dtype) - weights) * lax.rsqrt(residual)
        return self._with_row(point, row, here), 1 + weights @ weights

    def replaced(
        self, slot: Array, new: "Trial", leaves: Array | bool, enters: Array | bool
    ) -> tuple["Factor", Array]:
        """After the point in ``slot`` ``leaves``, if it does, and the ``new`` one ``enters``.

        ``new`` was tried without that slot's point, which must leave if another enters. The
        second result is as in ``added``. All of it is one pass over R.
        """
        here = jnp.arange(len(self.mask), dtype=jnp.int32) == slot
        column = self._column(slot)
        rest, inverse = self._without(slot, column, leaves)
        square = column @ column
        share = jnp.where(leaves & (square > 0), new.v @ column / square, 0)
        weights = new.v @ self.root - share * inverse
        row = (here.astype(column.dtype) - weights) * lax.rsqrt(new.residual)
        return rest._with_row(new.embedded, row, here & enters), 1 + weights @ weights

    def removed(self, slot: Array) -> "Factor":
        """Without the point, if any, in ``slot``."""
        return self._without(slot, self._column(slot), True)[0]

    def _without(self, slot: Array, column: Array, leaves: Array | bool) -> tuple["Factor", Array]:
        """Without the point in ``slot``, if it ``leaves``; and its column of K⁻¹.

        A reflection turns its ``column`` of R onto its own axis. The rest of R, without that row
        and column, is then the other points' factor.
        """
        here = jnp.arange(len(self.mask), dtype=jnp.int32) == slot
        inverse, length = column @ self.root, jnp.sqrt(column @ column)
        corner, gone = column @ here.astype(column.dtype), here & leaves
        scale = jnp.where(leaves & (length > 0), 1 / (length * (length + jnp.abs(corner))), 0)
        row = lax.dynamic_index_in_dim(self.root, slot, keepdims=False)
        change = scale * (inverse + jnp.where(corner < 0, -length, length) * row)
        root = jnp.where(gone[:, None] | gone[None], 0, self.root - column[:, None] * change[None])
        return Factor(self.embedded, root, self.mask & ~gone), inverse

    def _column(self, slot: Array) -> Array:
        return lax.dynamic_index_in_dim(self.root, slot, 1, keepdims=False)

    def _with_row(self, point: Embedded, row: Array, here: Array) -> "Factor":
        """With ``point`` and its ``row`` of R in the empty slot, if any, marked ``here``."""

        def put(held: Array, new: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * new.ndim), new[None], held)

        embedded = jax.tree.map(put, self.embedded, point)
        return Factor(embedded, put(self.root, row), self.mask | here)

    def refreshed(self, similarity: Similarity) -> "Factor":
        """Factored anew, so that the rounding of updates cannot build up. It costs k³."""
        matrix = pad_identity(between(similarity, self.embedded, self.embedded), self.mask)
        root = inverse_root(matrix + JITTER * epsilon() * jnp.diag(jnp.diag(matrix)))
        return self._replace(root=jnp.where(self.mask[:, None] & self.mask[None], root, 0))


def rounding_share(magnified: Array, residual: Array, scale: Array) -> Array:
    """About the share by which rounding has changed a residual, up to 1.

    ``magnified`` is from ``Factor.added``, and ``scale`` is the size of k(x, x).
    """
    return jnp.fmin(epsilon() * magnified * scale / residual, 1)
