"""Stephens' (2000) algorithm, which undoes label switching."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.numerics.transforms import compiled

_MAX_ROWS = 2000  # Labels are matched on a sample of this many rows.
_MAX_DRAWS = 512  # About this many settle what the labels mean.
_MAX_ROUNDS = 100


def relabelled(draws: Components, counts: np.ndarray, data: np.ndarray) -> tuple[Components, Any]:
    """NumPy draws and counts on axes (chain, draw), with matched labels and the largest first.

    Slots that no draw needs are dropped.
    """
    batch, rows = counts.shape[:2], np.arange(counts[..., 0].size)[:, None]
    if len(data) > _MAX_ROWS:  # The means stand in for any group that the sample misses.
        data = data[np.random.default_rng(0).choice(len(data), _MAX_ROWS, replace=False)]
        data = np.vstack([data, draws.means[:, -1][counts[:, -1] > 0]])
    draws, counts = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (draws, counts))
    packed = np.argsort(~draws.present, axis=1, kind="stable")[:, : draws.present.sum(1).max()]
    draws, counts = jax.tree.map(lambda a: a[rows, packed], (draws, counts))
    orders = _stephens(_filled(draws, counts), data)
    orders = orders[:, np.argsort(-counts[rows, orders].mean(0), kind="stable")]
    draws, counts = jax.tree.map(lambda a: a[rows, orders], (draws, counts))
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), (_filled(draws, counts), counts))


def _filled(draws: Components, counts: np.ndarray) -> Components:
    """An absent component keeps its weight of 0, and copies the rest from other draws."""
    present, parts = np.asarray(draws.present), [np.array(a) for a in draws]
    for j in np.flatnonzero(~present.all(0)):
        held = np.flatnonzero(counts[:, j] > 0 if counts[:, j].any() else present[:, j])
        source = np.resize(held, (~present[:, j]).sum()), j if len(held) else 0
        for a in parts[1:]:
            a[~present[:, j], j] = a[source]
    return Components(*parts)  # type: ignore[arg-type]


def _stephens(draws: Components, data: np.ndarray) -> np.ndarray:
    """For each draw along the first axis, the order of components that agrees best with the rest.

    It alternates between the mean membership matrix Q and each draw's permutation with the
    least Kullback-Leibler divergence from Q. Q settles on a sample of the draws, and then serves
    for all. Memberships are computed again at each round, never stored.
    """
    some = jax.tree.map(lambda a: a[:: max(len(a) // _MAX_DRAWS, 1)], draws)
    count, components = some.log_weights.shape
    orders, shares = np.tile(np.arange(components), (count, 1)), np.eye(1, count, count - 1)[0]
    for _ in range(_MAX_ROUNDS):
        mean = _mean_membership(some, orders, shares, data)
        new = _best_orders(some, mean, data)
        if np.array_equal(new, orders):
            break
        orders, shares = new, np.full(count, 1 / count)
    return _best_orders(draws, mean, data)


def _best_orders(draws: Components, mean: Array, data: np.ndarray) -> np.ndarray:
    costs = np.asarray(_costs(draws, mean, data), float)
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


@compiled()
def _mean_membership(draws: Components, orders: Any, shares: Any, data: Any) -> Array:
    def add(total: Array, item: tuple[Components, Array, Array]) -> tuple[Array, None]:
        return total + item[2] * item[0].membership(data)[item[1]], None

    floor = jnp.full((orders.shape[1], len(data)), 1e-12, data.dtype)
    return lax.scan(add, floor, (draws, orders, shares))[0]


@compiled()
def _costs(draws: Components, mean: Array, data: Any) -> Array:
    """``[t, j, l]``: the cost of giving label j to component l of draw t."""
    surprise = -jnp.log(mean)
    return lax.map(lambda draw: surprise @ draw.membership(data).T, draws)
