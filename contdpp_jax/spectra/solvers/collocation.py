"""The eigenvalues and eigenfunctions of each axis of a separable kernel, on a quadrature grid."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import axis_factors, common_axes, is_isotropic
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import masked, perturbation, safe_eigh, safe_log, thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.transforms import (
    compiled,
    once_differentiable,
    stop_first_gradient,
    tangent_of,
)
from contdpp_jax.spectra.solvers.grids import half_widths

_BUMP_REACH = 4.5  # In scales. Beyond it the product of two bumps is under 1e-17.
_SINGULAR_NOISE = 30  # A singular value under this many ε of the first is rounding.
_EIGEN_NOISE = 4  # The same for an eigenvalue.


class AxisSpectra(NamedTuple):
    """``vectors`` are eigenfunctions at the nodes, times the roots of the quadrature weights."""

    logs: Array  # (d, r)
    log_rest: Array  # (d,), of the trace beyond those r
    vectors: Array  # (d, nodes, r)
    half_width: Array  # (d,)


@compiled("panels", "count", "deep")
def solve_axes(kernel: Kernel, panels: int, count: int, deep: bool = True) -> AxisSpectra:
    """The first ``count`` eigenpairs of each axis. ``deep`` doubles a Gaussian's digits."""
    density, correlation = axis_factors(kernel, "spectral")
    scales = once_differentiable(common_axes(kernel).scales)
    widths = half_widths(kernel, scales, panels)
    rooted = deep and correlation.is_gaussian

    def solve(axis: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        scale, width = axis
        nodes, weights = panel_rule(even_edges(width, panels))
        factor = jnp.sqrt(weights) * jnp.exp(density.log_profile(nodes))
        if rooted:
            values, vectors, change, floor = _by_root(nodes, factor, scale, width, count)
        else:
            matrix = _collocate(correlation, nodes, weights, scale, width)
            values, vectors, change, floor = _by_eigh(
                factor[:, None] * matrix * factor[None], count
            )
        live = values[:count] > floor
        moving = jnp.where(live, values[:count] + jnp.diag(change), 0)
        rest = _rest(density, moving)
        if rooted:  # Here the small eigenvalues are sound, and their sum beats a subtraction.
            listed = jnp.pad(live, (0, len(values) - count))
            rest = (
                jnp.where(listed, 0, values).sum() + density.mass_beyond(width) + tangent_of(rest)
            )
        rotated = vectors[:, :count] + vectors @ perturbation(values, change)[0]
        return safe_log(moving) + 0 * width, safe_log(rest), masked(rotated, live[None])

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
    """K between the nodes."""
    matrix = correlation.profile((nodes[:, None] - nodes[None]) / scale)
    if not correlation.is_kinked:
        return matrix
    # A kink, as in exp(-|r|), spoils the rule. Making each row integrate constants exactly
    # takes the error from second to fourth order.
    exact = scale * sum(correlation.integral((width + side) / scale) for side in (-nodes, nodes))
    return matrix + jnp.diag((exact - matrix @ weights) / weights)


def _by_eigh(matrix: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues, eigenvectors, the ``change`` of ``perturbation``, and the level of rounding."""
    values, vectors = safe_eigh(stop_first_gradient(matrix))
    values, vectors = values[::-1], vectors[:, ::-1]
    change = vectors.T @ (tangent_of(matrix) @ vectors[:, :count])
    return values, vectors, change, _EIGEN_NOISE * epsilon() * values[0]


def _by_root(
    nodes: Array, factor: Array, scale: Array, width: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """As ``_by_eigh``, by an SVD: a Gaussian is the convolution of two narrower bumps."""
    span = width + _BUMP_REACH * lax.stop_gradient(scale)
    centres = even_edges(span, len(nodes) - 1)
    step = 2 * span / (len(nodes) - 1)
    bumps = jnp.exp(-(((nodes[:, None] - centres[None]) / scale) ** 2))
    root = factor[:, None] * bumps * jnp.sqrt(step / scale * math.sqrt(2 / math.pi))
    vectors, singular, right = thin_svd(stop_first_gradient(root))
    moved = tangent_of(root)
    change = vectors.T @ (moved @ right[:count].T) * singular[None, :count]
    change += singular[:, None] * (right @ (moved.T @ vectors[:, :count]))
    return singular**2, vectors, change, (_SINGULAR_NOISE * epsilon() * singular[0]) ** 2
