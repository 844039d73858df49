"""The score-function estimator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.support import carried, edge_guard
from contdpp_jax.numerics.checks import as_count, as_key, float_type, is_traced
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import (
    detached,
    forbid_derivative,
    tangent_of,
    tangent_only,
    traced_reals,
)
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import Effort, Route, log_dets


def expectation(
    key: Array, f: Callable[[Any], Any], process: KDPP | DPP, num_samples: int, smooth: bool = False
) -> Any:
    """The mean of ``f`` over draws, with an unbiased ``jax.grad`` in every leaf, on both routes.

    The gradient is the mean of ∇f(X_i) + (f(X_i) - b_i) ∇log det L_(X_i), with X_i held fixed and
    b_i the mean of the other draws' f. So ``f`` may jump, and may close over parameters of
    its own, in which it must be smooth. It takes one ``(k, d)`` array or one ``PointSet``,
    and returns an array or a pytree.

    ``smooth=True`` says that ``f`` and the similarity are continuous in the points. The points
    then ride on the quality's location and scale, which makes the gradient in those far less
    noisy. Only then can the corners of a box be differentiated: a score cannot see an edge move.

    >>> def crowding(scale):
    ...     kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Matern(scale))
    ...     process = cd.KDPP(kernel, k=3)
    ...     return cd.expectation(jax.random.key(0), lambda x: (abs(x) < 1).sum(), process, 4000)
    >>> bool(jax.grad(crowding)(0.5) < 0)
    True
    """
    route, count = as_route(process), as_count(num_samples, "num_samples", 1)
    sets = PointSet(jnp.zeros((count, 0, route.kernel.dim)), jnp.zeros((count, 0), bool))
    if route.size:
        sets = detached(route).draw(as_key(key), count, "auto", Options())
    failed, score = jnp.isnan(sets.points).any(), jnp.zeros(count)
    if is_traced(route) and route.size:
        sets, score = _scores(route, sets, smooth)

    def average(values: Array) -> Array:
        values = values if jnp.iscomplexobj(values) else values.astype(float_type())
        fixed = lax.stop_gradient(values)
        excess = (
            (fixed - fixed.mean(0, keepdims=True)) * count / (count - 1) if count > 1 else fixed
        )
        correction = score.astype(values.dtype).reshape(count, *[1] * (values.ndim - 1)) * excess
        return (values + correction).mean(0) * jnp.where(failed, jnp.nan, 1.0)

    return jax.tree.map(average, jax.vmap(f)(sets.points if isinstance(process, KDPP) else sets))


def _scores(route: Route, sets: PointSet, smooth: bool) -> tuple[PointSet, Array]:
    """The sets, and zeros with the derivative of their log density, up to a common term."""
    sets, more = carried(route.kernel, sets) if smooth else (sets, edge_guard(route.kernel, sets))
    score = tangent_only(log_dets, route, sets) + more
    if len(score) > 1:  # The baseline cancels the normaliser's derivative.
        return sets, score
    if route.name == "walk":
        message = "On the walk, a gradient needs num_samples of 2 or more, for its baseline."
        forbid_derivative(traced_reals(route), message)
        return sets, score
    return sets, score - tangent_of(route.log_normalizer(Effort.usual()))
