"""Phase 2: placing the points of a projection DPP, one after another.

Given orthonormal φ, the next point has density |P φ(x)|² over the rank of P, where P
projects out φ at the points already placed. The order is exchangeable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import deflate, deflate_rows, orthonormalised
from contdpp_jax.numerics.loops import repeat_while
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Enveloped, Span

_PATIENCE = 40  # A draw gives up after this many times the proposals that its last point expects.
_ROUNDING = 1.001  # A density may pass its envelope by this factor before the draw fails.
_MOST_IN_POOL = 32  # On an accelerator. A larger draw updates its projector once for each pool.


def points_in_pool(size: int) -> int:
    """The most points that one pool gives a draw of ``size``."""
    return step_size(size, min(size, _MOST_IN_POOL))


class Placing(NamedTuple):
    """One draw on its way, in the coordinates of its functions' frame."""

    points: Array  # (size, d)
    projector: Array  # (size, size)
    left: Array  # The points still to place.
    status: Array

    @staticmethod
    def of(span: Enveloped, dim: int, status: Array) -> "Placing":
        """With no point placed yet."""
        ones = span.active.astype(span.mass.dtype)
        projector = jnp.diag(lax.complex(ones, 0 * ones) if span.is_complex else ones)
        points = jnp.zeros((len(ones), dim), ones.dtype)
        return Placing(points, projector, span.active.sum(dtype=jnp.int32), status)

    def after_pool(
        self, seed: Array, number: Array, span: Enveloped, functions: Any, pool: int
    ) -> "Placing":
        """With the points, up to a limit, that one ``pool`` from the span's envelope can give.

        A proposal's margin is |Pφ|² less its uniform share of the envelope. Margins only fall as
        points are placed, so the first positive one is always the next point. Under a limit it
        gathers the directions that these points remove, and updates its projector in one product.
        """
        size, count = len(span.active), span.active.sum(dtype=jnp.int32)
        most = points_in_pool(size)
        gathers = most < size
        slots, turns = jnp.arange(pool, dtype=jnp.int32), jnp.arange(most, dtype=jnp.int32)
        u, features, envelope, uniforms = span.propose(functions, seed, number, pool)
        features = self.projector @ features
        ones = span.active.astype(envelope.dtype)  # On CPU a product is faster than a sum.
        residual = ones @ (features * features.conj()).real

        def first(margin: Array, placed: Array) -> Array:
            """The first slot with a positive margin, or ``pool`` if there is none."""
            return jnp.where((margin > 0) & (placed < self.left), slots, pool).min()

        def is_going(carry: tuple[Array, ...]) -> Array:
            return (carry[0] < most) & (carry[1] < pool)

        def accept(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Place the proposal in ``slot`` as point i, and note that slot in ``taken``."""
            i, slot, margin, matrix, taken = carry
            chosen = lax.dynamic_index_in_dim(features, slot, 1, keepdims=False)
            if gathers:
                direction = orthonormalised(chosen, matrix, slot < pool)
                matrix = jnp.where((turns == i)[:, None], direction[None], matrix)
            else:
                matrix, direction = deflate(matrix, chosen, slot < pool)
            along = direction.conj() @ features
            margin = jnp.where(slots > slot, margin - (along * along.conj()).real, -1)
            taken = jnp.where(turns == i, slot, taken)
            return i + 1, first(margin, i + 1), margin, matrix, taken

        margin, zero = residual - uniforms * envelope, jnp.int32(0)
        matrix = jnp.zeros((most, size), features.dtype) if gathers else self.projector
        taken = jnp.full_like(turns, pool)
        start: tuple[Array, ...] = zero, first(margin, zero), margin, matrix, taken
        matrix, taken = repeat_while(is_going, accept, start, most, most, unroll=2)[3:]
        projector = deflate_rows(self.projector, matrix) if gathers else matrix

        placed = (taken < pool).sum(dtype=jnp.int32)
        turn = jnp.arange(size, dtype=jnp.int32) - (count - self.left)  # Of each place in the draw.
        new = u.at[taken.at[turn].get(mode="clip")].get(mode="clip")
        points = jnp.where(((turn >= 0) & (turn < placed))[:, None], new, self.points)
        left = self.left - placed
        budget = _PATIENCE * span.mass / pool + 2 * size
        status = worst(
            ((left > 0) & ~(number.astype(budget.dtype) < budget), Status.EXHAUSTED),
            (~(residual <= envelope * _ROUNDING), Status.ENVELOPE),
        )
        return Placing(points, projector, left, status)

    def after_inversion(self, seed: Array, span: Span, functions: Eigenfunctions) -> "Placing":
        """With all its points, by the method of Affandi, Fox and Taskar.

        The density is an even mixture of f² over any orthonormal basis f of what is left. A
        random direction picks one f, and each coordinate of the point inverts its CDF.
        """
        (size, dim), prepared = self.points.shape, functions.prepare()

        def place(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            points, projector = carry
            uniforms = streams.uniforms(seed, i, (size + 2 * dim,))
            direction = deflate(projector, streams.to_normal(uniforms[:size]))[1]
            u = span.draw(functions, prepared, uniforms[size:].reshape(dim, 2), direction)
            features = span.evaluate(functions, u[None])[:, 0]
            return points.at[i].set(u), deflate(projector, features / jnp.abs(features).max())[0]

        points = lax.fori_loop(jnp.int32(0), self.left, place, (self.points, self.projector))[0]
        return self._replace(points=points, left=jnp.zeros_like(self.left))


def as_result(x: Array, mask: Array) -> tuple[PointSet, Array]:
    """A draw's points with their padding set to zero, and whether they are finite, as a status."""
    x = jnp.where(mask[:, None], x, 0)
    return PointSet(x, mask), worst((~jnp.isfinite(x), Status.NAN_DRAW))
