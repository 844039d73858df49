"""How well chains mix. Each takes a ``run_chains`` result, or (chains, draws, n, d) points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.mcmc.chains import Chains
from contdpp_jax.numerics.autocorrelation import geyer_coefficient, rank_rhat
from contdpp_jax.numerics.checks import as_data, as_float, as_numpy, concrete, is_traced
from contdpp_jax.numerics.pointset import PointSet, in_units
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.numerics.units import Units, in_data_precision
from contdpp_jax.processes.statistics import set_statistics
from contdpp_jax.reading.points import as_point_set, read_patterns
from contdpp_jax.reading.tables import BLANK


def as_chains(chains: Any, least_draws: int) -> tuple[PointSet, Units]:
    """Points (chains, draws, n, d) and their mask, in standard units; and those units."""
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
    (points, mask), units = as_chains(chains, least_draws)
    known = concrete(mask)
    if known is not None and not known.all():
        raise ValueError(
            "This measure follows labelled points, so their number must be fixed. Use split_rhat."
        )
    return points, units


def average_movement(chains: Any) -> Array:
    """The mean of |x_i(t + 1) - x_i(t)|² over points, draws and chains.

    >>> cd.diagnostics.average_movement(jnp.arange(4.0).reshape(1, 4, 1, 1) / 2)
    Array(0.25, dtype=float32)
    """
    points, units = _labelled(chains, 2)
    mean = (jnp.diff(points, axis=1) ** 2).sum(-1).mean()
    if is_traced(mean):
        return mean * units.unit**2
    return in_data_precision(np.asarray(mean, float) * units.unit**2)


def ess_coefficient(chains: Any) -> Array:
    """α = 1 / (1 + 2 Σ ρ_s), averaged over chains: T draws are worth αT independent ones.

    ρ_s is the lag-s autocorrelation, averaged over a chain's points and axes. The sum stops
    before the first pair of lags whose sum is not positive. It looks within each chain, so check
    ``split_rhat`` too.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 500, 10, 1))
    >>> bool(abs(cd.diagnostics.ess_coefficient(draws) - 1) < 0.1)
    True
    """
    return _ess(_labelled(chains, 4)[0])


@compiled()
def _ess(points: Array) -> Array:
    return jax.vmap(geyer_coefficient)(points.reshape(*points.shape[:2], -1)).mean()


def split_rhat(chains: Any) -> Array:
    """The largest rank-normalised split R-hat over statistics that ignore point order.

    They are each set's size, centre, spread and mean distance to the nearest neighbour.
    Values above about 1.05 mean that the chains disagree, in location or in scale. It is infinite
    if none of them moved.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 500, 10, 1))
    >>> bool(cd.diagnostics.split_rhat(draws) < 1.01)
    True
    """
    return _rhat(as_chains(chains, 4)[0])


@compiled()
def _rhat(sets: PointSet) -> Array:
    columns = [
        s.reshape(*s.shape[:2], -1).astype(sets.points.dtype) for s in set_statistics(sets).values()
    ]
    series = jnp.concatenate(columns, axis=2)
    return jnp.where(
        jnp.all(series == series[:, :1]), jnp.inf, jax.vmap(rank_rhat, 2)(series).max()
    )
