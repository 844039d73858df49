"""Why the walk failed. Compiled code carries the code, and the caller raises.

Only ``OVERFLOW`` is one draw's own. Any other puts the whole batch in doubt: the draws that
happened not to meet it are a biased selection. Of several, the highest code is reported.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.checks import concrete, is_traced, precision_hint

(
    OK,
    OVERFLOW,
    TRUNCATED,
    COLLAPSED,
    BLURRED,
    GIVEN,
    ABOVE_BOUND,
    ABOVE_LOG_BOUND,
    INDEFINITE,
    ASYMMETRIC,
    INVALID,
) = range(11)

_MESSAGES = {
    OVERFLOW: "A draw had more points than max_points. Raise max_points, or leave it out",
    TRUNCATED: "Sets larger than max_points carry weight in this DPP. Raise max_points or leave "
    "it out, or lower log_amplitude",
    COLLAPSED: "The walk's acceptance collapsed: it kept under one proposal in 30,000. The "
    "similarity is too wide to hold so many points, or a bound is far too high. Lower k (for a "
    "DPP, log_amplitude), narrow the similarity, tighten log_bound or bound, or pass a spectrum",
    BLURRED: "The similarity cannot hold so many points at this precision: what the others leave "
    "of a point is lost in rounding, as it is above the numerical rank. Lower k (for a DPP, "
    "log_amplitude), condition on fewer points, narrow the similarity{hint}",
    GIVEN: "points have zero density: they coincide within rounding, lie outside the quality's "
    "support, or outnumber the similarity's rank. Drop those points{hint}",
    INDEFINITE: "The similarity is not positive semidefinite, so it has no DPP. Use a valid "
    "covariance function",
    ASYMMETRIC: "The similarity is not symmetric: f(x, y) differs from f(y, x). Use a valid "
    "covariance function",
    ABOVE_BOUND: "The similarity's f(x, x) was seen above its bound. Give one that holds, as in "
    "cd.similarity.Function(f, bound=...)",
    ABOVE_LOG_BOUND: "A Weighted quality's log_weight was seen above its log_bound. Raise "
    "log_bound to the largest value that log_weight takes",
    INVALID: "The kernel gave NaN at a point where the quality has mass. Check its functions there",
}


def worst(*failures: tuple[Array, int]) -> Array:
    """The highest code of the (conditions, code) pairs in which any condition holds."""
    codes = [jnp.where(jnp.any(failed), jnp.int32(code), OK) for failed, code in failures]
    return functools.reduce(jnp.maximum, codes)


def raise_on_failure(status: Any) -> None:
    """Name the cause if any concrete status is a failure."""
    if isinstance(status, jax.Array) and not is_traced(status) and not status.is_fully_addressable:
        status = jnp.max(status, initial=OK)  # Across hosts, reduce where the shards live.
    known = concrete(status)
    if known is not None and known.any():
        raise ValueError(_MESSAGES[int(known.max())].format(hint=precision_hint()) + ".")


def unless_failed(value: Array, status: Array) -> Array:
    """``value``; or an error, or under a trace NaN in it and in its derivative."""
    raise_on_failure(status)
    return value * jnp.where(status == OK, 1.0, jnp.nan) if is_traced(status) else value
