"""Keeping a score-function gradient from missing an edge of the support that moves."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.checks import concrete, float_type, is_traced
from contdpp_jax.numerics.transforms import forbid_derivative, is_real, nan_derivative_in

_NUDGE = 0.05  # Of a leaf's size. It carries an edge past some of a few hundred points.
_MOST_POINTS = 512
_OWN_EDGE = "the edge of this quality's support"
_MESSAGE = (
    "A score cannot see {} move, so this gradient would be biased. Apply "
    "jax.lax.stop_gradient to the quality, or leave those leaves out. For the corners of a box, "
    "cd.expectation(..., smooth=True) is unbiased, and so is KDPP.sample on a spectrum."
)


def refuse_moving_edges(leaves: Any, what: str) -> Array:
    """Zero. It raises if any of ``leaves``, which place ``what``, is differentiated."""
    forbid_derivative(leaves, _MESSAGE.format(what))
    return jnp.zeros((), float_type())


def guard_by_probing(quality: Any, points: Array) -> Array:
    """For a quality that says nothing of its edges: nudge each leaf, and see if ``points`` stay in.

    It is zero. Its derivative in a leaf that loses some is an error, or NaN under ``jit``.
    """
    leaves, layout = jax.tree.flatten(quality)
    fixed, x = lax.stop_gradient((leaves, points[:_MOST_POINTS]))

    def is_outside(leaves: list[Array]) -> Array:
        return jax.tree.unflatten(layout, leaves).log_value(x) == -jnp.inf

    inside, total = ~is_outside(fixed), jnp.zeros((), float_type())
    for i, leaf in enumerate(leaves):
        if not (is_traced(leaf) and is_real(leaf)):
            continue
        step = _NUDGE * jnp.where(fixed[i] == 0, x.std().astype(leaf.dtype), jnp.abs(fixed[i]))
        up, down = (is_outside([*fixed[:i], fixed[i] + s, *fixed[i + 1 :]]) for s in (step, -step))
        moves_edge = jnp.any(inside & (up | down))
        if concrete(moves_edge):
            refuse_moving_edges(leaf, _OWN_EDGE)
        total = nan_derivative_in(total, leaf, moves_edge, _MESSAGE.format(_OWN_EDGE))
    return total
