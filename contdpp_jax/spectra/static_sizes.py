"""Decompositions whose sizes follow from shapes alone, for a kernel whose values may be hidden.

Each is right for only some values, and says so by a certificate or an error. Its user must look.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.separable import axis_factors, common_axes, has_spectrum, is_gaussian
from contdpp_jax.numerics.checks import round_up
from contdpp_jax.numerics.linalg import LOG_ZERO, sequential_decompositions
from contdpp_jax.spectra import hermite, nodes, numerical
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.multi_indices import listed_logs, top_products
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.normalizer import Normalizer
from contdpp_jax.spectra.resolved import RESOLUTIONS, Resolved, resolve
from contdpp_jax.spectra.solvers import grids
from contdpp_jax.spectra.solvers.collocation import solve_axes

_MOST_AXES = 4  # For a list with no tail. In more, the rank is always too high.
_MOST_LISTED = 1024  # In such a list, which may need an SVD.
_MOST_TAILED = 8192
_BOX_WIDENING = 1.7  # A box's eigenvalues fall about as a Gaussian quality's do at this scale.


def is_product(kernel: Kernel) -> bool:
    """Whether it is a product over axes, which a polynomial is not."""
    return has_spectrum(kernel) and math.isinf(kernel_rank(kernel))


def has_normalizer(kernel: Kernel, size: int) -> bool:
    """Whether ``normalizer`` takes this kernel, for sets of about ``size`` points."""
    return is_product(kernel) or nodes.has_nodes(kernel, size)


def normalizer(kernel: Kernel, size: int) -> Normalizer:
    """That of a settled kernel. For Gaussian × Gaussian it is exact up to sets of ``size``."""
    if not is_product(kernel):
        return nodes.on_nodes(kernel, size)
    if is_gaussian(kernel):
        exact: Any = for_scores(kernel, size)
        nothing = jnp.full_like(exact.values.logs[0], LOG_ZERO)
        return Resolved(exact.values.log_powers, exact.head(exact.values.rank), nothing)
    is_box = axis_factors(kernel)[0].is_bounded
    with sequential_decompositions():
        return resolve(kernel, RESOLUTIONS[(not is_box) + (kernel.dim == 1)])


def for_scores(kernel: Kernel, size: int) -> Expansion:
    """The exact expansion of Gaussian × Gaussian, with a tail whose series converge.

    The chances zλ / (1 + zλ) sum to ``size``, so zλ is under 1/5 beyond six times as many terms.
    """
    rank = 6 * size + 16
    return hermite.expand(kernel, rank=rank, degrees=rank, exact=True)


def degrees_for_draws(dim: int, size: int) -> int:
    """So many Hermite functions that the walk is quick for any similarity too narrow for them."""
    return 128 if size <= (24 if dim == 1 else 256) else min(round_up(6 * size), 512)


def for_draws(kernel: Kernel, size: int) -> Expansion:
    """The same, with a list so long that the indices drawn from its tail seldom repeat."""
    degrees = degrees_for_draws(kernel.dim, size)
    rank = min(max(size * size // 2 + size, 6 * size + 16), _MOST_TAILED, degrees**kernel.dim)
    return hermite.with_constant_tables(
        hermite.expand(kernel, rank=rank, degrees=degrees, exact=True)
    )


def has_list(kernel: Kernel, size: int) -> bool:
    """Whether ``short_list`` takes this kernel, and could ever do for sets of ``size`` points."""
    if not is_product(kernel) or axis_factors(kernel)[1].is_kinked or 3 * size > _MOST_LISTED:
        return False
    return is_gaussian(kernel) or kernel.dim <= _MOST_AXES


def short_list(kernel: Kernel, size: int) -> Expansion:
    """A few terms for each of ``size`` points. They are enough where the repulsion is strong."""
    rank = min(round_up(16 * size, 128), _MOST_LISTED)
    if is_gaussian(kernel):
        return hermite.decompose(kernel, rank, exact=False)
    count = max(2 * size, 24) if kernel.dim == 1 else 2 * ranks.isotropic_count(rank, kernel.dim)
    density = axis_factors(kernel)[0]
    least = 4 if density.is_bounded else grids.density_panels(density) // 2
    panels = max(2 * math.ceil(count / (2 * numerical.FUNCTIONS_PER_PANEL)), least)
    solved = solve_axes(kernel, panels=panels, count=count)
    return numerical.expand(kernel, solved, rank=min(rank, count**kernel.dim), count=count)


def log_ratios(kernel: Kernel) -> Array:
    """How fast each axis's log eigenvalues fall: exactly for Gaussian × Gaussian, else roughly."""
    scales = common_axes(kernel).scales
    widening = _BOX_WIDENING if axis_factors(kernel)[0].is_bounded else 1
    return hermite.log_geometry(widening * scales, jnp)[1]


def walk_acceptance(kernel: Kernel, size: int, is_fixed: bool) -> Array:
    """Roughly the share of its proposals that the walk keeps, for sets of up to ``size`` points.

    It is the share of the trace in the eigenfunctions that a set has not taken.
    """
    ratios = log_ratios(kernel)
    by_axis = ratios[:, None] * jnp.arange(size, dtype=ratios.dtype)[None]
    logs = listed_logs(top_products(by_axis, size)[0], by_axis) + jnp.log(-jnp.expm1(ratios)).sum()
    if is_fixed:
        return 1 - jnp.exp(logs[:-1]).sum()
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    return 1 - jnp.exp(logs) @ jax.nn.sigmoid(logs + log_trace)
