"""One clustering that sums up a posterior, whatever labels its draws use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import entr

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.plumbing.transforms import compiled


def clustering(draws: Components, x: np.ndarray) -> np.ndarray:
    """Partition ``(n, d)`` rows ``x``, given ``draws`` that have one leading axis.

    Each draw's likeliest labels are a candidate. The one with the least mean variation of
    information from the draws wins, as in Wade and Ghahramani (2018). One draw places boundaries
    noisily, so each row then joins the cluster whose rows it most often shares a component with.

    Returns:
        ``(n,)`` labels, numbered from 0 by falling size of cluster.
    """
    # About this many draws and this many rows are used to judge the candidates.
    judged_draws = 96
    judged_rows = 2000
    draws = jax.tree.map(lambda a: a[:: max(len(a) // judged_draws, 1)], draws)
    count, size = draws.log_weights.shape
    some = x[np.lexsort(x.T)][:: max(len(x) // judged_rows, 1)]
    shares = np.asarray(_memberships(draws, some)).astype(float)

    def loss(labels: np.ndarray) -> float:
        """The mean variation of information from the draws, up to a constant."""
        joint = shares.reshape(count * size, -1) @ np.eye(size)[labels] / len(some)
        return 2 * entr(joint).sum() / count - entr(np.bincount(labels) / len(some)).sum()

    best = np.argmin([loss(labels) for labels in shares.argmax(1)])
    labels = np.asarray(_polished(draws, best, x))
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    # Ties in size are broken by position, so that the order of the rows makes no difference.
    largest_first = np.lexsort([np.bincount(labels, x[:, 0]), -sizes])
    return np.argsort(largest_first)[labels]


@compiled()
def _memberships(draws: Components, x: Any) -> Array:
    """The ``(draws, K, n)`` probabilities that each row belongs to each component."""
    return lax.map(lambda draw: draw.membership(x), draws)


@compiled()
def _polished(draws: Components, best: Any, x: Any) -> Array:
    """Move each row to the cluster of draw ``best`` that it most often shares a component with."""
    logs = jax.tree.map(lambda a: a[best], draws).log_joint(x)
    member = jax.nn.one_hot(logs.argmax(0), len(logs), dtype=logs.dtype)

    def add(total: Array, draw: Components) -> tuple[Array, None]:
        shares = draw.membership(x)
        joint = shares @ member
        sizes = joint.sum(1, keepdims=True)
        return total + shares.T @ (joint / jnp.where(sizes > 0, sizes, 1)), None

    return lax.scan(add, jnp.zeros_like(member), draws)[0].argmax(1)
