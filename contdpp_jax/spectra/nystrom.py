"""The Nyström approximation: choosing landmarks, and decomposing the result.

The approximation is L~(x, y) = L(x, Z) L(Z, Z)⁻¹ L(Z, y) for landmarks Z. A pivoted Cholesky
factorisation picks the landmarks from some candidates. It also gives a *whitening* W, for which W
Wᵀ is the inverse of the landmarks' own matrix. L~ then has the features Wᵀ L(Z, x), and
``solvers/dual.py`` finds its eigenfunctions from their integrals.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel, as_kernel, points_in
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.separable import axis_factors, common_axes, standardise
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.limits import MAX_DENSE_RANK, MAX_PANELS
from contdpp_jax.numerics.arrays import masked, pad_identity
from contdpp_jax.numerics.linalg import hadamard_root, inverse_lower, thin_svd
from contdpp_jax.numerics.quadrature import even_edges, panel_rule
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.plumbing.checks import as_choice, as_count, as_key, epsilon, round_up
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import (
    compiled,
    eagerly,
    stop_first_gradient,
    tangent_of,
    tangent_only,
)
from contdpp_jax.spectra.eigenfunctions.bases.landmarks import LandmarkBasis, shear_exponent
from contdpp_jax.spectra.eigenfunctions.majorants import Majorant, QualityMajorant, StepMajorant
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

# This floor on a log quality lets a given landmark outside the support still be a pivot.
_LEAST_LOG_WEIGHT = -1e3


def nystrom(key: Array, kernel: Kernel, rank: int, landmarks: Any = "pivoted") -> Spectrum:
    """Decompose the Nyström approximation of a kernel.

    For ``rank`` landmarks Z, the approximation is L~(x, y) = L(x, Z) L(Z, Z)⁻¹ L(Z, y), as in
    Affandi, Fox and Taskar. It never exceeds L, so a process on it has a ``tv_bound()``. Building
    it costs rank³.

    Args:
        key: A PRNG key, which draws the landmarks or their candidates.
        kernel: A kernel whose quality is a product over axes. Its similarity must be a product over
            the same axes, or a polynomial.
        rank: The number of landmarks, at most 4,096. It is static under ``jit``. Landmarks that add
            nothing but rounding are ignored.
        landmarks: How to choose them. ``"pivoted"`` greedily takes the candidate that is worst
            explained so far. ``"iid"`` draws them from the quality q, as Affandi, Fox and Taskar
            do. A string is static under ``jit``. A ``(rank, d)`` array gives the landmarks
            outright.

    Returns:
        A ``Spectrum``, whose ``log_eigenvalues`` have the shape ``(rank,)``. A polynomial lists no
        more terms than it has.

    Raises:
        ValueError: If the kernel is of another kind, or its similarity is too narrow for the finest
            grid; if ``rank`` is out of range; or if ``landmarks`` is an unknown string or has the
            wrong shape.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> jnp.exp(cd.nystrom(jax.random.key(0), kernel, 16).log_eigenvalues[0]).round(2)
        Array(0.89, dtype=float32)
    """
    key = as_key(key)
    kernel = simplified(as_kernel(kernel))
    rank = as_count(rank, "rank", 1, MAX_DENSE_RANK)
    given = None
    pivoted = False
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
    axis_factors(kernel, "nystrom")  # Refuses a kernel that is not a product over axes.
    # A quadrature panel resolves at most this many landmarks along its axis.
    landmarks_per_panel = 6
    for_landmarks = round_up(rank ** (1 / kernel.dim) / landmarks_per_panel)
    panels = max(grids.default_panels(kernel), for_landmarks)
    panels = grids.enough_panels(kernel, min(panels, MAX_PANELS), "nystrom")
    expansion = eagerly(_separable, key, kernel, given, rank=rank, pivoted=pivoted, panels=panels)
    return Spectrum(expansion)


def _candidates(
    key: Array, density: AxisDensity, dim: int, half_width: Array, rank: int, pivoted: bool
) -> Array:
    """Draw ``(count, d)`` candidates for landmarks from q, in the quality's frame.

    Without pivoting there are just ``rank``. For pivoting there are many more, and in low dimension
    they come from √q, which spreads them further.
    """
    # Pivoting gets at least this many candidates in all.
    least_count = 4096
    # It also gets at least this many for each landmark.
    per_landmark = 8
    count = max(least_count, per_landmark * rank) if pivoted else rank
    power = 0.5 if pivoted and dim <= 3 else 1.0
    # The candidates' law need not be exact, so it is a step function with this many cells.
    cells = 2048
    edges = even_edges(half_width, cells)
    masses = jnp.exp(power * density.log_profile((edges[1:] + edges[:-1]) / 2))
    cumulative = jnp.pad(jnp.cumsum(masses), (1, 0))
    uniforms = from_key(key, (count, dim))
    return lax.stop_gradient(jnp.interp(uniforms * cumulative[-1], cumulative, edges))


def _pivot(column: Callable[[Array], Array], log_weight: Array, rank: int) -> tuple[Array, Array]:
    """Choose ``rank`` pivots by a greedy Cholesky factorisation of a unit-diagonal matrix K.

    ``column(i)`` gives column i of K. Each pivot has the largest residual times weight.

    Returns:
        The ``(rank,)`` pivots, and the ``(rank, rank)`` whitening W, with Wᵀ K W = I on them. Once
        every residual is lost in rounding, the remaining columns of W are zero.
    """

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple]:
        factor, residual = state
        # A residual under this many ε is rounding.
        noise = 64
        is_significant = residual > noise * epsilon()
        pivot = jnp.argmax(jnp.where(is_significant, jnp.log(residual) + log_weight, -jnp.inf))
        is_kept = is_significant[pivot]
        row = (column(pivot) - factor[:, pivot] @ factor) * lax.rsqrt(residual[pivot])
        row = jnp.where(is_kept, row, 0)
        factor = factor.at[i].set(row)
        residual = (residual - row**2).at[pivot].set(0)
        return (factor, residual), (pivot, is_kept)

    start = (jnp.zeros((rank, len(log_weight)), log_weight.dtype), jnp.ones_like(log_weight))
    (factor, _), (pivots, is_kept) = lax.scan(step, start, jnp.arange(rank))
    lower = pad_identity(factor[:, pivots].T, is_kept)
    return pivots, masked(inverse_lower(lower).T, is_kept[None])


def _follow(whitening: Array, matrix: Array) -> Array:
    """Give ``whitening`` the derivative that keeps Wᵀ matrix W = I as ``matrix`` changes."""
    return whitening - whitening @ (whitening.T @ tangent_of(matrix) @ whitening) / 2


@compiled("rank", "pivoted")
def _polynomial(
    key: Array, kernel: Kernel, given: Array | None, rank: int, pivoted: bool
) -> Expansion:
    """The Nyström expansion of a polynomial similarity, within the span of its own features."""
    frame, density = standardise(kernel.quality, "nystrom")
    basis, weights, log_scale = polynomial_features(kernel)
    # This keeps candidates out of heavy tails, where a power would overflow.
    most_reach = 20.0
    if given is None:
        reach = jnp.asarray(min(density.reach, most_reach))
        u = _candidates(key, density, kernel.dim, reach, rank, pivoted)
    else:
        u = frame.to_frame(given)
    values, log_weight = basis.evaluate(u)
    features = weights.T @ values
    length = lax.stop_gradient(jnp.linalg.norm(features, axis=0))
    features /= jnp.where(length == 0, jnp.inf, length)[None]
    fixed = stop_first_gradient(features)
    log_quality = jnp.maximum(lax.stop_gradient(log_weight), _LEAST_LOG_WEIGHT)
    log_weight = 2 * (log_quality + jnp.log(length))
    pivots, whitening = _pivot(lambda i: fixed[:, i] @ fixed, log_weight, min(rank, len(features)))
    chosen = features[:, pivots]
    dual = dual_from_root(weights @ chosen @ _follow(whitening, chosen.T @ chosen), None)
    missing = log_shortfall(jnp.log((weights**2).sum()), dual.log_values)
    return polynomial_expansion(kernel, basis, dual, log_scale, missing)


@compiled("rank", "pivoted", "panels")
def _separable(
    key: Array, kernel: Kernel, given: Array | None, rank: int, pivoted: bool, panels: int
) -> Expansion:
    """The Nyström expansion of a product over axes, integrated on ``panels`` panels per axis."""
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
    log_profiles = density.log_profile(lax.stop_gradient(u))
    log_weight = 2 * jnp.maximum(log_profiles, _LEAST_LOG_WEIGHT).sum(1)

    def column(i: Array) -> Array:
        return correlation.product(fixed - fixed[i][None])

    pivots, whitening = _pivot(column, log_weight, rank)
    landmarks = u[pivots]
    scaled = scaled[pivots]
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
    majorant = _majorant(basis, dual.mixing, logs, factored, panels)
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    return Expansion(
        kernel,
        values.shifted(log_trace),
        Mixtures.of(frame, basis, dual, majorant),
        is_approximation=True,
    )


def _majorant(
    basis: LandmarkBasis, mixing: Array, logs: Array, factored: tuple[Array, ...], panels: int
) -> Majorant:
    """Build the tightest majorant that suits the basis. As L~ ≤ L, a multiple of q² always serves.

    ``logs`` are the log eigenvalues as shares of tr L, and ``factored`` comes from ``_tabulate``.
    """
    dim = len(basis.scales)
    widths = basis.reach()
    plain = QualityMajorant(basis.density, -logs, dim)
    if basis.correlation.is_kinked and KinkedSteps.suits_rank(dim, len(mixing)):
        return StepMajorant(KinkedSteps.over_corners(basis, mixing), plain)
    if basis.correlation.is_kinked or dim > MAX_PRODUCT_DIM:
        return plain
    if GridSteps.suits(dim, panels):
        return StepMajorant(GridSteps.above(basis, mixing, widths, panels), plain)
    left, singular, rows = lax.stop_gradient(factored)
    cells, stretch = ProductSteps.axes(left, singular, widths, power=1)
    stretched = _sweep(rows * stretch[..., None])[0] @ lax.stop_gradient(mixing)
    return StepMajorant(ProductSteps(cells, stretched.T @ stretched), plain)


def _tabulate(
    kernel: Kernel, landmarks: Array, scales: Array, shear: Array | None, widths: Array, panels: int
) -> tuple[LandmarkBasis, Array, tuple[Array, Array, Array]]:
    """Evaluate the landmarks' functions on each axis's quadrature grid.

    Returns:
        The basis, a root of its Gram matrix, and the SVD of each axis's table. The SVD is a tuple
        of the left vectors, the singular values, and the table in terms of those vectors.
    """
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
        # This stands in for the norm of a landmark's function that vanishes on the grid.
        least_norm = 1e-9
        norms = jnp.maximum(jnp.linalg.norm(lax.stop_gradient(table), axis=0), least_norm)
        table /= norms[None]
        left, singular, _ = thin_svd(stop_first_gradient(table))
        return norms, table, left, singular, left.T @ table

    norms, tables, left, singular, rows = lax.map(tabulate, jnp.arange(dim))
    root, later = _sweep(rows)
    tables, later = lax.stop_gradient((tables, later))
    return replace(basis, norms=norms, tables=tables, later=later), root, (left, singular, rows)


def _sweep(rows: Array) -> tuple[Array, Array]:
    """Combine ``(d, m, D)`` roots of the axes' Gram matrices, whose elementwise product is wanted.

    Returns:
        A root of the Gram matrix over all axes, and a stack of d roots over the axes after each.
    """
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
