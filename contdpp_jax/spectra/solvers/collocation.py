"""The eigenvalues and eigenfunctions of each axis of a separable kernel, on a quadrature grid.

On the nodes of a Gauss-Legendre rule, an axis's integral equation becomes a symmetric matrix
eigenproblem. The solver itself is not differentiated. First derivatives are attached afterwards by
perturbation theory, so that ties and eigenvalues lost in rounding give no NaN.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import axis_factors, common_axes, is_isotropic
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.arrays import masked, safe_log
from contdpp_jax.numerics.linalg import eigh_with_noise, perturbation, svd_with_noise
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.transforms import (
    compiled,
    once_differentiable,
    stop_first_gradient,
    tangent_of,
)
from contdpp_jax.spectra.solvers.grids import half_widths


class AxisSpectra(NamedTuple):
    """The first r eigenvalues and eigenfunctions of each axis."""

    logs: Array  # (d, r): the log eigenvalues, descending.
    log_rest: Array  # (d,): the log of the trace beyond those r.
    vectors: Array  # (d, nodes, r): the eigenfunctions at the nodes, times the weights' roots.
    half_width: Array  # (d,): how far each grid reaches from 0.


@compiled("panels", "count", "deep")
def solve_axes(kernel: Kernel, panels: int, count: int, deep: bool = True) -> AxisSpectra:
    """Find the first ``count`` eigenpairs of each axis, on a grid of ``panels`` panels.

    With ``deep``, a Gaussian similarity is solved through a square root of its matrix, which
    doubles the digits that its small eigenvalues keep.
    """
    density, correlation = axis_factors(kernel, "spectral")
    scales = once_differentiable(common_axes(kernel).scales)
    widths = half_widths(kernel, scales, panels)
    uses_root = deep and correlation.is_gaussian

    def solve(axis: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        scale, width = axis
        nodes, weights = panel_rule(even_edges(width, panels))
        factor = jnp.sqrt(weights) * jnp.exp(density.log_profile(nodes))
        if uses_root:
            values, vectors, change, floor = _by_root(nodes, factor, scale, width, count)
        else:
            matrix = _collocate(correlation, nodes, weights, scale, width)
            weighted = factor[:, None] * matrix * factor[None]
            values, vectors, change, floor = _by_eigh(weighted, count)
        is_kept = values[:count] > floor
        perturbed = jnp.where(is_kept, values[:count] + jnp.diag(change), 0)
        rest = _rest(density, perturbed)
        if uses_root:  # Here the small eigenvalues are accurate, and their sum beats a subtraction.
            listed = jnp.pad(is_kept, (0, len(values) - count))
            unlisted = jnp.where(listed, 0, values).sum()
            rest = unlisted + density.mass_beyond(width) + tangent_of(rest)
        rotated = vectors[:, :count] + vectors @ perturbation(values, change)[0]
        # The width is NaN if the grid is too coarse, and 0 * width passes that on.
        return safe_log(perturbed) + 0 * width, safe_log(rest), masked(rotated, is_kept[None])

    distinct = 1 if is_isotropic(kernel) else kernel.dim
    solved = lax.map(solve, (scales[:distinct], widths[:distinct]))
    logs, log_rest, vectors = (jnp.broadcast_to(a, (kernel.dim, *a.shape[1:])) for a in solved)
    return AxisSpectra(logs, log_rest, vectors, widths)


def _rest(density: AxisDensity, values: Array) -> Array:
    """The trace beyond ``values``, raised by what the subtraction may lose."""
    trace = jnp.exp(density.log_mass())
    rest = trace - values.sum()
    return lax.stop_gradient(jnp.maximum(rest, 0) + 2 * epsilon() * trace) + tangent_of(rest)


def _collocate(
    correlation: Correlation, nodes: Array, weights: Array, scale: Array, width: Array
) -> Array:
    """The similarity's matrix between the nodes, with its diagonal corrected for any kink."""
    matrix = correlation.profile((nodes[:, None] - nodes[None]) / scale)
    if not correlation.is_kinked:
        return matrix
    # A kink, as in exp(-|r|), makes the rule inaccurate. Making each row integrate constants
    # exactly takes the error from second to fourth order.
    exact = scale * sum(correlation.integral((width + side) / scale) for side in (-nodes, nodes))
    return matrix + jnp.diag((exact - matrix @ weights) / weights)


def _by_eigh(matrix: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Solve the eigenproblem of a symmetric matrix.

    Returns:
        The descending eigenvalues, the eigenvectors, the ``change`` that ``perturbation`` takes for
        the first ``count`` of them, and the level below which an eigenvalue is rounding.
    """
    values, vectors, noise = eigh_with_noise(stop_first_gradient(matrix))
    change = vectors.T @ (tangent_of(matrix) @ vectors[:, :count])
    margin = 4  # An eigenvalue under this many times the noise is rounding.
    return values, vectors, change, margin * noise


def _by_root(
    nodes: Array, factor: Array, scale: Array, width: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """Return the results of ``_by_eigh`` for a Gaussian similarity, by an SVD of a square root.

    A Gaussian is the convolution of two narrower bumps, so a table of those bumps is such a root.
    """
    # Beyond this many scales, the product of two bumps is under 1e-17.
    bump_reach = 4.5
    span = width + bump_reach * lax.stop_gradient(scale)
    centres = even_edges(span, len(nodes) - 1)
    step = 2 * span / (len(nodes) - 1)
    bumps = jnp.exp(-(((nodes[:, None] - centres[None]) / scale) ** 2))
    root = factor[:, None] * bumps * jnp.sqrt(step / scale * math.sqrt(2 / math.pi))
    vectors, singular, right, noise = svd_with_noise(stop_first_gradient(root))
    moved = tangent_of(root)
    change = vectors.T @ (moved @ right[:count].T) * singular[None, :count]
    change += singular[:, None] * (right @ (moved.T @ vectors[:, :count]))
    margin = 30  # A singular value under this many times the noise is rounding.
    return singular**2, vectors, change, (margin * noise) ** 2
