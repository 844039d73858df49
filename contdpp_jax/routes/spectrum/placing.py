"""Phase 2: placing the points of a projection DPP, one after another.

Given orthonormal φ, the next point has density |P φ(x)|² over the rank of P, where P
projects out φ at the points already placed. The order is exchangeable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import column_sums, deflate
from contdpp_jax.numerics.loops import repeat_while
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Enveloped, Span

_PATIENCE = 40  # A draw gives up after this many times the proposals that its last point expects.
_ROUNDING = 1.001  # A density may pass its envelope by this factor before the draw fails.
_STRIDE = 32  # The points that an accelerator places between two looks at whether any is left.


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
        """With all the points that one ``pool`` of proposals from the span's envelope can give.

        A proposal's margin is |Pφ|² less its uniform share of the envelope. Margins only fall as
        points are placed, so the first positive one is always the next point.
        """
        size, count = len(span.active), span.active.sum(dtype=jnp.int32)
        slots, places = jnp.arange(pool, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
        u, features, envelope, uniforms = span.propose(functions, seed, number, pool)
        residual = column_sums((features.conj() * (self.projector @ features)).real)

        def first(margin: Array, left: Array) -> Array:
            """The first slot with a positive margin, or ``pool`` if there is none."""
            return jnp.where(left > 0, jnp.where(margin > 0, slots, pool).min(), pool)

        def accept(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Place the proposal in ``slot``, and note that slot in ``taken``."""
            slot, margin, projector, left, taken = carry
            found = slot < pool
            chosen = lax.dynamic_index_in_dim(features, slot, 1, keepdims=False)
            projector, direction = deflate(projector, chosen, found)
            along = direction.conj() @ features
            margin = jnp.where(slots > slot, margin - (along * along.conj()).real, -1)
            taken = jnp.where(found & (places == count - left), slot, taken)
            left -= found.astype(left.dtype)
            return first(margin, left), margin, projector, left, taken

        margin, none = residual - uniforms * envelope, jnp.full(size, pool, jnp.int32)
        start: tuple[Array, ...] = first(margin, self.left), margin, self.projector, self.left, none
        end = repeat_while(lambda carry: carry[0] < pool, accept, start, _STRIDE, size)
        projector, left, taken = end[2:]
        points = jnp.where((taken < pool)[:, None], u.at[taken].get(mode="clip"), self.points)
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
