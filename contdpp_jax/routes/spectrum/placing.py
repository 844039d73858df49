"""Phase 2: placing the points of a projection DPP, one after another.

Let φ(x) be the vector of the m chosen orthonormal functions at x. The points have joint density
det[φ(x_1), ..., φ(x_m)]² / m!. By Gram-Schmidt, that squared determinant is the product of the
|P φ(x_i)|², where the *projector* P removes the directions of φ at the points before x_i. The
integral of this *residual*, |P φ(x)|², is the rank of P, which is the number of points still to
place. So the joint density is a product of conditional densities, each a residual over a rank. It
is symmetric, so the points come out in random order with no shuffle.

There are two exact ways to draw from a residual:

- ``after_pool`` uses rejection. Proposals come from an *majorant*, a function above |φ|², and so
  above every residual. One is accepted with chance residual / majorant. They are made in batches,
  called *pools*, and one pool can give many points because the majorant never changes.
- ``after_inversion`` inverts a CDF for each coordinate. It is slower, but needs no majorant.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.projectors import deflate, deflate_rows, orthonormalised
from contdpp_jax.plumbing.loops import repeat_while
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Majorised, Span


def points_in_pool(size: int) -> int:
    """Return the most points that one pool may give to a draw with ``size`` slots."""
    # A CPU has no limit. On an accelerator, a larger draw updates its projector once for each pool.
    accelerator_limit = 32
    return step_size(size, min(size, accelerator_limit))


class Placing(NamedTuple):
    """The state of phase 2 in one draw, which has ``size`` slots.

    Attributes:
        points: ``(size, d)`` points in the coordinates of the functions' frame, filled in order.
        projector: P, as ``(size, size)``. Its rows and columns for padding are zero.
        left: The number of points still to place.
        status: The code of any failure.
    """

    points: Array
    projector: Array
    left: Array
    status: Array

    @staticmethod
    def of(span: Majorised, dim: int, status: Array) -> "Placing":
        """Return the state before any point of ``span`` is placed."""
        ones = span.active.astype(span.mass.dtype)
        projector = jnp.diag(lax.complex(ones, 0 * ones) if span.is_complex else ones)
        points = jnp.zeros((len(ones), dim), ones.dtype)
        return Placing(points, projector, span.active.sum(dtype=jnp.int32), status)

    def after_pool(
        self, seed: Array, number: Array, span: Majorised, functions: Any, pool: int
    ) -> "Placing":
        """Make one pool of proposals, and place the points that it gives, up to ``points_in_pool``.

        A proposal's *margin* is its residual less a uniform share of the majorant, so a positive
        margin means acceptance. Placing a point lowers the margins of the later proposals. Margins
        only fall, so the first positive one is always the next point, just as if proposals were
        tried one by one.

        Where ``points_in_pool`` is below ``size``, the loop only gathers the directions that the
        new points remove, and the projector is updated afterwards in one product.

        Args:
            seed: The draw's seed.
            number: The count of earlier pools, which selects this pool's random numbers.
            span: The draw's functions, with their majorant.
            functions: Whatever ``span.propose`` needs that all draws share.
            pool: The number of proposals.
        """
        patience = 40  # A draw fails after this many times the proposals its last point expects.
        majorant_slack = 1.001  # It also fails if a residual passes its majorant by this factor.

        size = len(span.active)
        count = span.active.sum(dtype=jnp.int32)
        most = points_in_pool(size)
        gathers = most < size
        indices = jnp.arange(pool, dtype=jnp.int32)
        iterations = jnp.arange(most, dtype=jnp.int32)
        # ``u`` has the ``(pool, d)`` proposals, and ``features`` has φ there, as ``(size, pool)``.
        # Each proposal's features may carry a factor, whose square is then in its ``majorant``.
        u, features, majorant, uniforms = span.propose(functions, seed, number, pool)
        features = self.projector @ features
        ones = span.active.astype(majorant.dtype)  # On CPU a product is faster than a sum.
        residual = ones @ (features * features.conj()).real

        def first(margin: Array, placed: Array) -> Array:
            """Return the index of the next point to place, or ``pool`` if there is none."""
            return jnp.where((margin > 0) & (placed < self.left), indices, pool).min()

        def is_going(carry: tuple[Array, ...]) -> Array:
            i, index = carry[:2]
            return (i < most) & (index < pool)

        def accept(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Place proposal ``index`` as the pool's point i, and note that index in ``taken``.

            ``matrix`` is the projector, or the directions gathered so far.
            """
            i, index, margin, matrix, taken = carry
            chosen = lax.dynamic_index_in_dim(features, index, 1, keepdims=False)
            if gathers:
                direction = orthonormalised(chosen, matrix, index < pool)
                matrix = jnp.where((iterations == i)[:, None], direction[None], matrix)
            else:
                matrix, direction = deflate(matrix, chosen, index < pool)
            along = direction.conj() @ features
            margin = jnp.where(indices > index, margin - (along * along.conj()).real, -1)
            taken = jnp.where(iterations == i, index, taken)
            return i + 1, first(margin, i + 1), margin, matrix, taken

        margin = residual - uniforms * majorant
        zero = jnp.int32(0)
        matrix = jnp.zeros((most, size), features.dtype) if gathers else self.projector
        taken = jnp.full_like(iterations, pool)
        start: tuple[Array, ...] = zero, first(margin, zero), margin, matrix, taken
        matrix, taken = repeat_while(is_going, accept, start, most, most, unroll=2)[3:]
        projector = deflate_rows(self.projector, matrix) if gathers else matrix

        # Copy the accepted proposals into the next free slots. ``offset`` says which of this pool's
        # points each slot would take, and is negative for a slot that is filled already.
        placed = (taken < pool).sum(dtype=jnp.int32)
        offset = jnp.arange(size, dtype=jnp.int32) - (count - self.left)
        new = u.at[taken.at[offset].get(mode="clip")].get(mode="clip")
        points = jnp.where(((offset >= 0) & (offset < placed))[:, None], new, self.points)

        left = self.left - placed
        budget = patience * span.mass / pool + 2 * size  # The most pools that a draw may use.
        status = worst(
            ((left > 0) & ~(number.astype(budget.dtype) < budget), Status.EXHAUSTED),
            (~(residual <= majorant * majorant_slack), Status.MAJORANT),
        )
        return Placing(points, projector, left, status)

    def after_inversion(self, seed: Array, span: Span, functions: Eigenfunctions) -> "Placing":
        """Place all the points by the method of Affandi, Fox and Taskar. None may be placed yet.

        The next point's density is an even mixture of (f·φ)², over the vectors f of any orthonormal
        basis of P's range. So a uniformly random direction in that range picks one f. The point is
        then drawn from (f·φ)² a coordinate at a time, by inverting each conditional CDF.
        """
        size, dim = self.points.shape
        prepared = functions.prepare()

        def place(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            points, projector = carry
            uniforms = streams.uniforms(seed, i, (size + 2 * dim,))
            direction = deflate(projector, streams.to_normal(uniforms[:size]))[1]
            u = span.draw(functions, prepared, uniforms[size:].reshape(dim, 2), direction)
            features = span.evaluate(functions, u[None])[:, 0]
            points = points.at[i].set(u)
            projector = deflate(projector, features / jnp.abs(features).max())[0]
            return points, projector

        points = lax.fori_loop(jnp.int32(0), self.left, place, (self.points, self.projector))[0]
        return self._replace(points=points, left=jnp.zeros_like(self.left))


def as_result(x: Array, mask: Array) -> tuple[PointSet, Array]:
    """Return a draw with its padding set to zero, and a status that fails unless it is finite."""
    x = jnp.where(mask[:, None], x, 0)
    return PointSet(x, mask), worst((~jnp.isfinite(x), Status.NAN_DRAW))
