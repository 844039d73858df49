"""The likelihood of the true kernel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.kernels.kernel import Kernel, checked_kernel, settle
from contdpp_jax.kernels.matrices import can_hold, filled, kernel_log_det, kernel_rank
from contdpp_jax.kernels.support import is_movable
from contdpp_jax.learning.estimated import estimate, refuse_marginal
from contdpp_jax.learning.patterns import Patterns, origin_for, placed, read_patterns
from contdpp_jax.numerics.checks import (
    as_choice,
    as_count,
    as_float,
    concrete,
    float_type,
    is_traced,
    precision_hint,
)
from contdpp_jax.numerics.devices import has_float64
from contdpp_jax.numerics.linalg import log_det
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.units import is_far
from contdpp_jax.routes.base import Effort
from contdpp_jax.spectra.marginal import check_marginal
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
        kernel: Any. The normaliser is computed for one that ``spectral`` accepts, and is
            otherwise estimated, as by ``log_normalizer`` on the walk.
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
    data, effort = read_patterns(patterns, kernel.dim), Effort.usual(num_samples, key)
    is_stuck = not is_movable(kernel) and not is_traced((settle(kernel), data, effort))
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
    kernel: Kernel, data: Patterns, model: str, resolution: Any, effort: Effort
) -> Array:
    if not has_normalizer(kernel):
        refuse_marginal(model)
        value, rounding = estimate(settle(kernel), data, model, effort)
        _refuse_singular(concrete(rounding))
        return value * jnp.where(rounding <= TOLERATED, 1.0, jnp.nan) if is_traced(value) else value
    least = least_resolution(kernel)
    ladder = [r for r in RESOLUTIONS if r >= least]
    if resolution is not None:
        ladder = [as_count(resolution, "resolution", 8, RESOLUTIONS[-1])]
    for count in ladder:
        value, error, rounding, log_top = eagerly(_evaluate, kernel, data, model=model, count=count)
        known = concrete((error, rounding, log_top, kernel.log_amplitude))
        if known is None:
            return value * jnp.where(jnp.maximum(error, rounding) <= TOLERATED, 1, jnp.nan)
        if model == "marginal":
            check_marginal(*known[2:])
        _refuse_singular(known[1])
        if known[0] <= AIM:
            break
    if not known[0] <= TOLERATED:
        raise ValueError(
            f"At resolution {count} the normaliser's estimated error is {float(known[0]):.3g}. The "
            "similarity is too narrow for that, or too wide for so many points. Raise the "
            f"resolution, change the scale{precision_hint()}."
        )
    return value


def _refuse_singular(rounding: Any) -> None:
    if rounding is not None and rounding > TOLERATED:
        raise ValueError(
            "A pattern's matrix is singular within rounding: its points are too close for a "
            f"similarity this wide. Narrow the similarity{precision_hint()}."
        )


@compiled("model", "count")
def _evaluate(kernel: Kernel, data: Patterns, model: str, count: int) -> tuple[Array, ...]:
    resolved = resolve(kernel, count)
    return *score(resolved, data, model), resolved.expansion.values.logs[0]


def score(resolved: Resolved, data: Patterns, model: str) -> tuple[Array, Array, Array]:
    """The log-likelihood, and estimated errors in one pattern's: the normaliser's, and rounding."""
    expansion = resolved.expansion
    kernel, values, places = expansion.kernel, expansion.values, data.mask.shape[1]
    points = data.points
    most, error = min(kernel_rank(kernel), places), resolved.error(0.0)
    if model == "dpp":
        normalizers = resolved.log_normalizer()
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
        normalizers, omitted = resolved.marginal_normalizer()
        error += omitted

    def one(x: Array, mask: Array) -> Array:
        """One pattern's log determinant, and its error from rounding."""
        if model == "marginal":
            x = filled(kernel.quality, x, mask)
            possible = can_hold(kernel, x, mask)
            found = log_det(resolved.ensemble_matrix(x), mask & possible).unless(~possible)
        else:
            found = kernel_log_det(kernel, x, mask)
        return jnp.stack(found.unless(mask.sum() > most))

    log_dets, rounding = over_batch(one, 2, points, data.mask).T
    total = ((log_dets - normalizers) * data.weights).sum()
    return total, *lax.stop_gradient((error + 0 * values.logs[0], rounding.max()))
