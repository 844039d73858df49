"""Remove directions from an orthogonal projector or a vector, and keep them orthogonal."""

import jax.numpy as jnp
from jax import Array, lax


def deflate(projector: Array, vector: Array, active: Array | bool = True) -> tuple[Array, Array]:
    """Remove the direction of ``vector`` from the range of an orthogonal projector.

    In single precision, projecting twice stops the loss of orthogonality from growing over many
    steps. Double precision has the digits to spare.

    Returns:
        The new projector, and the unit vector that was removed. Unless ``active`` is true, they are
        the old projector and zero.
    """
    direction = projector @ vector
    if jnp.finfo(vector.dtype).bits < 64:
        direction = projector @ direction
    norm = jnp.sqrt(jnp.vdot(direction, direction).real)
    direction = jnp.where(active, direction / jnp.where(active, norm, 1).astype(direction.dtype), 0)
    return projector - jnp.outer(direction, direction.conj()), direction


def deflate_rows(projector: Array, rows: Array) -> Array:
    """Remove several ``rows`` from the range of an orthogonal projector, and return the new one.

    The rows must be orthonormal or zero, and must have been projected once already.
    """
    if jnp.finfo(rows.dtype).bits < 64:
        rows = rows @ projector.T
    return projector - rows.T @ rows.conj()


def orthonormalised(vector: Array, rows: Array, active: Array) -> Array:
    """Return the unit vector along the part of ``vector`` that is orthogonal to ``rows``.

    The rows must be orthonormal or zero. The result is zero unless ``active`` is true. As in
    ``deflate``, single precision projects twice.
    """
    for _ in range(2 if jnp.finfo(vector.dtype).bits < 64 else 1):
        vector -= (rows.conj() @ vector) @ rows
    scale = jnp.where(active, lax.rsqrt(jnp.vdot(vector, vector).real), 0)
    return jnp.where(active, vector * scale.astype(vector.dtype), 0)
