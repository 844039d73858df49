"""One clustering that sums up a posterior, whatever labels its draws use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import entr

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.numerics.transforms import compiled

_DRAWS, _ROWS = 96, 2000  # About this many of each judge the candidates.


def clustering(draws: Components, x: np.ndarray) -> np.ndarray:
    """Labels from 0, by falling size, for rows ``x`` under draws on a first axis.

    Each draw's likeliest labels are a candidate. The one with the least mean variation of
    information from the draws wins, as in Wade and Ghahramani (2018). One draw places boundaries
    noisily, so each row then joins the cluster whose rows it most often shares a component with.
    """
    draws = jax.tree.map(lambda a: a[:: max(len(a) // _DRAWS, 1)], draws)
    count, size = draws.log_weights.shape
    some = x[np.lexsort(x.T)][:: max(len(x) // _ROWS, 1)]
    shares = np.asarray(_memberships(draws, some)).astype(float)

    def loss(labels: np.ndarray) -> float:
        joint = shares.reshape(count * size, -1) @ np.eye(size)[labels] / len(some)
        return 2 * entr(joint).sum() / count - entr(np.bincount(labels) / len(some)).sum()

    best = np.argmin([loss(labels) for labels in shares.argmax(1)])
    labels = np.asarray(_polished(draws, best, x))
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort([np.bincount(labels, x[:, 0]), -sizes]))[labels]


@compiled()
def _memberships(draws: Components, x: Any) -> Array:
    return lax.map(lambda draw: draw.membership(x), draws)


@compiled()
def _polished(draws: Components, best: Any, x: Any) -> Array:
    logs = jax.tree.map(lambda a: a[best], draws).log_joint(x)
    member = jax.nn.one_hot(logs.argmax(0), len(logs), dtype=logs.dtype)

    def add(total: Array, draw: Components) -> tuple[Array, None]:
        shares = draw.membership(x)
        joint = shares @ member
        sizes = joint.sum(1, keepdims=True)
        return total + shares.T @ (joint / jnp.where(sizes > 0, sizes, 1)), None

    return lax.scan(add, jnp.zeros_like(member), draws)[0].argmax(1)
