"""A set of points with R such that RᵀR = K⁻¹, for their similarity matrix K.

With v = R k_x, a new point has density ∝ q(x)² r(x), where r(x) = k(x, x) - ‖v‖² is its residual.
Adding or removing a point costs k². Nothing here calls LAPACK, so threads may share the cores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, between, embed
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.linalg import inverse_root, pad_identity

JITTER = 2
"""In ε, on the diagonal: the rounding that K's entries have anyway."""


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
        """v for each of n other points, as ``(size, n)``."""
        return self.root @ jnp.where(
            self.mask[:, None], between(similarity, self.embedded, others), 0
        )

    @staticmethod
    def of(similarity: Similarity, points: Array, mask: Array) -> "Factor":
        """Of the masked rows of ``points``."""
        return Factor(embed(similarity, points), jnp.zeros(()), mask).refreshed(similarity)

    def first_free(self) -> Array:
        """Marks the first empty slot, if there is one."""
        slots = jnp.arange(len(self.mask), dtype=jnp.int32)
        return slots == jnp.where(self.mask, len(self.mask), slots).min()

    def added(
        self, point: Embedded, v: Array, residual: Array, here: Array
    ) -> tuple["Factor", Array]:
        """With ``point`` in the empty slot, if any, that is marked ``here``.

        Also 1 + ‖K⁻¹k_x‖², the factor by which the residual magnifies rounding in K.
        """
        weights = v @ self.root
        row = (here.astype(v.dtype) - weights) * lax.rsqrt(residual)

        def put(held: Array, new: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * new.ndim), new[None], held)

        embedded = jax.tree.map(put, self.embedded, point)
        return Factor(embedded, put(self.root, row), self.mask | here), 1 + weights @ weights

    def removed(self, here: Array) -> "Factor":
        """Without the point, if any, whose slot is marked ``here``.

        A reflection turns that point's column of R onto its own axis. The rest of R, without
        that row and column, is then the other points' factor.
        """
        axis = here.astype(self.root.dtype)
        column = self.root @ axis
        corner, length = column @ axis, jnp.sqrt(column @ column)
        mirror = column + axis * jnp.where(corner < 0, -length, length)
        scale = jnp.where(length == 0, 0, 1 / (length * (length + jnp.abs(corner))))
        root = self.root - column[:, None] * ((scale * mirror) @ self.root)[None]  # Off that row.
        root *= (1 - axis)[:, None] * (1 - axis)[None]
        return Factor(self.embedded, root, self.mask & ~here)

    def refreshed(self, similarity: Similarity) -> "Factor":
        """Factored anew, so that the rounding of updates cannot build up. It costs k³."""
        matrix = pad_identity(between(similarity, self.embedded, self.embedded), self.mask)
        root = inverse_root(matrix + JITTER * epsilon() * jnp.diag(jnp.diag(matrix)))
        return self._replace(root=jnp.where(self.mask[:, None] & self.mask[None], root, 0))


def blur(magnified: Array, residual: Array, scale: Array) -> Array:
    """About the share by which rounding has changed a residual, up to 1.

    ``magnified`` is from ``Factor.added``, and ``scale`` is the size of k(x, x).
    """
    return jnp.fmin(epsilon() * magnified * scale / residual, 1)
