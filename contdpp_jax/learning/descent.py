"""Maximum likelihood for a kernel that has a spectrum, whose normaliser is computed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import logit

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.learning.likelihood import AIM
from contdpp_jax.learning.objective import Objective, Point
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.learning.result import FLAT, NEAR, NOT_CONCAVE, UNFINISHED, Optimum
from contdpp_jax.learning.starting import NO_START, narrowings, sees_no_pair
from contdpp_jax.numerics.checks import epsilon, warn
from contdpp_jax.numerics.transforms import allow_promotion, compiled
from contdpp_jax.spectra.resolved import least_resolution

_LBFGS = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))
_BRINK = 0.999  # A marginal kernel with an eigenvalue above this is at its boundary.
_STILL = 1e-6  # A step that changes the log-likelihood by less has not moved.
_STILL_STEPS = 2, 10  # So many in a row end a fit: with L-BFGS, and with a user's optimiser.
_SLOW_RESOLUTION = 1024
_NO_REPULSION = (
    "No repulsion was found: the scale fell far below the spacing of the points, and the search "
    "stopped there. They may be independent or clustered, or hold a near duplicate."
)
_HALVINGS = 16  # Of a step, before the search gives up.
_FIRST_STEP = 1 / 8  # The longest, until the curvature is known. Later ones are at most 1.
_ARMIJO = 1e-4  # The share of the predicted gain that a step must achieve.
_NO_GAIN = 1e-8  # A predicted gain below this is rounding.


def maximise(
    coordinates: Coordinates,
    data: Patterns,
    model: str,
    optimizer: Any,
    max_steps: int,
    progress: bool | None,
) -> Optimum:
    """By L-BFGS with backtracking, or by a user's ``optimizer``."""
    if least_resolution(coordinates.start) >= _SLOW_RESOLUTION:
        warn(
            "The similarity is very narrow beside the quality, so each step of this fit may take "
            "a minute. Check the scale's units, or train it and let it start from the data."
        )
    objective, point = _feasible_start(coordinates, data, model)
    point, steps = _descend(objective, point, optimizer, max_steps, progress)
    if sees_no_pair(point.kernel, coordinates.names, data):
        errors, message = objective.coordinates.errors(point.x, None), _NO_REPULSION
    else:
        errors, message = _assess(objective, point)
    return Optimum(point.kernel, -point.value, 0.0, errors, steps, message)


def _feasible_start(
    coordinates: Coordinates, data: Patterns, model: str
) -> tuple[Objective, Point]:
    for start in narrowings(coordinates):
        objective = Objective(start, data, model)
        point = objective.at(start.origin())
        if np.isfinite(point.value):
            return objective, _at_given_amplitude(objective, point)
    raise ValueError(NO_START)


def _at_given_amplitude(objective: Objective, origin: Point) -> Point:
    """A capped objective's origin has a largest eigenvalue of 1/2. Go to the start's, if valid."""
    top = np.exp(float(objective.coordinates.start.log_amplitude - origin.kernel.log_amplitude)) / 2
    if not objective.is_capped or not 0 < top < 1:
        return origin
    point = objective.at(np.eye(len(origin.x))[0] * logit(min(top, _BRINK)))
    return point if np.isfinite(point.value) else origin


@allow_promotion
def _update(
    optimizer: Any,
    objective: Objective,
    resolution: int,
    x: Any,
    value: Any,
    gradient: Any,
    state: Any,
) -> tuple[Array, Any]:
    return optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        x,
        value=value,
        grad=gradient,
        value_fn=lambda x: objective.loss(x, resolution)[0],
    )


_lbfgs_update = compiled()(allow_promotion(_LBFGS.update))


def _descend(
    objective: Objective, point: Point, optimizer: Any, max_steps: int, progress: bool | None
) -> tuple[Point, int]:
    """The best point seen, and the steps taken. A step into invalid kernels is halved."""
    state = allow_promotion((optimizer or _LBFGS).init)(jnp.asarray(point.x))
    # Compiled for this fit alone: a cache keyed on the optimiser would miss a changed closure.
    update = compiled("resolution")(lambda o, resolution, *a: _update(optimizer, o, resolution, *a))
    best, still, steps = point, 0, 0
    with progress_bar(max_steps, progress, "step") as bar:
        while steps < max_steps and still < _STILL_STEPS[optimizer is not None]:
            if optimizer is None:
                step, state = _lbfgs_update(point.gradient, state, point.x)
                if not np.dot(step, point.gradient) < 0:  # The curvature was not convex.
                    step, state = (
                        -point.gradient,
                        allow_promotion(_LBFGS.init)(jnp.asarray(point.x)),
                    )
                # Until the curvature is known, a long step wastes time on another resolution.
                step = step / max(np.abs(step).max() / (1 if steps else _FIRST_STEP), 1)
            else:
                step, state = update(objective, point.resolution, *point[:3], state)
            new = _backtrack(objective, point, np.asarray(step), optimizer is None)
            if new is None:
                break
            if np.any(step):  # An optimiser may wait, to accumulate gradients or to warm up.
                still = still + 1 if abs(point.value - new.value) < _STILL else 0
            point, steps = new, steps + 1
            best = min(best, point, key=lambda p: p.value)
            bar.set_postfix(log_likelihood=f"{-point.value:.3f}", refresh=False)
            bar.update()
            if sees_no_pair(point.kernel, objective.coordinates.names, objective.data):
                break
    return best, steps


def _backtrack(
    objective: Objective, point: Point, step: np.ndarray, must_fall: bool
) -> Point | None:
    """The first halving of ``step`` that is valid and, if it ``must_fall``, gains enough."""
    for _ in range(_HALVINGS):
        if must_fall and -step @ point.gradient < _NO_GAIN:
            break
        ceiling = point.value + _ARMIJO * step @ point.gradient if must_fall else np.inf
        new = objective.at(point.x + step, ceiling=ceiling)
        if new.value < ceiling:
            return new
        step = step / 2
    return None


def _assess(objective: Objective, point: Point) -> tuple[dict[str, np.ndarray], str]:
    """Standard errors by differences of the gradient, and why the fit has not converged."""
    h, size = 10 * epsilon() ** (1 / 3), len(point.x)
    hessian = np.empty((size, size))
    for i, step in enumerate(h * np.eye(size)):
        up, down = (objective.at(point.x + s, point.resolution) for s in (step, -step))
        hessian[i] = (up.gradient - down.gradient) / (2 * h) + 0 * (up.value + down.value)
    hessian = (hessian + hessian.T) / 2
    definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > FLAT
    covariance = np.linalg.inv(hessian) if definite else np.full_like(hessian, np.nan)
    errors = objective.coordinates.errors(point.x, covariance if definite else None)
    if objective.is_capped and point.x[0] > logit(_BRINK):
        return jax.tree.map(lambda e: e * np.nan, errors), (
            "The largest eigenvalue is at its limit of 1: the patterns are at least as regular as "
            "this marginal kernel can make them. The estimate lies on that boundary, so it has no "
            "standard errors."
        )
    if not definite:
        return errors, NOT_CONCAVE
    gain = point.gradient @ covariance @ point.gradient / 2
    if gain > NEAR:
        return errors, UNFINISHED.format(gain)
    if point.error > 10 * AIM:
        return (
            errors,
            f"The normaliser may be off by {point.error:.3g} a pattern at the finest resolution.",
        )
    return errors, ""
