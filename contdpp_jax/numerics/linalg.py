"""Matrix factorisations that keep their accuracy in float32, and their derivatives at ties.

PSD stands for positive semidefinite.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from contdpp_jax.numerics.arrays import masked
from contdpp_jax.numerics.svd import svd
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.transforms import precise, stop_first_gradient, tangent_of

# True inside ``sequential_decompositions``. As a JAX context, it is part of the key of jit's cache.
_ONE_AT_A_TIME = jax.make_user_context(False)


@jax.custom_jvp
def dot_products(rows: Array) -> Array:
    """Return ``rows @ rows.T``. By symmetry, its derivative takes one product and not two."""
    return rows @ rows.T


@dot_products.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = tangents[0] @ primals[0].T
    return dot_products(primals[0]), half + half.T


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


def eigh_with_noise(matrix: Array) -> tuple[Array, Array, Array]:
    """Return descending eigenvalues, their eigenvectors, and the noise of ``_measured``.

    Use this where the small eigenvalues matter. It is not differentiable.
    """
    vectors = safe_eigh(matrix)[1][:, ::-1]
    values, order, noise = _measured(vectors, matrix @ vectors)
    return values, vectors[:, order], noise


def _measured(left: Array, images: Array) -> tuple[Array, Array, Array]:
    """Measure a solver's vectors against the matrix A itself, since devices differ in accuracy.

    Args:
        left: The eigenvectors V, or the left singular vectors.
        images: A V, where V holds the eigenvectors or the right singular vectors.

    Returns:
        The descending values, the order of the vectors that goes with them, and the *noise*. The
        values are Rayleigh quotients, whose error is of second order in the solver's. The noise is
        the root mean square of the residuals, and at least one rounding error of the largest value.
        A value says nothing unless it is several times the noise.
    """
    values = (left.conj() * images).real.sum(0) / (left.conj() * left).real.sum(0)
    residuals = images - left * values[None].astype(left.dtype)
    # In this unit the squares below cannot overflow or vanish.
    unit = jnp.maximum(jnp.abs(values).max(), np.finfo(values.dtype).tiny)
    squares = ((jnp.abs(residuals) / unit) ** 2).sum(0)
    order = jnp.argsort(-values, stable=True)
    return values[order], order, unit * jnp.maximum(jnp.sqrt(squares.mean()), epsilon())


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
    return _without_nan(svd, _nudged(matrix))


def svd_with_noise(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Return the results of ``thin_svd``, and the noise of ``_measured`` in the singular values."""
    left, _, right = thin_svd(matrix)
    singular, order, noise = _measured(left, matrix @ right.T.conj())
    return left[:, order], jnp.maximum(singular, 0), right[order], noise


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


def hadamard_root(root: Array, rows: Array, group: int = 8) -> Array:
    """A square R with RᵀR = (rootᵀ root) ∘ (rowsᵀ rows).

    Forming that product would square the condition number. Here it is never formed.
    Groups of ``rows`` that are lost in rounding are skipped, so put large rows first.
    """
    rows = jnp.pad(rows, ((0, -len(rows) % group), (0, 0)))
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
    return lax.scan(step, start, rows.reshape(-1, group, size))[0]


def norm_bound(matrix: Array) -> Array:
    """A close upper bound on the largest eigenvalue of a PSD matrix A: ‖A⁴‖∞ to the power 1/4."""
    size = jnp.maximum(jnp.abs(matrix).sum(1).max(), 1e-30)
    square = (matrix / size) @ (matrix / size)
    return size * jnp.abs(square @ square).sum(1).max() ** 0.25
