"""The search behind ``mode``: climb from a few likely sets, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, unless_failed, worst
from contdpp_jax.kernels.qualities.checking import measure_of
from contdpp_jax.kernels.qualities.sphere import at_radius_of
from contdpp_jax.kernels.support import box_of
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    compiled,
    detached,
    eagerly,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.routes.base import Route

_NO_GRADIENT = (
    "There is no gradient through a mode's search. Apply jax.lax.stop_gradient to the process, and "
    "differentiate log_prob at the set that it gives."
)


def mode_of(route: Route, key: Array, size_of: Callable[[Route], Array]) -> PointSet:
    """Return the likeliest set found of the size ``size_of(route)``, for a route's snapshot."""
    max_starts = 16  # The most sets from which to climb.
    forbid_derivative(traced_reals(route), _NO_GRADIENT)
    route = detached(route)
    size = size_of(route)
    slots = jnp.arange(route.size, dtype=size.dtype)
    starts = route.likely_sets(key, max_starts, (slots < size).sum(dtype=jnp.int32))
    measure = measure_of(route.kernel.quality)
    best, status = eagerly(_best, route, starts, slots < size, measure=measure)
    status = jnp.maximum(status, worst((size > route.size, Status.TRUNCATED)))
    best = unless_failed(best + 0 * size, status)  # A size that has failed is NaN.
    return PointSet(best, (slots < size) | jnp.isnan(best[:, 0]))


@compiled("measure")
def _best(route: Route, starts: Array, mask: Array, measure: str) -> tuple[Array, Array]:
    """Climb from each of the ``(m, k, d)`` ``starts``, and return the best set and a status.

    ``measure`` is the quality's reference measure. Points can move in a ``"volume"`` or on a
    ``"sphere"``. Under any ``"other"``, such as rows of data, the starts are only compared.
    """

    def finish(x: Array) -> tuple[Array, Array]:
        x = x if measure == "other" else _climbed(route, x, mask, spreads, measure)
        value = route.log_det(x, mask)
        return jnp.where(mask[:, None], x, 0), jnp.nan_to_num(value, nan=-jnp.inf, neginf=-jnp.inf)

    spreads = jnp.nanstd(jnp.where(mask[None, :, None], starts, jnp.nan), (0, 1))
    starts = jnp.where(mask[None, :, None], starts, starts[:, :1])
    sets, values = lax.map(finish, starts)
    return sets[jnp.argmax(values)], worst((values.max() == -jnp.inf, Status.LOST_IN_ROUNDING))


class _Climb(NamedTuple):
    """The state of one ascent: the current set, and the best set so far with its log det L."""

    points: Array
    steps: Array  # Each coordinate's last step, with its sign.
    best: Array
    best_value: Array


def _climbed(route: Route, start: Array, mask: Array, spreads: Array, measure: str) -> Array:
    """Ascend log det L by Rprop (Riedmiller and Braun, 1993), within the quality's support.

    Each coordinate has a step of its own, which grows while its gradient keeps one sign. So no
    scale need be known, kinks do no harm, and a point on an edge does not hold the others back.

    ``start`` is one ``(k, d)`` set, and ``spreads`` has the standard deviation of the starts on
    each axis. The result is the best set met on the way.
    """
    num_steps = 400
    first_step = 0.05  # As a share of the longest step.
    longer = 1.2  # A step grows by this factor while it still leads uphill.
    shorter = 0.5  # Otherwise it reverses, and shrinks by this factor.

    quality = route.kernel.quality
    count, dim = mask.sum(dtype=start.dtype), start.shape[1]
    box = box_of(quality)
    # No step may be longer than the typical spacing of the points.
    longest = jnp.broadcast_to(jnp.maximum(spreads, epsilon()) / count ** (1 / dim), start.shape)

    def onto_support(x: Array) -> Array:
        if measure == "sphere":
            return at_radius_of(start, x)
        return x if box is None else jnp.clip(x, box[0][None], box[1][None])

    def step(_: int, state: _Climb) -> _Climb:
        value, gradient = jax.value_and_grad(route.log_det)(state.points, mask)
        if measure == "sphere":
            normals = at_radius_of(jnp.ones_like(start[:, :1]), state.points)
            gradient -= normals * (normals * gradient).sum(1, keepdims=True)
        # Near the top, values differ only by rounding, and the later set is the better one.
        is_best = value >= state.best_value - 16 * epsilon() * (count + jnp.abs(value))
        is_best &= jnp.isfinite(value)
        best = jnp.where(is_best, state.points, state.best)
        reverses = ~(gradient * state.steps > 0)
        steps = jnp.clip(state.steps * jnp.where(reverses, -shorter, longer), -longest, longest)
        moved = onto_support(jnp.where(jnp.isfinite(value), state.points, best) + steps)
        # A point that would leave the support stays where it is, and shortens its step.
        is_inside = (quality.log_value(moved) > -jnp.inf)[:, None]
        return _Climb(
            jnp.where(is_inside, moved, state.points),
            jnp.where(is_inside, steps, steps * shorter / longer),
            best,
            jnp.where(is_best, jnp.maximum(value, state.best_value), state.best_value),
        )

    first = _Climb(start, first_step * longest, start, jnp.full_like(start[0, 0], -jnp.inf))
    return lax.fori_loop(0, num_steps, step, first).best
