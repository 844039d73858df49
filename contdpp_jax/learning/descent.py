"""Maximum likelihood for a kernel whose normaliser is computed.

The optimiser is L-BFGS with a backtracking line search, unless the user gives another. The loss and
its gradient have no sampling noise here. So differences of gradients reveal the curvature, and a
comparison of two values shows whether a step has gained. With more than 64 parameters, as in a
network, the default is Adam, and there are no standard errors.

Fisher scoring, which ``monte_carlo.py`` uses, would not serve. It takes its curvature from the
covariance of gradients over sets sampled from the model, and this fit samples none. Sampling them
at every step would add cost and noise to a deterministic problem, and the estimator behind it does
not cover the marginal model.

The loop runs in Python, because the normaliser's resolution is a static size that must follow the
similarity's scale. Standard errors come from a Hessian by central differences of the gradient,
since only first derivatives pass through the eigensolver.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import logit

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.learning.likelihood import TOLERATED
from contdpp_jax.learning.objective import Objective, Point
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
from contdpp_jax.learning.starting import NO_START, narrowings, sees_no_pair
from contdpp_jax.normalizers.axes import has_axes, least_resolution
from contdpp_jax.normalizers.choice import Method
from contdpp_jax.plumbing.checks import epsilon, warn
from contdpp_jax.plumbing.transforms import allow_promotion, compiled

# This gives only the L-BFGS direction. The line search is ``_backtrack``.
_LBFGS = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))

# A marginal kernel with an eigenvalue above this is at the boundary of the valid kernels.
_BOUNDARY_EIGENVALUE = 0.999

_NO_REPULSION = (
    "No repulsion was found: the scale fell far below the spacing of the points, and the search "
    "stopped there. They may be independent or clustered, or hold a near duplicate."
)


def maximise(
    coordinates: Coordinates,
    data: Patterns,
    model: str,
    optimizer: Any,
    max_steps: int,
    progress: bool | None,
) -> Optimum:
    """Maximise the likelihood from ``coordinates.start``, by L-BFGS or a user's ``optimizer``."""
    slow_resolution = 1024  # From this resolution up, the user is warned that steps are slow.
    if model == "marginal" and least_resolution(coordinates.start) >= slow_resolution:
        warn(
            "The similarity is very narrow beside the quality, so each step of this fit may take "
            "a minute. Check the scale's units, or train it and let it start from the data."
        )
    objective, point = _feasible_start(coordinates, data, model)
    has_many = len(point.x) > MOST_ASSESSED
    optimizer = optimizer or (FOR_MANY if has_many else None)
    point, steps = _descend(objective, point, optimizer, max_steps, progress)
    if sees_no_pair(point.kernel, coordinates.names, data):
        errors = objective.coordinates.errors(point.x, None)
        message = _NO_REPULSION
    elif has_many:
        errors, message = objective.coordinates.errors(point.x, None), TOO_MANY
    else:
        errors, message = _assess(objective, point)
    return Optimum(point.kernel, -point.value, 0.0, errors, steps, message)


def _feasible_start(
    coordinates: Coordinates, data: Patterns, model: str
) -> tuple[Objective, Point]:
    """Narrow the similarity until the loss is finite. Return that objective and its first point."""
    for start in narrowings(coordinates):
        objective = Objective(start, data, model)
        point = objective.at(start.origin())
        if np.isfinite(point.value):
            return objective, _at_given_amplitude(objective, point)
    raise ValueError(NO_START)


def _at_given_amplitude(objective: Objective, origin: Point) -> Point:
    """Move a capped objective's first point to the user's amplitude, if that is valid.

    At the origin of a capped objective the largest eigenvalue is 1/2, whatever the user gave.
    """
    shift = float(objective.coordinates.start.log_amplitude - origin.kernel.log_amplitude)
    top = np.exp(shift) / 2  # The largest eigenvalue at the user's amplitude.
    if not objective.is_capped or not 0 < top < 1:
        return origin
    point = objective.at(np.eye(len(origin.x))[0] * logit(min(top, _BOUNDARY_EIGENVALUE)))
    return point if np.isfinite(point.value) else origin


@allow_promotion
def _update(
    optimizer: Any,
    objective: Objective,
    method: Method,
    x: Any,
    value: Any,
    gradient: Any,
    state: Any,
) -> tuple[Array, Any]:
    """Return a user's optimiser's step and new state. It is given the loss, for any line search."""
    return optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        x,
        value=value,
        grad=gradient,
        value_fn=lambda x: objective.loss(x, method)[0],
    )


_lbfgs_update = compiled()(allow_promotion(_LBFGS.update))


def _descend(
    objective: Objective, point: Point, optimizer: Any, max_steps: int, progress: bool | None
) -> tuple[Point, int]:
    """Run the optimiser, and return the best point seen and the number of steps taken.

    A step that leads to an invalid kernel is halved.
    """
    least_change = 1e-6  # A step that changes the log-likelihood by less than this has stalled.
    patience = 2 if optimizer is None else 10  # This many stalled steps in a row end the fit.
    first_step = 1 / 8  # L-BFGS moves a coordinate by at most this at first, and later by 1.

    state = allow_promotion((optimizer or _LBFGS).init)(jnp.asarray(point.x))
    # This is compiled for each fit: a cache keyed on the optimiser would miss a changed closure.
    update = compiled("method")(lambda o, method, *a: _update(optimizer, o, method, *a))
    best = point
    stalled = 0
    steps = 0
    with progress_bar(max_steps, progress, "step") as bar:
        while steps < max_steps and stalled < patience:
            if optimizer is None:
                step, state = _lbfgs_update(point.gradient, state, point.x)
                if not np.dot(step, point.gradient) < 0:
                    # The step leads uphill, so the loss was not convex. Restart from the gradient.
                    step = -point.gradient
                    state = allow_promotion(_LBFGS.init)(jnp.asarray(point.x))
                # Until the curvature is known, a long step wastes time on another resolution.
                longest = 1 if steps else first_step
                step = step / max(np.abs(step).max() / longest, 1)
            else:
                step, state = update(objective, point.method, *point[:3], state)
            new = _backtrack(objective, point, np.asarray(step), optimizer is None)
            if new is None:
                break
            if np.any(step):  # An optimiser may wait, to accumulate gradients or to warm up.
                stalled = stalled + 1 if abs(point.value - new.value) < least_change else 0
            point = new
            steps += 1
            best = point if optimizer is None else min(best, point, key=lambda p: p.value)
            bar.set_postfix(log_likelihood=f"{-point.value:.3f}", refresh=False)
            bar.update()
            if sees_no_pair(point.kernel, objective.coordinates.names, objective.data):
                break
    return best, steps


def _backtrack(
    objective: Objective, point: Point, step: np.ndarray, must_fall: bool
) -> Point | None:
    """Halve ``step`` until it reaches a valid point, and return that point or None.

    If the loss ``must_fall``, the step must also meet Armijo's condition of sufficient decrease.
    The normaliser jumps, within its error, where its resolution or its landmarks change. So a rise
    of that size is excused if the slopes at both ends say that the loss fell.
    """
    halvings = 16  # The search gives up after this many tries.
    armijo = 1e-4  # A step must achieve this share of the gain that the gradient predicts.
    least_gain = 1e-8  # A predicted gain below this is rounding error.
    for _ in range(halvings):
        if must_fall and -step @ point.gradient < least_gain:
            break
        ceiling = point.value + armijo * step @ point.gradient if must_fall else np.inf
        new = objective.at(point.x + step, ceiling=ceiling)
        jump = (point.error + new.error) * len(objective.data.weights)
        has_fallen = step @ (new.gradient + (1 - 2 * armijo) * point.gradient) < 0
        if new.value < ceiling or (has_fallen and new.value < ceiling + jump):
            return new
        step = step / 2
    return None


def _assess(objective: Objective, point: Point) -> tuple[dict[str, np.ndarray], str]:
    """Return the standard errors, and why the fit has not converged, or ``""`` if it has."""
    # Landmarks may change within a step, which must then be long beside the gradient's jump.
    h = (
        10 * epsilon() ** (1 / 3)
        if has_axes(point.kernel)
        else max(10 * epsilon() ** (1 / 3), 0.02)
    )
    size = len(point.x)
    hessian = np.empty((size, size))
    for i, step in enumerate(h * np.eye(size)):
        up, down = (objective.at(point.x + s, point.method) for s in (step, -step))
        # The last term makes the row NaN if either neighbour is invalid, with an infinite loss.
        hessian[i] = (up.gradient - down.gradient) / (2 * h) + 0 * (up.value + down.value)
    hessian = (hessian + hessian.T) / 2
    definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > FLAT
    covariance = np.linalg.inv(hessian) if definite else np.full_like(hessian, np.nan)
    errors = objective.coordinates.errors(point.x, covariance if definite else None)
    if objective.is_capped and point.x[0] > logit(_BOUNDARY_EIGENVALUE):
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
    if point.error > max(point.method.aim, TOLERATED):
        return (
            errors,
            f"The normaliser may be off by {point.error:.3g} a pattern at the finest resolution.",
        )
    return errors, ""
