"""Stephens' (2000) algorithm, which undoes label switching."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

from contdpp_jax.applications.mixture_chain import Components
from contdpp_jax.numerics.transforms import compiled

_MAX_ROWS = 2000  # Labels are matched on a sample of this many rows.
_MAX_ROUNDS = 100


def stephens(draws: Components, data: np.ndarray) -> np.ndarray:
    """For each draw along the first axis, the order of components that agrees best with the rest.

    It alternates between the mean membership matrix Q and each draw's permutation with the
    least Kullback-Leibler divergence from Q. Memberships are computed again at each round,
    never stored.
    """
    if len(data) > _MAX_ROWS:
        data = data[np.random.default_rng(0).choice(len(data), _MAX_ROWS, replace=False)]
    count, components = draws.log_weights.shape
    orders, shares = np.tile(np.arange(components), (count, 1)), np.eye(1, count, count - 1)[0]
    for _ in range(_MAX_ROUNDS):
        costs = np.asarray(_costs(draws, orders, shares, data))
        new = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        if np.array_equal(new, orders):
            break
        orders, shares = new, np.full(count, 1 / count)
    return orders


@compiled()
def _costs(draws: Components, orders: Any, shares: Any, data: Any) -> Array:
    """``[t, j, l]``: the cost of giving label j to component l of draw t."""

    def membership(draw: Components) -> Array:
        return jax.nn.softmax(draw.log_joint(data), axis=0)

    def add(total: Array, item: tuple[Components, Array, Array]) -> tuple[Array, None]:
        return total + item[2] * membership(item[0])[item[1]], None

    mean = lax.scan(
        add, jnp.full((orders.shape[1], len(data)), 1e-12, data.dtype), (draws, orders, shares)
    )[0]
    return lax.map(lambda draw: -jnp.log(mean) @ membership(draw).T, draws)
