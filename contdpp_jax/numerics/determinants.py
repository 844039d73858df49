"""Log determinants of padded matrices, with a zero derivative where a matrix is singular.

A boolean ``mask`` is true for the rows that count. PSD stands for positive semidefinite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from contdpp_jax.numerics.arrays import masked, pad_identity
from contdpp_jax.numerics.linalg import cholesky_pair, inverse_root
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.transforms import precise


class LogDet(NamedTuple):
    """A log determinant ``value``, and the ``error`` that rounding in the entries may cause."""

    value: Array
    error: Array

    def unless(self, impossible: Array) -> "LogDet":
        """Return a copy that is -inf, with no error, where ``impossible`` is true."""
        return LogDet(
            jnp.where(impossible, -jnp.inf, self.value), jnp.where(impossible, 0, self.error)
        )


def log_det(matrix: Array, mask: Array) -> LogDet:
    """The log determinant of the rows and columns of a PSD matrix where ``mask`` is true.

    If they are singular within rounding, the value is -inf and the error is inf.
    """
    value, error, _ = _factored(pad_identity(matrix, mask))
    return LogDet(value, error)


def log_det_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return those of a PSD matrix. If it is singular within rounding, they are -inf and zero."""
    return _factored(matrix)[::2]


@jax.custom_jvp
def log_det_by_lapack(matrix: Array) -> Array:
    """The value of ``log_det`` with no mask. It is quicker for a matrix outside any batch."""
    value = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum()
    return jnp.where(jnp.isnan(value) & ~jnp.isnan(matrix).any(), -jnp.inf, value)


@log_det_by_lapack.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_det_by_lapack(primals[0])
    root = cholesky_pair(primals[0])[1]
    root = jnp.where(jnp.isfinite(value), root, 0)
    return value, ((root.T @ root) * tangents[0]).sum()


@jax.custom_jvp
def _factored(matrix: Array) -> tuple[Array, Array, Array]:
    """The log determinant, its error and the inverse (zero if singular), by one Cholesky."""
    most_eliminated = 64  # With more rows than this, LAPACK is much faster than ``inverse_root``.
    root = inverse_root(matrix) if len(matrix) <= most_eliminated else cholesky_pair(matrix)[1]
    regular = jnp.isfinite(root).all()
    root = jnp.where(regular, root, 0)
    failure = jnp.where(jnp.isnan(matrix).any(), jnp.nan, -jnp.inf)
    return (
        jnp.where(regular, -2 * jnp.log(jnp.diag(root)).sum(), failure),
        jnp.where(regular, epsilon() * (root**2).sum(0) @ jnp.diag(matrix), jnp.inf),
        root.T @ root,
    )


@_factored.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Give a singular matrix a zero derivative. JAX's rule would put NaN in a batch's sum."""
    value, error, inverse = _factored(primals[0])
    value_change = (inverse * tangents[0]).sum()
    changes = value_change, jnp.zeros_like(error), -inverse @ tangents[0] @ inverse
    return (value, error, inverse), changes


def log_det_gram(rows: Array, mask: Array) -> Array:
    """The value of ``log_det(rows @ rows.T, mask)``, by QR, which keeps twice the digits."""
    tall = jnp.concatenate([masked(rows.T, mask[None]), jnp.diag(~mask).astype(rows.dtype)])
    return jnp.where(mask.sum() > rows.shape[1], -jnp.inf, _log_volume(tall))


def _small_qr(tall: Array) -> tuple[Array, Array]:
    """Return Q and R of a small matrix. CUDA's QR would take a batch of them one at a time."""
    return lax.platform_dependent(tall, cpu=lambda a: tuple(jnp.linalg.qr(a)), default=gram_schmidt)


def gram_schmidt(tall: Array) -> tuple[Array, Array]:
    """Return Q and R by Gram-Schmidt, which needs only matrix products.

    Projecting each column twice makes this as accurate as Householder reflections.
    """

    def step(q: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        unit, column = item
        first = column @ q
        second = (column - q @ first) @ q
        rest = column - q @ first - q @ second
        length = jnp.linalg.norm(rest)
        q += (rest / jnp.where(length == 0, 1, length))[:, None] * unit[None]
        return q, first + second + length * unit

    units = jnp.eye(tall.shape[1], dtype=tall.dtype)
    q, r = lax.scan(step, jnp.zeros_like(tall), (units, tall.T))
    return q, r.T


@jax.custom_jvp
def _log_volume(tall: Array) -> Array:
    """Return log det AᵀA, from the diagonal of A's QR factor."""
    return 2 * jnp.log(jnp.abs(jnp.diag(_small_qr(tall)[1]))).sum()


@_log_volume.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Replace JAX's rule for QR, which multiplies at default precision and is NaN if singular."""
    q, r = _small_qr(primals[0])
    pivots = jnp.abs(jnp.diag(r))
    regular = jnp.all(pivots > 0)
    gradient = solve_triangular(pad_identity(r, jnp.full(len(r), regular)), masked(q.T, regular)).T
    return 2 * jnp.log(pivots).sum(), 2 * (gradient * tangents[0]).sum()
