"""Affine maps between the world's coordinates x and a frame's coordinates u."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.numerics.module import Module


class Frame(Module):
    """Coordinates u with x = loc + A u. A diagonal A is held as a vector."""

    loc: Array
    forward: Array
    inverse: Array
    log_det: Array

    @staticmethod
    def of(loc: Array, scale: Any, cov: Array | None = None) -> "Frame":
        """The frame that whitens ``scale``, or ``cov`` if it is given."""
        if cov is not None:
            factor, inverse = cholesky_pair(cov)
            return Frame(loc, factor, inverse, jnp.log(jnp.diag(factor)).sum())
        scale = jnp.broadcast_to(scale, loc.shape)
        return Frame(loc, scale, 1 / scale, jnp.log(scale).sum())

    @property
    def is_diagonal(self) -> bool:
        return self.forward.ndim == 1

    def matrices(self) -> tuple[Array, Array]:
        """A and its inverse, as matrices."""
        if self.is_diagonal:
            return jnp.diag(self.forward), jnp.diag(self.inverse)
        return self.forward, self.inverse

    def to_frame(self, x: Array) -> Array:
        return _apply(self.inverse, x - jnp.broadcast_to(self.loc, x.shape))

    def to_world(self, u: Array) -> Array:
        return jnp.broadcast_to(self.loc, u.shape) + _apply(self.forward, u)

    def locate(self, x: Array) -> Array:
        """``to_frame`` for a point to be scored: rounding never carries it across an edge."""
        return self.to_frame(x)

    def place(self, u: Array) -> Array:
        """``to_world`` for a point just drawn: rounding never carries it out of the support."""
        return self.to_world(u)

    def lengths(self) -> Array:
        """How far a unit ball of the frame reaches along each of the world's axes."""
        return jnp.linalg.norm(self.matrices()[0], axis=1)

    def stretched(self, scale: Array) -> "Frame":
        """The frame of u / scale."""
        if self.is_diagonal:
            forward, inverse = self.forward * scale, self.inverse / scale
        else:
            forward, inverse = self.forward * scale[None], self.inverse / scale[:, None]
        return Frame(self.loc, forward, inverse, self.log_det + jnp.log(scale).sum())

    def rotated(self, rotation: Array) -> "Frame":
        """The frame of rotationᵀ u."""
        forward, inverse = self.matrices()
        return Frame(self.loc, forward @ rotation, rotation.T @ inverse, self.log_det)


class BoxFrame(Frame):
    """The frame in which the box from ``low`` to ``high`` is [-1, 1] on every axis."""

    low: Array
    high: Array

    @staticmethod
    def around(low: Array, high: Array) -> "BoxFrame":
        half = (high - low) / 2
        return BoxFrame(low + half, half, 1 / half, jnp.log(half).sum(), low, high)

    def locate(self, x: Array) -> Array:
        u = self.to_frame(x)
        excess = lax.stop_gradient(u - jnp.clip(u, -1, 1))
        return jnp.where(self._clip(x) == x, u - excess, 2 + 0 * u)  # 2 is plainly outside.

    def place(self, u: Array) -> Array:
        return self._clip(self.to_world(u))

    def _clip(self, x: Array) -> Array:
        return jnp.clip(
            x, jnp.broadcast_to(self.low, x.shape), jnp.broadcast_to(self.high, x.shape)
        )


def _apply(matrix: Array, x: Array) -> Array:
    if matrix.ndim == 1:
        return x * jnp.broadcast_to(matrix, x.shape)
    return jnp.matmul(x, matrix.T, precision="highest")
