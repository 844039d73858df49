"""Decompositions whose sizes follow from shapes alone, for a kernel whose values may be traced.

Each is accurate for only some values of the kernel. It reports its accuracy through a certificate,
which the caller must check. ``size`` is a set's number of points throughout.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.separable import axis_factors, common_axes, has_spectrum, is_gaussian
from contdpp_jax.plumbing.checks import round_up
from contdpp_jax.spectra import hermite, numerical
from contdpp_jax.spectra.eigenvalues import ranks
from contdpp_jax.spectra.eigenvalues.multi_indices import listed_logs, top_products
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers import grids
from contdpp_jax.spectra.solvers.collocation import solve_axes

# The most terms in a list with no tail. Conditioning such a list takes an SVD.
_MOST_LISTED = 1024


def is_product(kernel: Kernel) -> bool:
    """Whether the kernel is a product over axes, which a polynomial is not."""
    return has_spectrum(kernel) and math.isinf(kernel_rank(kernel))


def degrees_for_draws(dim: int, size: int) -> int:
    """How many Hermite functions to tabulate on each axis, for draws.

    They are so many that any similarity too narrow for them is one for which the walk is quick.
    """
    return 128 if size <= (24 if dim == 1 else 256) else min(round_up(6 * size), 512)


def for_draws(kernel: Kernel, size: int) -> Expansion:
    """The exact expansion of Gaussian × Gaussian, so long that its tail's labels seldom repeat."""
    degrees = degrees_for_draws(kernel.dim, size)
    # The list grows as size², up to this length.
    most_rank = 8192
    rank = min(max(size * size // 2 + size, 6 * size + 16), most_rank, degrees**kernel.dim)
    expansion = hermite.expand(kernel, rank=rank, degrees=degrees, exact=True)
    return hermite.with_constant_tables(expansion)


def has_list(kernel: Kernel, size: int) -> bool:
    """Whether ``short_list`` supports this kernel, and could ever suffice for ``size`` points."""
    if not is_product(kernel) or axis_factors(kernel)[1].is_kinked or 3 * size > _MOST_LISTED:
        return False
    # In more dimensions than this, a list from a grid always needs too high a rank.
    most_axes = 4
    return is_gaussian(kernel) or kernel.dim <= most_axes


def short_list(kernel: Kernel, size: int) -> Expansion:
    """An expansion with a few terms per point and no tail. It suffices under strong repulsion."""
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
    # A box's eigenvalues fall about as a Gaussian quality's do under a similarity this much wider.
    box_widening = 1.7
    widening = box_widening if axis_factors(kernel)[0].is_bounded else 1
    return hermite.log_geometry(widening * scales, jnp)[1]


def walk_acceptance(kernel: Kernel, size: int, is_fixed: bool) -> Array:
    """Roughly the share of its proposals that the walk keeps, for sets of up to ``size`` points.

    It is the share of the trace in the eigenfunctions that a set has not taken. ``is_fixed`` is
    true for a k-DPP, and false for a DPP.
    """
    ratios = log_ratios(kernel)
    by_axis = ratios[:, None] * jnp.arange(size, dtype=ratios.dtype)[None]
    logs = listed_logs(top_products(by_axis, size)[0], by_axis) + jnp.log(-jnp.expm1(ratios)).sum()
    if is_fixed:
        return 1 - jnp.exp(logs[:-1]).sum()
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    return 1 - jnp.exp(logs) @ jax.nn.sigmoid(logs + log_trace)
