"""Whether a kernel has a cheap spectrum that meets a tolerance, judged before building one.

The eigenvalues come from a closed form or a coarse grid in NumPy, in milliseconds. Once built, a
spectrum draws ten or more times as fast as the walk, so it is worth a few seconds of set-up.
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
from contdpp_jax.numerics.checks import concrete, epsilon, float_type
from contdpp_jax.numerics.devices import has_float64
from contdpp_jax.numerics.quadrature import ORDER
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.grids import QUALITY_PANEL

_MOST_RANK = 8192
_MOST_DENSE_RANK = 1024  # Of a list that needs an SVD: a polynomial's, or one to be conditioned.
_LEAST_RANK = 64, 256  # On a grid: in one dimension, and in more.
_MOST_DEGREES = 512  # Beyond this Hermite tables are slow, and points barely repel.
_MOST_AXES = 4  # For a grid. In more, the rank is always too high.
_MOST_PANELS = 32  # Of the coarse grid. A kernel that needs more has a slow spectrum too.
_COVER, _FINENESS = 1.5, 1.5  # The grid's reach over the bulk, and its panels over the fewest.
_MARGIN = 4  # The forecast aims this many times below the tolerance.
_CONDITIONED_MARGIN = 64  # Conditioning magnifies what a list lacks.


def cheap_expansion(
    kernel: Kernel, k: int | None, tolerance: float, conditioned: bool = False
) -> Expansion | None:
    """For k points in all (None for a DPP), or None if the walk is the better route."""
    if not has_spectrum(kernel):
        return None
    if math.isfinite(kernel_rank(kernel)):  # A polynomial is exact, with no values to look at.
        small = polynomial.count_monomials(kernel) <= _MOST_DENSE_RANK
        return polynomial.decompose(kernel, None) if small else None
    if concrete(kernel) is None:
        return None
    if is_gaussian(kernel) and not conditioned:
        rank, degrees = hermite.sizes_for(kernel, k)
        cheap = rank <= _MOST_RANK and degrees <= _MOST_DEGREES
        return hermite.of_sizes(kernel, rank, degrees) if cheap else None
    logs = _log_shares(kernel)
    aim = tolerance / (_CONDITIONED_MARGIN if conditioned else _MARGIN)
    log_trace = known_log_trace(kernel)

    def enough(head: np.ndarray) -> bool:
        """Whether a draw would choose beyond ``head`` with a chance under ``aim``."""
        log_rest = math.log(max(1 - np.exp(head).sum(), np.finfo(float).eps))
        log_z = log_trace if k is None else ranks.log_tilt(head, log_rest, k)
        return log_rest + log_z < math.log(aim)

    if logs is None:
        return None
    head = ranks.least_rank(logs, enough, _MOST_DENSE_RANK if conditioned else _MOST_RANK)
    if not enough(head):
        return None
    if is_gaussian(kernel):
        return hermite.decompose(kernel, len(head), exact=False)
    return numerical.decompose(kernel, ranks.shared_rank(len(head), _LEAST_RANK[kernel.dim > 1]))


def _log_shares(kernel: Kernel) -> np.ndarray | None:
    """Each axis's log eigenvalues as shares of its trace, less those that rounding would lose."""
    if is_gaussian(kernel):
        logs, log_trace = hermite.known_logs(kernel)
        return logs[:, :_MOST_DEGREES] - log_trace / kernel.dim
    density, correlation = axis_factors(concrete(kernel))
    scales: Any = known_scales(kernel)
    half = min(_COVER * density.bulk, density.reach)
    width = min(correlation.widest_panel * scales.min() / _FINENESS, QUALITY_PANEL)
    # A kink's eigenvalues fall as n⁻², far too slowly for any tolerance.
    if correlation.is_kinked or kernel.dim > _MOST_AXES or 2 * half / width > _MOST_PANELS:
        return None
    panels = _MOST_PANELS if 4 * half / width > _MOST_PANELS else _MOST_PANELS // 2
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    u = (half * ((2 * np.arange(panels)[:, None] + 1 + nodes) / panels - 1)).ravel()
    roots = np.sqrt(np.tile(weights, panels) * half / panels)

    def shares(scale: float) -> np.ndarray:
        with jax.enable_x64(float_type() == np.float64 or has_float64()):
            matrix = np.asarray(eagerly(_axis_matrix, density, correlation, u, roots, scale))
        values = np.linalg.eigvalsh(matrix.astype(float))[::-1]
        lost = 0 if correlation.is_gaussian else _MARGIN * epsilon()
        values = np.where(values > lost * values[0], values * (1 - lost), 0)
        return np.log(np.maximum(values, np.finfo(float).tiny))

    solved = {scale: shares(scale) for scale in set(scales.tolist())}
    return np.stack([solved[scale] for scale in scales.tolist()])


@compiled()
def _axis_matrix(
    density: AxisDensity, correlation: Correlation, u: Any, roots: Any, scale: Any
) -> Array:
    """One axis's kernel at the nodes ``u``, with a trace of 1 over the whole line."""
    factor = roots * jnp.exp(density.log_root(u))
    return factor[:, None] * correlation.profile((u[:, None] - u[None]) / scale) * factor[None]
