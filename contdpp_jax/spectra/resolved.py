"""A true kernel's normalisers, for likelihoods: a list, and power sums of all that it omits.

A likelihood needs the normaliser of L itself, and not that of an approximation L~. The unlisted
eigenvalues are small, so their part of log det(I + zL) is a short series in their power sums Σλ^s.

To *resolve* a kernel is to compute this with a given number of eigenvalues on each axis, the
*resolution*. ``Resolved.error`` tells the caller whether that number was enough.
"""

import math
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.separable import axis_factors, has_spectrum, is_gaussian, known_scales
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.limits import MAX_DENSE_RANK, MAX_RANK
from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.symmetric import log_series, shift_powers
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.multi_indices import block_logs, log_tails, top_products
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.marginal import from_marginal
from contdpp_jax.spectra.normalizer import Normalizer
from contdpp_jax.spectra.solvers.collocation import solve_axes
from contdpp_jax.spectra.solvers.grids import QUALITY_PANEL

RESOLUTIONS = (64, 128, 256, 512, 1024, 2048)
"""The numbers of eigenvalues on an axis to try. They are few, so that a fit seldom recompiles."""


# The eigenvalues taken for each quadrature panel. Only their sum need be accurate.
_PER_PANEL = 8


class Resolved(Normalizer):
    """A normaliser whose listed terms also have their eigenfunctions, in ``expansion``.

    Some eigenvalues lie beyond those that were computed on each axis. ``log_powers`` includes their
    sum but not their higher powers, and ``log_unseen`` bounds their log Σλ².
    """

    expansion: Expansion
    log_unseen: Array

    @property
    def kernel(self) -> Kernel:
        return self.expansion.kernel

    @property
    def values(self) -> Eigenvalues:
        return self.expansion.values

    def shifted(self, change: Array) -> Self:
        """The normaliser of exp(change) times the kernel."""
        return replace(
            self,
            expansion=self.expansion.shifted(change),
            log_powers=shift_powers(self.log_powers, change),
            log_unseen=self.log_unseen + 2 * change,
        )

    def error(self, log_z: Array | float) -> Array:
        last = self.log_powers[-1] + len(self.log_powers) * log_z
        return jnp.exp(last) + jnp.exp(self.log_unseen + 2 * log_z) / 2

    def marginal_normalizer(self) -> tuple[Array, Array]:
        """Return -log det(I - K), and the error of ``ensemble_matrix``.

        Here the kernel is read as a marginal kernel K, whose DPP has L = K (I - K)⁻¹.
        """
        zero = jnp.zeros_like(self.log_unseen)
        listed = from_marginal(self.expansion).values.log_normalizer(zero)
        omitted = jnp.exp(self.log_powers[self._whole_powers() :][:1]).sum()
        return listed + jnp.abs(log_series(self.log_powers, zero)).sum(), omitted

    def ensemble_matrix(self, x: Array) -> Array:
        """L = K + K² + K³ + ... between the rows of ``x``, for the kernel read as a marginal K."""
        return self.expansion.kernel.matrix(x, x) + self._higher_powers(x)

    def _whole_powers(self) -> int:
        """How many powers of K are summed over every eigenfunction, and not the listed alone."""
        return 1

    def _higher_powers(self, x: Array) -> Array:
        """K² + K³ + ... between the rows of ``x``."""
        return from_marginal(self.expansion).matrix(x, x) - self.expansion.matrix(x, x)


class _ResolvedByAxis(Resolved):
    """A ``Resolved`` that sums the first powers of K axis by axis, over unlisted terms too.

    A power of a product over axes is the product of the axes' powers. A narrow K has too many
    eigenfunctions to list, but then its eigenvalues are small and the series of powers soon ends.
    """

    axis_logs: Array  # Each axis's log eigenvalues, up to a constant.

    def _whole_powers(self) -> int:
        return len(self.log_powers) - 1

    def _higher_powers(self, x: Array) -> Array:
        frame = self.expansion.functions.frame
        logs = self.expansion.values.logs
        basis = cast(TensorBasis, self.expansion.functions.basis)
        whole = self._whole_powers()
        powers = np.arange(2, whole + 1).astype(x.dtype)
        values = basis.axes.values(frame.locate(x).T)
        weights = jnp.exp(powers[:, None, None] * (self.axis_logs - self.axis_logs[:, :1])[None])
        by_axis = jnp.einsum("sar,ran,ram->sanm", weights, values, values)
        middle = jnp.tensordot(jnp.exp(powers * logs[0] - frame.log_det), by_axis.prod(1), 1)
        # The powers beyond ``whole`` are summed over the listed terms alone.
        listed = basis.multiply(values)
        rest = jnp.exp(from_marginal(self.expansion).values.logs + whole * logs - frame.log_det)
        return middle + (listed.T * rest[None]) @ listed


def has_normalizer(kernel: Kernel) -> bool:
    """Whether ``resolve`` supports this kernel."""
    if not has_spectrum(kernel):
        return False
    is_polynomial = math.isfinite(kernel_rank(kernel))
    return not is_polynomial or polynomial.count_monomials(kernel) <= MAX_DENSE_RANK


def least_resolution(kernel: Kernel) -> int:
    """The first of ``RESOLUTIONS`` whose grid resolves the kernel; a fair guess under a trace."""
    if isinstance(kernel.similarity, Polynomial):
        return RESOLUTIONS[0]
    density, correlation = axis_factors(kernel, "The likelihood's normaliser")
    scales = known_scales(kernel)
    if scales is None:
        cheap_to_refine = kernel.dim == 1
        has_long_grid = not density.is_bounded and not is_gaussian(kernel)
        return RESOLUTIONS[2 if cheap_to_refine or has_long_grid else 1]
    if is_gaussian(kernel):
        return RESOLUTIONS[0]
    # Panels are kept to this share of the widest accurate one, so they survive a step of a fit.
    safety = 0.8
    width = min(safety * correlation.widest_panel * scales.min(), QUALITY_PANEL)
    needed = _PER_PANEL * 2 * density.bulk / width
    return next((r for r in RESOLUTIONS if r >= needed), RESOLUTIONS[-1])


def resolve(kernel: Kernel, count: int) -> Resolved:
    """Compute the kernel's normaliser from ``count`` eigenvalues on each axis."""
    log_zero = jnp.asarray(LOG_ZERO, float_type())
    if isinstance(kernel.similarity, Polynomial):
        return Resolved(log_zero[None], polynomial.decompose(kernel, None), log_zero)
    if is_gaussian(kernel):
        rank = min(count**kernel.dim, count**2 // 4, MAX_RANK)
        exact = hermite.expand(kernel, rank, count, True)
        return Resolved(exact.values.log_powers, exact.head(rank), log_zero)
    # The list holds this many products for each eigenvalue of an axis.
    listed_per_value = 32
    rank = min(count**kernel.dim, listed_per_value * count)
    # The number of panels is at least this. It is even, so that a kink at 0 falls on an edge.
    least_panels = 8
    panels = max(2 * (count // _PER_PANEL // 2), least_panels)
    solved = solve_axes(kernel, panels, count, float_type() == np.float32)
    expansion = numerical.expand(kernel, solved, rank, count)
    indices, opens = top_products(solved.logs, rank)
    log_scale = kernel.log_amplitude + expansion.functions.frame.log_det

    def power_sum(s: Array) -> Array:
        """Return log Σλ^s over the unlisted products. An axis's rest is known only for s = 1."""
        tails = log_tails(s * solved.logs, jnp.where(s == 1, solved.log_rest, LOG_ZERO))
        return s * log_scale + jax.nn.logsumexp(block_logs(indices, opens, s * solved.logs, tails))

    squares = jax.nn.logsumexp(2 * solved.logs, axis=1)
    unseen = jax.nn.logsumexp(solved.logs[:, -1] + solved.log_rest - squares) + squares.sum()
    # This many power sums of the unlisted products are kept.
    terms = 8
    powers = jax.vmap(power_sum)(jnp.arange(1, terms + 1, dtype=float_type()))
    return _ResolvedByAxis(powers, expansion, unseen + 2 * log_scale, solved.logs)
