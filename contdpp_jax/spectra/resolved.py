"""A true kernel's normalisers, for likelihoods: a list, and power sums of all that it omits."""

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
from contdpp_jax.limits import MAX_RANK
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.linalg import LOG_ZERO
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
"""Eigenvalues on each axis. A few fixed steps, so that a fit compiles few times."""

_PER_PANEL = 8  # Eigenvalues for each quadrature panel. Only their sum need be accurate.
_LEAST_PANELS = 8
_LISTED_PER_AXIS_VALUE = 32  # The list holds this many products for each step of resolution.
_TERMS = 8  # Power sums of the unlisted products.
_SAFE_WIDTH = 0.8  # Of the widest sound panel, so that a step of a fit stays within it.


class Resolved(Normalizer):
    """One whose listed terms have their eigenfunctions.

    ``log_unseen`` bounds log Σλ² over eigenvalues that ``log_powers`` has only the sum of.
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
        """For exp(change) times the kernel."""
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
        """Reading the kernel as K: -log det(I - K), and the error of ``ensemble_matrix``."""
        zero = jnp.zeros_like(self.log_unseen)
        listed = from_marginal(self.expansion).values.log_normalizer(zero)
        omitted = jnp.exp(self.log_powers[self._whole_powers() :][:1]).sum()
        return listed + jnp.abs(log_series(self.log_powers, zero)).sum(), omitted

    def ensemble_matrix(self, x: Array) -> Array:
        """Reading the kernel as K: L = K + K² + K³ + ... between the rows of ``x``."""
        return self.expansion.kernel.matrix(x, x) + self._higher_powers(x)

    def _whole_powers(self) -> int:
        """How many powers of K are summed over every eigenfunction, and not the listed alone."""
        return 1

    def _higher_powers(self, x: Array) -> Array:
        return from_marginal(self.expansion).matrix(x, x) - self.expansion.matrix(x, x)


class _ResolvedByAxis(Resolved):
    """A power of a product over axes is the product of the axes' powers.

    A narrow K has too many eigenfunctions to list, but then its eigenvalues are small and the
    series of powers soon ends.
    """

    axis_logs: Array  # Each axis's log eigenvalues, up to a constant.

    def _whole_powers(self) -> int:
        return len(self.log_powers) - 1

    def _higher_powers(self, x: Array) -> Array:
        frame, logs = self.expansion.functions.frame, self.expansion.values.logs
        basis, whole = cast(TensorBasis, self.expansion.functions.basis), self._whole_powers()
        powers = np.arange(2, whole + 1).astype(x.dtype)
        values = basis.axes.values(frame.locate(x).T)
        weights = jnp.exp(powers[:, None, None] * (self.axis_logs - self.axis_logs[:, :1])[None])
        by_axis = jnp.einsum("sar,ran,ram->sanm", weights, values, values)
        middle = jnp.tensordot(jnp.exp(powers * logs[0] - frame.log_det), by_axis.prod(1), 1)
        listed = basis.multiply(values)
        rest = jnp.exp(from_marginal(self.expansion).values.logs + whole * logs - frame.log_det)
        return middle + (listed.T * rest[None]) @ listed


def has_normalizer(kernel: Kernel) -> bool:
    """Whether ``resolve`` takes it."""
    if not has_spectrum(kernel):
        return False
    is_polynomial = math.isfinite(kernel_rank(kernel))
    return not is_polynomial or polynomial.count_monomials(kernel) <= polynomial.MAX_DENSE_RANK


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
    width = min(_SAFE_WIDTH * correlation.widest_panel * scales.min(), QUALITY_PANEL)
    needed = _PER_PANEL * 2 * density.bulk / width
    return next((r for r in RESOLUTIONS if r >= needed), RESOLUTIONS[-1])


def resolve(kernel: Kernel, count: int) -> Resolved:
    """With ``count`` eigenvalues on each axis."""
    nothing = jnp.asarray(LOG_ZERO, float_type())
    if isinstance(kernel.similarity, Polynomial):
        return Resolved(nothing[None], polynomial.decompose(kernel, None), nothing)
    if is_gaussian(kernel):
        rank = min(count**kernel.dim, count**2 // 4, MAX_RANK)
        exact = hermite.expand(kernel, rank, count, True)
        return Resolved(exact.values.log_powers, exact.head(rank), nothing)
    rank = min(count**kernel.dim, _LISTED_PER_AXIS_VALUE * count)
    panels = max(2 * (count // _PER_PANEL // 2), _LEAST_PANELS)  # Even, for a kink at 0.
    solved = solve_axes(kernel, panels, count, float_type() == np.float32)
    expansion = numerical.expand(kernel, solved, rank, count)
    indices, opens = top_products(solved.logs, rank)
    log_scale = kernel.log_amplitude + expansion.functions.frame.log_det

    def power_sum(s: Array) -> Array:
        tails = log_tails(s * solved.logs, jnp.where(s == 1, solved.log_rest, LOG_ZERO))
        return s * log_scale + jax.nn.logsumexp(block_logs(indices, opens, s * solved.logs, tails))

    squares = jax.nn.logsumexp(2 * solved.logs, axis=1)
    unseen = jax.nn.logsumexp(solved.logs[:, -1] + solved.log_rest - squares) + squares.sum()
    powers = jax.vmap(power_sum)(jnp.arange(1, _TERMS + 1, dtype=float_type()))
    return _ResolvedByAxis(powers, expansion, unseen + 2 * log_scale, solved.logs)
