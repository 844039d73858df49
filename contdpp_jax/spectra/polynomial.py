"""The exact, finite spectrum of a polynomial similarity."""

import itertools
import math
from collections import Counter

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.transforms import compiled, spoil_derivative
from contdpp_jax.spectra.axes import PolynomialAxes
from contdpp_jax.spectra.dual import dual_from_root
from contdpp_jax.spectra.grids import separable_quality
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis

MAX_MONOMIALS = 4096


def polynomial_features(kernel: Kernel) -> tuple[TensorBasis, Array, Array]:
    """A basis B, weights W and log c with L = c Bᵀ W Wᵀ B in the quality's frame."""
    quality, similarity = separable_quality(kernel, "A polynomial spectrum"), kernel.similarity
    assert isinstance(similarity, Polynomial)
    dim, degree = kernel.dim, similarity.degree
    if math.comb(dim + degree, dim) > MAX_MONOMIALS:
        raise ValueError(
            f"A polynomial of degree {degree} in {dim} dimensions has "
            f"{math.comb(dim + degree, dim)} monomials; the limit is {MAX_MONOMIALS}. "
            "Use cd.Gibbs, or a lower degree."
        )
    levels = [
        list(itertools.combinations_with_replacement(range(dim), g)) for g in range(degree + 1)
    ]
    monomials = list(itertools.chain.from_iterable(levels))
    indices = np.array([np.bincount(m, minlength=dim) if m else [0] * dim for m in monomials])
    axes, frame = PolynomialAxes.of(quality, degree), quality._frame()
    forward = frame.matrices()[0]
    root_offset = _root(similarity.offset) if similarity.offset is not None else jnp.zeros(())
    unit = lax.stop_gradient(jnp.abs(frame.loc).max() + jnp.abs(forward).max() + root_offset)

    # Expand each monomial of x / unit in the basis, one factor at a time.
    down, up = _neighbours(indices, -1), _neighbours(indices, 1)
    links = jnp.append(axes.links, 0)
    rows = [jnp.eye(1, len(monomials), dtype=forward.dtype)]
    for parents, level in itertools.pairwise(levels):
        f = jnp.pad(rows[-1], ((0, 0), (0, 1)))
        times_u = f[:, down] * links[indices.T][None] + f[:, up] * links[indices.T + 1][None]
        times_u += rows[-1][:, None] * axes.centres[indices.T][None]
        times_x = jnp.einsum("ia,pan->pin", forward, times_u)
        times_x += frame.loc[None, :, None] * rows[-1][:, None]
        place = {m: i for i, m in enumerate(parents)}
        parent, axis = np.array([(place[m[:-1]], m[-1]) for m in level]).T
        rows.append(times_x[parent, axis] / unit)
    for g, level in enumerate(levels):
        counts = np.sqrt([float(_multinomial(m, degree)) for m in level]).astype(forward.dtype)
        rows[g] *= counts[:, None] * (root_offset / unit) ** (degree - g)
    weights = jnp.concatenate(rows if similarity.offset is not None else rows[-1:]).T
    log_scale = kernel.log_amplitude + quality.log_mass() + 2 * degree * jnp.log(unit)
    return TensorBasis(axes, axes.cells(dim), jnp.asarray(indices, jnp.int32)), weights, log_scale


def _root(offset: Array) -> Array:
    """√offset, whose derivative at 0 is flagged and does not spill into other leaves."""
    zero = offset == 0
    return jnp.where(zero, spoil_derivative(offset, zero), jnp.sqrt(jnp.where(zero, 1, offset)))


def _multinomial(monomial: tuple[int, ...], degree: int) -> int:
    parts = [*Counter(monomial).values(), degree - len(monomial)]
    return math.factorial(degree) // math.prod(map(math.factorial, parts))


def _neighbours(indices: np.ndarray, step: int) -> np.ndarray:
    """``(d, D)`` positions of index + step·e_a in the list, or D where it is absent."""
    place = {row.tobytes(): i for i, row in enumerate(indices)}
    moves = step * np.eye(indices.shape[1], dtype=indices.dtype)
    return np.array([[place.get(r.tobytes(), len(place)) for r in indices + m] for m in moves])


@compiled("rank")
def polynomial_spectrum(kernel: Kernel, rank: int) -> Spectrum:
    """The first ``rank`` eigenpairs."""
    basis, weights, log_scale = polynomial_features(kernel)
    frame = separable_quality(kernel, "spectral")._frame()
    fields = dual_from_root(weights, None).fields(log_scale)
    nothing = jnp.asarray(LOG_ZERO, weights.dtype)
    return Spectrum(kernel, _frame=frame, _basis=basis, _log_missing=nothing, **fields)._head(rank)
