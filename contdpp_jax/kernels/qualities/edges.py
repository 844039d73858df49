"""Guards against a gradient that would miss a moving edge of a quality's support.

A score-function gradient differentiates the log density at fixed points. It cannot see the mass
that crosses an edge, so it is biased in any leaf that moves one. Each guard returns a zero, to be
added to the score, that refuses a derivative in such a leaf.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.checks import concrete, float_type, is_traced
from contdpp_jax.numerics.transforms import forbid_derivative, is_real, nan_derivative_in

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
    # A change of this share of a leaf's size carries an edge past some of a few hundred points.
    nudge = 0.05
    max_points = 512  # Only this many points are tested, to bound the cost.
    what = "the edge of this quality's support"
    leaves, layout = jax.tree.flatten(quality)
    fixed, x = lax.stop_gradient((leaves, points[:max_points]))

    def is_outside(leaves: list[Array]) -> Array:
        return jax.tree.unflatten(layout, leaves).log_value(x) == -jnp.inf

    inside = ~is_outside(fixed)
    total = jnp.zeros((), float_type())
    for i, leaf in enumerate(leaves):
        if not (is_traced(leaf) and is_real(leaf)):
            continue
        step = nudge * jnp.where(fixed[i] == 0, x.std().astype(leaf.dtype), jnp.abs(fixed[i]))
        up, down = (is_outside([*fixed[:i], fixed[i] + s, *fixed[i + 1 :]]) for s in (step, -step))
        moves_edge = jnp.any(inside & (up | down))
        if concrete(moves_edge):
            refuse_moving_edges(leaf, what)
        total = nan_derivative_in(total, leaf, moves_edge, _MESSAGE.format(what))
    return total
