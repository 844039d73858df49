"""Random Fourier features."""

import math

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.separable import draw_frequencies, has_kink, standardise
from contdpp_jax.limits import MAX_DENSE_RANK
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_count, as_key, epsilon
from contdpp_jax.numerics.linalg import thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.waves import wave
from contdpp_jax.spectra.eigenfunctions.bases.fourier import FourierBasis, real_gram
from contdpp_jax.spectra.eigenfunctions.envelopes import Envelope, QualityEnvelope, StepEnvelope
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.eigenfunctions.steps import MAX_PRODUCT_DIM, GridSteps, ProductSteps, Steps
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.dual import dual_from_gram
from contdpp_jax.spectra.solvers.grids import density_panels
from contdpp_jax.spectra.spectrum import Spectrum

_MOST_REACH = 32  # No grid of step functions covers a quality with heavier tails.
_RADIANS_PER_PANEL = 14  # The most of a wave that a panel's cells can bound.
_ROUNDINGS = 8  # Errors of ε in an entry of the Gram matrix.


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
    return Spectrum(eagerly(_expand, key, kernel, rank=rank))


@compiled("rank")
def _expand(key: Array, kernel: Kernel, rank: int) -> Expansion:
    (frame, density), count = standardise(kernel.quality, "rff"), math.ceil(rank / 2)
    for_frequencies, for_phase = streams.seeds(key, (2,))
    frequencies = draw_frequencies(streams.to_key(for_frequencies), kernel, count)
    basis = FourierBasis(density, frequencies)

    weights = jnp.eye(2 * count, rank, dtype=frequencies.dtype)
    if rank % 2:
        phase = 2 * math.pi * streams.uniforms(for_phase, 0, ())
        weights = weights.at[count - 1, count - 1].set(jnp.cos(phase))
        weights = weights.at[-1, count - 1].set(jnp.sin(phase))
    dual = dual_from_gram(weights, real_gram(basis.over_axes(basis.whole)[0]))
    # The squares of the normalised basis sum to ``count`` times q².
    envelope: Envelope
    envelope = plain = QualityEnvelope(density, math.log(count) - dual.log_values, kernel.dim)
    tame = density.reach <= _MOST_REACH and not has_kink(kernel.similarity)
    if tame and kernel.dim <= MAX_PRODUCT_DIM:
        envelope = StepEnvelope(_steps(*lax.stop_gradient((basis, dual.mixing))), plain)
    log_scale = kernel.log_amplitude + kernel.quality.log_mass() + math.log(2 / rank)
    functions = Mixtures.of(frame, basis, dual, envelope)
    return Expansion(kernel, Listed(dual.log_values + log_scale), functions)


def _steps(basis: FourierBasis, mixing: Array) -> Steps:
    """Step functions above the eigenfunctions, of infinite mass if a wave outruns the grid."""
    density, omega = basis.density, basis.frequencies.T
    panels = density_panels(density)
    half_width = jnp.full(len(omega), density.reach, mixing.dtype)
    resolved = jnp.abs(omega).max() * 2 * density.reach / panels < _RADIANS_PER_PANEL
    if GridSteps.suits(len(omega), panels):
        return GridSteps.above(basis, mixing, half_width, panels, resolved)
    nodes, weights = panel_rule(even_edges(density.reach, panels))
    factor = jnp.sqrt(weights) * jnp.exp(density.log_root(nodes))
    angles = nodes[None, :, None] * omega[:, None]
    parts = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1) * factor[None, :, None]
    left, singular, _ = lax.map(thin_svd, parts)
    cells, stretch = ProductSteps.axes(left, singular, half_width, power=2)

    def metric(a: Array) -> Array:
        """The waves' inner products in ‖·‖_w on axis a, at their ``beats``."""
        rows = (left[a] * stretch[a][None]).T * factor[None]
        rows = rows.astype(wave(factor).dtype) @ wave(angles[a])
        return jnp.stack([rows.T @ rows.conj(), rows.T @ rows])

    gram = real_gram(basis.over_axes(metric)[0])
    rounding = _ROUNDINGS * epsilon() * jnp.diag(gram).max() * (mixing**2).sum(0)
    return ProductSteps(
        cells, jnp.where(resolved, mixing.T @ gram @ mixing + jnp.diag(rounding), jnp.inf)
    )
