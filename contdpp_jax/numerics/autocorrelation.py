"""Effective sample size and R-hat of plain numerical series."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri


def geyer_coefficient(series: Array) -> Array:
    """1 / (1 + 2 Σ ρ_s), with ρ averaged over the columns of ``(draws, m)`` series."""
    draws = len(series)
    centred = series - series.mean(0, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    covariance = jnp.fft.irfft(power, axis=0)[:draws]
    stuck = jnp.all(series == series[:1], axis=0, keepdims=True)
    rho = jnp.where(stuck, 1, covariance / jnp.where(stuck, 1, covariance[:1])).mean(1)
    pairs = rho[: draws // 2 * 2].reshape(-1, 2).sum(1)
    total = jnp.where(jnp.cumsum(pairs <= 0) == 0, pairs, 0).sum()
    return 1 / jnp.maximum(2 * total - 1, 1 / jnp.log10(10.0 * draws))


def rank_rhat(series: Array) -> Array:
    """Split R-hat of the normal scores of ``(chains, draws)`` series; 1 for a constant."""
    half = series.shape[1] // 2
    halves = jnp.concatenate([series[:, :half], series[:, -half:]])
    ordered = jnp.sort(halves.ravel())
    ranks = jnp.searchsorted(ordered, halves, "left") + jnp.searchsorted(ordered, halves, "right")
    scores = ndtri(ranks.astype(series.dtype) / (2 * halves.size))
    within, between = scores.var(1, ddof=1).mean(), scores.mean(1).var(ddof=1)
    return jnp.where(ordered[0] == ordered[-1], 1, jnp.sqrt((half - 1) / half + between / within))
