"""Maximum likelihood for a kernel whose normaliser must be estimated.

With s = ∇ log det L_X, the gradient is the patterns' s less its mean over the model's sets, and the
Fisher information is the covariance of s. Each evaluation grows sets from the current kernel to
estimate both (see ``normalizers/estimated.py``).

The optimiser is Fisher scoring, whose step is the inverse information times the gradient. The sets
that give the gradient also give that curvature, and the noise by which convergence is judged. With
more than 64 parameters, as in a network, no information matrix is formed, and Adam follows plain
stochastic gradients. A user's optimiser follows those too.

L-BFGS, which ``descent.py`` uses, would not serve. It infers curvature from differences of
successive gradients, and its line search compares nearby values. Here both are Monte Carlo
estimates, and near the optimum their noise swamps those differences.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.status import OK
from contdpp_jax.kernels.kernel import snapshot
from contdpp_jax.kernels.support import edge_guard
from contdpp_jax.learning.likelihood import TOLERATED, methods_of, normalizers_of, score
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.learning.result import (
    FLAT,
    FOR_MANY,
    MOST_ASSESSED,
    NEAR,
    NOT_CONCAVE,
    TOO_MANY,
    UNFINISHED,
    Optimum,
)
from contdpp_jax.learning.starting import NO_START, narrowings
from contdpp_jax.normalizers.base import Total
from contdpp_jax.normalizers.choice import NormalizerOptions, refined
from contdpp_jax.normalizers.estimated import Estimated, set_log_dets
from contdpp_jax.normalizers.growth import ISLANDS
from contdpp_jax.plumbing.checks import as_float
from contdpp_jax.plumbing.transforms import allow_promotion, compiled

# A step that fails is halved, and the search gives up after this many tries.
_HALVINGS = 8

# A change in the log-likelihood counts only if it is over this many times what noise would give.
_NOISE_MULTIPLE = 3


class _Point(NamedTuple):
    """The estimates at one value of the parameters.

    Attributes:
        x: The ``(p,)`` free coordinates.
        value: The log-likelihood.
        error: The standard error of ``value``.
        gradient: The ``(p,)`` gradient of the log-likelihood.
        information: The ``(p, p)`` Fisher information, or None if p is above ``MOST_ASSESSED``.
        noise: The ``(p, p)`` covariance of the gradient's error, or None with ``information``.
    """

    x: np.ndarray
    value: float
    error: float
    gradient: np.ndarray
    information: Any
    noise: Any

    def covariance(self) -> np.ndarray:
        """Invert the information, with a floor on its eigenvalues so that the result is finite."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors / np.maximum(values, FLAT) @ vectors.T

    def gain(self) -> float:
        """Predict what a full step of Fisher scoring would add to the log-likelihood."""
        return float(self.gradient @ self.covariance() @ self.gradient / 2)

    def is_stationary(self) -> bool:
        """Whether the predicted gain is negligible, or no more than noise would give."""
        return self.gain() < NEAR + _NOISE_MULTIPLE * np.trace(self.covariance() @ self.noise) / 2


def maximise(
    coordinates: Coordinates,
    data: Patterns,
    model: str,
    optimizer: Any,
    max_steps: int,
    progress: bool | None,
    options: NormalizerOptions,
) -> Optimum:
    """Maximise the estimated likelihood from ``coordinates.start``.

    A fault in the starting kernel raises an error. One that is met later only shortens a step.
    """
    for start in narrowings(coordinates):
        evaluate = functools.partial(_evaluate, start, data, model)
        point = evaluate(start.origin(), options)
        if point is not None:
            break
    else:
        raise ValueError(NO_START)
    with progress_bar(max_steps, progress, "step") as bar:
        if optimizer is None and point.information is not None:
            path = _fisher_scoring(evaluate, point, options)
        else:
            path = _optimizer_steps(evaluate, point, options, optimizer or FOR_MANY)
        steps = 0
        last = point
        for last in itertools.islice(path, max_steps):
            steps += 1
            bar.set_postfix(log_likelihood=f"{last.value:.2f}", refresh=False)
            bar.update()
    # Evaluate the result with the full number of sets, since a step may have used fewer.
    point = evaluate(last.x, options) or last
    covariance, message = _assess(point)
    errors = start.errors(point.x, covariance)
    return Optimum(start.kernel(point.x), point.value, point.error, errors, steps, message)


def _evaluate(
    coordinates: Coordinates, data: Patterns, model: str, x: np.ndarray, options: NormalizerOptions
) -> _Point | None:
    """Estimate the likelihood and its derivatives at ``x``. Return None for an invalid kernel.

    A DPP's trained amplitude is first moved to its best value, at which the model's mean size is
    that of the patterns. So the result's ``x`` may differ from the one given.
    """
    count = float(data.weights.sum())
    kernel = snapshot(coordinates.kernel(x))
    profiled = model == "dpp" and "log_amplitude" in coordinates.names
    mean_size = as_float(np.sum(data.mask) / count, "size") if profiled else None
    judge = functools.partial(_judged, data=data, mean_size=mean_size, model=model)
    methods = methods_of(kernel, data, model, options)
    normalizer, found = refined(judge, methods, kernel, None, options)
    if found.status != OK:
        return None
    change, normalizers = found.value
    x = np.append(x[0] + float(change), x[1:]) if profiled else x
    sets, weights = _sample(normalizer, data, change, model)

    def log_dets(x: Array) -> tuple[Any, Any]:
        """Return the log determinants to differentiate, and auxiliary values.

        The first pair is the log-likelihood with its normalisers held fixed, and the value of each
        grown set. The second is that total again, and the largest rounding error of a pattern.
        """
        kernel = snapshot(coordinates.kernel(x))
        total, rounding = score(kernel, data, normalizers)
        total += edge_guard(kernel, sets)
        return (total, set_log_dets(kernel, sets)), (total, rounding)

    information = noise = None
    if len(x) > MOST_ASSESSED:

        def contrast(x: Array) -> tuple[Array, Any]:
            (total, grown), rest = log_dets(x)
            return total - count * weights @ grown, rest

        on_device = jax.grad(contrast, has_aux=True)(jnp.asarray(x))
        gradient, (total, rounding) = jax.device_get(on_device)
    else:
        jacobians, (total, rounding) = jax.jacfwd(log_dets, has_aux=True)(jnp.asarray(x))
        observed, scores, weights, mask = jax.device_get((*jacobians, weights, sets.mask))
        scores = np.where(weights[:, None] > 0, scores, 0)
        gradient = observed - count * weights @ scores
        groups = mask.sum(1) if model == "kdpp" else np.zeros(len(mask), int)
        information, noise = _information_and_noise(scores, count * weights, groups)
    if not (np.isfinite(total) and np.isfinite(gradient).all() and rounding < TOLERATED):
        return None
    return _Point(x, float(total), count * float(found.error), gradient, information, noise)


@compiled("model")
def _judged(normalizer: Estimated, data: Patterns, mean_size: Array | None, model: str) -> Total:
    """Return a pair as the value: a change of log amplitude, and the log normalisers after it."""
    if mean_size is None:
        change, found = jnp.zeros(()), normalizers_of(normalizer, data, model)
    else:
        change = normalizer.log_z_near(mean_size)
        found = normalizer.random(change)
    return found._replace(value=(change, found.value))  # type: ignore[arg-type]


@compiled("model")
def _sample(normalizer: Estimated, data: Patterns, change: Array, model: str) -> tuple[Any, Array]:
    """Return grown sets and their weights, which stand for the model's own patterns."""
    if model == "dpp":
        return normalizer.growth.sample(normalizer.chances(change))
    counts = jnp.zeros(normalizer.growth.log_e.shape[1]).at[data.mask.sum(1)].add(data.weights)
    return normalizer.growth.sample(counts / counts.sum())


def _information_and_noise(
    scores: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> tuple[Any, Any]:
    """Return the information and the covariance of the gradient's error, from ``(m, p)`` scores.

    The information is the scores' weighted scatter within ``groups``, which for a k-DPP are the
    sets' sizes. The error is that of their weighted sum. It is measured between islands, the
    independent populations in which the sets were grown.
    """
    members = (groups == np.unique(groups[weights > 0])[:, None]) * weights
    means = members @ scores / members.sum(1, keepdims=True)
    centred = scores - (members > 0).T @ means
    weighted = weights[:, None] * centred
    by_island = weighted.reshape(ISLANDS, -1, scores.shape[1]).sum(1)
    return weighted.T @ centred, by_island.T @ by_island * ISLANDS / (ISLANDS - 1)


def _fisher_scoring(evaluate: Any, point: _Point, options: NormalizerOptions) -> Iterator[_Point]:
    """Yield steps of Fisher scoring, until two points in a row are stationary or a step fails."""
    longest_step = 0.7  # No free coordinate moves further. It is a factor of 2 in a scale.
    # A step is too long if the derivative along it ends reversed, at over this share of its size at
    # the start.
    overshoot = 0.5
    damping = 1.0  # It falls where the likelihood curves more sharply than the information says.
    while True:
        step = damping * point.covariance() @ point.gradient
        step /= max(np.abs(step).max() / longest_step, 1)
        for _ in range(_HALVINGS):
            new = evaluate(point.x + step, options)
            if new is not None and new.value > point.value - _NOISE_MULTIPLE * (
                point.error + new.error
            ):
                if new.is_stationary() or step @ new.gradient > -overshoot * step @ point.gradient:
                    break
                damping *= 0.75
            step /= 2
        else:
            return
        yield new
        if point.is_stationary() and new.is_stationary():
            return
        point = new


def _optimizer_steps(
    evaluate: Any, point: _Point, options: NormalizerOptions, optimizer: Any
) -> Iterator[_Point]:
    """Yield an Optax optimiser's steps, each estimated from new random sets.

    A step that leads to an invalid kernel is halved.
    """
    default_sets = 1024  # By default this many sets are grown for one stochastic gradient.
    patience = 10  # This many stationary points in a row end the run.

    state = allow_promotion(optimizer.init)(jnp.asarray(point.x))
    streak = 0
    for iteration in itertools.count():
        try:
            step, state = allow_promotion(optimizer.update)(
                jnp.asarray(-point.gradient), state, jnp.asarray(point.x)
            )
        except TypeError as error:
            raise ValueError(
                "This likelihood is an estimate, so the optimiser must need gradients alone, and "
                "no line search. Use one such as optax.adam(0.05), or leave it out."
            ) from error
        key = jax.random.fold_in(
            jax.random.key(0) if options.key is None else options.key, iteration
        )
        per_step = NormalizerOptions(key, options.num_samples or default_sets)
        tries = (evaluate(point.x + np.asarray(step) / 2**n, per_step) for n in range(_HALVINGS))
        new = next(filter(None, tries), None)
        if new is None:
            return
        point = new
        yield point
        streak = streak + 1 if point.information is not None and point.is_stationary() else 0
        if streak >= patience:
            return


def _assess(point: _Point) -> tuple[np.ndarray | None, str]:
    """Return the covariance of the fitted coordinates, and why the fit has not converged.

    The covariance includes the Monte Carlo noise, and is None if there is no usable information
    matrix. The message is empty if the fit has converged.
    """
    if point.information is None:
        return None, TOO_MANY
    if np.linalg.eigvalsh(point.information)[0] < FLAT:
        return None, NOT_CONCAVE
    inverse = point.covariance()
    unfinished = "" if point.is_stationary() else UNFINISHED.format(point.gain())
    return inverse + inverse @ point.noise @ inverse, unfinished
