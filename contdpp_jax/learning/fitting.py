"""Maximum likelihood."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import logit

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.learning.likelihood import AIM, MODELS
from contdpp_jax.learning.objective import Objective, Point
from contdpp_jax.learning.parameters import leaf_names, named_leaves, unconstrain
from contdpp_jax.learning.patterns import Patterns, as_patterns
from contdpp_jax.numerics.checks import as_choice, as_count, as_float, epsilon, is_traced
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spectra.resolved import least_resolution

_LBFGS = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))
_BRINK = 0.999  # A marginal kernel with an eigenvalue above this is at its boundary.
_NEAR = 0.01  # In log-likelihood, from the top of the local quadratic.
_STILL = 1e-6  # A step that changes the log-likelihood by less has not moved.
_STILL_STEPS = 2, 10  # So many in a row end a fit: with L-BFGS, and with a user's optimiser.
_NARROWINGS = 12  # Halvings of the start's scale, in search of a finite likelihood.
_HALVINGS = 16  # Of a step, before the search gives up.
_FIRST_STEP = 1 / 8  # The longest, until the curvature is known. Later ones are at most 1.
_ARMIJO = 1e-4  # The share of the predicted gain that a step must achieve.
_NO_GAIN = 1e-8  # A predicted gain below this is rounding.
_FLAT = 1e-4  # A curvature below this means a standard error above 100, in free units.


class Fit(Module):
    """The result of ``fit``.

    ``standard_errors`` maps each trained leaf's name to errors in its own units, from the
    observed information; they are NaN where that is not positive definite. ``converged`` is
    true only if it is, if a Newton step would gain under 0.01, and if the normaliser is
    resolved at the optimum. ``message`` says which of those failed.

    >>> [name for name in cd.Fit.__annotations__][:4]
    ['kernel', 'log_likelihood', 'standard_errors', 'converged']
    """

    kernel: Kernel
    log_likelihood: Array
    standard_errors: dict[str, Array]
    converged: bool = static()
    num_steps: int = static()
    message: str = static()


def fit(
    kernel: Kernel,
    patterns: Any,
    model: str = "dpp",
    trainable: str | Iterable[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 500,
    progress: bool | None = None,
) -> Fit:
    """Maximise ``log_likelihood``, starting from ``kernel``.

    The loop runs in Python, so that the resolution can follow the scale, and in float64
    except on TPU. To fit under ``jit``, write a loop around ``constrain``.

    Args:
        kernel: The start, and the values of the leaves that are not trained.
        patterns: As for ``log_likelihood``.
        model: As for ``log_likelihood``. A marginal kernel stays valid throughout.
        trainable: Leaf names, such as ``("similarity.scale", "log_amplitude")``. By default
            all but a Uniform window, and but the amplitude of a k-DPP, which has no effect.
        optimizer: An Optax optimiser of plain parameters, such as ``optax.adam(0.1)``. By default
            L-BFGS with backtracking.
        max_steps: The most updates to take.
        progress: Whether to show a bar. By default it appears after two seconds.

    >>> start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
    >>> result = cd.fit(start, jnp.array([0.1, 0.27, 0.5, 0.58, 0.9]), model="kdpp")
    >>> result.converged, list(result.standard_errors)
    (True, ['similarity.scale'])
    """
    if is_traced((kernel, patterns)):
        raise ValueError(
            "fit cannot run under a transformation. Loop over cd.log_likelihood instead."
        )
    kernel, model = as_kernel(kernel), as_choice(model, "model", MODELS)
    names = leaf_names(kernel, trainable, "trainable")
    if model == "kdpp":
        names = tuple(name for name in names if name != "log_amplitude")
    if not names:
        raise ValueError(f"trainable names no leaf that model={model!r} depends on.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.1), got {optimizer!r}."
        )
    least_resolution(kernel)  # Refuses a kernel that has no normaliser.
    data, max_steps = as_patterns(patterns, kernel), as_count(max_steps, "max_steps")
    with jax.enable_x64(jax.default_backend() != "tpu"):
        data = Patterns(
            as_float(data.points, "patterns"), data.mask, as_float(data.weights, "weights")
        )
        objective, point = _feasible_start(as_kernel(kernel), data, model, names)
        point, steps = _descend(objective, point, optimizer, max_steps, progress)
        spreads, message = _assess(objective, point)
    kernel, value, errors = jax.tree.map(
        lambda a: as_float(a, "fit"), (point.kernel, -point.value, spreads)
    )
    return Fit(kernel, value, errors, not message, steps, message or "Converged.")


def _feasible_start(
    kernel: Kernel, data: Patterns, model: str, names: tuple[str, ...]
) -> tuple[Objective, Point]:
    """Narrow a trainable similarity until the patterns have a density."""
    origin = np.zeros(ravel_pytree(unconstrain(kernel, names))[0].size)
    widths = [name for name in names if name in ("similarity.scale", "similarity.cov")]
    for _ in range(_NARROWINGS if widths else 1):
        objective = Objective(kernel, data, model, names)
        point = objective.at(origin)
        if np.isfinite(point.value):
            return objective, _at_given_amplitude(objective, point)
        for name in widths:
            field = name.partition(".")[2]
            narrower = replace(kernel.similarity, **{field: named_leaves(kernel)[name] / 2})
            kernel = replace(kernel, similarity=narrower)
    raise ValueError(
        "The likelihood or its gradient is not finite at the start: the similarity is far too "
        "wide or too narrow for these points, or a marginal kernel has an eigenvalue above 1. "
        "Start from a scale near half the distance between neighbours."
    )


def _at_given_amplitude(objective: Objective, origin: Point) -> Point:
    """A capped objective's origin has a largest eigenvalue of 1/2. Go to the start's, if valid."""
    top = np.exp(float(objective.start.log_amplitude - origin.kernel.log_amplitude)) / 2
    if not objective.is_capped or not 0 < top < 1:
        return origin
    point = objective.at(np.eye(len(origin.x))[0] * logit(min(top, _BRINK)))
    return point if np.isfinite(point.value) else origin


@compiled("optimizer", "resolution")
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


_lbfgs_update = compiled()(_LBFGS.update)


def _descend(
    objective: Objective, point: Point, optimizer: Any, max_steps: int, progress: bool | None
) -> tuple[Point, int]:
    """The best point seen, and the steps taken. A step into invalid kernels is halved."""
    state = (optimizer or _LBFGS).init(jnp.asarray(point.x))
    best, still, steps = point, 0, 0
    with progress_bar(max_steps, progress, "step") as bar:
        while steps < max_steps and still < _STILL_STEPS[optimizer is not None]:
            if optimizer is None:
                step, state = _lbfgs_update(point.gradient, state, point.x)
                if not np.dot(step, point.gradient) < 0:  # The curvature was not convex.
                    step, state = -point.gradient, _LBFGS.init(jnp.asarray(point.x))
                # Until the curvature is known, a long step wastes time on another resolution.
                step = step / max(np.abs(step).max() / (1 if steps else _FIRST_STEP), 1)
            else:
                step, state = _update(optimizer, objective, point.resolution, *point[:3], state)
            new = _backtrack(objective, point, np.asarray(step), optimizer is None)
            if new is None:
                break
            if np.any(step):  # An optimiser may wait, to accumulate gradients or to warm up.
                still = still + 1 if abs(point.value - new.value) < _STILL else 0
            point, steps = new, steps + 1
            best = min(best, point, key=lambda p: p.value)
            bar.set_postfix(log_likelihood=f"{-point.value:.3f}", refresh=False)
            bar.update()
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

    def natural(kernel: Kernel) -> dict[str, Array]:
        return {name: named_leaves(kernel)[name] for name in objective.names}

    h, size = 10 * epsilon() ** (1 / 3), len(point.x)
    hessian, jacobian = np.empty((size, size)), []
    for i, step in enumerate(h * np.eye(size)):
        up, down = (objective.at(point.x + s, point.resolution) for s in (step, -step))
        hessian[i] = (up.gradient - down.gradient) / (2 * h) + 0 * (up.value + down.value)
        jacobian.append(
            jax.tree.map(
                lambda a, b: np.subtract(a, b) / (2 * h), natural(up.kernel), natural(down.kernel)
            )
        )
    hessian = (hessian + hessian.T) / 2
    definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > _FLAT
    covariance = np.linalg.inv(hessian) if definite else np.full_like(hessian, np.nan)
    errors = jax.tree.map(
        lambda *rows: np.sqrt(
            np.einsum("i...,ij,j...->...", np.stack(rows), covariance, np.stack(rows))
        ),
        *jacobian,
    )
    if objective.is_capped and point.x[0] > logit(_BRINK):
        return jax.tree.map(lambda e: e * np.nan, errors), (
            "The largest eigenvalue is at its limit of 1: the patterns are at least as regular as "
            "this marginal kernel can make them. The estimate lies on that boundary, so it has no "
            "standard errors. model='dpp' allows more regularity."
        )
    if not definite:
        return (
            errors,
            "The likelihood is flat or not concave here: a leaf is not identified, or is "
            "at a boundary.",
        )
    gain = point.gradient @ covariance @ point.gradient / 2
    if gain > _NEAR:
        return (
            errors,
            f"A Newton step would still gain {gain:.3g}. Raise max_steps, or fit again from here.",
        )
    if point.error > 10 * AIM:
        return (
            errors,
            f"The normaliser may be off by {point.error:.3g} a pattern at the finest resolution.",
        )
    return errors, ""
