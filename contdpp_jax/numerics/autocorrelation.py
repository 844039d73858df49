"""Effective sample size and R-hat of plain numerical series.

Those of several chains follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri


def geyer_coefficient(series: Array) -> Array:
    """1 / (1 + 2 Σ ρ_s), with ρ averaged over the columns of ``(draws, m)`` series."""
    covariance = _autocovariance(series)
    stuck = jnp.all(series == series[:1], axis=0, keepdims=True)
    rho = jnp.where(stuck, 1, covariance / jnp.where(stuck, 1, covariance[:1])).mean(1)
    return _coefficient(rho)


def bulk_ess(series: Array) -> Array:
    """The effective size of ``(chains, draws)`` series. It is small if the chains disagree."""
    scores = _normal_scores(_halves(series))
    within, total = _variances(scores)
    rho = 1 - (within - _autocovariance(scores.T).mean(1)) / total
    time = jnp.maximum(_monotone_time(rho.at[0].set(1)), 1 / math.log10(scores.size))
    return jnp.where(_is_constant(scores), series.size, scores.size / time)


def rank_rhat(series: Array) -> Array:
    """Split R-hat of ``(chains, draws)`` series, in location or in scale; 1 for a constant."""

    def rhat(halves: Array) -> Array:
        within, total = _variances(_normal_scores(halves))
        return jnp.where(_is_constant(halves), 1, jnp.sqrt(total / within))

    halves = _halves(series)
    return jnp.maximum(rhat(halves), rhat(jnp.abs(halves - jnp.median(halves))))


def _autocovariance(series: Array) -> Array:
    """At every lag, for each column."""
    draws = len(series)
    centred = series - series.mean(0, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    return jnp.fft.irfft(power, axis=0)[:draws] / draws


def _coefficient(rho: Array) -> Array:
    """Geyer's rule: the sum stops before the first pair of lags that is not positive."""
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(1)
    total = jnp.where(jnp.cumsum(pairs <= 0) == 0, pairs, 0).sum()
    return 1 / jnp.maximum(2 * total - 1, 1 / jnp.log10(10.0 * len(rho)))


def _monotone_time(rho: Array) -> Array:
    """1 + 2 Σ ρ_s by Geyer's rule, with no pair of lags counting for more than an earlier one.

    Without that, one lucky run of noise in short chains is summed as if it were correlation.
    """
    count = max((len(rho) - 1) // 2, 1)  # The last lags rest on too few draws.
    pairs, place = rho[: 2 * count].reshape(count, 2).sum(1), jnp.arange(count, dtype=jnp.int32)
    end = jnp.where(pairs <= 0, place, count - 1).min()
    last = jnp.where(pairs[end] >= 0, rho[2 * end], jnp.maximum(rho[2 * end], 0))
    return 2 * jnp.where(place < end, lax.cummin(pairs), 0).sum() - 1 + last


def _halves(series: Array) -> Array:
    half = series.shape[1] // 2
    return jnp.concatenate([series[:, :half], series[:, -half:]])


def _is_constant(series: Array) -> Array:
    return jnp.all(series == series[0, 0])


def _normal_scores(series: Array) -> Array:
    ordered = jnp.sort(series.ravel())
    ranks = jnp.searchsorted(ordered, series, "left") + jnp.searchsorted(ordered, series, "right")
    return ndtri((ranks.astype(series.dtype) / 2 + 1 / 8) / (series.size + 1 / 4))  # Blom's.


def _variances(series: Array) -> tuple[Array, Array]:
    """That within a chain, and an estimate of the target's that counts their disagreement."""
    draws, within = series.shape[1], series.var(1, ddof=1).mean()
    return within, within * (draws - 1) / draws + series.mean(1).var(ddof=1)
