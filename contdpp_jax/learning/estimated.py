"""The likelihood of a kernel that has no spectrum, with a normaliser that the walk estimates."""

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

_HEADROOM, _SPARE = 1.5, 12  # A DPP's sets are grown to this times the largest pattern, and more.


def estimate(
    kernel: Kernel, data: Patterns, model: str, effort: EstimateOptions
) -> tuple[Array, Array]:
    """The log-likelihood under a settled kernel, and how far rounding may move one pattern's."""
    check_kernel(kernel)
    growth, chances, status = grow_for(target_of(kernel), data, model, effort)[:3]
    status = eagerly(jnp.maximum, status, growth.status)
    return eagerly(_estimate, kernel, data, *checked_estimate(growth, chances, status), model=model)


def grow_for(
    target: Target,
    data: Patterns,
    model: str,
    effort: EstimateOptions,
    mean_size: Array | None = None,
) -> tuple[Growth, Array, Array, Any]:
    """Sets large enough for ``data``; ``_weigh_sizes``; and the change of amplitude, if any.

    Given a ``mean_size``, a DPP's log amplitude is changed to have it.
    """
    known = concrete(data.mask)
    size = data.mask.shape[1] if known is None else max(int(known.sum(1).max()), 1)
    size = size if model == "kdpp" else round_up(_HEADROOM * size + _SPARE)
    while True:
        growth, change = Growth.of(target, size, effort), None
        if mean_size is not None:
            change = shift_to_size(growth, mean_size)
            growth = growth.shifted(change)
        chances, status = eagerly(_weigh_sizes, growth, data, model=model)
        if concrete(status) != Status.TRUNCATED.code or size >= MAX_POINTS:
            return growth, chances, status, change
        size = min(2 * size, MAX_POINTS)


def refuse_marginal(model: str) -> None:
    """There is no estimate of a marginal kernel's likelihood."""
    if model == "marginal":
        raise ValueError(
            "model='marginal' needs the kernel's eigenfunctions, and so a product over axes "
            "or a polynomial. For any other use model='dpp', which reads the kernel as L, "
            "or 'kdpp'."
        )


@compiled("model")
def _weigh_sizes(growth: Growth, data: Patterns, model: str) -> tuple[Array, Array]:
    """The slope of one pattern's mean normaliser in each log e_j, and what the sizes say of it.

    The kernel's own faults are left in ``growth.status``.
    """
    growth = replace(growth, status=jnp.int32(OK))
    if model == "dpp":
        return size_chances(growth)
    counts = jnp.zeros(growth.log_e.shape[1]).at[data.mask.sum(1)].add(data.weights)
    return counts / counts.sum(), growth.status_for(counts / counts.sum())


@compiled()
def pattern_log_dets(kernel: Kernel, sets: PointSet) -> tuple[Array, Array]:
    """Log det L of each set, and its error from rounding."""
    found = over_batch(lambda x, mask: jnp.stack(kernel_log_det(kernel, x, mask)), 2, *sets)
    return found[:, 0], lax.stop_gradient(found[:, 1])


@compiled("model")
def mean_normalizer(growth: Growth, chances: Array, model: str) -> Array:
    """That of one pattern, on average. It has no derivative."""
    log_e = growth.pooled()
    if model == "dpp":
        return jax.nn.logsumexp(log_e) + 0 * chances[0]
    log_orders = gammaln(jnp.arange(1, len(log_e) + 1, dtype=log_e.dtype))
    return jnp.where(chances == 0, 0, chances * (log_e + log_orders)).sum()


@compiled("model")
def _estimate(
    kernel: Kernel, data: Patterns, growth: Growth, chances: Array, model: str
) -> tuple[Array, Array]:
    log_dets, rounding = pattern_log_dets(kernel, PointSet(data.points, data.mask))
    normalizer = mean_normalizer(growth, chances, model) + mean_score(kernel, growth, chances)
    return (log_dets - normalizer) @ data.weights, rounding.max()
