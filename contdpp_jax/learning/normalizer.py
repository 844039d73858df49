"""A kernel's spectrum at a given resolution, with power sums of all that it leaves out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.spectra import grids
from contdpp_jax.spectra.hermite import hermite_spectrum
from contdpp_jax.spectra.numerical import product_spectrum, solve_axes
from contdpp_jax.spectra.polynomial import polynomial_spectrum
from contdpp_jax.spectra.products import block_logs, log_tails, top_products
from contdpp_jax.spectra.ranks import MAX_RANK
from contdpp_jax.spectra.spectrum import Spectrum

RESOLUTIONS = (64, 128, 256, 512, 1024, 2048)
_PER_PANEL = 8
_TERMS = 8


class Resolved(NamedTuple):
    """``log_unseen`` bounds Σλ² over eigenvalues that ``log_powers`` has only the sum of.

    ``axis_logs`` are the eigenvalues of each axis, up to a factor, where those were solved for.
    """

    spectrum: Spectrum
    log_powers: Array
    log_unseen: Array
    axis_logs: Array | None = None

    def shifted(self, change: Array) -> "Resolved":
        """For exp(change) times the kernel."""
        powers = np.arange(1, len(self.log_powers) + 1).astype(change.dtype)
        return Resolved(
            self.spectrum._shifted(change),
            self.log_powers + powers * change,
            self.log_unseen + 2 * change,
            self.axis_logs,
        )

    def error(self, log_z: Array) -> Array:
        """About how far log det(I + zL) may be from its value here."""
        last = self.log_powers[-1] + len(self.log_powers) * log_z
        return jnp.exp(last) + jnp.exp(self.log_unseen + 2 * log_z) / 2


def least_resolution(kernel: Kernel) -> int:
    """The first of ``RESOLUTIONS`` whose grid resolves the kernel; a fair guess under a trace."""
    if isinstance(kernel.similarity, Polynomial):
        return RESOLUTIONS[0]
    quality, similarity = grids.separable_parts(kernel, "The likelihood's normaliser")
    scales = grids.known_scales(kernel)
    if scales is None:
        return (
            256 if kernel.dim == 1 or (quality.reach > 1 and not grids.is_gaussian(kernel)) else 128
        )
    if grids.is_gaussian(kernel):
        return RESOLUTIONS[0]
    width = min(0.8 * similarity._widest_panel * scales.min(), 2)
    needed = _PER_PANEL * 2 * (quality._bulk or quality.reach) / width
    return next((r for r in RESOLUTIONS if r >= needed), RESOLUTIONS[-1])


def resolve(kernel: Kernel, count: int) -> Resolved:
    """With ``count`` eigenvalues on each axis."""
    nothing = jnp.asarray(LOG_ZERO, float_type())
    if isinstance(kernel.similarity, Polynomial):
        return Resolved(
            polynomial_spectrum(kernel, kernel.similarity._rank(kernel.dim)), nothing[None], nothing
        )
    if grids.is_gaussian(kernel):
        spectrum = hermite_spectrum(
            kernel, min(count**kernel.dim, count**2 // 4, MAX_RANK), count, True
        )
        assert spectrum._tail is not None
        return Resolved(spectrum._head(spectrum.rank), spectrum._tail.log_powers, nothing)
    rank = min(count**kernel.dim, 32 * count)
    solved = solve_axes(
        kernel, 2 * max(count // _PER_PANEL // 2, 4), count, float_type() == np.float32
    )
    spectrum = product_spectrum(kernel, solved, rank, count)
    indices, opens = top_products(solved.logs, rank)
    log_scale = kernel.log_amplitude + spectrum._frame.log_det

    def power_sum(s: Array) -> Array:
        tails = log_tails(s * solved.logs, jnp.where(s == 1, solved.log_rest, LOG_ZERO))
        return s * log_scale + jax.nn.logsumexp(block_logs(indices, opens, s * solved.logs, tails))

    squares = jax.nn.logsumexp(2 * solved.logs, axis=1)
    unseen = jax.nn.logsumexp(solved.logs[:, -1] + solved.log_rest - squares) + squares.sum()
    powers = jax.vmap(power_sum)(jnp.arange(1, _TERMS + 1, dtype=float_type()))
    return Resolved(spectrum, powers, unseen + 2 * log_scale, solved.logs)
