"""The exact, finite spectrum of a polynomial similarity.

The similarity is a weighted sum over monomials m of m(x) m(y), so the kernel has finitely many
features, each q times a monomial. They are written in a basis of q times orthonormal polynomials.
An SVD of those coefficients then gives the eigenvalues and eigenfunctions.
"""

import itertools
import math
from collections import Counter
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.separable import TO_THE_WALK, standardise
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.limits import MAX_DENSE_RANK
from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.plumbing.transforms import compiled, eagerly, nan_derivative
from contdpp_jax.spectra.eigenfunctions.bases.axes import PolynomialAxes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.majorants import CellMajorant
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.dual import Dual, dual_from_root


def decompose(kernel: Kernel, rank: int | None) -> Expansion:
    """The first ``rank`` terms, or all of them. The similarity must be a ``Polynomial``."""
    full = int(kernel_rank(kernel))
    return eagerly(_expand, kernel, rank=min(rank or full, full))


def count_monomials(kernel: Kernel) -> int:
    """The size of the basis, which sets the cost."""
    return math.comb(kernel.dim + cast(Polynomial, kernel.similarity).degree, kernel.dim)


def polynomial_features(kernel: Kernel) -> tuple[TensorBasis, Array, Array]:
    """Return an orthonormal basis B, weights W and log c, with L = c Bᵀ W Wᵀ B in the frame.

    W has a row for each function of the basis, and a column for each feature.
    """
    frame, density = standardise(kernel.quality, "A polynomial spectrum")
    similarity = cast(Polynomial, kernel.similarity)
    dim = kernel.dim
    degree = similarity.degree
    if count_monomials(kernel) > MAX_DENSE_RANK:
        raise ValueError(
            f"A polynomial of degree {degree} in {dim} dimensions has "
            f"{count_monomials(kernel)} monomials; the limit is {MAX_DENSE_RANK}. "
            f"Lower the degree. {TO_THE_WALK}"
        )
    # A monomial is a sorted tuple of axes, and level g holds the monomials of total degree g.
    levels = [
        list(itertools.combinations_with_replacement(range(dim), g)) for g in range(degree + 1)
    ]
    monomials = list(itertools.chain.from_iterable(levels))
    indices = np.array([np.bincount(m, minlength=dim) if m else [0] * dim for m in monomials])
    axes = PolynomialAxes.of(density, degree)
    forward = frame.matrices()[0]
    root_offset = _root(similarity.offset) if similarity.offset is not None else jnp.zeros(())
    # Measuring x in this unit keeps its powers within range.
    unit = lax.stop_gradient(jnp.abs(frame.loc).max() + jnp.abs(forward).max() + root_offset)

    # Expand each monomial of x / unit in the basis. It is a monomial of the level before, its
    # parent, times one coordinate, and the polynomials' recurrence gives that product.
    down, up = _neighbours(indices, -1), _neighbours(indices, 1)
    links = jnp.append(axes.links, 0)
    rows = [jnp.eye(1, len(monomials), dtype=forward.dtype)]
    for parents, level in itertools.pairwise(levels):
        f = jnp.pad(rows[-1], ((0, 0), (0, 1)))
        times_u = f[:, down] * links[indices.T][None] + f[:, up] * links[indices.T + 1][None]
        times_u += rows[-1][:, None] * axes.centres[indices.T][None]
        times_x = jnp.einsum("ia,pan->pin", forward, times_u)
        times_x += frame.loc[None, :, None] * rows[-1][:, None]
        position = {m: i for i, m in enumerate(parents)}
        parent, axis = np.array([(position[m[:-1]], m[-1]) for m in level]).T
        rows.append(times_x[parent, axis] / unit)
    for g, level in enumerate(levels):
        counts = np.sqrt([float(_multinomial(m, degree)) for m in level]).astype(forward.dtype)
        rows[g] *= counts[:, None] * (root_offset / unit) ** (degree - g)
    weights = jnp.concatenate(rows if similarity.offset is not None else rows[-1:]).T
    log_scale = kernel.log_amplitude + kernel.quality.log_mass() + 2 * degree * jnp.log(unit)
    return TensorBasis.of(axes, jnp.asarray(indices, jnp.int32)), weights, log_scale


def _root(offset: Array) -> Array:
    """√offset. Its derivative at 0 is NaN, which does not spill into other leaves' derivatives."""
    zero = offset == 0
    return jnp.where(zero, nan_derivative(offset, zero), jnp.sqrt(jnp.where(zero, 1, offset)))


def _multinomial(monomial: tuple[int, ...], degree: int) -> int:
    """The coefficient of a monomial, a tuple of axes, in (1 + Σ x_a)^degree."""
    parts = [*Counter(monomial).values(), degree - len(monomial)]
    return math.factorial(degree) // math.prod(map(math.factorial, parts))


def _neighbours(indices: np.ndarray, step: int) -> np.ndarray:
    """``(d, D)`` positions of index + step·e_a in the list, or D where it is absent."""
    position = {row.tobytes(): i for i, row in enumerate(indices)}
    moves = step * np.eye(indices.shape[1], dtype=indices.dtype)
    absent = len(position)
    return np.array([[position.get(r.tobytes(), absent) for r in indices + m] for m in moves])


def polynomial_expansion(
    kernel: Kernel, basis: TensorBasis, dual: Dual, log_scale: Array, log_missing: Array
) -> Expansion:
    """Build the expansion from the ``dual`` of some combinations of ``polynomial_features``.

    ``log_missing`` is the log trace that they omit. It and the eigenvalues are yet to be multiplied
    by exp(``log_scale``).
    """
    functions = Mixtures.of(standardise(kernel.quality).frame, basis, dual, CellMajorant())
    return Expansion(kernel, Listed(dual.log_values, log_missing).shifted(log_scale), functions)


@compiled("rank")
def _expand(kernel: Kernel, rank: int) -> Expansion:
    basis, weights, log_scale = polynomial_features(kernel)
    dual = dual_from_root(weights, None)
    log_missing = jnp.asarray(LOG_ZERO, weights.dtype)
    return polynomial_expansion(kernel, basis, dual, log_scale, log_missing).head(rank)
