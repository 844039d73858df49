"""The likelihood of the true kernel."""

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
from contdpp_jax.numerics.devices import has_float64
from contdpp_jax.numerics.linalg import LogDet, log_det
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
AIM, TOLERATED = 1e-3, 5e-2
"""Errors in one pattern's log-likelihood: the one to refine to, and the most to accept."""

_FEW_POINTS = 16  # Patterns of up to this many share one set of nodes.


def log_likelihood(
    kernel: Kernel,
    patterns: Any,
    model: str = "dpp",
    *,
    resolution: int | None = None,
    key: Array | None = None,
    num_samples: int | None = None,
) -> Array:
    """The total log-likelihood of ``patterns`` under the kernel itself, not a truncation.

    Args:
        kernel: Any. The normaliser is computed where a process would compute it, and is
            otherwise estimated.
        patterns: One ``(n, d)`` array, a ``PointSet``, or a list of either, of any sizes.
        model: ``"dpp"`` is log det L_X - log det(I + L). ``"kdpp"`` is
            log det L_X - log e_n - log n!, for each pattern's own n. ``"marginal"`` is the
            DPP whose marginal kernel K is ``kernel``.
        resolution: Eigenvalues on each axis of the normaliser. By default it is doubled until
            the estimated error is under 0.001 a pattern. Under ``jit`` the default is fixed,
            and the result is NaN if that error, or rounding, is over 0.05.
        key: The randomness of an estimated normaliser. The default is fixed.
        num_samples: Its effort.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.2), 2.0)
    >>> even, clumped = jnp.array([0.2, 0.5, 0.8]), jnp.array([0.45, 0.5, 0.55])
    >>> bool(cd.log_likelihood(kernel, even) > cd.log_likelihood(kernel, clumped))
    True
    """
    kernel, model = checked_kernel(kernel), as_choice(model, "model", MODELS)
    data, effort = observed_patterns(patterns, kernel), EstimateOptions.usual(num_samples, key)
    is_stuck = not is_movable(kernel) and not is_traced((snapshot(kernel), data, effort))
    is_stuck = is_stuck and needs_wide_places(kernel, data)
    with jax.enable_x64(float_type() == np.float64 or is_stuck):
        kernel, data = placed(kernel, data, origin_for(kernel, data))
        value = _log_likelihood(kernel, data, model, resolution, effort)
    return as_float(value, "value")


def needs_wide_places(kernel: Kernel, data: Patterns) -> bool:
    """Whether concrete ``data`` need float64: they lie far out, and the kernel cannot be moved."""
    if is_movable(kernel) or not has_float64():
        return False
    rows = data.points[data.mask]
    return len(rows) > 1 and is_far(rows, np.ptp(rows, axis=0).max() / len(rows))


def _log_likelihood(
    kernel: Kernel, data: Patterns, model: str, resolution: Any, effort: EstimateOptions
) -> Array:
    kernel = on_a_line(kernel) if model == "marginal" else kernel
    if not has_normalizer(kernel):
        refuse_marginal(model)
        return _without_spectrum(snapshot(kernel), data, model, effort)
    least = least_resolution(kernel)
    ladder = [r for r in RESOLUTIONS if r >= least]
    if resolution is not None:
        ladder = [as_count(resolution, "resolution", 8, RESOLUTIONS[-1])]
    for count in ladder:
        value, *doubts = eagerly(_evaluate, kernel, data, model=model, count=count)
        error, rounding, _ = doubts
        complain = functools.partial(_check, model, count)
        known = concrete((*doubts, kernel.log_amplitude))
        if known is None:
            is_accurate = jnp.maximum(error, rounding) <= TOLERATED
            return nan_unless(is_accurate, value, complain, *doubts, kernel.log_amplitude)
        complain(0 if count < ladder[-1] else known[0], *known[1:])
        if known[0] <= AIM:
            break
    return value


def _without_spectrum(kernel: Kernel, data: Patterns, model: str, effort: EstimateOptions) -> Array:
    """With a normaliser from quadrature where that is accurate, and else with an estimate."""

    def estimated(kernel: Kernel, data: Patterns, effort: EstimateOptions) -> Array:
        return _unless_singular(*estimate(kernel, data, model, effort))

    known = concrete(data.mask)
    size = data.mask.shape[1] if known is None else int(known.sum(1).max())
    if effort.is_stated or not has_nodes(kernel, size):
        return estimated(kernel, data, effort)
    found = attempted(_on_nodes, kernel, data, model=model, size=round_up(size, _FEW_POINTS))
    return or_else(*found, estimated, kernel, data, effort)


def _unless_singular(value: Array, rounding: Array) -> Array:
    if (known := concrete(rounding)) is None:
        return nan_unless(rounding <= TOLERATED, value, _refuse_singular, rounding)
    _refuse_singular(known)
    return value


def _check(
    model: str, count: int, error: Any, rounding: Any, log_top: Any, log_amplitude: Any
) -> None:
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
    """The log-likelihood, and whether it is accurate."""
    value, error, rounding = score(on_nodes(kernel, size), data, model)
    return value, jnp.maximum(error, rounding) <= TOLERATED


@compiled("model", "count")
def _evaluate(kernel: Kernel, data: Patterns, model: str, count: int) -> tuple[Array, ...]:
    resolved = resolve(kernel, count)
    return *score(resolved, data, model, accurate_log_det), resolved.values.logs[0]


def score(
    resolved: Normalizer,
    data: Patterns,
    model: str,
    log_det_of: Callable[..., LogDet] = kernel_log_det,
) -> tuple[Array, Array, Array]:
    """The log-likelihood, and estimated errors in one pattern's: the normaliser's, and rounding."""
    kernel, values, places = resolved.kernel, resolved.values, data.mask.shape[1]
    points = data.points
    most, error = min(kernel_rank(kernel), places), resolved.error(0.0)
    if model == "dpp":
        normalizers = resolved.log_total(jnp.zeros((), points.dtype))
    elif model == "kdpp":
        sizes = data.mask.sum(1, dtype=jnp.int32)
        some = jnp.maximum(sizes, 1)
        contours = lax.map(lambda n: resolved.contour(n, places), some)
        log_orders = gammaln(some.astype(points.dtype) + 1)
        normalizers = jnp.where(sizes > 0, contours.log_value + log_orders, 0)
        error = resolved.error(contours.log_radius.max())
        enough = values.count() >= jnp.minimum(sizes.max(), values.rank).astype(points.dtype)
        error += jnp.where(enough & (sizes.max() <= most), 0, jnp.inf)
    else:
        normalizers, omitted = cast(Resolved, resolved).marginal_normalizer()
        error += omitted

    def one(x: Array, mask: Array) -> Array:
        """One pattern's log determinant, and its error from rounding."""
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
