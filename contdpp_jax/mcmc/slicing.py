"""Local moves of one point: slice sampling along random lines (Neal, 2003).

A step tries one point in each of a nest of intervals around the current one, each half as wide as
the last, and takes the first that lies in the slice. The nest is placed at random, and any point
of an interval has the same wider intervals, so the step is reversible. It finds its own length
over five powers of ten, with no tuning and no loop of unknown length.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.sphere import directions
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.mcmc.conditional import Conditional, Outcome
from contdpp_jax.numerics import streams

_LEVELS = 15  # With the current point they fill two vector registers.
_REACH = 8  # The widest interval, in mean absolute deviations of the quality.


def steps_for(dim: int) -> int:
    """How many steps follow each global move."""
    return min(2 * dim, 16)


def reach_of(quality: Quality) -> Array:
    """The ``(d,)`` width of the widest interval along each axis."""
    proposer = proposer_of(quality)
    x = proposer.draw(streams.words(jnp.zeros(2, jnp.uint32), 0, (proposer.words, 32)))
    return _REACH * jnp.abs(x - x.mean(0, keepdims=True)).mean(0)


def slice_step(
    conditional: Conditional, start: Outcome, bits: Array, reach: Array | None
) -> Outcome:
    """One step for each row of ``(steps, words_for(d))`` bits. On a sphere ``reach`` is None."""

    def step(state: Outcome, bits: Array) -> tuple[Outcome, None]:
        point = state.point.embedded.points
        level, place, within, rest = bits[0], bits[1], bits[2 : 2 + _LEVELS], bits[2 + _LEVELS :]
        # The point's place in each interval is that in the widest, with its bits shifted.
        places = streams.to_uniform(place[None] << np.arange(_LEVELS, dtype=np.uint32))
        widths = (0.5 ** np.arange(_LEVELS)).astype(point.dtype)
        offsets = ((streams.to_uniform(within) - places) * widths)[:, None]
        if reach is None:
            x = _along_a_circle(point, offsets, rest[3:])
        else:
            x = point[None] + offsets * _direction(conditional, reach, rest)[None]
        x = jnp.concatenate([point[None], x])
        log_square = 2 * conditional.quality.log_value(x)
        # A tilt or a similarity need not be defined outside the support.
        found = conditional.weigh(jnp.where((log_square > -jnp.inf)[:, None], x, point[None]))
        logs = log_square + found.log_weight
        is_inside = (logs > logs[0] + jnp.log(streams.to_uniform(level))) & (np.arange(len(x)) > 0)
        pick = jnp.argmax(is_inside)
        is_definite = state.definite & found.definite
        return Outcome(found.trial.pick(pick), state.moved | (pick > 0), is_definite), None

    return lax.scan(step, start, bits)[0]


def words_for(dim: int) -> int:
    """The random words that one step needs."""
    return 5 + _LEVELS + dim


def _direction(conditional: Conditional, reach: Array, bits: Array) -> Array:
    """An axis, the line through two of the other points, or any direction at all.

    The first suits a tilt that is narrow on some axes, and the second one that all points share.
    """
    points, dim = conditional.factor.embedded.points, len(reach)
    kind = streams.to_uniform(bits[0])
    pair = streams.to_index(bits[1:3], jnp.int32(len(points)))
    axis = jnp.arange(dim, dtype=jnp.int32) == streams.to_index(bits[1], jnp.int32(dim))
    between = (points[pair[0]] - points[pair[1]]) / reach
    is_pair = conditional.others[pair].all() & (between != 0).any() & (kind > 0.7)
    line = jnp.where(is_pair, between / jnp.linalg.norm(between), directions(bits[3:]))
    return reach * jnp.where(kind < 0.5, axis.astype(reach.dtype), line)


def _along_a_circle(point: Array, turns: Array, bits: Array) -> Array:
    """Points on a random great circle through ``point``, at ``(n, 1)`` half ``turns`` from it."""
    radius, tangent = jnp.linalg.norm(point), directions(bits)
    tangent -= (tangent @ point) * point / radius**2
    tangent *= radius / jnp.linalg.norm(tangent)
    return jnp.cos(math.pi * turns) * point[None] + jnp.sin(math.pi * turns) * tangent[None]
