"""Why a draw from a spectrum failed. Compiled code carries the code, and the caller raises."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.checks import concrete, is_traced, precision_hint

OK, OVERFLOW, EXHAUSTED, DEGREE, INVALID, ENVELOPE, TREND = range(7)

_MESSAGES = {
    OVERFLOW: "had more points than max_points. Raise max_points, or leave it out",
    EXHAUSTED: "ran out of proposals in a rejection loop. Raise the spectrum's rank, "
    "or use method='inverse_cdf'",
    DEGREE: "needed a Hermite function of higher degree than is tabulated. Raise the "
    "spectrum's rank, or leave it out",
    INVALID: "came out as NaN: the kernel is invalid, or k is above the numerical "
    "rank. Build the process outside jit to see which",
    ENVELOPE: "met a density above its rejection envelope, through rounding or a "
    "profile that is not smooth. Use method='inverse_cdf'",
    TREND: "met a trend that is negative, NaN, or above the largest value that was found for it. "
    "If it has a narrow peak, pass trend_bound",
}


def status_of(*failures: tuple[Array, int]) -> Array:
    """The code of the last of the (condition, code) pairs that holds, or ``OK``."""
    status = jnp.int32(OK)
    for failed, code in failures:
        status = jnp.where(failed, code, status)
    return status


def raise_on_failure(status: Any) -> None:
    """Name the cause if any concrete draw failed."""
    if isinstance(status, jax.Array) and not is_traced(status) and not status.is_fully_addressable:
        status = jnp.max(status, initial=OK)  # Across hosts, reduce where the shards live.
    known = concrete(status)
    if known is not None and known.any():
        code = int(known.max())
        hint = precision_hint() if code in (INVALID, ENVELOPE) else ""
        raise ValueError(f"Some draws {_MESSAGES[code]}{hint}.")
