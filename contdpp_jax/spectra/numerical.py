"""The spectrum of any separable kernel, by solving each axis on a quadrature grid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels import similarity as similarities
from contdpp_jax.kernels.base import SeparableQuality, SeparableSimilarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import LOG_ZERO, perturbation, safe_log, thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.transforms import compiled, frozen, once_differentiable, tangent_of
from contdpp_jax.spectra.axes import PiecewiseAxes
from contdpp_jax.spectra.grids import common_axes, half_widths, is_isotropic, separable_parts
from contdpp_jax.spectra.products import block_logs, listed_logs, log_tails, top_products
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis

FUNCTIONS_PER_PANEL = 6


class AxisSpectra(NamedTuple):
    logs: Array  # (d, r)
    log_rest: Array  # (d,), of the trace beyond those r
    vectors: Array  # (d, nodes, r)
    half_width: Array  # (d,)


@compiled("panels", "count", "deep")
def solve_axes(kernel: Kernel, panels: int, count: int, deep: bool = True) -> AxisSpectra:
    """The first ``count`` eigenpairs of each axis. ``deep`` doubles a Gaussian's digits."""
    quality, similarity = separable_parts(kernel, "spectral")
    scales = once_differentiable(common_axes(kernel)[1])
    widths = half_widths(kernel, scales, panels)
    rooted = deep and type(similarity) is similarities.Gaussian

    def solve(axis: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        scale, width = axis
        nodes, weights = panel_rule(even_edges(width, panels))
        factor = jnp.sqrt(weights) * jnp.exp(quality.log_profile(nodes))
        if rooted:
            values, vectors, change, floor = _by_root(nodes, factor, scale, width, count)
        else:
            matrix = _collocate(similarity, nodes, weights, scale, width)
            values, vectors, change, floor = _by_eigh(
                factor[:, None] * matrix * factor[None], count
            )
        live = values[:count] > floor
        moving = jnp.where(live, values[:count] + jnp.diag(change), 0)
        rest = _rest(quality, moving)
        if rooted:  # Here the small eigenvalues are sound, and their sum beats a subtraction.
            listed = jnp.pad(live, (0, len(values) - count))
            rest = (
                jnp.where(listed, 0, values).sum() + quality._mass_beyond(width) + tangent_of(rest)
            )
        rotated = vectors[:, :count] + vectors @ perturbation(values, change)[0]
        return safe_log(moving) + 0 * width, safe_log(rest), rotated * live[None]

    distinct = 1 if is_isotropic(kernel) else kernel.dim
    solved = lax.map(solve, (scales[:distinct], widths[:distinct]))
    logs, log_rest, vectors = (jnp.broadcast_to(a, (kernel.dim, *a.shape[1:])) for a in solved)
    return AxisSpectra(logs, log_rest, vectors, widths)


def _rest(quality: SeparableQuality, values: Array) -> Array:
    trace = jnp.exp(quality._log_profile_mass())
    rest = trace - values.sum()
    return lax.stop_gradient(jnp.maximum(rest, 0) + 2 * epsilon() * trace) + tangent_of(rest)


def _collocate(
    similarity: SeparableSimilarity, nodes: Array, weights: Array, scale: Array, width: Array
) -> Array:
    matrix = similarity.profile((nodes[:, None] - nodes[None]) / scale)
    if not similarity._kinked:
        return matrix
    # The kink of exp(-|r|) spoils the rule. Making each row integrate constants exactly
    # takes the error from second to fourth order.
    exact = -scale * (jnp.expm1((nodes - width) / scale) + jnp.expm1(-(nodes + width) / scale))
    return matrix + jnp.diag((exact - matrix @ weights) / weights)


def _by_eigh(matrix: Array, count: int) -> tuple[Array, Array, Array, Array]:
    values, vectors = jnp.linalg.eigh(frozen(matrix))
    values, vectors = values[::-1], vectors[:, ::-1]
    change = vectors.T @ (tangent_of(matrix) @ vectors[:, :count])
    return values, vectors, change, 4 * epsilon() * values[0]


def _by_root(
    nodes: Array, factor: Array, scale: Array, width: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """A Gaussian is the convolution of two narrower ones, which factors the matrix."""
    span = width + 4.5 * lax.stop_gradient(scale)
    centres = even_edges(span, len(nodes) - 1)
    step = 2 * span / (len(nodes) - 1)
    bumps = jnp.exp(-(((nodes[:, None] - centres[None]) / scale) ** 2))
    root = factor[:, None] * bumps * jnp.sqrt(step / scale * math.sqrt(2 / math.pi))
    vectors, singular, right = thin_svd(frozen(root))
    moved = tangent_of(root)
    change = vectors.T @ (moved @ right[:count].T) * singular[None, :count]
    change += singular[:, None] * (right @ (moved.T @ vectors[:, :count]))
    return singular**2, vectors, change, (30 * epsilon() * singular[0]) ** 2


@compiled("rank", "count")
def product_spectrum(kernel: Kernel, solved: AxisSpectra, rank: int, count: int) -> Spectrum:
    """The ``rank`` largest products of the first ``count`` eigenvalues of each axis."""
    frame = common_axes(kernel)[0]
    tails = log_tails(solved.logs, solved.log_rest)
    logs = solved.logs[:, :count]
    indices, opens = top_products(logs, rank)
    log_scale = kernel.log_amplitude + frame.log_det
    axes = PiecewiseAxes.through(solved.vectors[..., :count], solved.half_width)
    missing = jnp.maximum(jax.nn.logsumexp(block_logs(indices, opens, logs, tails)), LOG_ZERO)
    return Spectrum(
        kernel,
        log_scale + listed_logs(indices, logs),
        frame,
        TensorBasis(axes, axes.cells(kernel.dim), indices),
        _log_missing=log_scale + missing,
    )
