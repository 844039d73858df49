"""The Nyström approximation: choosing landmarks, and decomposing the result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel, as_kernel, points_in
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import axis_factors, common_axes, standardise
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.limits import MAX_DENSE_RANK
from contdpp_jax.numerics.checks import as_choice, as_count, as_key, epsilon, round_up
from contdpp_jax.numerics.linalg import hadamard_root, inverse_lower, masked, pad_identity, thin_svd
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.numerics.transforms import (
    compiled,
    eagerly,
    stop_first_gradient,
    tangent_of,
    tangent_only,
)
from contdpp_jax.spectra.eigenfunctions.bases.landmarks import LandmarkBasis, shear_exponent
from contdpp_jax.spectra.eigenfunctions.envelopes import Envelope, QualityEnvelope, StepEnvelope
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.eigenfunctions.steps import (
    MAX_PRODUCT_DIM,
    GridSteps,
    KinkedSteps,
    ProductSteps,
)
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.polynomial import polynomial_expansion, polynomial_features
from contdpp_jax.spectra.solvers import grids
from contdpp_jax.spectra.solvers.dual import dual_from_root, log_shortfall
from contdpp_jax.spectra.spectrum import Spectrum

_LANDMARKS_PER_PANEL = 6  # Along one axis; more would not be resolved.
_LEAST_CANDIDATES, _CANDIDATES_EACH = 4096, 8  # For pivoting: in all, and for each landmark.
_CANDIDATE_CELLS = 2048  # Candidates come from a step function, as their law need not be exact.
_POLYNOMIAL_REACH = 20.0  # Keeps candidates out of heavy tails, where a power would overflow.
_CLEAR = 64  # A residual under this many ε is rounding.
_LEAST_LOG_WEIGHT = -1e3  # Lets a given landmark outside the support still be a pivot.
_LEAST_NORM = 1e-9  # Stands in for that of a landmark's function that vanishes on the grid.


def nystrom(key: Array, kernel: Kernel, rank: int, landmarks: Any = "pivoted") -> Spectrum:
    """L~(x, y) = L(x, Z) L(Z, Z)⁻¹ L(Z, y), for ``rank`` landmarks Z.

    Args:
        key: Draws the landmarks, or their candidates.
        kernel: Any built-in pair, or separable subclasses.
        rank: The number of landmarks. Those that add nothing but rounding are ignored.
        landmarks: ``"pivoted"`` greedily takes the candidate that is worst explained so
            far. ``"iid"`` draws them from q, as Affandi, Fox and Taskar do. A ``(rank, d)``
            array gives them outright.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> jnp.exp(cd.nystrom(jax.random.key(0), kernel, 16).log_eigenvalues[0]).round(2)
    Array(0.89, dtype=float32)
    """
    key, kernel = as_key(key), as_kernel(kernel)
    rank = as_count(rank, "rank", 1, MAX_DENSE_RANK)
    given, pivoted = None, False
    if isinstance(landmarks, str):
        pivoted = as_choice(landmarks, "landmarks", ("pivoted", "iid")) == "pivoted"
    else:
        given = points_in(kernel, landmarks, "landmarks")
        if given.shape != (rank, kernel.dim):
            raise ValueError(
                f"landmarks must have shape (rank, d) = {(rank, kernel.dim)}, got {given.shape}. "
                "Pass rank=len(landmarks)."
            )
    if isinstance(kernel.similarity, Polynomial):
        return Spectrum(eagerly(_polynomial, key, kernel, given, rank=rank, pivoted=pivoted))
    axis_factors(kernel, "nystrom")  # Refuses a kernel that is no product over axes.
    panels = max(
        grids.default_panels(kernel), round_up(rank ** (1 / kernel.dim) / _LANDMARKS_PER_PANEL)
    )
    panels = grids.enough_panels(kernel, min(panels, grids.MAX_PANELS), "nystrom")
    return Spectrum(
        eagerly(_separable, key, kernel, given, rank=rank, pivoted=pivoted, panels=panels)
    )


def _candidates(
    key: Array, density: AxisDensity, dim: int, half_width: Array, rank: int, pivoted: bool
) -> Array:
    """Points from q in its own frame. For pivoting: many, and in low dimension more spread."""
    count = max(_LEAST_CANDIDATES, _CANDIDATES_EACH * rank) if pivoted else rank
    power = 0.5 if pivoted and dim <= 3 else 1.0
    edges = even_edges(half_width, _CANDIDATE_CELLS)
    masses = jnp.exp(power * density.log_profile((edges[1:] + edges[:-1]) / 2))
    cumulative = jnp.pad(jnp.cumsum(masses), (1, 0))
    uniforms = from_key(key, (count, dim))
    return lax.stop_gradient(jnp.interp(uniforms * cumulative[-1], cumulative, edges))


def _pivot(column: Callable[[Array], Array], log_weight: Array, rank: int) -> tuple[Array, Array]:
    """Greedy Cholesky of a unit-diagonal matrix K: the pivots, and W with Wᵀ K W = I on them.

    Each pivot has the largest residual times weight. Once no residual stands clear of
    rounding, the remaining columns of W are zero.
    """

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple]:
        factor, residual = state
        clear = residual > _CLEAR * epsilon()
        pivot = jnp.argmax(jnp.where(clear, jnp.log(residual) + log_weight, -jnp.inf))
        live = clear[pivot]
        row = (column(pivot) - factor[:, pivot] @ factor) * lax.rsqrt(residual[pivot])
        row = jnp.where(live, row, 0)
        return (factor.at[i].set(row), (residual - row**2).at[pivot].set(0)), (pivot, live)

    start = (jnp.zeros((rank, len(log_weight)), log_weight.dtype), jnp.ones_like(log_weight))
    (factor, _), (pivots, live) = lax.scan(step, start, jnp.arange(rank))
    return pivots, masked(inverse_lower(pad_identity(factor[:, pivots].T, live)).T, live[None])


def _follow(whitening: Array, matrix: Array) -> Array:
    """``whitening`` with the derivative that keeps it whitening ``matrix``."""
    return whitening - whitening @ (whitening.T @ tangent_of(matrix) @ whitening) / 2


@compiled("rank", "pivoted")
def _polynomial(
    key: Array, kernel: Kernel, given: Array | None, rank: int, pivoted: bool
) -> Expansion:
    """For a polynomial similarity, in the span of its own finitely many features."""
    frame, density = standardise(kernel.quality, "nystrom")
    basis, weights, log_scale = polynomial_features(kernel)
    if given is None:
        reach = jnp.asarray(min(density.reach, _POLYNOMIAL_REACH))
        u = _candidates(key, density, kernel.dim, reach, rank, pivoted)
    else:
        u = frame.to_frame(given)
    values, log_weight = basis.evaluate(u)
    features = weights.T @ values
    length = lax.stop_gradient(jnp.linalg.norm(features, axis=0))
    features /= jnp.where(length == 0, jnp.inf, length)[None]
    fixed = stop_first_gradient(features)
    log_weight = 2 * (
        jnp.maximum(lax.stop_gradient(log_weight), _LEAST_LOG_WEIGHT) + jnp.log(length)
    )
    pivots, whitening = _pivot(lambda i: fixed[:, i] @ fixed, log_weight, min(rank, len(features)))
    chosen = features[:, pivots]
    dual = dual_from_root(weights @ chosen @ _follow(whitening, chosen.T @ chosen), None)
    missing = log_shortfall(jnp.log((weights**2).sum()), dual.log_values)
    return polynomial_expansion(kernel, basis, dual, log_scale, missing)


@compiled("rank", "pivoted", "panels")
def _separable(
    key: Array, kernel: Kernel, given: Array | None, rank: int, pivoted: bool, panels: int
) -> Expansion:
    """For a product over axes, whose integrals are taken on a grid of ``panels`` for each."""
    density, correlation = axis_factors(kernel)
    frame, scales, rotation, shear = common_axes(kernel)
    widths = grids.half_widths(kernel, scales, panels)
    if given is None:
        u = _candidates(key, density, kernel.dim, widths.max(), rank, pivoted)
        u = u if rotation is None else u @ rotation
    else:
        u = frame.to_frame(given)
    scaled = u / scales[None]
    fixed = stop_first_gradient(scaled)
    log_weight = 2 * jnp.maximum(density.log_profile(lax.stop_gradient(u)), _LEAST_LOG_WEIGHT).sum(
        1
    )
    pivots, whitening = _pivot(
        lambda i: correlation.product(fixed - fixed[i][None]), log_weight, rank
    )
    landmarks, scaled = u[pivots], scaled[pivots]
    matrix = correlation.product(scaled[:, None] - scaled[None])
    if shear is not None:
        matrix *= 1 + tangent_only(shear_exponent, shear, landmarks, landmarks)

    basis, root, factored = _tabulate(kernel, landmarks, scales, shear, widths, panels)
    log_norms = jnp.log(basis.norms).sum(0)
    weights = jnp.exp(log_norms - log_norms.max())[:, None] * _follow(whitening, matrix)
    extra = None if shear is None else tangent_only(_sheared_gram, shear, landmarks, scales, root)
    dual = dual_from_root(weights, root, extra)
    logs = dual.log_values + 2 * log_norms.max()  # As shares of tr L.
    values = Listed(logs, log_shortfall(jnp.zeros((), logs.dtype), logs))
    envelope = _envelope(basis, dual.mixing, logs, factored, panels)
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    return Expansion(kernel, values.shifted(log_trace), Mixtures.of(frame, basis, dual, envelope))


def _envelope(
    basis: LandmarkBasis, mixing: Array, logs: Array, factored: tuple[Array, ...], panels: int
) -> Envelope:
    """The tightest kind that suits. L~ ≤ L, so a multiple of q² always serves."""
    dim, widths = len(basis.scales), basis.reach()
    plain = QualityEnvelope(basis.density, -logs, dim)
    if basis.correlation.is_kinked and KinkedSteps.suits_rank(dim, len(mixing)):
        return StepEnvelope(KinkedSteps.over_corners(basis, mixing), plain)
    if basis.correlation.is_kinked or dim > MAX_PRODUCT_DIM:
        return plain
    if GridSteps.suits(dim, panels):
        return StepEnvelope(GridSteps.above(basis, mixing, widths, panels), plain)
    left, singular, rows = lax.stop_gradient(factored)
    cells, stretch = ProductSteps.axes(left, singular, widths, power=1)
    stretched = _sweep(rows * stretch[..., None])[0] @ lax.stop_gradient(mixing)
    return StepEnvelope(ProductSteps(cells, stretched.T @ stretched), plain)


def _tabulate(
    kernel: Kernel, landmarks: Array, scales: Array, shear: Array | None, widths: Array, panels: int
) -> tuple[LandmarkBasis, Array, tuple[Array, Array, Array]]:
    """The basis, a root of its Gram matrix, and the singular decomposition of each axis."""
    density, correlation = axis_factors(kernel)
    rank, dim = landmarks.shape
    edges = jax.vmap(lambda w: even_edges(w, panels))(widths)
    if correlation.is_kinked:
        kinks = jnp.clip(lax.stop_gradient(landmarks.T), -widths[:, None], widths[:, None])
        edges = jnp.sort(jnp.concatenate([edges, kinks], axis=1), axis=1)
    ones = jnp.ones((dim, rank), scales.dtype)
    basis = LandmarkBasis(density, correlation, landmarks, scales, shear, edges, ones, ones, ones)

    def tabulate(a: Array) -> tuple[Array, ...]:
        nodes, weights = panel_rule(edges[a])
        table = basis.factors(a, nodes) * jnp.sqrt(weights)[:, None]
        norms = jnp.maximum(jnp.linalg.norm(lax.stop_gradient(table), axis=0), _LEAST_NORM)
        table /= norms[None]
        left, singular, _ = thin_svd(stop_first_gradient(table))
        return norms, table, left, singular, left.T @ table

    norms, tables, left, singular, rows = lax.map(tabulate, jnp.arange(dim))
    root, later = _sweep(rows)
    tables, later = lax.stop_gradient((tables, later))
    return replace(basis, norms=norms, tables=tables, later=later), root, (left, singular, rows)


def _sweep(rows: Array) -> tuple[Array, Array]:
    """Roots of the Gram matrix over all axes, and over those after each, from each axis's."""
    dim, count, rank = rows.shape
    if dim == 1:
        return rows[0], jnp.ones((1, 1, rank), rows.dtype)
    last = jnp.pad(rows[-1], ((0, rank - count), (0, 0)))
    root, later = lax.scan(lambda r, a: (hadamard_root(r, a), r), last, rows[:-1], reverse=True)
    return root, jnp.concatenate([later, jnp.zeros_like(last).at[0].set(1)[None]])


def _sheared_gram(shear: Array, landmarks: Array, scales: Array, root: Array) -> Array:
    """What ``shear`` adds to the Gram matrix. B_j B_k is a Gaussian about pull_j + pull_k."""
    pull = landmarks / (2 + 2 * scales**2)[None]
    half = shear_exponent(shear, pull - landmarks, -pull)
    return (root.T @ root) * (half + half.T)
