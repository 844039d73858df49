"""Effective sample size and R-hat of plain numerical series.

Those of several chains follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from contdpp_jax.plumbing.checks import array_module


def geyer_coefficient(series: Array) -> Array:
    """Return the effective sample size for each draw of ``(draws, m)`` series.

    That is 1 / (1 + 2 Σ ρ_s), where the autocorrelation ρ_s at lag s is averaged over the m
    columns. A constant column counts as perfectly correlated.
    """
    covariance = _autocovariance(series)
    stuck = jnp.all(series == series[:1], axis=0, keepdims=True)
    rho = jnp.where(stuck, 1, covariance / jnp.where(stuck, 1, covariance[:1])).mean(1)
    return _coefficient(rho)


def bulk_ess(series: Array) -> Array:
    """The bulk effective sample size of ``(chains, draws)`` series, small if chains disagree."""
    scores = _normal_scores(split_chains(series))
    within, total = chain_variances(scores)
    rho = 1 - (within - _autocovariance(scores.T).mean(1)) / total
    time = jnp.maximum(_monotone_time(rho.at[0].set(1)), 1 / math.log10(scores.size))
    return jnp.where(_is_constant(scores), series.size, scores.size / time)


def rank_rhat(series: Array) -> Array:
    """The rank-normalised split R-hat of ``(chains, draws)`` series, or 1 if they are constant.

    It is the larger of the R-hat for location and the R-hat for scale.
    """

    def rhat(halves: Array) -> Array:
        within, total = chain_variances(_normal_scores(halves))
        return jnp.where(_is_constant(halves), 1, jnp.sqrt(total / within))

    halves = split_chains(series)
    return jnp.maximum(rhat(halves), rhat(jnp.abs(halves - jnp.median(halves))))


def _autocovariance(series: Array) -> Array:
    """The autocovariance of each column of ``(draws, m)`` series at every lag, by FFT."""
    draws = len(series)
    centred = series - series.mean(0, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    return jnp.fft.irfft(power, axis=0)[:draws] / draws


def _coefficient(rho: Array) -> Array:
    """Return 1 / (1 + 2 Σ ρ_s), from the autocorrelations at lags 0, 1, ...

    By Geyer's rule, the sum stops before the first pair of lags whose total is not positive.
    """
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(1)
    total = jnp.where(jnp.cumsum(pairs <= 0) == 0, pairs, 0).sum()
    return 1 / jnp.maximum(2 * total - 1, 1 / jnp.log10(10.0 * len(rho)))


def _monotone_time(rho: Array) -> Array:
    """Return the autocorrelation time 1 + 2 Σ ρ_s, by Geyer's monotone rule.

    No pair of lags counts for more than an earlier one. Without that limit, one lucky run of noise
    in short chains would be summed as if it were correlation.
    """
    count = max((len(rho) - 1) // 2, 1)  # The last lags rest on too few draws.
    pairs = rho[: 2 * count].reshape(count, 2).sum(1)
    index = jnp.arange(count, dtype=jnp.int32)
    end = jnp.where(pairs <= 0, index, count - 1).min()
    last = jnp.where(pairs[end] >= 0, rho[2 * end], jnp.maximum(rho[2 * end], 0))
    return 2 * jnp.where(index < end, lax.cummin(pairs), 0).sum() - 1 + last


def split_chains(series: Any) -> Any:
    """Split each of ``(chains, draws)`` series in two, as ``(2 * chains, draws // 2)``."""
    half = series.shape[1] // 2
    return array_module(series).concatenate([series[:, :half], series[:, -half:]])


def _is_constant(series: Array) -> Array:
    return jnp.all(series == series[0, 0])


def _normal_scores(series: Array) -> Array:
    """Replace each value by the normal quantile of its rank among all, with Blom's offsets."""
    ordered = jnp.sort(series.ravel())
    ranks = jnp.searchsorted(ordered, series, "left") + jnp.searchsorted(ordered, series, "right")
    return ndtri((ranks.astype(series.dtype) / 2 + 1 / 8) / (series.size + 1 / 4))


def chain_variances(series: Any) -> tuple[Any, Any]:
    """Return two variances of ``(chains, draws)`` series.

    The first is the mean variance within a chain. The second estimates the target's variance, and
    includes the disagreement between chains.
    """
    draws = series.shape[1]
    within = series.var(1, ddof=1).mean(0)
    return within, within * (draws - 1) / draws + series.mean(1).var(0, ddof=1)
