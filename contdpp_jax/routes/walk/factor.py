"""A set of points, with a square root of the inverse of their similarity matrix K.

The root R satisfies RᵀR = K⁻¹. For a new point x, let k_x hold its similarities to the set, and let
v = R k_x. Then ‖v‖² is the part of k(x, x) that the set *explains*, and the rest is the residual,

    r(x) = k(x, x) - ‖v‖².

Given the set, a further point has density ∝ q(x)² r(x). For a set of k points, finding a residual
costs k². So does adding a point, which writes one row of R, and removing one, which is a
Householder reflection. R starts as the inverse of a Cholesky factor, but it does not stay
triangular.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, between, embed
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.arrays import are_equal, pad_identity, weighted_sums
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.plumbing.checks import epsilon, float_type
from contdpp_jax.plumbing.devices import on_cpu

JITTER = 2
"""``Factor.of`` raises K's diagonal by this many ε of itself, so that rounding cannot fail it."""

MAX_DRIFT = 3e-3
"""The most that the updates of a factor may move a residual, as a share of it."""


class Trial(NamedTuple):
    """A batch of n points that might join a set, or one such point with no axis for n.

    Attributes:
        embedded: The points, in the form in which the similarity compares them.
        v: R k_x for each point, as ``(slots, n)``, less the part that a leaving point explains.
        residual: ``(n,)`` residuals.
    """

    embedded: Embedded
    v: Array
    residual: Array

    def pick(self, index: Array | int) -> "Trial":
        """Return the one point at ``index``."""
        take = functools.partial(_row, index=index)
        return Trial(jax.tree.map(take, self.embedded), take(self.v, axis=1), take(self.residual))


class Factor(NamedTuple):
    """A set of points in a fixed number of slots, some of which may be empty.

    Attributes:
        embedded: A point for each slot. An empty slot's point is ignored.
        root: R, as ``(slots, slots)``. The row and the column of an empty slot are zero.
        mask: ``(slots,)`` flags of the slots that hold a point.
    """

    embedded: Embedded
    root: Array
    mask: Array

    @staticmethod
    def empty(similarity: Similarity, size: int, dim: int) -> "Factor":
        """Return a factor with ``size`` empty slots, for points of ``dim`` coordinates."""
        x = jax.ShapeDtypeStruct((size, dim), float_type())
        shapes = jax.eval_shape(embed, similarity, x)
        embedded = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return Factor(embedded, jnp.zeros((size, size), float_type()), jnp.zeros(size, bool))

    def explain(self, similarity: Similarity, others: Embedded) -> Array:
        """Return v = R k_x for each of n ``others``, as ``(slots, n)``."""
        cross = jnp.where(self.mask[:, None], between(similarity, self.embedded, others), 0)
        if on_cpu() or cross.shape[1] > 2:
            return self.root @ cross
        # On an accelerator, a sum can share a kernel launch with its neighbours. A product cannot.
        return (self.root[:, :, None] * cross[None]).sum(1)

    @staticmethod
    def of(similarity: Similarity, points: Array, mask: Array) -> "Factor":
        """Factor the rows of the ``(slots, d)`` ``points`` that ``mask`` marks."""
        factor = Factor(embed(similarity, points), jnp.zeros(()), mask)
        return factor._replace(root=factor._fresh_root(similarity, JITTER * epsilon()))

    def holds(self, x: Array, without: Array | None = None) -> Array:
        """Whether each of ``(n, d)`` points is exactly in the set, ignoring the slot ``without``.

        Such a point's residual should be 0. Rounding leaves it a tiny one, which a heavy row's
        weight would magnify.
        """
        return (are_equal(self.embedded.points, x) & self.others(without)[:, None]).any(0)

    def others(self, without: Array | None) -> Array:
        """Return the flags of the slots that hold a point, less the slot ``without``."""
        slots = jnp.arange(len(self.mask), dtype=jnp.int32)
        return self.mask if without is None else self.mask & (slots != without)

    def tried(
        self, embedded: Embedded, diagonal: Array, v: Array, without: Array | None
    ) -> "Trial":
        """Return n points with their residuals, given the set less the point in slot ``without``.

        ``diagonal`` has their k(x, x), and ``v`` is from ``explain``. The point in that slot alone
        explains the part of v that lies along its column of R. Adding that part back gives the
        residual without it, so R need not change until a proposal is accepted.
        """
        squares = self.mask.astype(v.dtype), v * v
        if without is None:
            return Trial(embedded, v, diagonal - weighted_sums(squares)[0])
        column = _row(self.root, without, 1)
        explained, along, square = weighted_sums(squares, (column, v), (column, column[:, None]))
        scale = lax.rsqrt(jnp.where(square > 0, square, 1))  # Unscaled, a square may overflow.
        along *= scale
        v -= column[:, None] * (scale * along)[None]
        return Trial(embedded, v, diagonal - explained + along**2)

    def added(
        self, point: Embedded, v: Array, residual: Array, here: Array
    ) -> tuple["Factor", Array]:
        """Put one ``point``, with its ``v`` and ``residual``, in the empty slot marked ``here``.

        ``here`` has a flag for each slot. If none is set, the factor does not change.

        Returns:
            The new factor, and 1 + ‖K⁻¹k_x‖², by which the residual magnifies rounding in K.
        """
        weights = v @ self.root  # K⁻¹ k_x
        row = (here.astype(v.dtype) - weights) * lax.rsqrt(residual)
        return self._with_row(point, row, here), 1 + weights @ weights

    def replaced(
        self, slot: Array, new: "Trial", leaves: Array | bool, enters: Array | bool
    ) -> tuple["Factor", Array]:
        """Remove the point in ``slot`` if it ``leaves``, and put ``new`` there if it ``enters``.

        ``new`` must have been tried without that slot's point, which must leave if another enters.
        The whole change is one pass over R.

        Returns:
            The new factor, and the magnification of rounding, as in ``added``.
        """
        here = jnp.arange(len(self.mask), dtype=jnp.int32) == slot
        weights = new.v @ self.root
        row = (here.astype(weights.dtype) - weights) * lax.rsqrt(new.residual)
        changed = self.removed(slot, leaves)._with_row(new.embedded, row, here & enters)
        return changed, 1 + weights @ weights

    def removed(self, slot: Array, leaves: Array | bool = True) -> "Factor":
        """Return the factor with ``slot`` empty, if its point ``leaves``.

        A Householder reflection, which leaves RᵀR as it is, maps the slot's column of R onto the
        slot's own axis. The rest of R, without that row and column, is then the other points' root.
        """
        here = jnp.arange(len(self.mask), dtype=jnp.int32) == slot
        direction = self._direction(slot)
        corner = _row(direction, slot)
        normal = direction + jnp.where(here, jnp.where(corner < 0, -1, 1), 0).astype(corner.dtype)
        change = (normal * jnp.where(leaves, 1 / (1 + jnp.abs(corner)), 0)) @ self.root
        gone = here & leaves
        root = jnp.where(
            gone[:, None] | gone[None], 0, self.root - direction[:, None] * change[None]
        )
        return Factor(self.embedded, root, self.mask & ~gone)

    def _direction(self, slot: Array) -> Array:
        """Return the unit vector along a slot's column of R, or zeros if the slot is empty."""
        column = _row(self.root, slot, 1)
        square = column @ column
        return column * lax.rsqrt(jnp.where(square > 0, square, 1))

    def _with_row(self, point: Embedded, row: Array, here: Array) -> "Factor":
        """Write ``point`` and its ``row`` of R into the empty slot, if any, marked ``here``."""

        def put(held: Array, new: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * new.ndim), new[None], held)

        embedded = jax.tree.map(put, self.embedded, point)
        return Factor(embedded, put(self.root, row), self.mask | here)

    def refreshed(self, similarity: Similarity) -> "Factor":
        """Factor the points afresh, in k³, so that the rounding of updates cannot build up.

        A jitter would weaken the repulsion of close pairs, so there is none. If rounding then
        defeats the factorisation, the old root stays.
        """
        root = self._fresh_root(similarity, 0.0)
        return self._replace(root=jnp.where(jnp.isfinite(root).all(), root, self.root))

    def _fresh_root(self, similarity: Similarity, jitter: float) -> Array:
        matrix = pad_identity(between(similarity, self.embedded, self.embedded), self.mask)
        root = inverse_root(matrix + jitter * jnp.diag(jnp.diag(matrix)) if jitter else matrix)
        return jnp.where(self.mask[:, None] & self.mask[None], root, 0)

    def largest_precision(self) -> Array:
        """Return the largest diagonal entry of K⁻¹, which is 1 over a point's least residual."""
        return (self.root**2).sum(0).max()


def _row(x: Array, index: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def has_drifted(precision: Array, rarity: Array) -> Array:
    """Whether removing a point has spoilt residuals of size 1 / ``rarity``, where k(x, x) is 1.

    A triangular root confines the large entries of a close pair to one row. A reflection mixes them
    into all rows, and every residual then has an error of about ε √``precision``, where that is the
    largest that the factor has had since it was fresh.
    """
    return epsilon() * jnp.sqrt(precision) * rarity > MAX_DRIFT


def rounding_share(magnification: Array, residual: Array, scale: Array) -> Array:
    """Return roughly the relative error that rounding gives a residual, capped at 1.

    ``magnification`` is from ``Factor.added``, and ``scale`` is the size of k(x, x).
    """
    return jnp.fmin(epsilon() * magnification * scale / residual, 1)
