"""The determinant of a Gaussian similarity's matrix, however wide the similarity is.

Points that are close on the similarity's scale have a matrix that is singular within rounding.
Mehler's formula writes that matrix as F Λ Fᵀ plus a remainder, where F holds Hermite functions of
the points and Λ is a diagonal of geometric weights. F is well conditioned and Λ is known in
logarithms, so nothing small has to be found by subtraction. Fornberg, Larsson and Flyer (2011)
use the same idea for interpolation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import CACHE_ELEMENTS
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_log_det
from contdpp_jax.kernels.separable import has_gaussian_similarity, whitened
from contdpp_jax.numerics.arrays import fold_last, masked
from contdpp_jax.numerics.determinants import LogDet, log_det
from contdpp_jax.numerics.hermite import hermite_functions
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.loops import in_any_lane
from contdpp_jax.plumbing.transforms import precise
from contdpp_jax.spectra.eigenvalues.multi_indices import top_products


def accurate_log_det(kernel: Kernel, x: Array, mask: Array, given: Array | None = None) -> LogDet:
    """Compute ``kernel_log_det`` in a way that stays accurate for a wide Gaussian similarity.

    The determinant is over the rows of the ``(n, d)`` points ``x`` at which ``mask`` is true. With
    ``(m, d)`` points ``given``, it is that of the kernel conditioned on them. Only a kernel for
    which ``has_gaussian_similarity`` is true may be given such points.
    """
    if not has_gaussian_similarity(kernel):
        return kernel_log_det(kernel, x, mask)

    def of_similarity(x: Array, mask: Array) -> LogDet:
        if given is None or not len(given):
            return _gaussian_log_det(whitened(kernel, x, mask), mask)
        # Divide the determinant of all the points by that of the given points alone.
        masks = jnp.stack([mask, mask & False])
        masks = jnp.pad(masks, ((0, 0), (0, len(given))), "constant", constant_values=True)
        u = whitened(kernel, jnp.concatenate([x, given]), masks[0])
        values, errors = jax.vmap(_gaussian_log_det, (None, 0))(u, masks)
        return LogDet(values[0] - values[1], errors.sum())

    return kernel_log_det(kernel, x, mask, of_similarity)


@jax.custom_jvp
def _gaussian_log_det(u: Array, mask: Array) -> LogDet:
    """The log determinant of exp(-‖u_i - u_j‖² / 2), over the rows of ``u`` that ``mask`` keeps."""
    return _by_better_method(lambda method: (method(u, mask), None))[0]


@_gaussian_log_det.defjvp
@precise
def _(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[LogDet, LogDet]:
    """Differentiate each method separately, so a NaN in the unused one stays out of the result."""
    u, mask = primals

    def with_gradient(method: Callable[[Array, Array], LogDet]) -> tuple[LogDet, Array]:
        value_and_gradient = jax.value_and_grad(lambda u: tuple(method(u, mask)), has_aux=True)
        (value, error), gradient = value_and_gradient(u)
        return LogDet(value, error), gradient

    found, gradient = _by_better_method(with_gradient)
    return found, LogDet((gradient * tangents[0]).sum(), jnp.zeros_like(found.error))


def _by_better_method(evaluate: Callable[[Any], tuple[LogDet, Any]]) -> tuple[LogDet, Any]:
    """Use Cholesky if that keeps half the digits, and otherwise the method with less error.

    ``evaluate`` takes a method, and returns its ``LogDet`` and anything else that goes with it.
    """
    direct = evaluate(_directly)
    is_inaccurate = direct[0].error > math.sqrt(epsilon())

    def expand() -> tuple[LogDet, Any]:
        expanded = evaluate(_by_expansion)
        is_better = is_inaccurate & (expanded[0].error < direct[0].error)
        is_better = is_better & jnp.isfinite(expanded[0].value)
        return jax.tree.map(functools.partial(jnp.where, is_better), expanded, direct)

    return lax.cond(in_any_lane(is_inaccurate), expand, lambda: direct)


def _directly(u: Array, mask: Array) -> LogDet:
    """The log determinant by a Cholesky factorisation of the matrix itself."""
    return log_det(jnp.exp(-fold_last(jnp.add, (u[:, None] - u[None]) ** 2) / 2), mask)


class _Terms(NamedTuple):
    """The largest terms of Mehler's series. Term n has the weight exp(``logs[n]``)."""

    variances: Array  # (d,): the Hermite functions take u over the root of this.
    log_ratios: Array  # (d,): the log ratio of the weights of successive degrees.
    indices: Array  # (rank, d), as from ``top_products``
    opens: Array  # (rank, d), as from ``top_products``
    logs: Array  # (rank,)

    @staticmethod
    def suiting(u: Array, mask: Array) -> "_Terms":
        """Choose the terms for the centred points ``u``.

        The series is exact for any variances. These make the Hermite functions spread as widely as
        the points do, which keeps F well conditioned.
        """
        rank = 2 * len(u) + 8
        count = jnp.maximum(mask.sum(dtype=u.dtype), 1)
        # This stands in for the variance of a coordinate that all the points share.
        least_variance = 1e-20
        spreads = jnp.maximum((u * u).sum(0) / count, least_variance)
        degrees = jnp.arange(rank, dtype=u.dtype)

        def refine(variances: Array, _: None) -> tuple[Array, _Terms]:
            log_ratios = -jnp.arcsinh(1 / variances)
            indices, opens = top_products(log_ratios[:, None] * degrees[None], rank)
            logs = indices.astype(u.dtype) @ log_ratios
            # The square of the Hermite function of degree n has the variance n + 1/2.
            mean_degrees = (degrees < count).astype(u.dtype) @ indices.astype(u.dtype) / count
            terms = _Terms(variances, log_ratios, indices, opens, logs)
            return spreads / (mean_degrees + 0.5), terms

        return jax.tree.map(lambda a: a[-1], lax.scan(refine, spreads, length=2)[1])


def _by_expansion(u: Array, mask: Array) -> LogDet:
    """The log determinant by Mehler's series.

    Pivoting picks a square block of F, whose determinant and weights are factored out. The matrix
    that is left is the identity plus something small, so Cholesky is accurate for it.
    """
    count = len(u)
    centre = masked(u, mask[:, None]).sum(0) / jnp.maximum(mask.sum(dtype=u.dtype), 1)
    u = masked(u - lax.stop_gradient(centre)[None], mask[:, None])
    terms = _Terms.suiting(lax.stop_gradient(u), mask)
    features, log_scales, remainder, noise = _split(u, terms)
    remainder = masked(remainder, mask[:, None] & mask[None])
    # Each row of padding gets a feature of its own, whose weight is 1.
    features = masked(features, mask[:, None])
    features = jnp.concatenate([features, jnp.diag(~mask).astype(u.dtype)], 1)
    logs = jnp.pad(terms.logs, (0, count))

    rows, chosen = _pivots(lax.stop_gradient(features), logs)
    block = features[:, chosen]
    eye = jnp.eye(count, dtype=u.dtype)
    inverse, log_volume = _inverted(block[rows])
    inverse = inverse[:, jnp.argsort(rows)]
    others = inverse @ features
    # A larger factor only ever multiplies a zero, and must not overflow and make that NaN.
    largest_exponent = 40
    exponents = jnp.minimum((logs[None] - logs[chosen][:, None]) / 2, largest_exponent)
    others *= jnp.exp(exponents).at[:, chosen].set(0)
    reduced = inverse * jnp.exp((terms.logs[-1] - logs[chosen]) / 2)[:, None]
    matrix = eye + others @ others.T + reduced @ remainder @ reduced.T
    rest = log_det(matrix, jnp.ones(count, bool))

    value = 2 * log_volume + logs[chosen].sum() + rest.value
    from_remainder = (jnp.abs(reduced) @ masked(jnp.sqrt(noise), mask)) ** 2 / jnp.diag(matrix)
    error = rest.error + epsilon() * (2 * jnp.abs(inverse * block.T).sum() + from_remainder.sum())
    return LogDet(value + 2 * masked(log_scales, mask).sum(), lax.stop_gradient(error))


def _split(u: Array, terms: _Terms) -> tuple[Array, Array, Array, Array]:
    """Write the matrix as s (F Λ Fᵀ + λ R) s, where s is diagonal and λ is the last entry of Λ.

    The terms that are not listed make up R. They fall into the cones of ``multi_indices``, which
    are summed one axis at a time.

    Returns:
        The ``(n, rank)`` features F, the ``(n,)`` values of log s, the ``(n, n)`` remainder R, and
        for each row of R the size of the numbers that were rounded in it.
    """
    count, _ = u.shape
    rank = len(terms.logs)
    degrees = rank + count + 8

    def add_axis(
        carry: tuple[Array, ...], axis: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], None]:
        features, log_scales, remainder, is_subtracted = carry
        t, variance, log_ratio, indices, opens = axis
        values, log_scale = _scaled_functions(t * lax.rsqrt(variance), log_ratio, degrees)
        whole = jnp.exp(-((t[:, None] - t[None]) ** 2) / 2 - log_scale[:, None] - log_scale[None])
        weights = jnp.exp(log_ratio * jnp.arange(degrees, dtype=u.dtype))
        beyond = whole - values.T @ (weights[:, None] * values)
        # What the tabulated degrees leave of a diagonal entry is rounding if it is under this many
        # ε.
        roundings = 32
        is_significant = jnp.diag(beyond) > roundings * epsilon() * jnp.diag(whole)
        is_kept = is_significant[:, None] & is_significant[None]
        beyond *= jnp.exp(jnp.where(is_kept, -degrees * log_ratio, -jnp.inf))
        firsts = jnp.exp(jnp.where(opens, terms.logs + log_ratio - terms.logs[-1], -jnp.inf))

        def cones(row_features: Array, row_values: Array, row_beyond: Array) -> Array:
            """One row of the sum over the cones that start on this axis."""

            def lower(tail: Array, term: Array) -> tuple[Array, Array]:
                return term + jnp.exp(log_ratio) * tail, tail

            tails = lax.scan(lower, row_beyond, row_values[:, None] * values, reverse=True)[1]
            return (firsts * row_features) @ (features.T * tails[indices])

        some_rows = jax.checkpoint(lambda rows: jax.vmap(cones)(*rows))
        at_once = max(CACHE_ELEMENTS // (degrees * count), 1)
        remainder = remainder * whole + map_chunks(some_rows, (features, values.T, beyond), at_once)
        features *= values[indices].T
        return (features, log_scales + log_scale, remainder, is_subtracted | is_significant), None

    zeros = jnp.zeros_like(u[:, 0])
    start: Any = jnp.ones((count, rank), u.dtype), zeros, jnp.diag(zeros), jnp.zeros(count, bool)
    axes: Any = u.T, terms.variances, terms.log_ratios, terms.indices.T, terms.opens.T
    features, log_scales, remainder, is_subtracted = lax.scan(add_axis, start, axes)[0]
    subtracted = jnp.exp(jnp.where(is_subtracted, -2 * log_scales - terms.logs[-1], -jnp.inf))
    noise = lax.stop_gradient(jnp.abs(jnp.diag(remainder)) + subtracted)
    return features, log_scales, remainder, noise


def _scaled_functions(z: Array, log_ratio: Array, degrees: int) -> tuple[Array, Array]:
    """Return ``(degrees, n)`` values g, and log s. One axis's matrix is s (Σ bᵐ g_m g_mᵀ) s."""
    values, log_scale = hermite_functions(z, degrees)
    decay = jnp.arange(1, degrees + 1, dtype=z.dtype) ** -2
    size = lax.stop_gradient((jnp.abs(values) * decay[:, None]).max(0))
    log_scale += jnp.log(size) - jnp.tanh(log_ratio / 2) * z * z / 2
    return values / size[None], log_scale + jnp.log(-math.pi * jnp.expm1(2 * log_ratio)) / 4


def _pivots(features: Array, logs: Array) -> tuple[Array, Array]:
    """The rows and columns that full pivoting takes, with columns scaled by exp(``logs`` / 2)."""

    def eliminate(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.argmax(jnp.log(jnp.abs(left).max(0)) + logs / 2)
        row = jnp.argmax(jnp.abs(left[:, column]))
        left -= (left[:, column] / left[row, column])[:, None] * left[row][None]
        is_used = (jnp.arange(len(left)) == row)[:, None] | (jnp.arange(len(logs)) == column)[None]
        return jnp.where(is_used, 0, left), (row, column)

    return lax.scan(eliminate, features, length=len(features))[1]


@jax.custom_jvp
def _inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log |det| of a matrix that needs no pivoting, by Gauss-Jordan elimination.

    JAX's own solver would put several batches of LAPACK calls in a gradient, and those can
    deadlock; see ``sequential_on_cpu``.
    """
    count = len(matrix)

    def eliminate(work: Array, j: Array) -> tuple[Array, Array]:
        row = work[j] / work[j, j]
        is_pivot = (jnp.arange(count) == j)[:, None]
        return jnp.where(is_pivot, row[None], work - work[:, j, None] * row[None]), work[j, j]

    start = jnp.concatenate([matrix, jnp.eye(count, dtype=matrix.dtype)], 1)
    work, pivots = lax.scan(eliminate, start, jnp.arange(count))
    return work[:, count:], jnp.log(jnp.abs(pivots)).sum()


@_inverted.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, log_volume = _inverted(primals[0])
    change = inverse @ tangents[0]
    return (inverse, log_volume), (-change @ inverse, jnp.trace(change))
