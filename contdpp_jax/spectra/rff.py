"""Random Fourier features: a low-rank approximation of a shift-invariant similarity.

Such a similarity is the mean of cos(ω·(x - y)) over random frequencies ω. A finite sample of them
gives a kernel whose features are q times cosines and sines. Their Gram matrix has a closed form,
from which ``solvers/dual.py`` finds the eigenfunctions.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.separable import TO_THE_WALK, draw_frequencies, has_kink, standardise
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.limits import MAX_DENSE_RANK
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.waves import wave
from contdpp_jax.plumbing.checks import as_count, as_key, epsilon, precision_hint, with_check
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenfunctions.bases.fourier import FourierBasis, real_gram
from contdpp_jax.spectra.eigenfunctions.majorants import Majorant, QualityMajorant, StepMajorant
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.eigenfunctions.steps import MAX_PRODUCT_DIM, GridSteps, ProductSteps, Steps
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.dual import dual_from_gram
from contdpp_jax.spectra.solvers.grids import density_panels
from contdpp_jax.spectra.spectrum import Spectrum


def rff(key: Array, kernel: Kernel, rank: int) -> Spectrum:
    """Decompose an approximation of a kernel by random Fourier features.

    The similarity k(x, y) is replaced by the mean of cos(ω·(x - y)) over rank / 2 random
    frequencies ω. That is the real part of the kernel of Affandi, Fox and Taskar. The result has no
    certificate, but ``diagnostics.total_variation`` estimates a process's distance from the true
    one. Building it costs rank³.

    Args:
        key: A PRNG key, which draws the frequencies.
        kernel: A kernel whose quality is a product over axes, and whose similarity is a
            shift-invariant product with known frequencies. Full covariances need no common axes.
        rank: The number of features, at most 4,096. It is static under ``jit``. Each frequency
            gives a cosine and a sine, and an odd rank ends with one cosine of random phase.

    Returns:
        A ``Spectrum``, whose ``log_eigenvalues`` have the shape ``(rank,)``.

    Raises:
        ValueError: If the kernel is of another kind; if its similarity is so narrow that rounding
            would hide the waves' phases; or if ``rank`` is out of range.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(jnp.zeros(10), 1.0), cd.similarity.Gaussian(2.0))
        >>> cd.rff(jax.random.key(0), kernel, 64).log_eigenvalues.shape
        (64,)
    """
    key = as_key(key)
    kernel = simplified(as_kernel(kernel))
    rank = as_count(rank, "rank", 1, MAX_DENSE_RANK)
    expansion, is_lost = eagerly(_expand, key, kernel, rank=rank)
    logs = with_check(expansion.values.logs, lambda: is_lost, _refuse_lost_phases, is_lost)
    return Spectrum(expansion.with_logs(logs))


def _loses_phases(frequencies: Array) -> Array:
    """Whether the phases of waves with these ``(F, d)`` frequencies are lost in rounding.

    In the quality's frame a coordinate is about 1, so rounding moves the phase ω·u by about ε‖ω‖.
    Draws lose their repulsion as that nears a radian. Each wave counts for at most a radian, so
    that a rare high frequency from a heavy tail does not condemn the others.
    """
    most_radians = 0.25
    errors = epsilon() * jnp.linalg.norm(lax.stop_gradient(frequencies), axis=1)
    return jnp.minimum(errors, 1).mean() > most_radians


def _refuse_lost_phases(is_lost: Any) -> None:
    if is_lost:
        raise ValueError(
            "The similarity is too narrow for rff at this precision: across the quality, its waves "
            f"lose their phases in rounding. Widen the similarity{precision_hint()}. {TO_THE_WALK}"
        )


@compiled("rank")
def _expand(key: Array, kernel: Kernel, rank: int) -> tuple[Expansion, Array]:
    """Draw the frequencies, and build the expansion of their features.

    The second result is ``_loses_phases``. Where it is true, the eigenvalues are NaN.
    """
    frame, density = standardise(kernel.quality, "rff")
    count = math.ceil(rank / 2)
    for_frequencies, for_phase = streams.seeds(key, (2,))
    frequencies = draw_frequencies(streams.to_key(for_frequencies), kernel, count)
    basis = FourierBasis(density, frequencies)

    weights = jnp.eye(2 * count, rank, dtype=frequencies.dtype)
    if rank % 2:
        # The last frequency's cosine and sine merge into one feature with a random phase.
        phase = 2 * math.pi * streams.uniforms(for_phase, 0, ())
        weights = weights.at[count - 1, count - 1].set(jnp.cos(phase))
        weights = weights.at[-1, count - 1].set(jnp.sin(phase))
    dual = dual_from_gram(weights, real_gram(basis.over_axes(basis.whole)[0]))
    # The squares of the normalised basis sum to ``count`` times q².
    majorant: Majorant
    majorant = plain = QualityMajorant(density, math.log(count) - dual.log_values, kernel.dim)
    # No grid of step functions covers a quality whose tails reach further than this.
    most_reach = 32
    suits_grid = density.reach <= most_reach and not has_kink(kernel.similarity)
    if suits_grid and kernel.dim <= MAX_PRODUCT_DIM:
        majorant = StepMajorant(_steps(*lax.stop_gradient((basis, dual.mixing))), plain)
    log_scale = kernel.log_amplitude + kernel.quality.log_mass() + math.log(2 / rank)
    is_lost = _loses_phases(frequencies)
    logs = (dual.log_values + log_scale) * jnp.where(is_lost, jnp.nan, 1.0)
    functions = Mixtures.of(frame, basis, dual, majorant)
    return Expansion(kernel, Listed(logs), functions), is_lost


def _steps(basis: FourierBasis, mixing: Array) -> Steps:
    """Step functions above the eigenfunctions. Their mass is infinite if a wave is too fast."""
    density = basis.density
    omega = basis.frequencies.T
    panels = density_panels(density)
    half_width = jnp.full(len(omega), density.reach, mixing.dtype)
    # A panel's cells can bound a wave that advances by at most this angle across the panel.
    radians_per_panel = 14
    resolved = jnp.abs(omega).max() * 2 * density.reach / panels < radians_per_panel
    if GridSteps.suits(len(omega), panels):
        return GridSteps.above(basis, mixing, half_width, panels, resolved)
    nodes, weights = panel_rule(even_edges(density.reach, panels))
    factor = jnp.sqrt(weights) * jnp.exp(density.log_root(nodes))
    angles = nodes[None, :, None] * omega[:, None]
    parts = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1) * factor[None, :, None]
    left, singular, _ = lax.map(thin_svd, parts)
    cells, stretch = ProductSteps.axes(left, singular, half_width, power=2)

    def metric(a: Array) -> Array:
        """The waves' inner products in ‖·‖_w on axis a, at their ``frequency_pairs``."""
        rows = (left[a] * stretch[a][None]).T * factor[None]
        rows = rows.astype(wave(factor).dtype) @ wave(angles[a])
        return jnp.stack([rows.T @ rows.conj(), rows.T @ rows])

    gram = real_gram(basis.over_axes(metric)[0])
    # An entry of the Gram matrix gathers about this many rounding errors of relative size ε.
    roundings = 8
    rounding = roundings * epsilon() * jnp.diag(gram).max() * (mixing**2).sum(0)
    mixed_gram = mixing.T @ gram @ mixing + jnp.diag(rounding)
    return ProductSteps(cells, jnp.where(resolved, mixed_gram, jnp.inf))
