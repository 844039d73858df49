"""Linear algebra that keeps its accuracy in float32, and its derivatives at tied eigenvalues.

Sets of varying size are padded, so many functions take a boolean ``mask`` that is true for the rows
that count. PSD stands for positive semidefinite.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.devices import on_cpu
from contdpp_jax.numerics.transforms import precise, stop_first_gradient, tangent_of

LOG_ZERO = -1e30
"""Stands for log 0. Unlike -inf it gives no NaN in a difference or a derivative."""

# True inside ``sequential_decompositions``. As a JAX context, it is part of the key of jit's cache.
_ONE_AT_A_TIME = jax.make_user_context(False)


def is_log_of_nonzero(log_value: Array) -> Array:
    """Whether a logarithm is of something other than zero."""
    return log_value > LOG_ZERO / 2


def safe_log(x: Array) -> Array:
    """Return log x, or ``LOG_ZERO`` where x ≤ 0. NaN stays NaN."""
    return jnp.where(x <= 0, LOG_ZERO, jnp.log(jnp.where(x <= 0, 1, x)))


def masked(values: Array, mask: Array) -> Array:
    """``values`` times a boolean ``mask``. Unlike ``where``, it lets NaN through."""
    return values * mask.astype(values.dtype)


def fold_last(operation: Any, x: Array) -> Array:
    """Reduce the last axis of ``x`` with a ufunc, such as ``jnp.add``.

    A short axis is written out term by term, so that the work vectorises over the other axes.
    """
    longest_unrolled = 16
    if x.shape[-1] > longest_unrolled:
        return operation.reduce(x, axis=-1)
    return functools.reduce(operation, (x[..., i] for i in range(x.shape[-1])))


def weighted_sums(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    """Return ``weights @ matrix`` for each such pair. An accelerator does all in one launch."""
    if on_cpu():
        return tuple(weights @ matrix for weights, matrix in pairs)
    terms = jnp.broadcast_arrays(*(weights[:, None] * matrix for weights, matrix in pairs))
    return tuple(jnp.stack(terms).sum(1))


def inverse_lower(factor: Array) -> Array:
    """The inverse of a lower-triangular matrix."""
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


def inverse_root(matrix: Array) -> Array:
    """The inverse Cholesky factor of a small matrix. It is NaN if the matrix is not definite."""
    return _by_elimination(matrix) if on_cpu() else inverse_lower(jnp.linalg.cholesky(matrix))


@jax.custom_batching.custom_vmap
def _by_elimination(matrix: Array) -> Array:
    """Compute ``inverse_root`` by Gaussian elimination.

    This calls no LAPACK routine, so several threads may run it at once. Any batch axes of
    ``matrix`` come last, where they vectorise, and the ``vmap`` rule below puts them there.
    """
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * (matrix.ndim - 2))

    def pivot(j: Array | int, work: Array) -> tuple[Array, Array, Array]:
        """Return ``work``, the multiple of row j that each later row loses, and that row.

        The row has 1 added at column j, so that the elimination also builds the inverse.
        """
        row = lax.dynamic_index_in_dim(work, j, keepdims=False)
        return (
            work,
            jnp.where(rows > j, row / lax.dynamic_index_in_dim(row, j), 0),
            jnp.where(rows == j, row + 1, row),
        )

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Apply the pending elimination, and prepare that of row j.

        Below the diagonal, ``work`` holds the inverse so far in place of the zeros.
        """
        work, ratios, row = state
        return pivot(j, work - ratios[:, None] * row[None])

    work = lax.fori_loop(jnp.int32(1), jnp.int32(size), eliminate, pivot(0, matrix))[0]
    unit = jnp.where(
        rows[:, None] > rows[None], work, (rows[:, None] == rows[None]).astype(work.dtype)
    )
    return unit * lax.rsqrt(work[np.arange(size), np.arange(size)])[:, None]


@_by_elimination.def_vmap
def _(count: int, batched: list[bool], matrix: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_by_elimination(jnp.moveaxis(matrix, 0, -1)), -1, 0), True


def perturbation(values: Array, change: Array) -> tuple[Array, Array]:
    """Return the first-order rotation of eigenvectors, and the coupling that ties leave over.

    Args:
        values: The ``(n,)`` eigenvalues of a symmetric matrix A, whose eigenvectors are V.
        change: The ``(n, r)`` matrix Vᵀ dA V[:, :r].

    Returns:
        Two ``(n, r)`` matrices, ``rotation`` and ``coupling``. V[:, :r] moves by ``V @ rotation``.
        Tied eigenvectors have no derivative, so the change between those is left in ``coupling``,
        as an off-diagonal part of the matrix of eigenvalues.
    """
    rows = values[:, None]
    columns = values[None, : change.shape[1]]
    gap = columns - rows
    tied = jnp.abs(gap) <= math.sqrt(epsilon()) * jnp.abs(columns)
    rotation = change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gap))
    return rotation, masked(change, tied & ~jnp.eye(len(change), change.shape[1], dtype=bool))


def sequential_decompositions() -> Any:
    """Return a context in which ``safe_eigh`` and ``thin_svd`` use ``sequential_on_cpu``.

    The matrices must then carry no derivative.
    """
    return _ONE_AT_A_TIME(True)


def sequential_on_cpu(routine: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a LAPACK ``routine`` so that, under ``vmap`` on a CPU, it takes one matrix at a time.

    JAX shares a batch among XLA's threads and waits for them. In a program that holds several such
    batches, the waiting can leave no thread to do the work. The wrapped routine has no derivative.
    """
    return jax.custom_batching.sequential_vmap(routine) if on_cpu() else routine


@jax.custom_jvp
def cholesky_pair(matrix: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor and its inverse, or NaN if the matrix is not definite.

    They are computed through ``sequential_on_cpu``, and the rule below gives their derivative.
    """

    def both(matrix: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(matrix)
        return factor, inverse_lower(factor)

    return sequential_on_cpu(both)(matrix)


@cholesky_pair.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    factor, inverse = cholesky_pair(primals[0])
    change = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    lower = change * (np.tri(len(change)) - np.eye(len(change)) / 2).astype(change.dtype)
    return (factor, inverse), (factor @ lower, -lower @ inverse)


def _without_nan(decompose: Callable[[Array], Any], matrix: Array) -> Any:
    """Return ``decompose(matrix)``, or NaN in every part if the matrix is not finite.

    The solver is never given such a matrix, since a TPU's solver would never end on it.
    """
    decompose = sequential_on_cpu(decompose) if _ONE_AT_A_TIME.value else decompose
    finite = jnp.isfinite(matrix).all()
    parts = decompose(jnp.where(finite, matrix, 0))
    return tuple(jnp.where(finite, part, jnp.nan) for part in parts)


def safe_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return ascending eigenvalues and their eigenvectors, or NaN if the matrix is not finite.

    Use this in place of every ``jnp.linalg.eigh``.
    """
    return _without_nan(lambda a: tuple(jnp.linalg.eigh(a)), matrix)


def rayleigh_eigenvalues(matrix: Array) -> Array:
    """Return the eigenvalues of a symmetric matrix, as Rayleigh quotients of its eigenvectors.

    The small ones then have far less rounding than the solver's own. They have a first derivative,
    even where they tie.
    """
    with sequential_decompositions():
        vectors = safe_eigh(stop_first_gradient(matrix))[1]
    return (vectors * (matrix @ vectors)).sum(0)


def eigh_with_ties(matrix: Array) -> tuple[Array, Array, Array]:
    """Return descending eigenvalues, their eigenvectors, and the coupling of ``perturbation``.

    The coupling's value is zero, and only its derivative matters. All three have a first
    derivative, even at ties, and no second one.
    """
    with sequential_decompositions():
        values, vectors = safe_eigh(stop_first_gradient(matrix))
    values = values[::-1]
    vectors = vectors[:, ::-1]
    change = vectors.T @ tangent_of(matrix) @ vectors
    rotation, coupling = perturbation(values, change)
    return values + jnp.diag(change), vectors + vectors @ rotation, coupling


def _nudged(matrix: Array) -> Array:
    """``matrix`` with one rounding error added along its diagonal.

    Many equal columns leave a QR or SVD with ever smaller remainders. XLA flushes those to
    zero once they are subnormal, and LAPACK then gives NaN. This puts a floor under them.
    """
    step = (epsilon() * jnp.abs(matrix).max()).astype(matrix.dtype)
    return matrix + step * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, the singular values and Vᴴ, for a matrix of any rank. It is not differentiable."""
    return _without_nan(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), _nudged(matrix))


@jax.custom_jvp
def gram_root(tall: Array) -> Array:
    """Return a square R with RᵀR = AᵀA, for a ``tall`` matrix A of any rank.

    The equation holds for the first derivative too, though R's derivative is not triangular.
    """
    return jnp.linalg.qr(_nudged(tall), mode="r")


@gram_root.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(_nudged(stop_first_gradient(primals[0])))
    return r, q.T @ tangents[0]


def hadamard_root(root: Array, rows: Array, block: int = 8) -> Array:
    """A square R with RᵀR = (rootᵀ root) ∘ (rowsᵀ rows).

    Forming that product would square the condition number. Here it is never formed.
    Blocks of ``rows`` that are lost in rounding are skipped, so put large rows first.
    """
    rows = jnp.pad(rows, ((0, -len(rows) % block), (0, 0)))
    size = root.shape[1]
    floor = epsilon() * 4 * jnp.linalg.norm(lax.stop_gradient(rows))

    def absorb(result: Array, some: Array) -> Array:
        products = (some[:, None] * root[None]).reshape(-1, size)
        return gram_root(jnp.concatenate([result, products]))

    @jax.checkpoint
    def step(result: Array, some: Array) -> tuple[Array, None]:
        negligible = jnp.linalg.norm(lax.stop_gradient(some)) < floor
        return lax.cond(negligible, lambda r, _: r, absorb, result, some), None

    start = jnp.zeros((size, size), root.dtype)
    return lax.scan(step, start, rows.reshape(-1, block, size))[0]


def norm_bound(matrix: Array) -> Array:
    """A close upper bound on the largest eigenvalue of a PSD matrix A: ‖A⁴‖∞ to the power 1/4."""
    size = jnp.maximum(jnp.abs(matrix).sum(1).max(), 1e-30)
    square = (matrix / size) @ (matrix / size)
    return size * jnp.abs(square @ square).sum(1).max() ** 0.25


def pad_identity(matrix: Array, mask: Array) -> Array:
    """Return ``matrix``, with the identity's rows and columns wherever ``mask`` is false."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(mask[:, None] & mask[None, :], matrix, eye)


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


def are_equal(a: Array, b: Array) -> Array:
    """Whether each of the n rows of ``a`` equals each of the m rows of ``b``, as ``(n, m)``."""
    return jnp.all(a[:, None] == b[None], axis=-1)


def has_repeat(rows: Array, mask: Array) -> Array:
    """Whether any two of the ``rows`` where ``mask`` is true are equal."""
    same = are_equal(rows, rows) & mask[:, None] & mask[None]
    return jnp.any(same & ~jnp.eye(len(rows), dtype=bool))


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
