"""The likelihood of a kernel that has no spectrum, with a normaliser that the walk estimates.

A k-DPP's normaliser is e_k, the k-th elementary symmetric polynomial of the eigenvalues of L. A
DPP's is the sum of all e_j. A ``Growth`` estimates each e_j, by growing random sets one point at a
time.

Here ``chances`` holds the share that each size j has in the mean log normaliser of a pattern, which
is its derivative in log e_j. For a DPP that is the model's law of the size. For a k-DPP it is the
share of the patterns that have j points.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.status import OK, Status
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import kernel_log_det
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.checks import concrete, round_up
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.routes.base import EstimateOptions
from contdpp_jax.routes.walk.estimates import mean_score, shift_to_size, size_chances
from contdpp_jax.routes.walk.growth import Growth
from contdpp_jax.routes.walk.route import checked_estimate
from contdpp_jax.routes.walk.target import Target, check_kernel, target_of


def estimate(
    kernel: Kernel, data: Patterns, model: str, options: EstimateOptions
) -> tuple[Array, Array]:
    """Estimate the log-likelihood under a kernel's snapshot.

    Returns:
        The total over the patterns, and the most that rounding may have moved one pattern's term.
    """
    check_kernel(kernel)
    growth, chances, status = grow_for(target_of(kernel), data, model, options)[:3]
    status = eagerly(jnp.maximum, status, growth.status)
    growth, chances = checked_estimate(growth, chances, status)
    return eagerly(_estimate, kernel, data, growth, chances, model=model)


def grow_for(
    target: Target,
    data: Patterns,
    model: str,
    options: EstimateOptions,
    mean_size: Array | None = None,
) -> tuple[Growth, Array, Array, Any]:
    """Grow sets that are large enough for ``data``, doubling their size while it is too small.

    Given a ``mean_size``, a DPP's log amplitude is shifted so that its sets have that mean size.

    Returns:
        The ``Growth``; the chances and the status from ``_weigh_sizes``; and the shift of the log
            amplitude, which is None without a ``mean_size``.
    """
    # A DPP's sets are first grown to this multiple of the largest pattern, plus some spare points.
    headroom = 1.5
    spare_points = 12

    known = concrete(data.mask)
    size = data.mask.shape[1] if known is None else max(int(known.sum(1).max()), 1)
    size = size if model == "kdpp" else round_up(headroom * size + spare_points)
    while True:
        growth = Growth.of(target, size, options)
        change = None
        if mean_size is not None:
            change = shift_to_size(growth, mean_size)
            growth = growth.shifted(change)
        chances, status = eagerly(_weigh_sizes, growth, data, model=model)
        if concrete(status) != Status.TRUNCATED.code or size >= MAX_POINTS:
            return growth, chances, status, change
        size = min(2 * size, MAX_POINTS)


def refuse_marginal(model: str) -> None:
    """Raise for the marginal model, whose likelihood has no estimator."""
    if model == "marginal":
        raise ValueError(
            "model='marginal' needs the kernel's eigenfunctions, and so a product over axes "
            "or a polynomial. For any other use model='dpp', which reads the kernel as L, "
            "or 'kdpp'."
        )


@compiled("model")
def _weigh_sizes(growth: Growth, data: Patterns, model: str) -> tuple[Array, Array]:
    """Return the chance of each size, and the status of an estimate that rests on those sizes.

    That status leaves out the kernel's own faults, which stay in ``growth.status``.
    """
    growth = replace(growth, status=jnp.int32(OK))
    if model == "dpp":
        return size_chances(growth)
    counts = jnp.zeros(growth.log_e.shape[1]).at[data.mask.sum(1)].add(data.weights)
    return counts / counts.sum(), growth.status_for(counts / counts.sum())


@compiled()
def pattern_log_dets(kernel: Kernel, sets: PointSet) -> tuple[Array, Array]:
    """Return log det L_X for each of m sets, and the rounding error of each, both as ``(m,)``."""
    found = over_batch(lambda x, mask: jnp.stack(kernel_log_det(kernel, x, mask)), 2, *sets)
    return found[:, 0], lax.stop_gradient(found[:, 1])


@compiled("model")
def mean_normalizer(growth: Growth, chances: Array, model: str) -> Array:
    """Return the mean over the patterns of their log normalisers. It has no derivative."""
    log_e = growth.pooled()
    if model == "dpp":
        return jax.nn.logsumexp(log_e) + 0 * chances[0]  # A failure's NaN chances carry over.
    log_orders = gammaln(jnp.arange(1, len(log_e) + 1, dtype=log_e.dtype))
    return jnp.where(chances == 0, 0, chances * (log_e + log_orders)).sum()


@compiled("model")
def _estimate(
    kernel: Kernel, data: Patterns, growth: Growth, chances: Array, model: str
) -> tuple[Array, Array]:
    """Compute the results of ``estimate``. ``mean_score`` adds the normaliser's derivative."""
    log_dets, rounding = pattern_log_dets(kernel, PointSet(data.points, data.mask))
    normalizer = mean_normalizer(growth, chances, model) + mean_score(kernel, growth, chances)
    return (log_dets - normalizer) @ data.weights, rounding.max()
