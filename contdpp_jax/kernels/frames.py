"""Affine maps between the user's coordinates x and standardised coordinates u.

A *frame* is such a map, x = loc + A u. The user's coordinates are called the *world*. A quality's
frame is the one in which it has location 0 and scale 1, so that code which works in u needs only
the quality's family.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.plumbing.module import Module


class Frame(Module):
    """Coordinates u with x = loc + A u.

    Attributes:
        loc: The ``(d,)`` origin of the frame, in the world.
        forward: The ``(d, d)`` matrix A, or its ``(d,)`` diagonal if A is diagonal.
        inverse: The inverse of A, held in the same form.
        log_det: The scalar log |det A|.
    """

    loc: Array
    forward: Array
    inverse: Array
    log_det: Array

    @staticmethod
    def of(loc: Array, scale: Any, cov: Array | None = None) -> "Frame":
        """Build the frame with A = diag(``scale``), or with A Aᵀ = ``cov`` if that is given."""
        if cov is not None:
            factor, inverse = cholesky_pair(cov)
            return Frame(loc, factor, inverse, jnp.log(jnp.diag(factor)).sum())
        scale = jnp.broadcast_to(scale, loc.shape)
        return Frame(loc, scale, 1 / scale, jnp.log(scale).sum())

    @property
    def is_diagonal(self) -> bool:
        """Whether A is diagonal, and so is held as a vector."""
        return self.forward.ndim == 1

    def matrices(self) -> tuple[Array, Array]:
        """Return A and its inverse as ``(d, d)`` matrices."""
        if self.is_diagonal:
            return jnp.diag(self.forward), jnp.diag(self.inverse)
        return self.forward, self.inverse

    def to_frame(self, x: Array) -> Array:
        """Map ``(..., d)`` points from the world to the frame."""
        return _apply(self.inverse, x - jnp.broadcast_to(self.loc, x.shape))

    def to_world(self, u: Array) -> Array:
        """Map ``(..., d)`` points from the frame to the world."""
        return jnp.broadcast_to(self.loc, u.shape) + _apply(self.forward, u)

    def locate(self, x: Array) -> Array:
        """Map points to the frame for scoring, so that rounding carries none across an edge."""
        return self.to_frame(x)

    def place(self, u: Array) -> Array:
        """Map drawn points to the world, so that rounding carries none out of the support."""
        return self.to_world(u)

    def lengths(self) -> Array:
        """How far a unit ball of the frame reaches along each of the world's axes."""
        return jnp.linalg.norm(self.matrices()[0], axis=1)

    def stretched(self, scale: Array) -> "Frame":
        """Return the frame whose coordinates are u / scale, for a ``(d,)`` scale."""
        if self.is_diagonal:
            forward = self.forward * scale
            inverse = self.inverse / scale
        else:
            forward = self.forward * scale[None]
            inverse = self.inverse / scale[:, None]
        return Frame(self.loc, forward, inverse, self.log_det + jnp.log(scale).sum())

    def rotated(self, rotation: Array) -> "Frame":
        """Return the frame whose coordinates are rotationᵀ u, for an orthogonal matrix."""
        forward, inverse = self.matrices()
        return Frame(self.loc, forward @ rotation, rotation.T @ inverse, self.log_det)


class BoxFrame(Frame):
    """The frame in which the box from ``low`` to ``high`` is [-1, 1] on every axis."""

    low: Array
    high: Array

    @staticmethod
    def around(low: Array, high: Array) -> "BoxFrame":
        """Build the frame of a box from its ``(d,)`` corners. ``high`` may be a scalar."""
        half = (high - low) / 2
        return BoxFrame(low + half, half, 1 / half, jnp.log(half).sum(), low, high)

    def locate(self, x: Array) -> Array:
        u = self.to_frame(x)
        excess = lax.stop_gradient(u - jnp.clip(u, -1, 1))
        # The test is made in the world, where it is exact. A coordinate inside the box is clipped
        # to [-1, 1] and keeps its derivative. One outside becomes 2, which is well clear of the
        # edge.
        return jnp.where(self._clip(x) == x, u - excess, 2 + 0 * u)

    def place(self, u: Array) -> Array:
        return self._clip(self.to_world(u))

    def _clip(self, x: Array) -> Array:
        low = jnp.broadcast_to(self.low, x.shape)
        high = jnp.broadcast_to(self.high, x.shape)
        return jnp.clip(x, low, high)


def _apply(matrix: Array, x: Array) -> Array:
    """Multiply each of ``(..., d)`` points by a matrix, which may be given as its diagonal."""
    if matrix.ndim == 1:
        return x * jnp.broadcast_to(matrix, x.shape)
    return jnp.matmul(x, matrix.T, precision="highest")
