"""``log_likelihood``: the likelihood of the true kernel, and not of a low-rank truncation.

A pattern's log-likelihood is a log determinant less a log normaliser. The determinant is direct,
and the normaliser comes from the first of these that applies:

1. The kernel's spectrum, with its resolution doubled until the error is small.
2. Quadrature on fixed nodes, if that is accurate and the user asked for no estimate.
3. A Monte Carlo estimate, from ``estimated.py``.

Two errors are tracked for one pattern's term: that of the normaliser, and that of rounding in the
determinant. If either is too large, an eager call raises and a traced one gives NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.kernels.kernel import Kernel, checked_kernel, snapshot
from contdpp_jax.kernels.matrices import can_hold, kernel_log_det, kernel_rank, with_safe_padding
from contdpp_jax.kernels.separable import on_a_line
from contdpp_jax.kernels.support import is_movable
from contdpp_jax.learning.estimated import estimate, refuse_marginal
from contdpp_jax.learning.patterns import Patterns, observed_patterns, origin_for, placed
from contdpp_jax.numerics.branches import attempted, or_else
from contdpp_jax.numerics.checks import (
    as_choice,
    as_count,
    as_float,
    concrete,
    float_type,
    is_traced,
    nan_unless,
    precision_hint,
    round_up,
)
from contdpp_jax.numerics.determinants import LogDet, log_det
from contdpp_jax.numerics.devices import has_float64, where_committed
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.units import is_far
from contdpp_jax.routes.base import EstimateOptions
from contdpp_jax.spectra.determinant import accurate_log_det
from contdpp_jax.spectra.marginal import check_marginal
from contdpp_jax.spectra.nodes import has_nodes, on_nodes
from contdpp_jax.spectra.normalizer import Normalizer
from contdpp_jax.spectra.resolved import (
    RESOLUTIONS,
    Resolved,
    has_normalizer,
    least_resolution,
    resolve,
)

MODELS = ("dpp", "kdpp", "marginal")

AIM = 1e-3
"""The resolution is raised until the error in one pattern's log-likelihood is below this."""

TOLERATED = 5e-2
"""The largest error in one pattern's log-likelihood that is accepted."""


@where_committed
def log_likelihood(
    kernel: Kernel,
    patterns: Any,
    model: str = "dpp",
    *,
    resolution: int | None = None,
    key: Array | None = None,
    num_samples: int | None = None,
) -> Array:
    """Compute the total log-likelihood of ``patterns`` under the kernel itself, not a truncation.

    Below, L_X is the kernel's matrix on a pattern X of n points, and e_n is the n-th elementary
    symmetric polynomial of the eigenvalues of L.

    Args:
        kernel: Any kernel. The normaliser is computed where a process would compute it, and is
            otherwise estimated.
        patterns: The observed sets: one ``(n, d)`` array, a stack of them, a ``PointSet``, or a
            list of patterns of any sizes.
        model: Which process the kernel defines. It is static under ``jit``.

            - ``"dpp"`` gives each pattern log det L_X - log det(I + L).
            - ``"kdpp"`` gives log det L_X - log e_n - log n!, for each pattern's own n.
            - ``"marginal"`` is the DPP whose marginal kernel K = L(I + L)⁻¹ is ``kernel``.

        resolution: The number of eigenvalues on each axis of the normaliser, from 8 to 2,048, for a
            kernel that has a spectrum. It is static under ``jit``. By default it is doubled until
            the estimated error is under 0.001 a pattern. Under ``jit`` the default is fixed.
        key: A PRNG key for an estimated normaliser. The default is fixed.
        num_samples: The number of random sets in an estimated normaliser. By default it suits the
            size of the patterns. It is static under ``jit``.

    Returns:
        The scalar sum over the patterns. Under ``jit`` it is NaN if the normaliser's error, or
            rounding, is over 0.05 a pattern, and -inf if a pattern is impossible.

    Raises:
        ValueError: In an eager call, if a pattern has duplicate points or points outside the
            support, or if either error is over 0.05. Also if ``model="marginal"`` and the kernel
            has no spectrum, or an eigenvalue above 1.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.2), 2.0)
        >>> even, clumped = jnp.array([0.2, 0.5, 0.8]), jnp.array([0.45, 0.5, 0.55])
        >>> bool(cd.log_likelihood(kernel, even) > cd.log_likelihood(kernel, clumped))
        True
    """
    kernel = checked_kernel(kernel)
    model = as_choice(model, "model", MODELS)
    data = observed_patterns(patterns, kernel)
    options = EstimateOptions.usual(num_samples, key)
    may_widen = not is_movable(kernel) and not is_traced((snapshot(kernel), data, options))
    use_float64 = may_widen and needs_float64_points(kernel, data)
    with jax.enable_x64(float_type() == np.float64 or use_float64):
        kernel, data = placed(kernel, data, origin_for(kernel, data))
        value = _log_likelihood(kernel, data, model, resolution, options)
    return as_float(value, "value")


def needs_float64_points(kernel: Kernel, data: Patterns) -> bool:
    """Whether concrete ``data`` need float64: they lie far out, and the kernel cannot be moved."""
    if is_movable(kernel) or not has_float64():
        return False
    rows = data.points[data.mask]
    return len(rows) > 1 and is_far(rows, np.ptp(rows, axis=0).max() / len(rows))


def _log_likelihood(
    kernel: Kernel, data: Patterns, model: str, resolution: Any, options: EstimateOptions
) -> Array:
    """Choose how to get the normaliser, and try finer resolutions until one is accurate."""
    kernel = on_a_line(kernel) if model == "marginal" else kernel
    if not has_normalizer(kernel):
        refuse_marginal(model)
        return _without_spectrum(snapshot(kernel), data, model, options)
    least = least_resolution(kernel)
    resolutions = [r for r in RESOLUTIONS if r >= least]
    if resolution is not None:
        resolutions = [as_count(resolution, "resolution", 8, RESOLUTIONS[-1])]
    for count in resolutions:
        value, *to_check = eagerly(_evaluate, kernel, data, model=model, count=count)
        error, rounding, _ = to_check
        check = functools.partial(_check, model, count)
        known = concrete((*to_check, kernel.log_amplitude))
        if known is None:
            is_accurate = jnp.maximum(error, rounding) <= TOLERATED
            return nan_unless(is_accurate, value, check, *to_check, kernel.log_amplitude)
        # A large error in the normaliser is a failure only if no finer resolution is left.
        check(0 if count < resolutions[-1] else known[0], *known[1:])
        if known[0] <= AIM:
            break
    return value


def _without_spectrum(
    kernel: Kernel, data: Patterns, model: str, options: EstimateOptions
) -> Array:
    """Compute the log-likelihood by quadrature where that is accurate, and else estimate it."""

    def estimated(kernel: Kernel, data: Patterns, options: EstimateOptions) -> Array:
        return _unless_singular(*estimate(kernel, data, model, options))

    known = concrete(data.mask)
    size = data.mask.shape[1] if known is None else int(known.sum(1).max())
    if options.is_stated or not has_nodes(kernel, size):
        return estimated(kernel, data, options)
    few_points = 16  # Patterns of up to this many points share one set of nodes.
    found = attempted(_on_nodes, kernel, data, model=model, size=round_up(size, few_points))
    return or_else(*found, estimated, kernel, data, options)


def _unless_singular(value: Array, rounding: Array) -> Array:
    """Return ``value``. If ``rounding`` is too large, raise, or under a trace return NaN."""
    if (known := concrete(rounding)) is None:
        return nan_unless(rounding <= TOLERATED, value, _refuse_singular, rounding)
    _refuse_singular(known)
    return value


def _check(
    model: str, count: int, error: Any, rounding: Any, log_top: Any, log_amplitude: Any
) -> None:
    """Raise if a marginal kernel is invalid, or if either error is above ``TOLERATED``."""
    if model == "marginal":
        check_marginal(log_top, log_amplitude)
    _refuse_singular(rounding)
    if not error <= TOLERATED:
        finer = [r for r in RESOLUTIONS if r > count]
        remedy = f"Pass resolution={finer[0]} or more" if finer else "Change the scale"
        raise ValueError(
            f"At resolution {count} the normaliser's estimated error is {float(error):.3g}. The "
            f"similarity is too narrow for that, or too wide for so many points. {remedy}"
            f"{precision_hint()}."
        )


def _refuse_singular(rounding: Any) -> None:
    if rounding > TOLERATED:
        raise ValueError(
            "A pattern's matrix is singular within rounding: its points are too close for a "
            f"similarity this wide. Narrow the similarity{precision_hint()}."
        )


@compiled("model", "size")
def _on_nodes(kernel: Kernel, data: Patterns, model: str, size: int) -> tuple[Array, Array]:
    """Return the log-likelihood with a normaliser by quadrature, and whether it is accurate."""
    value, error, rounding = score(on_nodes(kernel, size), data, model)
    return value, jnp.maximum(error, rounding) <= TOLERATED


@compiled("model", "count")
def _evaluate(kernel: Kernel, data: Patterns, model: str, count: int) -> tuple[Array, ...]:
    """Return the results of ``score`` at resolution ``count``, and the largest log eigenvalue."""
    resolved = resolve(kernel, count)
    return *score(resolved, data, model, accurate_log_det), resolved.values.logs[0]


def score(
    resolved: Normalizer,
    data: Patterns,
    model: str,
    log_det_of: Callable[..., LogDet] = kernel_log_det,
) -> tuple[Array, Array, Array]:
    """Compute the log-likelihood of ``data`` from a kernel's normaliser.

    Returns:
        The total over the patterns, and two estimated errors in one pattern's term: that of the
            normaliser, and that of rounding. The errors have no derivative.
    """
    kernel = resolved.kernel
    values = resolved.values
    slots = data.mask.shape[1]
    points = data.points
    most = min(kernel_rank(kernel), slots)  # A larger pattern has zero density.
    error = resolved.error(0.0)
    if model == "dpp":
        normalizers = resolved.log_total(jnp.zeros((), points.dtype))
    elif model == "kdpp":
        sizes = data.mask.sum(1, dtype=jnp.int32)
        # Patterns of one size share a normaliser.
        distinct, which = jnp.unique(
            jnp.maximum(sizes, 1), return_inverse=True, size=min(len(sizes), max(slots, 1))
        )
        contours = lax.map(lambda n: resolved.contour(n, slots), distinct)
        log_orders = gammaln(distinct.astype(points.dtype) + 1)
        normalizers = jnp.where(sizes > 0, (contours.log_value + log_orders)[which], 0)
        error = resolved.error(contours.log_radius.max())
        enough = values.count() >= jnp.minimum(sizes.max(), values.rank).astype(points.dtype)
        error += jnp.where(enough & (sizes.max() <= most), 0, jnp.inf)
    else:
        normalizers, omitted = cast(Resolved, resolved).marginal_normalizer()
        error += omitted

    def one(x: Array, mask: Array) -> Array:
        """Return one pattern's log determinant and its rounding error, stacked."""
        if model == "marginal":
            x = with_safe_padding(kernel.quality, x, mask)
            possible = can_hold(kernel, x, mask)
            matrix = cast(Resolved, resolved).ensemble_matrix(x)
            found = log_det(matrix, mask & possible).unless(~possible)
        else:
            found = log_det_of(kernel, x, mask)
        return jnp.stack(found.unless(mask.sum() > most))

    log_dets, rounding = over_batch(one, 2, points, data.mask).T
    total = ((log_dets - normalizers) * data.weights).sum()
    return total, *lax.stop_gradient((error + 0 * values.logs[0], rounding.max()))
