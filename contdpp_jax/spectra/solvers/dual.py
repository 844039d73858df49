"""The paper's dual representation: the eigenfunctions of L~ = FᵀF from those of C = ∫ F Fᵀ.

Throughout, F = weightsᵀ B for a basis B.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import (
    LOG_ZERO,
    masked,
    perturbation,
    safe_eigh,
    safe_log,
    thin_svd,
)
from contdpp_jax.numerics.transforms import stop_first_gradient, tangent_of

_TOLERATED_ERROR = 0.02
"""An eigenfunction that rounding may have changed by more than this share is dropped."""


class Dual(NamedTuple):
    """Descending log eigenvalues, eigenfunctions mixingᵀ B, and the coupling of their ties."""

    log_values: Array
    mixing: Array
    coupling: Array


def dual_from_root(
    weights: Array, root: Array | None, extra: Array | None = None, floor: float = 0
) -> Dual:
    """Given ∫ B Bᵀ = rootᵀ root (None for an orthonormal basis), without ever squaring.

    ``extra`` is zero, and carries any part of that integral's derivative that ``root`` lacks.
    ``floor`` is the size of anything that was subtracted to make ``weights``.
    """
    factor = weights if root is None else root @ weights
    left, singular, right = thin_svd(stop_first_gradient(factor))
    rotated = weights @ right.T
    half = singular[:, None] * (left.T @ tangent_of(factor) @ right.T)
    change = half + half.T
    if extra is not None:
        change += rotated.T @ extra @ rotated
    noise = epsilon() * (
        floor + singular[0] + jnp.linalg.norm(stop_first_gradient(rotated), axis=0)
    )
    live = noise < _TOLERATED_ERROR * singular
    if right.shape[0] < right.shape[1]:  # The rows of ``right`` can turn out of their own span.
        turn = tangent_of(factor).T @ left / jnp.where(live, singular, jnp.inf)[None]
        rotated += weights @ (turn - right.T @ (right @ turn))
    return _normalise(rotated, singular**2, change, live)


def dual_from_gram(weights: Array, gram: Array) -> Dual:
    """Given ∫ B Bᵀ itself."""
    dual = weights.T @ gram @ weights
    values, vectors = safe_eigh(stop_first_gradient(dual))
    values, vectors = values[::-1], vectors[:, ::-1]
    live = epsilon() * values[0] < _TOLERATED_ERROR * values
    return _normalise(weights @ vectors, values, vectors.T @ tangent_of(dual) @ vectors, live)


def _normalise(rotated: Array, values: Array, change: Array, live: Array) -> Dual:
    """Scale ``rotated`` to unit norm, with the derivative of the dual matrix's ``change``."""
    rotation, coupling = perturbation(values, change)
    moving = values + jnp.diag(change)
    inverse_root = masked(lax.rsqrt(jnp.where(live, moving, 1)), live)
    coupling *= inverse_root[:, None] * inverse_root[None]
    mixing = (rotated + rotated @ rotation) * inverse_root[None]
    mixing -= mixing @ coupling / 2
    log_values = jnp.where(live, safe_log(moving), LOG_ZERO) + 0 * values[0]
    order = jnp.argsort(~live, stable=True)
    return Dual(log_values[order], mixing[:, order], coupling[order][:, order])


def log_shortfall(log_trace: Array, log_values: Array) -> Array:
    """log(tr L - tr L~), raised by what the subtraction may lose to rounding."""
    share = 1 - jnp.exp(log_values - log_trace).sum()
    return log_trace + jnp.log(jnp.maximum(share, 0) + 2 * epsilon())
