"""A cheap test that a user's ``sample``, ``log_value`` and ``log_mass`` describe one quality."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality, TracedQuality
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


def check_quality(quality: Quality) -> None:
    """Refuse a settled, concrete quality of the user's own whose methods disagree."""
    quality = unweighted(quality)
    if not isinstance(quality, TracedQuality):
        return
    stray, drift, mass = concrete(eagerly(_evidence, detached(quality)))
    if stray > _STRAY or drift > _ERRORS:
        raise ValueError(
            f"{quality.name}: sample disagrees with log_value, so draws would follow neither. "
            "sample must draw from the density q², which is exp(2 * log_value), and not from q."
        )
    if abs(mass[0]) > _MASS_SLACK + _ERRORS * mass[1]:
        raise ValueError(
            f"{quality.name}: log_mass disagrees with log_value by about {mass[0]:.2g}. It must "
            "be the logarithm of the integral of q², which is exp(2 * log_value)."
        )


@compiled()
def _evidence(quality: TracedQuality) -> tuple[Array, Array, tuple[Array, Array]]:
    """The share of draws outside; their largest drift in standard errors; ``_mass_error``.

    Metropolis steps under q² leave true draws as they are, and carry any others away. A step
    is a multiple of the difference of two other draws, so that it can hop between modes.
    """
    seed, dim = jnp.ones(2, jnp.uint32), quality.dim
    start, others = quality.sample(streams.to_key(seed), (2, _POINTS))
    first = quality.log_value(start)

    def step(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_value = state
        bits = streams.words(seed, turn + 1, (3, _POINTS))
        a, b = (others[(word % _POINTS).astype(jnp.int32)] for word in bits[:2])
        new = x + (a - b) * jnp.where(turn % 3 == 0, 1.0, 0.7 / math.sqrt(dim))
        log_new = quality.log_value(new)
        accept = jnp.log(streams.to_uniform(bits[2])) < 2 * (log_new - log_value)
        return jnp.where(accept[:, None], new, x), jnp.where(accept, log_new, log_value)

    def statistics(x: Array, log_value: Array) -> Array:
        u = jnp.tanh((x - others.mean(0)[None]) / (2 * others.std(0)[None]))
        return jnp.concatenate([u, u * u, log_value[:, None]], axis=1)

    inside = first > -jnp.inf
    end = lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (start, first))
    changes = jnp.where(inside[:, None], statistics(*end) - statistics(start, first), 0)
    changes = jnp.where(jnp.abs(changes) < math.sqrt(epsilon()), 0, changes)
    drift = jnp.nan_to_num(jnp.abs(changes.sum(0)) / jnp.linalg.norm(changes, axis=0)).max()
    return 1 - inside.mean(dtype=start.dtype), drift, _mass_error(quality, start, others, seed)


def _mass_error(
    quality: TracedQuality, x: Array, others: Array, seed: Array
) -> tuple[Array, Array]:
    """``log_mass`` less an estimate of it from a box about the draws, and that's standard error."""
    if quality.mass is None or quality.dim > _MOST_AXES:
        return jnp.zeros(()), jnp.zeros(())
    low, high = (others.mean(0) + side * others.std(0) for side in (-2, 2))
    share = jnp.all((x > low[None]) & (x < high[None]), axis=1).mean(dtype=x.dtype)
    uniform = low[None] + (high - low)[None] * streams.uniforms(seed, -1, x.shape)
    logs = jnp.nan_to_num(2 * quality.log_value(uniform), nan=-jnp.inf, neginf=-jnp.inf)
    estimate = jax.nn.logsumexp(logs) + jnp.log(high - low).sum() - jnp.log(share * _POINTS)
    spread = 1 / (jax.nn.softmax(logs) ** 2).sum()
    error = jnp.sqrt(1 / spread + (1 / share - 2) / _POINTS)
    return quality.log_mass() - estimate, jnp.where(spread > _LEAST_SPREAD, error, jnp.inf)
