"""Local moves of one point: slice sampling along random lines (Neal, 2003).

The slice is the set of points whose density is above a random share of the current point's. A step
tries one point in each of a nest of intervals around the current one, each half as wide as the
last, and takes the first that lies in the slice. The nest is placed at random, and any point of an
interval has the same wider intervals, so the step is reversible. It finds its own length over five
powers of ten, with no tuning and no loop of unknown length.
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

# The number of nested intervals. Their trial points and the current one fill two vector registers.
_LEVELS = 15


def steps_for(dim: int) -> int:
    """Return the number of local steps that follow each global move, in ``dim`` dimensions."""
    return min(2 * dim, 16)


def reach_of(quality: Quality) -> Array:
    """Return the ``(d,)`` width of the widest interval along each axis."""
    deviations = 8  # The width is this many mean absolute deviations of the quality's proposals.
    proposer = proposer_of(quality)
    x = proposer.draw(streams.words(jnp.zeros(2, jnp.uint32), 0, (proposer.words, 32)))
    return deviations * jnp.abs(x - x.mean(0, keepdims=True)).mean(0)


def slice_step(
    conditional: Conditional, start: Outcome, bits: Array, reach: Array | None
) -> Outcome:
    """Move the point of ``start`` by one step for each row of ``(steps, words_for(d))`` bits.

    ``reach`` comes from ``reach_of``. It is None on a sphere, where steps follow great circles.
    """

    def step(state: Outcome, bits: Array) -> tuple[Outcome, None]:
        point = state.point.embedded.points
        level = bits[0]  # This word sets the height of the slice.
        position = bits[1]  # This one sets the current point's position in the widest interval.
        within = bits[2 : 2 + _LEVELS]  # These set the trial point in each interval.
        rest = bits[2 + _LEVELS :]  # These set the direction.
        # Halving an interval shifts the binary digits of the point's position in it by one.
        positions = streams.to_uniform(position[None] << np.arange(_LEVELS, dtype=np.uint32))
        widths = (0.5 ** np.arange(_LEVELS)).astype(point.dtype)
        offsets = ((streams.to_uniform(within) - positions) * widths)[:, None]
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
        pick = jnp.argmax(is_inside)  # If none is inside, this is 0: the current point.
        is_definite = state.definite & found.definite
        return Outcome(found.trial.pick(pick), state.moved | (pick > 0), is_definite), None

    return lax.scan(step, start, bits)[0]


def words_for(dim: int) -> int:
    """Return the number of random words that one step needs."""
    return 5 + _LEVELS + dim


def _direction(conditional: Conditional, reach: Array, bits: Array) -> Array:
    """Choose an axis, the line through two of the other points, or a uniformly random direction.

    An axis suits a tilt that is narrow on some axes. The line through two points suits a tilt that
    all points share. The ``(d,)`` result is scaled by ``reach``.
    """
    points = conditional.factor.embedded.points
    dim = len(reach)
    kind = streams.to_uniform(bits[0])
    pair = streams.to_index(bits[1:3], jnp.int32(len(points)))
    axis = jnp.arange(dim, dtype=jnp.int32) == streams.to_index(bits[1], jnp.int32(dim))
    between = (points[pair[0]] - points[pair[1]]) / reach
    is_pair = conditional.others[pair].all() & (between != 0).any() & (kind > 0.7)
    line = jnp.where(is_pair, between / jnp.linalg.norm(between), directions(bits[3:]))
    return reach * jnp.where(kind < 0.5, axis.astype(reach.dtype), line)


def _along_a_circle(point: Array, offsets: Array, bits: Array) -> Array:
    """Return points on a random great circle through ``point``, at angles π ``offsets`` from it.

    ``offsets`` has shape ``(n, 1)``, and the result ``(n, d)``.
    """
    radius = jnp.linalg.norm(point)
    tangent = directions(bits)
    tangent -= (tangent @ point) * point / radius**2
    tangent *= radius / jnp.linalg.norm(tangent)
    return jnp.cos(math.pi * offsets) * point[None] + jnp.sin(math.pi * offsets) * tangent[None]
