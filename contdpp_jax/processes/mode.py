"""The search behind ``KDPP.mode``: climb from a few likely sets, and keep the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, unless_failed, worst
from contdpp_jax.kernels.qualities.checking import measure_of
from contdpp_jax.kernels.qualities.sphere import at_radius_of
from contdpp_jax.kernels.support import box_of
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.transforms import (
    compiled,
    detached,
    eagerly,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.routes.base import Route

_STARTS = 16
_STEPS = 400
_FIRST_STEP = 0.05  # Of the spacing of the points.
_LONGER, _SHORTER = 1.2, 0.5
_NO_GRADIENT = (
    "There is no gradient through a mode's search. Apply jax.lax.stop_gradient to the process, and "
    "differentiate log_prob at the set that it gives."
)


def mode_of(route: Route, key: Array) -> Array:
    """The likeliest ``(k, d)`` set that the search finds, for a settled route of fixed size."""
    forbid_derivative(traced_reals(route), _NO_GRADIENT)
    route = detached(route)
    starts = route.likely_sets(key, _STARTS)
    return unless_failed(*eagerly(_best, route, starts, measure=measure_of(route.kernel.quality)))


@compiled("measure")
def _best(route: Route, starts: Array, measure: str) -> tuple[Array, Array]:
    def finish(x: Array) -> tuple[Array, Array]:
        x = x if measure == "other" else _climbed(route, x, spreads, measure)
        return x, jnp.nan_to_num(
            route.log_det(x, jnp.ones(len(x), bool)), nan=-jnp.inf, neginf=-jnp.inf
        )

    centred = starts - jnp.nanmean(starts, (0, 1), keepdims=True)
    spreads = jnp.sqrt(jnp.nanmean(centred**2, (0, 1)))
    sets, values = lax.map(finish, starts)
    return sets[jnp.argmax(values)], worst((values.max() == -jnp.inf, Status.LOST_IN_ROUNDING))


class _Climb(NamedTuple):
    points: Array
    steps: Array  # Each coordinate's last step, with its sign.
    best: Array
    best_value: Array


def _climbed(route: Route, start: Array, spreads: Array, measure: str) -> Array:
    """Ascent by Rprop (Riedmiller and Braun, 1993), within the quality's support.

    Each coordinate has a step of its own, which grows while its slope keeps one sign. So no scale
    need be known, kinks do no harm, and a point on an edge does not hold the others back.
    """
    quality, (count, dim) = route.kernel.quality, start.shape
    box, mask = box_of(quality), jnp.ones(count, bool)
    longest = jnp.broadcast_to(jnp.maximum(spreads, epsilon()) / count ** (1 / dim), start.shape)

    def onto_support(x: Array) -> Array:
        if measure == "sphere":
            return at_radius_of(start, x)
        return x if box is None else jnp.clip(x, box[0][None], box[1][None])

    def step(_: int, state: _Climb) -> _Climb:
        value, slope = jax.value_and_grad(route.log_det)(state.points, mask)
        if measure == "sphere":
            normals = at_radius_of(jnp.ones_like(start[:, :1]), state.points)
            slope -= normals * (normals * slope).sum(1, keepdims=True)
        # Near the top, values differ only by rounding, and the later set is the better one.
        is_best = value >= state.best_value - 16 * epsilon() * (count + jnp.abs(value))
        is_best &= jnp.isfinite(value)
        best = jnp.where(is_best, state.points, state.best)
        has_turned = ~(slope * state.steps > 0)
        steps = jnp.clip(state.steps * jnp.where(has_turned, -_SHORTER, _LONGER), -longest, longest)
        moved = onto_support(jnp.where(jnp.isfinite(value), state.points, best) + steps)
        is_inside = (quality.log_value(moved) > -jnp.inf)[:, None]
        return _Climb(
            jnp.where(is_inside, moved, state.points),
            jnp.where(is_inside, steps, steps * _SHORTER / _LONGER),
            best,
            jnp.where(is_best, jnp.maximum(value, state.best_value), state.best_value),
        )

    first = _Climb(start, _FIRST_STEP * longest, start, jnp.full_like(start[0, 0], -jnp.inf))
    return lax.fori_loop(0, _STEPS, step, first).best
