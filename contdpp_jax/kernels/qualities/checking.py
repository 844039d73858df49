"""A cheap test that a user's ``sample``, ``log_value`` and ``log_mass`` describe one quality.

Metropolis steps under q² leave the law of true draws unchanged, and change any other law. So the
test takes such steps from the user's draws, and looks for a drift in a few statistics. It also
compares ``log_mass`` with a Monte Carlo estimate. The random numbers are fixed, so the outcome is
the same at each call.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality, TracedQuality
from contdpp_jax.kernels.qualities.product import Product
from contdpp_jax.kernels.qualities.sphere import directions, log_area, stepped
from contdpp_jax.kernels.support import unweighted
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import concrete, epsilon
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly

_POINTS = 4096  # The number of draws that are tested.


def measure_of(quality: Quality) -> str:
    """Name the reference measure of a quality's snapshot: "volume", "sphere" or "other".

    A user's class that does not state one is judged by its draws. If those are traced the answer is
    "other", under which nothing is assumed.
    """
    quality = unweighted(quality)
    if isinstance(quality, Product):
        return "volume" if {*map(measure_of, quality.factors)} == {"volume"} else "other"
    if not isinstance(quality, TracedQuality):
        return quality.reference_measure or "other"
    if quality.measure is not None:
        return quality.measure
    draws = concrete(eagerly(_draws, detached(quality)))
    return "other" if draws is None else _infer_measure(draws[0].astype(float))


def _infer_measure(x: np.ndarray) -> str:
    """Infer the reference measure from ``(n, d)`` draws.

    Draws on a lattice, or in a plane as on a simplex, fill neither space nor a sphere.
    """
    if not np.isfinite(x).all() or min(len(np.unique(axis)) for axis in x.T) < len(x) // 8:
        return "other"
    correlation = np.atleast_2d(np.corrcoef(x.T))
    if np.linalg.eigvalsh(correlation)[0] < (64 * epsilon()) ** 2 + 1e-13:
        return "other"
    radii = np.linalg.norm(x, axis=1)
    is_round = np.ptp(radii) < min(1e-5 * radii.mean(), 1e-3 * x.std(0).max())
    return "sphere" if is_round else "volume"


def check_quality(quality: Quality) -> None:
    """Raise if the methods of a user's own quality disagree. It must be a concrete snapshot."""
    quality = unweighted(quality)
    if isinstance(quality, Product):
        for factor in quality.factors:
            check_quality(factor)
    if not isinstance(quality, TracedQuality):
        return
    # A correct quality exceeds this many standard errors about twice in 1e9, for each statistic.
    max_errors = 6
    max_outside = 0.01  # Rounding may put this share of the draws outside the support.
    mass_tolerance = 0.02  # The error allowed in ``log_mass``, for a user's own quadrature.
    fixed = detached(quality)
    measure = measure_of(quality)
    draws = eagerly(_draws, fixed)
    outside, drift, mass = concrete(eagerly(_evidence, fixed, draws, measure=measure))
    if outside > max_outside or drift > max_errors:
        raise ValueError(
            f"{quality.name}: sample disagrees with log_value, so draws would follow neither. "
            "sample must draw from the density q², which is exp(2 * log_value), and not from q. "
            "If it does, on a surface such as a torus, give the class reference_measure='other'."
        )
    if abs(mass[0]) > mass_tolerance + max_errors * mass[1]:
        raise ValueError(
            f"{quality.name}: log_mass disagrees with log_value by about {mass[0]:.2g}. It must "
            "be the logarithm of the integral of q², which is exp(2 * log_value)."
        )


@compiled()
def _draws(quality: TracedQuality) -> Array:
    """Draw ``(2, _POINTS, d)`` points: one batch to test, and one to build the steps from."""
    return quality.sample(streams.to_key(jnp.ones(2, jnp.uint32)), (2, _POINTS))


@compiled("measure")
def _evidence(quality: TracedQuality, draws: Array, measure: str) -> tuple[Any, Any, Any]:
    """Take Metropolis steps under q² from the first batch of ``draws``, and measure the change.

    A step is a multiple of the difference of two draws of the second batch, so that it can hop
    between modes.

    Returns:
        The share of the draws that are outside the support, the largest drift of any statistic in
        standard errors, and the pair from ``_mass_error``.
    """
    num_steps = 12  # The number of Metropolis steps that each draw takes.
    seed = jnp.ones(2, jnp.uint32)
    dim = quality.dim
    start, others = draws
    log_start = quality.log_value(start)
    inside = log_start > -jnp.inf
    share_outside = 1 - inside.mean(dtype=start.dtype)
    if measure == "other":
        return share_outside, 0, (0, 0)

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_value = state
        bits = streams.words(seed, number + 1, (3 + dim, _POINTS))
        a, b = (others[(word % _POINTS).astype(jnp.int32)] for word in bits[:2])
        factor = jnp.where(number % 3 == 0, 1.0, 0.7 / math.sqrt(dim))
        new = stepped(measure, x, (a - b) * factor, bits[3:].T)
        log_new = quality.log_value(new)
        accept = jnp.log(streams.to_uniform(bits[2])) < 2 * (log_new - log_value)
        return jnp.where(accept[:, None], new, x), jnp.where(accept, log_new, log_value)

    def statistics(x: Array, log_value: Array) -> Array:
        u = jnp.tanh((x - others.mean(0)[None]) / (2 * others.std(0)[None]))
        return jnp.concatenate([u, u * u, log_value[:, None]], axis=1)

    end = lax.fori_loop(jnp.int32(0), jnp.int32(num_steps), step, (start, log_start))
    changes = jnp.where(inside[:, None], statistics(*end) - statistics(start, log_start), 0)
    changes = jnp.where(jnp.abs(changes) < math.sqrt(epsilon()), 0, changes)
    drift = jnp.nan_to_num(jnp.abs(changes.sum(0)) / jnp.linalg.norm(changes, axis=0)).max()
    return share_outside, drift, _mass_error(quality, start, others, seed, measure)


def _mass_error(
    quality: TracedQuality, x: Array, others: Array, seed: Array, measure: str
) -> tuple[Array, Array]:
    """Return ``log_mass`` minus an estimate of it from uniform points, and the standard error.

    The standard error is infinite if too few of those points carry the mass.
    """
    max_dim = 3  # In more dimensions a box holds too little of the mass to check it.
    min_effective_size = 200  # The estimate is used only above this effective number of points.
    if quality.mass is None or quality.dim > max_dim:
        return jnp.zeros(()), jnp.zeros(())
    if measure == "sphere":
        radius = jnp.linalg.norm(x[0])
        share = jnp.ones((), x.dtype)
        uniform = radius * directions(streams.words(seed, -1, x.shape))
        log_size = log_area(quality.dim) + (quality.dim - 1) * jnp.log(radius)
    else:  # Integrate over a box about the draws, and divide by the share of them that it holds.
        low, high = (others.mean(0) + side * others.std(0) for side in (-2, 2))
        share = jnp.all((x > low[None]) & (x < high[None]), axis=1).mean(dtype=x.dtype)
        uniform = low[None] + (high - low)[None] * streams.uniforms(seed, -1, x.shape)
        log_size = jnp.log(high - low).sum()
    logs = jnp.nan_to_num(2 * quality.log_value(uniform), nan=-jnp.inf, neginf=-jnp.inf)
    estimate = jax.nn.logsumexp(logs) + log_size - jnp.log(share * _POINTS)
    effective_size = 1 / (jax.nn.softmax(logs) ** 2).sum()
    error = jnp.sqrt(jnp.maximum(1 / effective_size + (1 / share - 2) / _POINTS, 0))
    return quality.log_mass() - estimate, jnp.where(
        effective_size > min_effective_size, error, jnp.inf
    )
