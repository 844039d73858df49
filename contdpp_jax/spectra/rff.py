"""Random Fourier features."""

import math

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.base import SeparableSimilarity
from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_count, as_key, epsilon
from contdpp_jax.numerics.linalg import thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.waves import wave
from contdpp_jax.spectra.basis import MAX_DENSE_RANK
from contdpp_jax.spectra.dual import dual_from_gram
from contdpp_jax.spectra.envelopes import MAX_PRODUCT_DIM, Envelope, GridEnvelope, ProductEnvelope
from contdpp_jax.spectra.fourier import FourierBasis, real_gram
from contdpp_jax.spectra.grids import separable_quality
from contdpp_jax.spectra.spectrum import Spectrum


def rff(key: Array, kernel: Kernel, rank: int) -> Spectrum:
    """L with k(x, y) replaced by the mean of cos(ω·(x - y)) over rank / 2 frequencies.

    That is the real part of the kernel of Affandi, Fox and Taskar. Each frequency gives a
    cosine and a sine feature; an odd ``rank`` ends with one cosine of random phase. The
    similarity must be shift-invariant. Full covariances need no common axes here.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(jnp.zeros(10), 1.0), cd.similarity.Gaussian(2.0))
    >>> cd.rff(jax.random.key(0), kernel, 64).log_eigenvalues.shape
    (64,)
    """
    key, kernel = as_key(key), as_kernel(kernel)
    rank = as_count(rank, "rank", 1, MAX_DENSE_RANK)
    separable_quality(kernel, "rff")
    if not isinstance(kernel.similarity, SeparableSimilarity):
        raise ValueError(
            f"rff needs a shift-invariant similarity with known frequencies, and "
            f"{type(kernel.similarity).__name__} is not one. For a polynomial use cd.spectral, "
            "which is exact; for anything else, cd.Gibbs."
        )
    return eagerly(_rff, key, kernel, rank=rank)


@compiled("rank")
def _rff(key: Array, kernel: Kernel, rank: int) -> Spectrum:
    quality, similarity = separable_quality(kernel, "rff"), kernel.similarity
    assert isinstance(similarity, SeparableSimilarity)
    frame, count = quality._frame(), math.ceil(rank / 2)
    for_frequencies, for_phase = streams.seeds(key, (2,))
    relative = similarity._frame(kernel.dim).matrices()[1] @ frame.matrices()[0]
    frequencies = (
        similarity.frequencies(streams.to_key(for_frequencies), (count, kernel.dim)) @ relative
    )
    basis = FourierBasis(quality, frequencies)

    weights = jnp.eye(2 * count, rank, dtype=frequencies.dtype)
    if rank % 2:
        phase = 2 * math.pi * streams.uniforms(for_phase, 0, ())
        weights = weights.at[count - 1, count - 1].set(jnp.cos(phase))
        weights = weights.at[-1, count - 1].set(jnp.sin(phase))
    dual = dual_from_gram(weights, real_gram(basis.over_axes(basis.whole)[0]))
    log_scale = kernel.log_amplitude + quality.log_mass() + math.log(2 / rank)
    envelope = None
    if kernel.dim <= MAX_PRODUCT_DIM and quality.reach <= 32 and not similarity._kinked:
        envelope = _envelope(*lax.stop_gradient((basis, dual.mixing)))
    return Spectrum(
        kernel,
        _frame=frame,
        _basis=basis,
        _log_ceiling=log_scale + math.log(count),
        _envelope=envelope,
        **dual.fields(log_scale),
    )


def _envelope(basis: FourierBasis, mixing: Array) -> Envelope:
    """Its mass is infinite if a frequency outruns the grid."""
    quality, omega = basis.quality, basis.frequencies.T
    panels = 16 if quality.reach <= 1 else 32 if quality.reach <= 10 else 64
    half_width = jnp.full(len(omega), quality.reach, mixing.dtype)
    resolved = jnp.abs(omega).max() * quality.reach / panels < 7
    if GridEnvelope.suits(len(omega), panels):
        return GridEnvelope.above(basis, mixing, half_width, panels, resolved)
    nodes, weights = panel_rule(even_edges(quality.reach, panels))
    factor = jnp.sqrt(weights) * jnp.exp(quality._log_root_density(nodes))
    angles = nodes[None, :, None] * omega[:, None]
    parts = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1) * factor[None, :, None]
    left, singular, _ = lax.map(thin_svd, parts)
    cells, stretch = ProductEnvelope.axes(left, singular, half_width, power=2)

    def metric(a: Array) -> Array:
        rows = (left[a] * stretch[a][None]).T * factor[None]
        rows = rows.astype(wave(factor).dtype) @ wave(angles[a])
        return jnp.stack([rows.T @ rows.conj(), rows.T @ rows])

    gram = real_gram(basis.over_axes(metric)[0])
    rounding = 8 * epsilon() * jnp.diag(gram).max() * (mixing**2).sum(0)
    return ProductEnvelope(
        cells, jnp.where(resolved, mixing.T @ gram @ mixing + jnp.diag(rounding), jnp.inf)
    )
