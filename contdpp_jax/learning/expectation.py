"""``expectation``: the mean of a function of draws, with a score-function gradient.

The score of a draw is the gradient of its log density in the process's parameters. It enters as an
array of zeros whose derivative is the score. So it leaves the mean's value alone, and ``jax.grad``
of that mean gives the estimator.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.ensembles.base import Ensemble, draw_with_scores
from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.support import edge_guard, reparametrised
from contdpp_jax.plumbing.checks import as_count, as_key, float_type, is_traced
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    detached,
    forbid_derivative,
    tangent_of,
    tangent_only,
    traced_reals,
)
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import Route, log_dets
from contdpp_jax.routes.spectrum.route import SpectrumRoute


@where_committed
def expectation(
    key: Array,
    f: Callable[[Any], Any],
    process: KDPP | DPP | Ensemble,
    num_samples: int,
    smooth: bool = False,
) -> Any:
    """The mean of ``f`` over draws, with an unbiased ``jax.grad`` in every leaf of the process.

    The gradient is the score-function estimator: the mean of ∇f(Xᵢ) + (f(Xᵢ) - bᵢ) ∇log p(Xᵢ).
    The draws Xᵢ are held fixed, and the baseline bᵢ is the mean of f over the other draws.

    Args:
        key: A PRNG key.
        f: A function of one set, which returns an array or a pytree. It is given ``(k, d)`` points,
            or a ``PointSet`` if the process is a ``DPP``. It may jump as the points move. It may
            close over parameters of its own, in which it must be smooth.
        process: A ``KDPP``, a ``DPP``, or one of ``cd.ensembles``.
        num_samples: The number of draws. It is static under ``jit``.
        smooth: Whether ``f`` and the similarity are continuous in the points. The points then move
            with the quality's location and scale, or with an ensemble's parameters, which makes
            those gradients far less noisy. Only then can the corners of a box be differentiated,
            because a score cannot see an edge move. It is static under ``jit``.

    Returns:
        The mean, with the structure and shapes of the result of ``f``.

    Raises:
        ValueError: If a gradient is asked for that would be biased. The message names a remedy.

    Examples:
        >>> def crowding(scale):
        ...     kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Matern(scale))
        ...     process = cd.KDPP(kernel, k=3)
        ...     inside = lambda x: (abs(x) < 1).sum()
        ...     return cd.expectation(jax.random.key(0), inside, process, 4000)
        >>> bool(jax.grad(crowding)(0.5) < 0)
        True
    """
    count = as_count(num_samples, "num_samples", 1)
    draw = _from_ensemble if isinstance(process, Ensemble) else _from_process
    sets, score = draw(key, process, count, smooth)
    failed = jnp.isnan(sets.points).any()

    def average(values: Array) -> Array:
        values = values if jnp.iscomplexobj(values) else values.astype(float_type())
        fixed = lax.stop_gradient(values)
        excess = fixed
        if count > 1:  # Subtract the baseline, which is the mean over the other draws.
            excess = (fixed - fixed.mean(0, keepdims=True)) * count / (count - 1)
        correction = score.astype(values.dtype).reshape(count, *[1] * (values.ndim - 1)) * excess
        return (values + correction).mean(0) * jnp.where(failed, jnp.nan, 1.0)

    results = jax.vmap(f)(sets if isinstance(process, DPP) else sets.points)
    return jax.tree.map(average, results)


def _from_process(key: Array, process: Any, count: int, smooth: bool) -> tuple[PointSet, Array]:
    """Return ``count`` draws, and for each a zero whose derivative is its score."""
    route = as_route(process)
    sets = PointSet(jnp.zeros((count, 0, route.kernel.dim)), jnp.zeros((count, 0), bool))
    if route.size:
        sets = detached(route).draw(as_key(key), count, "auto", Options())
    if is_traced(route) and route.size:
        return _scores(route, sets, smooth)
    return sets, jnp.zeros(count)


def _from_ensemble(key: Array, ensemble: Any, count: int, smooth: bool) -> tuple[PointSet, Array]:
    """Return an ensemble's draws and scores, in the form of ``_from_process``.

    The scores have no derivative if the points carry it themselves.
    """
    if not is_traced(ensemble) or (smooth and ensemble.has_pathwise_gradient):
        points = ensemble.sample(key, count)
        scores = jnp.zeros(count)
    else:
        if count == 1:
            message = (
                "For an ensemble, a gradient needs num_samples of 2 or more, for its baseline."
            )
            forbid_derivative(traced_reals(ensemble), message)
        points, scores = draw_with_scores(ensemble, as_key(key), count)
    return PointSet(points, jnp.ones(points.shape[:-1], bool)), scores


def _scores(route: Route, sets: PointSet, smooth: bool) -> tuple[PointSet, Array]:
    """Return the sets, and zeros with the derivative of their log density, up to a common term.

    If ``smooth``, the returned sets move with the quality's location and scale.
    """
    if smooth:
        sets, extra_score = reparametrised(route.kernel, sets)
    else:
        extra_score = edge_guard(route.kernel, sets)
    score = tangent_only(log_dets, route, sets) + extra_score
    if len(score) > 1:  # The baseline cancels the normaliser's derivative.
        return sets, score
    if not isinstance(route, SpectrumRoute):
        message = "On the walk, a gradient needs num_samples of 2 or more, for its baseline."
        forbid_derivative(traced_reals(route), message)
        return sets, score
    return sets, score - tangent_of(route.summary.log_normalizer)
