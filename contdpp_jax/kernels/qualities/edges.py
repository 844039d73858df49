"""Guards against a gradient that would miss a moving edge of a quality's support.

A score-function gradient differentiates the log density at fixed points. It cannot see the mass
that crosses an edge, so it is biased in any leaf that moves one. Each guard returns a zero, to be
added to the score, that refuses a derivative in such a leaf.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.checks import concrete, float_type, is_traced
from contdpp_jax.plumbing.transforms import compiled, forbid_derivative, is_real, nan_derivative_in

# The error of both guards, with a gap for the name of the edge.
_MESSAGE = (
    "A score cannot see {} move, so this gradient would be biased. Apply "
    "jax.lax.stop_gradient to the quality, or leave those leaves out. For the corners of a box, "
    "cd.expectation(..., smooth=True) is unbiased, and so is KDPP.sample on a spectrum."
)


def refuse_moving_edges(leaves: Any, what: str) -> Array:
    """Return zero, or raise if any of ``leaves`` is differentiated. ``what`` names the edges."""
    forbid_derivative(leaves, _MESSAGE.format(what))
    return jnp.zeros((), float_type())


def guard_by_probing(quality: Any, points: Array) -> Array:
    """Guard a quality whose edges are unknown, by nudging each leaf up and down.

    A leaf moves an edge if a nudge leaves some of the ``(n, d)`` points outside the support. The
    result is zero, and its derivative in such a leaf is an error, or NaN under ``jit``.
    """
    what = "the edge of this quality's support"
    leaves = jax.tree.leaves(quality)
    moving = tuple(i for i, leaf in enumerate(leaves) if is_traced(leaf) and is_real(leaf))
    total = jnp.zeros((), float_type())
    if not moving:
        return total
    max_points = 512  # Only this many points are tested, to bound the cost.
    moves_edge = _moves_edge(*lax.stop_gradient((quality, points[:max_points])), moving=moving)
    for i, moves in zip(moving, moves_edge, strict=True):
        if concrete(moves):
            refuse_moving_edges(leaves[i], what)
        total = nan_derivative_in(total, leaves[i], moves, _MESSAGE.format(what))
    return total


@compiled("moving")
def _moves_edge(quality: Any, x: Array, moving: tuple[int, ...]) -> Array:
    """For each leaf whose index is in ``moving``, whether a nudge puts some of ``x`` outside."""
    # A change of this share of a leaf's size carries an edge past some of a few hundred points.
    nudge = 0.05
    leaves, layout = jax.tree.flatten(quality)

    def is_outside(trial: Array) -> Array:
        nudged = list(leaves)
        for i, sign in zip(moving, trial, strict=True):
            size = jnp.where(leaves[i] == 0, x.std().astype(leaves[i].dtype), jnp.abs(leaves[i]))
            nudged[i] += nudge * sign.astype(size.dtype) * size
        return jax.tree.unflatten(layout, nudged).log_value(x) == -jnp.inf

    ups = np.eye(len(moving), dtype=np.float32)
    outside = lax.map(is_outside, np.concatenate([0 * ups[:1], ups, -ups]))
    return (outside[1:] & ~outside[:1]).reshape(2, len(moving), len(x)).any((0, 2))
