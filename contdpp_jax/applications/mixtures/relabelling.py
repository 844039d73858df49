"""Stephens' (2000) algorithm, which undoes label switching.

A mixture's posterior does not change when its components are permuted, so component j of one draw
need not be the same cluster as component j of another. This file permutes each draw so that all of
them assign the rows to components in nearly the same way.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.plumbing.transforms import compiled


def relabelled(draws: Components, counts: np.ndarray, data: np.ndarray) -> tuple[Components, Any]:
    """Match the labels of NumPy draws, and put the largest component first.

    Args:
        draws: Components with the leading axes (chain, draw).
        counts: ``(chains, draws, slots)`` numbers of rows in each component.
        data: ``(n, d)`` standardised rows.

    Returns:
        The permuted ``draws`` and ``counts``, without the slots that no draw needs.
    """
    max_rows = 2000  # Labels are matched on a random sample of at most this many rows.
    batch = counts.shape[:2]
    each_draw = np.arange(counts[..., 0].size)[:, None]
    if len(data) > max_rows:
        data = data[np.random.default_rng(0).choice(len(data), max_rows, replace=False)]
        # The last draws' means stand in for any group that the sample misses.
        data = np.vstack([data, draws.means[:, -1][counts[:, -1] > 0]])
    draws, counts = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (draws, counts))

    present_first = np.argsort(~draws.present, axis=1, kind="stable")
    packed = present_first[:, : draws.present.sum(1).max()]
    draws, counts = jax.tree.map(lambda a: a[each_draw, packed], (draws, counts))

    orders = _stephens(_filled(draws, counts), data)
    largest_first = np.argsort(-counts[each_draw, orders].mean(0), kind="stable")
    orders = orders[:, largest_first]
    draws, counts = jax.tree.map(lambda a: a[each_draw, orders], (draws, counts))
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), (_filled(draws, counts), counts))


def _filled(draws: Components, counts: np.ndarray) -> Components:
    """Give each absent component the mean and covariance of its slot in some other draw.

    Its weight stays 0. The other draws are those in which the slot holds rows, if there are any.
    """
    present = np.asarray(draws.present)
    parts = [np.array(a) for a in draws]
    for j in np.flatnonzero(~present.all(0)):
        donors = np.flatnonzero(counts[:, j] > 0 if counts[:, j].any() else present[:, j])
        source_draws = np.resize(donors, (~present[:, j]).sum())
        source_slot = j if len(donors) else 0
        for a in parts[1:]:
            a[~present[:, j], j] = a[source_draws, source_slot]
    return Components(*parts)  # type: ignore[arg-type]


def _stephens(draws: Components, data: np.ndarray) -> np.ndarray:
    """The ``(draws, K)`` order of each draw's components that agrees best with the other draws.

    The algorithm alternates between finding the mean membership matrix Q, and finding each draw's
    permutation with the least Kullback-Leibler divergence from Q. Q converges on a sample of the
    draws, and then serves for all. Memberships are computed again at each iteration, so those of
    all the draws are never in memory at once.
    """
    sample_size = 512  # About this many draws decide what the labels mean.
    max_iterations = 100
    some = jax.tree.map(lambda a: a[:: max(len(a) // sample_size, 1)], draws)
    count, components = some.log_weights.shape
    orders = np.tile(np.arange(components), (count, 1))
    shares = np.eye(1, count, count - 1)[0]  # At first Q is the last draw's membership matrix.
    for _ in range(max_iterations):
        mean = _mean_membership(some, orders, shares, data)
        new = _best_orders(some, mean, data)
        if np.array_equal(new, orders):
            break
        orders = new
        shares = np.full(count, 1 / count)
    return _best_orders(draws, mean, data)


def _best_orders(draws: Components, mean: Array, data: np.ndarray) -> np.ndarray:
    """Each draw's permutation that is closest to the ``(K, n)`` membership matrix ``mean``."""
    costs = np.asarray(_costs(draws, mean, data), float)
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


@compiled()
def _mean_membership(draws: Components, orders: Any, shares: Any, data: Any) -> Array:
    """The ``(K, n)`` mean of the permuted draws' memberships, weighted by ``shares``."""

    def add(total: Array, item: tuple[Components, Array, Array]) -> tuple[Array, None]:
        draw, order, share = item
        return total + share * draw.membership(data)[order], None

    floor = jnp.full((orders.shape[1], len(data)), 1e-12, data.dtype)
    return lax.scan(add, floor, (draws, orders, shares))[0]


@compiled()
def _costs(draws: Components, mean: Array, data: Any) -> Array:
    """The costs whose entry ``[t, j, l]`` is that of giving label j to component l of draw t."""
    surprise = -jnp.log(mean)
    return lax.map(lambda draw: surprise @ draw.membership(data).T, draws)
