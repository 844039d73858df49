"""A cheap test that a user's ``sample``, ``log_value`` and ``log_mass`` describe one quality."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality, TracedQuality
from contdpp_jax.kernels.qualities.sphere import directions, log_area, stepped
from contdpp_jax.kernels.support import unweighted
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import concrete, epsilon
from contdpp_jax.numerics.transforms import compiled, detached, eagerly

_POINTS = 4096
_STEPS = 12
_ERRORS = 6  # Standard errors. A right quality fails about twice in 1e9 for each statistic.
_STRAY = 0.01  # Rounding may put this share of the draws outside the support.
_MOST_AXES = 3  # Beyond this a box holds too little of the mass to check it.
_LEAST_SPREAD = 200  # The mass is judged only if this many of the points in the box carry it.
_MASS_SLACK = 0.02  # In its logarithm, for a user's own quadrature.


def measure_of(quality: Quality) -> str:
    """What a settled quality's q² is against: ``"volume"``, ``"sphere"`` or ``"other"``.

    A user's class that does not say is judged by its draws. If those are traced it is ``"other"``,
    under which nothing is assumed.
    """
    quality = unweighted(quality)
    if not isinstance(quality, TracedQuality):
        return quality.reference_measure or "other"
    if quality.measure is not None:
        return quality.measure
    draws = concrete(eagerly(_draws, detached(quality)))
    return "other" if draws is None else _measure_under(draws[0].astype(float))


def _measure_under(x: np.ndarray) -> str:
    """Draws on a lattice, or in a plane as on a simplex, fill neither space nor a sphere."""
    if not np.isfinite(x).all() or min(len(np.unique(axis)) for axis in x.T) < len(x) // 8:
        return "other"
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x.T)))[0] < (64 * epsilon()) ** 2 + 1e-13:
        return "other"
    radii = np.linalg.norm(x, axis=1)
    is_round = np.ptp(radii) < min(1e-5 * radii.mean(), 1e-3 * x.std(0).max())
    return "sphere" if is_round else "volume"


def check_quality(quality: Quality) -> None:
    """Refuse a settled, concrete quality of the user's own whose methods disagree."""
    quality = unweighted(quality)
    if not isinstance(quality, TracedQuality):
        return
    quality, measure = detached(quality), measure_of(quality)
    draws = eagerly(_draws, quality)
    stray, drift, mass = concrete(eagerly(_evidence, quality, draws, measure=measure))
    if stray > _STRAY or drift > _ERRORS:
        raise ValueError(
            f"{quality.name}: sample disagrees with log_value, so draws would follow neither. "
            "sample must draw from the density q², which is exp(2 * log_value), and not from q. "
            "If it does, on a surface such as a torus, give the class reference_measure='other'."
        )
    if abs(mass[0]) > _MASS_SLACK + _ERRORS * mass[1]:
        raise ValueError(
            f"{quality.name}: log_mass disagrees with log_value by about {mass[0]:.2g}. It must "
            "be the logarithm of the integral of q², which is exp(2 * log_value)."
        )


@compiled()
def _draws(quality: TracedQuality) -> Array:
    return quality.sample(streams.to_key(jnp.ones(2, jnp.uint32)), (2, _POINTS))


@compiled("measure")
def _evidence(quality: TracedQuality, draws: Array, measure: str) -> tuple[Any, Any, Any]:
    """The share of draws outside; their largest drift in standard errors; ``_mass_error``.

    Metropolis steps under q² leave true draws as they are, and carry any others away. A step
    is a multiple of the difference of two other draws, so that it can hop between modes.
    """
    seed, dim = jnp.ones(2, jnp.uint32), quality.dim
    start, others = draws
    first = quality.log_value(start)
    inside = first > -jnp.inf
    stray = 1 - inside.mean(dtype=start.dtype)
    if measure == "other":
        return stray, 0, (0, 0)

    def step(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_value = state
        bits = streams.words(seed, turn + 1, (3 + dim, _POINTS))
        a, b = (others[(word % _POINTS).astype(jnp.int32)] for word in bits[:2])
        factor = jnp.where(turn % 3 == 0, 1.0, 0.7 / math.sqrt(dim))
        new = stepped(measure, x, (a - b) * factor, bits[3:].T)
        log_new = quality.log_value(new)
        accept = jnp.log(streams.to_uniform(bits[2])) < 2 * (log_new - log_value)
        return jnp.where(accept[:, None], new, x), jnp.where(accept, log_new, log_value)

    def statistics(x: Array, log_value: Array) -> Array:
        u = jnp.tanh((x - others.mean(0)[None]) / (2 * others.std(0)[None]))
        return jnp.concatenate([u, u * u, log_value[:, None]], axis=1)

    end = lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (start, first))
    changes = jnp.where(inside[:, None], statistics(*end) - statistics(start, first), 0)
    changes = jnp.where(jnp.abs(changes) < math.sqrt(epsilon()), 0, changes)
    drift = jnp.nan_to_num(jnp.abs(changes.sum(0)) / jnp.linalg.norm(changes, axis=0)).max()
    return stray, drift, _mass_error(quality, start, others, seed, measure)


def _mass_error(
    quality: TracedQuality, x: Array, others: Array, seed: Array, measure: str
) -> tuple[Array, Array]:
    """``log_mass`` less an estimate of it from uniform points, and that estimate's error."""
    if quality.mass is None or quality.dim > _MOST_AXES:
        return jnp.zeros(()), jnp.zeros(())
    if measure == "sphere":
        radius, share = jnp.linalg.norm(x[0]), jnp.ones((), x.dtype)
        uniform = radius * directions(streams.words(seed, -1, x.shape))
        log_size = log_area(quality.dim) + (quality.dim - 1) * jnp.log(radius)
    else:  # In a box about the draws.
        low, high = (others.mean(0) + side * others.std(0) for side in (-2, 2))
        share = jnp.all((x > low[None]) & (x < high[None]), axis=1).mean(dtype=x.dtype)
        uniform = low[None] + (high - low)[None] * streams.uniforms(seed, -1, x.shape)
        log_size = jnp.log(high - low).sum()
    logs = jnp.nan_to_num(2 * quality.log_value(uniform), nan=-jnp.inf, neginf=-jnp.inf)
    estimate = jax.nn.logsumexp(logs) + log_size - jnp.log(share * _POINTS)
    spread = 1 / (jax.nn.softmax(logs) ** 2).sum()
    error = jnp.sqrt(jnp.maximum(1 / spread + (1 / share - 2) / _POINTS, 0))
    return quality.log_mass() - estimate, jnp.where(spread > _LEAST_SPREAD, error, jnp.inf)
