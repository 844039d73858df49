"""Maximum likelihood with an estimated normaliser.

With s = ∇ log det L_X, the gradient is the patterns' s less its mean over the model's sets, and
the information is the covariance of s. Each step grows fresh sets. A few parameters take Fisher
scoring steps; a network, or a user's optimiser, takes plain stochastic gradients.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.status import OK, Status
from contdpp_jax.kernels.kernel import snapshot
from contdpp_jax.kernels.support import edge_guard
from contdpp_jax.learning.estimated import (
    grow_for,
    mean_normalizer,
    pattern_log_dets,
    refuse_marginal,
)
from contdpp_jax.learning.likelihood import TOLERATED
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.learning.result import FLAT, NEAR, NOT_CONCAVE, UNFINISHED, Optimum
from contdpp_jax.learning.starting import NO_START, narrowings
from contdpp_jax.numerics.checks import as_float
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import allow_promotion, compiled
from contdpp_jax.routes.base import EstimateOptions
from contdpp_jax.routes.walk.growth import ISLANDS, Growth
from contdpp_jax.routes.walk.target import check_kernel, target_of

_MOST_SCORED = 64  # With more parameters than this, no information matrix is formed.
_STEP_SETS = 1024  # Grown for one stochastic gradient, by default.
_LEARNING_RATE = 0.01  # Of the default optimiser for many parameters.
_LONGEST_STEP = 0.7  # In any free coordinate: a factor of 2 in a scale.
_HALVINGS = 8  # Of a step, before the search gives up.
_OVERSHOT = 0.5  # A step is too long if the slope at its end is this share of the first, reversed.
_NOISES = 3  # A gain within this many times what noise alone would give is no gain.
_QUIET_STEPS = 10  # So many such steps in a row end an optimiser's run.
_UNBOUNDED = Status.ABOVE_BOUND.code, Status.ABOVE_LOG_BOUND.code  # Growing sets needs no bound.


class _Point(NamedTuple):
    """One evaluation. The matrices are None for many parameters."""

    x: np.ndarray
    value: float
    error: float  # Of the value.
    gradient: np.ndarray
    information: Any
    noise: Any  # The covariance of the gradient's error.
    is_bounded: bool

    def covariance(self) -> np.ndarray:
        """The inverse information, with its flat directions held finite."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors / np.maximum(values, FLAT) @ vectors.T

    def gain(self) -> float:
        """What a full scoring step would add to the log-likelihood."""
        return float(self.gradient @ self.covariance() @ self.gradient / 2)

    def is_level(self) -> bool:
        """Whether that is negligible, or no more than noise."""
        return self.gain() < NEAR + _NOISES * np.trace(self.covariance() @ self.noise) / 2


def maximise(
    coordinates: Coordinates,
    data: Patterns,
    model: str,
    optimizer: Any,
    max_steps: int,
    progress: bool | None,
    effort: EstimateOptions,
) -> Optimum:
    """From ``coordinates.start``, whose own faults are errors."""
    refuse_marginal(model)
    check_kernel(snapshot(coordinates.start))
    for start in narrowings(coordinates):
        evaluate = functools.partial(_evaluate, start, data, model)
        point = evaluate(start.origin(), effort)
        if point is not None:
            break
    else:
        raise ValueError(NO_START)
    with progress_bar(max_steps, progress, "step") as bar:
        if optimizer is None and point.information is not None:
            path = _score(evaluate, point, effort)
        else:
            path = _follow(evaluate, point, effort, optimizer or optax.adam(_LEARNING_RATE))
        steps, last = 0, point
        for last in itertools.islice(path, max_steps):
            steps += 1
            bar.set_postfix(log_likelihood=f"{last.value:.2f}", refresh=False)
            bar.update()
    point = evaluate(last.x, effort) or last  # In full, as a step may have used fewer sets.
    covariance, message = _assess(point)
    errors = start.errors(point.x, covariance)
    return Optimum(start.kernel(point.x), point.value, point.error, errors, steps, message)


def _evaluate(
    coordinates: Coordinates, data: Patterns, model: str, x: np.ndarray, effort: EstimateOptions
) -> _Point | None:
    """None where the kernel is invalid. A DPP's trained amplitude moves to its best value."""
    count, patterns = float(data.weights.sum()), PointSet(data.points, data.mask)
    profiled = model == "dpp" and "log_amplitude" in coordinates.names
    mean_size = as_float(np.sum(data.mask) / count, "size") if profiled else None
    target = target_of(snapshot(coordinates.kernel(x)))
    growth, chances, status, change = grow_for(target, data, model, effort, mean_size)
    is_bounded = int(growth.status) not in _UNBOUNDED
    if status != OK or (is_bounded and growth.status != OK):
        return None
    x = np.append(x[0] + float(change), x[1:]) if profiled else x
    sets, weights, error = _sample(growth, chances)

    def log_dets(x: Array) -> tuple[Any, Any]:
        """The patterns' total and each grown set's; that total again, and its rounding."""
        kernel = snapshot(coordinates.kernel(x))
        observed, rounding = pattern_log_dets(kernel, patterns)
        total = observed @ data.weights + edge_guard(kernel, sets)
        return (total, pattern_log_dets(kernel, sets)[0]), (total, rounding.max())

    information = noise = None
    if len(x) > _MOST_SCORED:

        def contrast(x: Array) -> tuple[Array, Any]:
            (total, grown), rest = log_dets(x)
            return total - count * weights @ grown, rest

        gradient, (total, rounding) = jax.device_get(
            jax.grad(contrast, has_aux=True)(jnp.asarray(x))
        )
    else:
        slopes, (total, rounding) = jax.jacfwd(log_dets, has_aux=True)(jnp.asarray(x))
        observed, scores, weights, mask = jax.device_get((*slopes, weights, sets.mask))
        scores = np.where(weights[:, None] > 0, scores, 0)
        gradient = observed - count * weights @ scores
        groups = mask.sum(1) if model == "kdpp" else np.zeros(len(mask), int)
        information, noise = _spreads(scores, count * weights, groups)
    value = float(total - count * mean_normalizer(growth, chances, model))
    if not (np.isfinite(value) and np.isfinite(gradient).all() and rounding < TOLERATED):
        return None
    return _Point(x, value, count * float(error), gradient, information, noise, is_bounded)


@compiled()
def _sample(growth: Growth, chances: Array) -> tuple[PointSet, Array, Array]:
    return *growth.sample(chances), growth.error(chances)


def _spreads(scores: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> tuple[Any, Any]:
    """The scores' weighted scatter within ``groups``, and the covariance of their weighted sum."""
    members = (groups == np.unique(groups[weights > 0])[:, None]) * weights
    means = members @ scores / members.sum(1, keepdims=True)
    centred = scores - (members > 0).T @ means
    weighted = weights[:, None] * centred
    by_island = weighted.reshape(ISLANDS, -1, scores.shape[1]).sum(1)
    return weighted.T @ centred, by_island.T @ by_island * ISLANDS / (ISLANDS - 1)


def _score(evaluate: Any, point: _Point, effort: EstimateOptions) -> Iterator[_Point]:
    """Fisher scoring, until one step past the first level point."""
    damping = 1.0  # Below 1 where the data curve more sharply than the model expects.
    while True:
        step = damping * point.covariance() @ point.gradient
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for _ in range(_HALVINGS):
            new = evaluate(point.x + step, effort)
            if new is not None and new.value > point.value - _NOISES * (point.error + new.error):
                if new.is_level() or step @ new.gradient > -_OVERSHOT * step @ point.gradient:
                    break
                damping *= 0.75
            step /= 2
        else:
            return
        yield new
        if point.is_level() and new.is_level():
            return
        point = new


def _follow(
    evaluate: Any, point: _Point, effort: EstimateOptions, optimizer: Any
) -> Iterator[_Point]:
    """An optimiser's steps, each on new sets. One into invalid kernels is halved."""
    state, quiet = allow_promotion(optimizer.init)(jnp.asarray(point.x)), 0
    for turn in itertools.count():
        try:
            step, state = allow_promotion(optimizer.update)(
                jnp.asarray(-point.gradient), state, jnp.asarray(point.x)
            )
        except TypeError as error:
            raise ValueError(
                "This likelihood is an estimate, so the optimiser must need gradients alone, and "
                "no line search. Use one such as optax.adam(0.05), or leave it out."
            ) from error
        brief = EstimateOptions(
            jax.random.fold_in(effort.key, turn), effort.num_samples or _STEP_SETS
        )
        tries = (evaluate(point.x + np.asarray(step) / 2**n, brief) for n in range(_HALVINGS))
        new = next(filter(None, tries), None)
        if new is None:
            return
        yield (point := new)
        quiet = quiet + 1 if point.information is not None and point.is_level() else 0
        if quiet >= _QUIET_STEPS:
            return


def _assess(point: _Point) -> tuple[np.ndarray | None, str]:
    """The estimate's covariance, with that of the Monte Carlo; and why it has not converged."""
    unbounded = (
        ""
        if point.is_bounded
        else "The fitted kernel passes its log_bound or bound. Raise that before drawing from it. "
    )
    if point.information is None:
        return None, unbounded + (
            f"With over {_MOST_SCORED} parameters there are no standard errors and no test of "
            "convergence. Compare log_likelihood on held-out patterns."
        )
    if np.linalg.eigvalsh(point.information)[0] < FLAT:
        return None, unbounded + NOT_CONCAVE
    inverse = point.covariance()
    unfinished = "" if point.is_level() else UNFINISHED.format(point.gain())
    return inverse + inverse @ point.noise @ inverse, (unbounded + unfinished).strip()
