"""The dual eigenproblem of Affandi, Fox and Taskar, for a kernel with finitely many features.

If L~(x, y) = F(x)·F(y), then its nonzero eigenvalues are those of the *dual matrix* C = ∫ F Fᵀ. An
eigenvector v of C gives the eigenfunction v·F / √λ. Throughout, F = weightsᵀ B for a basis B.

The solvers themselves are not differentiated. First derivatives are attached afterwards, by
perturbation theory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.arrays import LOG_ZERO, masked, safe_log
from contdpp_jax.numerics.linalg import eigh_with_noise, perturbation, svd_with_noise
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.transforms import stop_first_gradient, tangent_of

_TOLERATED_ERROR = 0.02
"""An eigenfunction that rounding may have changed by more than this share is dropped."""


class Dual(NamedTuple):
    """The eigenvalues and eigenfunctions of L~."""

    log_values: Array  # (rank,): descending, with ``LOG_ZERO`` for those that were dropped.
    mixing: Array  # (D, rank): the eigenfunctions are mixingᵀ B.
    coupling: Array  # (rank, rank): the matrix H of ``eigenfunctions/ties.py``.


def dual_from_root(
    weights: Array, root: Array | None, extra: Array | None = None, floor: float = 0
) -> Dual:
    """Solve by an SVD, without forming the dual matrix, which would square its condition number.

    Args:
        weights: The coefficients of the features, with a row for each function of the basis.
        root: A matrix with ∫ B Bᵀ = rootᵀ root, or None for an orthonormal basis.
        extra: Zeros that carry any part of that integral's derivative that ``root`` lacks.
        floor: The size of anything that was subtracted to make ``weights``. Its rounding remains.
    """
    factor = weights if root is None else root @ weights
    left, singular, right, noise = svd_with_noise(stop_first_gradient(factor))
    rotated = weights @ right.T
    half = singular[:, None] * (left.T @ tangent_of(factor) @ right.T)
    change = half + half.T
    if extra is not None:
        change += rotated.T @ extra @ rotated
    noise += epsilon() * (floor + jnp.linalg.norm(stop_first_gradient(rotated), axis=0))
    is_kept = noise < _TOLERATED_ERROR * singular
    if right.shape[0] < right.shape[1]:  # The rows of ``right`` can leave their own span.
        tangent = tangent_of(factor).T @ left / jnp.where(is_kept, singular, jnp.inf)[None]
        rotated += weights @ (tangent - right.T @ (right @ tangent))
    return _normalise(rotated, singular**2, change, is_kept)


def dual_from_gram(weights: Array, gram: Array) -> Dual:
    """Solve from the Gram matrix ∫ B Bᵀ itself, for a basis that has no root of it."""
    dual = weights.T @ gram @ weights
    values, vectors, noise = eigh_with_noise(stop_first_gradient(dual))
    is_kept = noise < _TOLERATED_ERROR * values
    rotated = weights @ vectors
    change = vectors.T @ tangent_of(dual) @ vectors
    return _normalise(rotated, values, change, is_kept)


def _normalise(rotated: Array, values: Array, change: Array, is_kept: Array) -> Dual:
    """Scale the functions rotatedᵀ B to unit norm, and attach their derivatives.

    ``change`` is zero, with the derivative of the dual matrix between its eigenvectors. The
    functions that are not kept become zero, and move to the end.
    """
    rotation, coupling = perturbation(values, change)
    perturbed = values + jnp.diag(change)
    inverse_root = masked(lax.rsqrt(jnp.where(is_kept, perturbed, 1)), is_kept)
    coupling *= inverse_root[:, None] * inverse_root[None]
    mixing = (rotated + rotated @ rotation) * inverse_root[None]
    mixing -= mixing @ coupling / 2
    log_values = jnp.where(is_kept, safe_log(perturbed), LOG_ZERO) + 0 * values[0]
    order = jnp.argsort(~is_kept, stable=True)
    return Dual(log_values[order], mixing[:, order], coupling[order][:, order])


def log_shortfall(log_trace: Array, log_values: Array) -> Array:
    """log(tr L - tr L~), raised by what the subtraction may lose to rounding."""
    share = 1 - jnp.exp(log_values - log_trace).sum()
    return log_trace + jnp.log(jnp.maximum(share, 0) + 2 * epsilon())
