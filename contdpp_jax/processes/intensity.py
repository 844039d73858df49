"""The one-point intensity of either process."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.batching import chunk_size, map_chunks
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.numerics.transforms import spoil_derivative, tangent_only
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tail import TERMS
from contdpp_jax.spectra.tensor import TensorBasis


def intensity(spectrum: Spectrum, contour: Contour, x: Array) -> Array:
    """Σ P(n is chosen) φ_n(x)², from ``(..., d)`` to ``(...)``."""
    chances = jnp.maximum(contour.average(contour.shares(spectrum.log_eigenvalues)), 0)
    tied = spectrum._coupling is not None or spectrum._shear is not None
    coupling = tangent_only(_tied_chances, spectrum, contour) if tied else None

    def chunk(x: Array) -> Array:
        values, log_scale = spectrum._functions(x)
        weighted = chances[:, None] * values
        if coupling is not None:
            weighted += tangent_only(jnp.matmul, coupling, values)
        total = (values * weighted).sum(0) * jnp.exp(2 * log_scale)
        if spectrum._tail is not None:
            total += jax.vmap(lambda point: _tail_part(spectrum, contour, point))(x)
        return total

    width = spectrum.rank * (1 if spectrum._tail is None else TERMS * spectrum.dim)
    flat = x.reshape(-1, spectrum.dim)
    return map_chunks(chunk, flat, chunk_size(2**20 // width, width)).reshape(x.shape[:-1])


def _tied_chances(spectrum: Spectrum, contour: Contour) -> Array:
    """The off-diagonal of the chances, where a change of the kernel splits a tie."""
    coupling = spectrum._coupling_matrix()
    assert coupling is not None
    shares = contour.shares(spectrum.log_eigenvalues)
    slopes = contour.average(shares * (1 - shares))
    return coupling * (slopes[:, None] + slopes[None]) / 2


def _tail_part(spectrum: Spectrum, contour: Contour, x: Array) -> Array:
    """zλ / (1 + zλ) = Σ_s -(-zλ)^s, summed over the tail in closed form."""
    tail, basis = spectrum._tail, spectrum._basis
    assert tail is not None and isinstance(basis, TensorBasis)
    s = np.arange(1, TERMS + 1)
    turned = jnp.cumprod(
        jnp.broadcast_to(-contour.phases[:, None], (len(contour.phases), TERMS)), 1
    )
    logs = tail.log_diagonals(basis, spectrum._to_frame(x)) - spectrum._frame.log_det
    part = -contour.average(turned) @ jnp.exp(logs + s.astype(x.dtype) * contour.log_radius)
    if spectrum._shear is None:
        return part
    # The blocks do not follow a tie between axes as it splits, so say so where that matters.
    gaps = jnp.abs(tail.log_ratios[:, None] / tail.log_ratios[None] - 1) + jnp.eye(len(x))
    matters = (gaps.min() < 1e-3) & (tail.log_powers[0] + contour.log_radius > np.log(1e-4))
    return part + spoil_derivative(spectrum._shear, matters).sum() * matters
