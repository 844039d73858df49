"""The negative log-likelihood as a function of one flat, unconstrained vector.

``descent.py`` minimises it. Each evaluation picks the normaliser's resolution for itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import Status
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.learning.likelihood import TOLERATED, methods_of, normalizers_of, score
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.normalizers.choice import Method, NormalizerOptions
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.traced import traced_functions
from contdpp_jax.plumbing.transforms import compiled


class Point(NamedTuple):
    """One evaluation of an ``Objective``.

    Attributes:
        x: The ``(p,)`` free coordinates.
        value: The negative log-likelihood. It is infinite where the kernel is invalid.
        gradient: The ``(p,)`` gradient of ``value``.
        kernel: The kernel at ``x``.
        error: The normaliser's estimated error, for one pattern.
        method: The way in which the normaliser was found.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    kernel: Kernel
    error: float
    method: Method


class Objective(Module):
    """The negative log-likelihood of a kernel whose normaliser is computed, in ``coordinates``.

    A marginal kernel is valid only if its eigenvalues are below 1. So if its amplitude is trained,
    the objective is *capped*: the amplitude's coordinate is the logit of the largest eigenvalue,
    and every x gives a valid kernel.
    """

    coordinates: Coordinates
    data: Patterns
    model: str = static()

    @property
    def is_capped(self) -> bool:
        """Whether x[0], the amplitude's coordinate, is the logit of the largest eigenvalue."""
        return self.model == "marginal" and "log_amplitude" in self.coordinates.names

    def loss(self, x: Array, method: Any) -> tuple[Array, tuple[Array, Array]]:
        """Return the loss at ``x``, with a change of log amplitude and the normaliser's error."""
        kernel = snapshot(simplified(self.coordinates.kernel(x)))
        normalizer, change = method.build(kernel, count=method.size), 0 * kernel.log_amplitude
        if self.is_capped:
            logit = kernel.log_amplitude - self.coordinates.start.log_amplitude
            margin = 1e-4  # This keeps the largest eigenvalue below 1 after rounding to float32.
            change = jax.nn.log_sigmoid(logit) - margin - normalizer.values.logs[0]
            normalizer = normalizer.shifted(change)
        total = normalizers_of(normalizer, self.data, self.model)
        marginal = normalizer if self.model == "marginal" else None
        value, rounding = score(kernel, self.data, total.value, marginal)
        is_valid = (rounding < TOLERATED) & (total.status <= Status.COARSE.code)
        return jnp.where(is_valid, -value, jnp.inf), (change, total.error)

    def at(self, x: np.ndarray, method: Method | None = None, ceiling: float = np.inf) -> Point:
        """Evaluate the loss and its gradient, by default at the first resolution fine enough.

        A line search rejects any value above ``ceiling``, so one that is plainly above it is not
        refined.
        """
        kernel = self.coordinates.kernel(x)
        # ``jit`` knows a user's function by its identity, and would miss a change in its closure.
        evaluate = _value_and_grad if traced_functions(snapshot(kernel)) else _all_compiled
        usual = methods_of(kernel, self.data, self.model, NormalizerOptions())
        for tried in [method] if method else usual:
            (value, (change, error)), gradient = jax.device_get(evaluate(self, x, tried))
            hopeless = value - 4 * error * len(self.data.weights) > ceiling
            if not error > tried.aim or not np.isfinite(value) or hopeless:
                break
        is_valid = np.isfinite(value) and np.isfinite(gradient).all() and error < 1
        kernel = replace(kernel, log_amplitude=kernel.log_amplitude + change)
        return Point(x, float(value) if is_valid else np.inf, gradient, kernel, float(error), tried)


def _value_and_grad(objective: Objective, x: Any, method: Method) -> tuple:
    return jax.value_and_grad(objective.loss, has_aux=True)(jnp.asarray(x), method)


_all_compiled = compiled("method")(_value_and_grad)
