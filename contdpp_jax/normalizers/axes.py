"""The normalisers of a product over axes: a list of eigenvalues, and power sums of the others.

The unlisted eigenvalues are small, so their part of log det(I + zL) is a short series in their
power sums Σλ^s. The *resolution* is the number of eigenvalues that are computed on each axis.

A similarity too narrow for that is widened. To first order, widening it by a factor c makes each
eigenvalue c times as large, and leaves one in c of them. So the cost does not depend on the scale.
"""

import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.separable import (
    axis_factors,
    has_spectrum,
    is_gaussian,
    known_scales,
    widened,
)
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.limits import MAX_DENSE_RANK, MAX_RANK
from contdpp_jax.normalizers.base import Computed, Found, Total
from contdpp_jax.numerics.arrays import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.numerics.linalg import sequential_decompositions
from contdpp_jax.numerics.symmetric import Contour, log_series, saddle, shift_powers
from contdpp_jax.plumbing.checks import float_type
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenvalues.base import Eigenvalues
from contdpp_jax.spectra.eigenvalues.multi_indices import cone_logs, log_tails, top_products
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.marginal import from_marginal
from contdpp_jax.spectra.solvers.collocation import solve_axes
from contdpp_jax.spectra.solvers.grids import QUALITY_PANEL

# The eigenvalues taken for each quadrature panel. Only their sum need be accurate.
_PER_PANEL = 8


class Resolved(Computed):
    """The normalisers of a kernel that has ``copies`` of each eigenvalue described here.

    Attributes:
        log_powers: log Σλ^s over the eigenvalues that are not listed, for s = 1, 2, ...
        expansion: The listed terms, with their eigenfunctions.
        log_unseen: A bound on log Σλ² over the eigenvalues beyond those computed on each axis.
            ``log_powers`` includes their sum, but not their higher powers.
        log_lost: The log of the trace that rounding may have moved.
        copies: The factor by which the similarity's volume was widened.
        blur: About the share of the repulsion that the widening gets wrong, at the quality's edges.
    """

    log_powers: Array
    expansion: Expansion
    log_unseen: Array
    log_lost: Array
    copies: Array
    blur: Array

    @classmethod
    def of(cls, log_powers: Array, expansion: Expansion, *rest: Any) -> Self:
        """Build one that is not widened and has no error. ``rest`` are a subclass's fields."""
        zero = jnp.zeros_like(log_powers[0])
        is_nan = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(expansion.kernel)]
        status = worst((jnp.stack(is_nan), Status.NAN_KERNEL))
        log_zero = zero + LOG_ZERO
        return cls(status, log_powers, expansion, log_zero, log_zero, zero + 1, zero, *rest)

    @property
    def values(self) -> Eigenvalues:
        """The listed eigenvalues."""
        return self.expansion.values

    def shifted(self, change: Array) -> Self:
        """The normaliser of exp(change) times the kernel."""
        return replace(
            self,
            expansion=self.expansion.shifted(change),
            log_powers=shift_powers(self.log_powers, change),
            log_unseen=self.log_unseen + 2 * change,
            log_lost=self.log_lost + change,
        )

    def log_total(self, log_z: Array) -> Found:
        each = self.values.log_normalizer(log_z) + log_series(self.log_powers, log_z).sum()
        return self._found(self.copies * each, log_z)

    def log_e(self, k: Array, most: int) -> Found:
        log_powers = self.log_powers + jnp.log(self.copies)
        contour = Contour.around(self.values.logs, k, most, log_powers, self.copies)
        has_enough = self.values.count() >= jnp.minimum(k, self.values.rank).astype(
            log_powers.dtype
        )
        return self._found(contour.log_value, jnp.where(has_enough, contour.log_radius, jnp.inf))

    def log_z_near(self, size: Array) -> Array:
        log_rest = self.log_powers[0] + jnp.log(self.copies)
        return saddle(self.values.logs, log_rest, lax.stop_gradient(size) + 0.25, self.copies)

    def _found(self, value: Array, log_z: Array) -> Found:
        last = jnp.exp(self.log_powers[-1] + len(self.log_powers) * log_z)
        unseen = jnp.exp(self.log_unseen + 2 * log_z) / 2
        repulsion = (jax.nn.sigmoid(self.values.logs + log_z) ** 2).sum()
        coarseness = last + unseen + self.blur * repulsion
        return Found(value, self.copies * coarseness, self.copies * jnp.exp(self.log_lost + log_z))

    def intensity(self, x: Array, k: int | None) -> Array:
        raise NotImplementedError("The unlisted eigenfunctions are known only for Gaussians.")

    def marginal_normalizer(self) -> Total:
        """Return -log det(I - K), with an error that includes that of ``ensemble_matrix``.

        Here the kernel is read as a marginal kernel K, whose DPP has L = K (I - K)⁻¹.
        """
        zero = jnp.zeros_like(self.log_unseen)
        listed = from_marginal(self.expansion).values.log_normalizer(zero)
        omitted = jnp.exp(self.log_powers[self._whole_powers() :][:1]).sum()
        found = self._found(listed + jnp.abs(log_series(self.log_powers, zero)).sum(), zero)
        return self.judged(found._replace(coarseness=found.coarseness + omitted))

    def ensemble_matrix(self, x: Array) -> Array:
        """L = K + K² + K³ + ... between the rows of ``x``, for the kernel read as a marginal K."""
        return self.expansion.kernel.matrix(x, x) + self._higher_powers(x)

    def _whole_powers(self) -> int:
        """How many powers of K are summed over every eigenfunction, and not the listed alone."""
        return 1

    def _higher_powers(self, x: Array) -> Array:
        """K² + K³ + ... between the rows of ``x``."""
        return from_marginal(self.expansion).matrix(x, x) - self.expansion.matrix(x, x)


class _Gaussian(Resolved):
    """The ``Resolved`` of Gaussian × Gaussian, whose ``whole`` expansion has every term."""

    whole: Expansion

    def intensity(self, x: Array, k: int | None) -> Array:
        contour = Contour.at_one(self.blur) if k is None else self.whole.values.contour(k)
        return self.whole.intensity(contour, x)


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


def has_axes(kernel: Kernel) -> bool:
    """Whether ``resolve`` supports this kernel."""
    if not has_spectrum(kernel):
        return False
    is_polynomial = math.isfinite(kernel_rank(kernel))
    return not is_polynomial or polynomial.count_monomials(kernel) <= MAX_DENSE_RANK


def usual_resolution(kernel: Kernel, size: int) -> int:
    """The resolution for sets of about ``size`` points, whatever the kernel's values."""
    if isinstance(kernel.similarity, Polynomial) or is_gaussian(kernel):
        return 64
    # An unbounded quality has a longer grid, and a single axis is cheap to refine.
    least = 64 * 2 ** ((not axis_factors(kernel)[0].is_bounded) + (kernel.dim == 1))
    return max(least, min(2 ** math.ceil(math.log2(4 * max(size, 1) ** (1 / kernel.dim))), 1024))


def least_resolution(kernel: Kernel) -> int:
    """The least power of 2 whose grid resolves the kernel as it is; a fair guess under a trace."""
    if isinstance(kernel.similarity, Polynomial):
        return 64
    density, correlation = axis_factors(kernel)
    scales = known_scales(kernel)
    if scales is None:
        has_long_grid = not density.is_bounded and not is_gaussian(kernel)
        return 256 if kernel.dim == 1 or has_long_grid else 128
    if is_gaussian(kernel):
        return 64
    # Panels are kept to this share of the widest accurate one, so they survive a step of a fit.
    safety = 0.8
    width = min(safety * correlation.widest_panel * scales.min(), QUALITY_PANEL)
    return min(max(2 ** math.ceil(math.log2(_PER_PANEL * 2 * density.bulk / width)), 64), 2048)


@compiled("count")
def for_gaussian_sets(kernel: Kernel, count: int) -> Resolved:
    """The exact normalisers of Gaussian × Gaussian, for sets of up to ``count`` points.

    The chances zλ / (1 + zλ) sum to ``count``, so zλ is under 1/5 beyond six times as many terms.
    """
    return _gaussian(kernel, 6 * count + 16, 6 * count + 16)


def _for_scores(expansion: Any) -> Any:
    """Drop the tables that only draws use, which would cost far more than all the rest."""
    basis = expansion.functions.basis.without_tables()
    return replace(expansion, functions=replace(expansion.functions, basis=basis))


def _gaussian(kernel: Kernel, rank: int, degrees: int) -> Resolved:
    whole = _for_scores(hermite.expand(kernel, rank, degrees, True))
    return _Gaussian.of(whole.values.log_powers, whole.head(rank), whole)


@compiled("count")
def by_axes(kernel: Kernel, count: int) -> Resolved:
    """Return ``resolve`` of the kernel, after widening a similarity that is too narrow for it."""
    if isinstance(kernel.similarity, Polynomial) or is_gaussian(kernel):
        return resolve(kernel, count)
    density, correlation = axis_factors(kernel)
    least = 2.1 * density.bulk / (_panels(count) * correlation.widest_panel)
    wide, scales, wide_scales = widened(kernel, least)
    copies = (wide_scales / scales).prod()
    wide = replace(wide, log_amplitude=kernel.log_amplitude - jnp.log(copies))
    # An edge's effect is in proportion to the scale. That of a smooth quality is of second order.
    order = 1 if density.is_bounded else 2
    blur = 0.3 * (wide_scales**order - scales**order).sum()
    return replace(resolve(wide, count), copies=copies, blur=blur)


def _panels(count: int) -> int:
    """Return an even number of quadrature panels, so that a kink at 0 falls on an edge."""
    return max(2 * (count // _PER_PANEL // 2), 8)


@compiled("count")
def resolve(kernel: Kernel, count: int) -> Resolved:
    """Compute the kernel's normalisers from ``count`` eigenvalues on each axis."""
    if isinstance(kernel.similarity, Polynomial):
        return Resolved.of(jnp.full(1, LOG_ZERO, float_type()), polynomial.decompose(kernel, None))
    if is_gaussian(kernel):
        return _gaussian(kernel, min(count**kernel.dim, count**2 // 4, MAX_RANK), count)
    # The list holds this many products for each eigenvalue of an axis.
    listed_per_value = 32
    rank = min(count**kernel.dim, listed_per_value * count)
    with sequential_decompositions():
        solved = solve_axes(kernel, _panels(count), count, float_type() == np.float32)
    expansion = _for_scores(numerical.expand(kernel, solved, rank, count))
    indices, opens = top_products(solved.logs, rank)
    log_scale = kernel.log_amplitude + expansion.functions.frame.log_det

    def power_sum(s: Array) -> Array:
        """Return log Σλ^s over the unlisted products. An axis's rest is known only for s = 1."""
        tails = log_tails(s * solved.logs, jnp.where(s == 1, solved.log_rest, LOG_ZERO))
        return s * log_scale + jax.nn.logsumexp(cone_logs(indices, opens, s * solved.logs, tails))

    squares = jax.nn.logsumexp(2 * solved.logs, axis=1)
    unseen = jax.nn.logsumexp(solved.logs[:, -1] + solved.log_rest - squares) + squares.sum()
    # This many power sums of the unlisted products are kept.
    terms = 8
    powers = jax.vmap(power_sum)(jnp.arange(1, terms + 1, dtype=float_type()))
    # Where rounding ends an axis's list, the rest is known only to within its last eigenvalue.
    is_kept = is_log_of_nonzero(solved.logs)
    lost = jnp.minimum(solved.log_rest, jnp.where(is_kept, solved.logs, jnp.inf).min(1))
    traces = jnp.logaddexp(jax.nn.logsumexp(solved.logs, axis=1), solved.log_rest)
    lost = jax.nn.logsumexp(jnp.where(is_kept[:, -1], LOG_ZERO, lost - traces)) + traces.sum()
    found = _ResolvedByAxis.of(powers, expansion, solved.logs)
    return replace(found, log_unseen=unseen + 2 * log_scale, log_lost=lost + log_scale)
