"""The negative log-likelihood as a function of one flat, unconstrained vector."""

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

_MARGIN = 1e-4  # Keeps the largest eigenvalue below 1 when the result is rounded to float32.


class Point(NamedTuple):
    """One evaluation. ``value`` is infinite where the kernel is invalid."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    kernel: Kernel
    error: float
    resolution: int


class Objective(Module):
    """Of a kernel that has a spectrum, in ``coordinates``.

    For the marginal model, the amplitude's coordinate is the logit of the largest
    eigenvalue, so that every x gives a valid kernel.
    """

    coordinates: Coordinates
    data: Patterns
    model: str = static()

    @property
    def is_capped(self) -> bool:
        """Whether x[0], the amplitude's coordinate, is that logit."""
        return self.model == "marginal" and "log_amplitude" in self.coordinates.names

    def loss(self, x: Array, resolution: int) -> tuple[Array, tuple[Kernel, Array]]:
        """Its value; and the kernel at ``x``, and the normaliser's error."""
        resolved = resolve(self.coordinates.kernel(x), resolution)
        if self.is_capped:
            logit = resolved.expansion.kernel.log_amplitude - self.coordinates.start.log_amplitude
            resolved = resolved.shifted(
                jax.nn.log_sigmoid(logit) - _MARGIN - resolved.expansion.values.logs[0]
            )
        value, error, rounding = score(resolved, self.data, self.model)
        return jnp.where(rounding < TOLERATED, -value, jnp.inf), (
            lax.stop_gradient(resolved.expansion.kernel),
            error,
        )

    def at(self, x: np.ndarray, resolution: int | None = None, ceiling: float = np.inf) -> Point:
        """Evaluate, by default at the least resolution that is fine enough.

        A value that is plainly above ``ceiling`` is of no use, and is not refined.
        """
        least = resolution or least_resolution(_kernel(self, x))
        for count in [resolution] if resolution else [r for r in RESOLUTIONS if r >= least]:
            (value, (kernel, error)), gradient = _value_and_grad(self, x, count)
            hopeless = value - 4 * error * len(self.data.weights) > ceiling
            if not error > AIM or not np.isfinite(value) or hopeless:
                break
        sound = np.isfinite(value) and np.isfinite(gradient).all() and error < 1
        return Point(
            x, float(value) if sound else np.inf, np.asarray(gradient), kernel, float(error), count
        )


@compiled()
def _kernel(objective: Objective, x: Any) -> Kernel:
    return objective.coordinates.kernel(x)


@compiled("resolution")
def _value_and_grad(objective: Objective, x: Any, resolution: int) -> tuple:
    return jax.value_and_grad(objective.loss, has_aux=True)(x, resolution)
