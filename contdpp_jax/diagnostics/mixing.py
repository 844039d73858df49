"""Measures of how well Markov chains mix.

Each takes a result of ``run_chains``, or ``(chains, draws, n, d)`` points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.mcmc.chains import Chains
from contdpp_jax.numerics.autocorrelation import geyer_coefficient, rank_rhat
from contdpp_jax.plumbing.checks import as_data, as_float, as_numpy, concrete, is_traced
from contdpp_jax.plumbing.pointset import PointSet, in_units
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.plumbing.units import Units, in_data_precision
from contdpp_jax.processes.statistics import set_statistics
from contdpp_jax.reading.points import as_point_set, read_patterns
from contdpp_jax.reading.tables import BLANK


def as_chains(chains: Any, least_draws: int) -> tuple[PointSet, Units]:
    """Read a user's chains, which must have at least ``least_draws`` draws each.

    Returns:
        The ``(chains, draws, n, d)`` points and their mask, in standard units; and those units.
    """
    if isinstance(chains, Chains):
        chains = PointSet(chains.points, chains.mask)
    chains = read_patterns(chains, None, "chains", BLANK)[0]
    points = chains.points if isinstance(chains, PointSet) else chains
    shape = (as_float if is_traced(points) else as_numpy)(points, "chains").shape
    if len(shape) != 4 or shape[1] < least_draws:
        raise ValueError(
            f"chains must have shape (chains, draws, n, d), with at least {least_draws} draws; "
            f"got {shape}. Keep an axis of length 1 for one chain or one dimension."
        )
    return in_units(as_point_set(chains, shape[-1], "chains", as_data))


def _labelled(chains: Any, least_draws: int) -> tuple[Array, Units]:
    """Return the points and units of chains whose sets have a fixed size, and refuse any others."""
    (points, mask), units = as_chains(chains, least_draws)
    known = concrete(mask)
    if known is not None and not known.all():
        raise ValueError(
            "This measure follows labelled points, so their number must be fixed. Use split_rhat."
        )
    return points, units


def average_movement(chains: Any) -> Array:
    """Measure how far a point moves from one draw to the next.

    This is the mean of ``|x_i(t + 1) - x_i(t)|²`` over points i, draws t and chains, as in Affandi,
    Fox and Taskar. It follows each point by its label.

    Args:
        chains: A result of ``run_chains``, or ``(chains, draws, n, d)`` points, with at least 2
            draws.

    Returns:
        A scalar, in the square of the points' unit.

    Raises:
        ValueError: If the shape is wrong, or some slot holds no point.

    Examples:
        >>> cd.diagnostics.average_movement(jnp.arange(4.0).reshape(1, 4, 1, 1) / 2)
        Array(0.25, dtype=float32)
    """
    points, units = _labelled(chains, 2)
    mean = (jnp.diff(points, axis=1) ** 2).sum(-1).mean()
    if is_traced(mean):
        return mean * units.unit**2
    return in_data_precision(np.asarray(mean, float) * units.unit**2)


def ess_coefficient(chains: Any) -> Array:
    """Estimate the effective sample size of one draw: T draws are worth αT independent ones.

    The coefficient is α = 1 / (1 + 2 Σ ρ_s), averaged over chains. Here ρ_s is the autocorrelation
    at lag s, averaged over a chain's points and axes. By Geyer's rule, the sum stops before the
    first pair of lags whose sum is not positive. This looks only within each chain, so check
    ``split_rhat`` too.

    Args:
        chains: A result of ``run_chains``, or ``(chains, draws, n, d)`` points, with at least 4
            draws.

    Returns:
        The scalar α. It is about 1 for independent draws, and near 0 for chains that barely move.

    Raises:
        ValueError: If the shape is wrong, or some slot holds no point.

    Examples:
        >>> draws = jax.random.normal(jax.random.key(0), (4, 500, 10, 1))
        >>> bool(abs(cd.diagnostics.ess_coefficient(draws) - 1) < 0.1)
        True
    """
    return _ess(_labelled(chains, 4)[0])


@compiled()
def _ess(points: Array) -> Array:
    return jax.vmap(geyer_coefficient)(points.reshape(*points.shape[:2], -1)).mean()


def split_rhat(chains: Any) -> Array:
    """Measure whether chains agree, by statistics that ignore the order of the points.

    The statistics are each set's size, centre, spread and mean distance to the nearest neighbour.
    Each gets the rank-normalised split R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner.

    Args:
        chains: A result of ``run_chains``, ``(chains, draws, n, d)`` points, or a ``PointSet`` of
            that shape, with at least 4 draws. The sets may vary in size.

    Returns:
        The largest R-hat, a scalar. A value above about 1.05 means that the chains disagree, in
            location or in scale. It is infinite if no chain moved.

    Raises:
        ValueError: If the shape is wrong.

    Examples:
        >>> draws = jax.random.normal(jax.random.key(0), (4, 500, 10, 1))
        >>> bool(cd.diagnostics.split_rhat(draws) < 1.01)
        True
    """
    return _rhat(as_chains(chains, 4)[0])


@compiled()
def _rhat(sets: PointSet) -> Array:
    statistics = set_statistics(sets).values()
    columns = [s.reshape(*s.shape[:2], -1).astype(sets.points.dtype) for s in statistics]
    series = jnp.concatenate(columns, axis=2)
    is_stuck = jnp.all(series == series[:, :1])
    return jnp.where(is_stuck, jnp.inf, jax.vmap(rank_rhat, 2)(series).max())
