"""Decide whether a kernel has a cheap spectrum that meets a tolerance, and if so build it.

A process that is given a kernel calls ``cheap_expansion`` to choose between a spectrum and the
walk. Once built, a spectrum draws ten or more times as fast as the walk, so it is worth a few
seconds of set-up. Before paying for that, this module forecasts the eigenvalues, from a closed form
or a coarse grid in NumPy, in milliseconds.

The forecast shows how many eigenvalues must be listed. A draw chooses a small eigenvalue λ with a
chance of about zλ. The *gain* z is 1 for a DPP, and for a k-DPP it makes the chances zλ / (1 + zλ)
sum to k. So a list is long enough when z times the sum of the unlisted eigenvalues is well under
the tolerance. Gaussian × Gaussian needs no tolerance unless it is conditioned, because its
expansion keeps every term.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import (
    axis_factors,
    has_spectrum,
    is_gaussian,
    known_log_trace,
    known_scales,
)
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.quadrature import ORDER
from contdpp_jax.plumbing.checks import concrete, epsilon, float_type
from contdpp_jax.plumbing.devices import has_float64
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.grids import QUALITY_PANEL

# The most Hermite functions on an axis. With more, their tables are slow and points barely repel.
_MOST_DEGREES = 512

# The forecast aims this many times below the tolerance. It also allows this many ε for rounding.
_MARGIN = 4


def cheap_expansion(
    kernel: Kernel, k: int | None, tolerance: float, conditioned: bool = False
) -> Expansion | None:
    """Build an expansion that suits the process, or return None if the walk is the better route.

    Args:
        kernel: The process's kernel. A traced one gives None, unless it is a polynomial.
        k: The number of points, with any that are conditioned on. It is None for a DPP.
        tolerance: The largest acceptable total variation from the true process.
        conditioned: Whether the expansion will be conditioned on some points, which keeps only its
            listed terms.
    """
    # The longest list that is still cheap. The limit is lower where the list needs an SVD: for a
    # polynomial, or for conditioning.
    most_rank = 8192
    most_dense_rank = 1024

    if not has_spectrum(kernel):
        return None
    if math.isfinite(kernel_rank(kernel)):
        # A polynomial's spectrum is exact and its size follows from shapes, so it may be traced.
        is_small = polynomial.count_monomials(kernel) <= most_dense_rank
        return polynomial.decompose(kernel, None) if is_small else None
    if concrete(kernel) is None:
        return None
    if is_gaussian(kernel) and not conditioned:
        rank, degrees = hermite.sizes_for(kernel, k)
        is_cheap = rank <= most_rank and degrees <= _MOST_DEGREES
        return hermite.of_sizes(kernel, rank, degrees) if is_cheap else None
    logs = _log_shares(kernel)
    # Conditioning magnifies the share of the kernel that a list omits, so it needs a wider margin.
    conditioned_margin = 64
    aim = tolerance / (conditioned_margin if conditioned else _MARGIN)
    log_trace = known_log_trace(kernel)

    def is_enough(head: np.ndarray) -> bool:
        """Whether a draw's chance of choosing beyond the list ``head`` is under ``aim``."""
        log_rest = math.log(max(1 - np.exp(head).sum(), np.finfo(float).eps))
        log_z = log_trace if k is None else ranks.log_gain(head, log_rest, k)
        return log_rest + log_z < math.log(aim)

    if logs is None:
        return None
    head = ranks.least_rank(logs, is_enough, most_dense_rank if conditioned else most_rank)
    if not is_enough(head):
        return None
    if is_gaussian(kernel):
        return hermite.decompose(kernel, len(head), exact=False)
    # Rounding the rank up lets similar kernels share a compilation.
    least_rank = 256 if kernel.dim > 1 else 64
    return numerical.decompose(kernel, ranks.shared_rank(len(head), least_rank))


def _log_shares(kernel: Kernel) -> np.ndarray | None:
    """Forecast each axis's log eigenvalues, ``(d, r)``, as shares of that axis's trace.

    The shares are lowered by what rounding would lose in the real decomposition. The result is None
    if it is already clear that the spectrum would not be cheap.
    """
    if is_gaussian(kernel):
        logs, log_trace = hermite.known_logs(kernel)
        return logs[:, :_MOST_DEGREES] - log_trace / kernel.dim
    density, correlation = axis_factors(concrete(kernel))
    scales: Any = known_scales(kernel)
    # The coarse grid reaches this many times as far as the quality's bulk.
    coverage = 1.5
    half_width = min(coverage * density.bulk, density.reach)
    # Its panels are this many times narrower than the widest that resolve the similarity.
    fineness = 1.5
    panel_width = min(correlation.widest_panel * scales.min() / fineness, QUALITY_PANEL)
    # In more dimensions than this, the rank is always too high.
    most_axes = 4
    # A kernel that needs more panels than this has a slow spectrum too.
    most_panels = 32
    needs_finer_grid = 2 * half_width / panel_width > most_panels
    # The eigenvalues of a similarity with a kink fall as n⁻², far too slowly for any tolerance.
    if correlation.is_kinked or kernel.dim > most_axes or needs_finer_grid:
        return None

    # Lay a Gauss-Legendre rule on equal panels.
    panels = most_panels if 4 * half_width / panel_width > most_panels else most_panels // 2
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    u = (half_width * ((2 * np.arange(panels)[:, None] + 1 + nodes) / panels - 1)).ravel()
    root_weights = np.sqrt(np.tile(weights, panels) * half_width / panels)

    def solve_axis(scale: float) -> np.ndarray:
        with jax.enable_x64(float_type() == np.float64 or has_float64()):
            matrix = np.asarray(eagerly(_axis_matrix, density, correlation, u, root_weights, scale))
        values = np.linalg.eigvalsh(matrix.astype(float))[::-1]
        lost = 0 if correlation.is_gaussian else _MARGIN * epsilon()
        values = np.where(values > lost * values[0], values * (1 - lost), 0)
        return np.log(np.maximum(values, np.finfo(float).tiny))

    solved = {scale: solve_axis(scale) for scale in set(scales.tolist())}
    return np.stack([solved[scale] for scale in scales.tolist()])


@compiled()
def _axis_matrix(
    density: AxisDensity, correlation: Correlation, u: Any, root_weights: Any, scale: Any
) -> Array:
    """One axis's kernel between the nodes ``u``, scaled to a trace of 1 over the whole line.

    Rows and columns are multiplied by the roots of the quadrature weights, so that the matrix's
    eigenvalues approximate the kernel's.
    """
    factor = root_weights * jnp.exp(density.log_root(u))
    return factor[:, None] * correlation.profile((u[:, None] - u[None]) / scale) * factor[None]
