"""The negative log-likelihood as a function of one flat, unconstrained vector.

``descent.py`` minimises it. Each evaluation picks the normaliser's resolution for itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.learning.likelihood import AIM, TOLERATED, score
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spectra.resolved import RESOLUTIONS, least_resolution, resolve


class Point(NamedTuple):
    """One evaluation of an ``Objective``.

    Attributes:
        x: The ``(p,)`` free coordinates.
        value: The negative log-likelihood. It is infinite where the kernel is invalid.
        gradient: The ``(p,)`` gradient of ``value``.
        kernel: The kernel at ``x``.
        error: The normaliser's estimated error, for one pattern.
        resolution: The number of eigenvalues on each axis that were used.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    kernel: Kernel
    error: float
    resolution: int


class Objective(Module):
    """The negative log-likelihood of a kernel that has a spectrum, in ``coordinates``.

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

    def loss(self, x: Array, resolution: int) -> tuple[Array, tuple[Kernel, Array]]:
        """Return the loss at ``x``, with the kernel and the normaliser's error as auxiliaries."""
        resolved = resolve(self.coordinates.kernel(x), resolution)
        if self.is_capped:
            logit = resolved.expansion.kernel.log_amplitude - self.coordinates.start.log_amplitude
            margin = 1e-4  # This keeps the largest eigenvalue below 1 after rounding to float32.
            log_top = jax.nn.log_sigmoid(logit) - margin
            resolved = resolved.shifted(log_top - resolved.expansion.values.logs[0])
        value, error, rounding = score(resolved, self.data, self.model)
        loss = jnp.where(rounding < TOLERATED, -value, jnp.inf)
        return loss, (lax.stop_gradient(resolved.expansion.kernel), error)

    def at(self, x: np.ndarray, resolution: int | None = None, ceiling: float = np.inf) -> Point:
        """Evaluate the loss and its gradient, by default at the first resolution fine enough.

        A line search rejects any value above ``ceiling``, so one that is plainly above it is not
        refined.
        """
        least = resolution or least_resolution(_kernel(self, x))
        resolutions = [resolution] if resolution else [r for r in RESOLUTIONS if r >= least]
        for count in resolutions:
            (value, (kernel, error)), gradient = _value_and_grad(self, x, count)
            hopeless = value - 4 * error * len(self.data.weights) > ceiling
            if not error > AIM or not np.isfinite(value) or hopeless:
                break
        is_valid = np.isfinite(value) and np.isfinite(gradient).all() and error < 1
        loss = float(value) if is_valid else np.inf
        return Point(x, loss, np.asarray(gradient), kernel, float(error), count)


@compiled()
def _kernel(objective: Objective, x: Any) -> Kernel:
    return objective.coordinates.kernel(x)


@compiled("resolution")
def _value_and_grad(objective: Objective, x: Any, resolution: int) -> tuple:
    return jax.value_and_grad(objective.loss, has_aux=True)(x, resolution)
