"""What ``KDPP`` and ``DPP`` do alike."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel, points_in, refuse_batch
from contdpp_jax.kernels.separable import has_spectrum, on_a_line
from contdpp_jax.numerics.checks import as_choice, as_key, as_shape
from contdpp_jax.numerics.devices import on_device_of, reshaped
from contdpp_jax.numerics.meshes import as_constants
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.processes.routing import Request, as_tolerance, on_spectrum
from contdpp_jax.routes.base import EstimateOptions, Route
from contdpp_jax.routes.spectrum.route import SpectrumRoute
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.spectrum import Spectrum


class Process(Module):
    """A random set of points. All the work is its route's.

    A normaliser, and all that rests on one, is computed where the kernel allows and is otherwise
    estimated. ``key`` and ``num_samples`` set an estimate's randomness and its effort, and the
    default key is fixed. For a Matérn or rational quadratic similarity, either asks for one.
    """

    _route: Route
    _request: Request | None  # Kept while conditioning may still change the route.
    _shown = ("kernel", "route")

    @property
    def route(self) -> str:
        """``"spectrum"`` or ``"walk"``."""
        return self._route.name

    @property
    def kernel(self) -> Kernel:
        """The kernel that it came from, before any conditioning or ``from_marginal``."""
        return self._route.kernel

    @property
    def spectrum(self) -> Spectrum:
        """That of the process's own L~. A process on the walk has none."""
        if not isinstance(self._route, SpectrumRoute):
            remedy = "Use its .kernel"
            if has_spectrum(on_a_line(self.kernel)):
                remedy += ", or build it with route='spectrum'"
            raise _NoSpectrumError(f"This process takes the walk, so it has no spectrum. {remedy}.")
        return Spectrum(self._route.expansion)

    def log_normalizer(self, *, key: Array | None = None, num_samples: int | None = None) -> Array:
        """Log e_k for a ``KDPP``, and log det(I + L) for a ``DPP``."""
        return as_route(self).log_normalizer(EstimateOptions.usual(num_samples, key))

    def log_normalizer_error(
        self, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """About how far ``log_normalizer``, and so ``log_prob``, may be off. 0 on a spectrum."""
        return as_route(self).log_normalizer_error(EstimateOptions.usual(num_samples, key))

    def expected_size(self, *, key: Array | None = None, num_samples: int | None = None) -> Array:
        """K for a ``KDPP``, and Σ λ / (1 + λ) for a ``DPP``."""
        return as_route(self).expected_size(EstimateOptions.usual(num_samples, key))

    def intensity(
        self, x: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """The density of points at ``(..., n, d)``, as ``(..., n)``. Its integral is the size."""
        route, x = as_route(self), points_in(self.kernel, x, "x")
        if not route.size:
            return jnp.zeros(x.shape[:-1], x.dtype)
        values = route.intensity(
            x.reshape(-1, x.shape[-1]), EstimateOptions.usual(num_samples, key)
        )
        return values.reshape(x.shape[:-1])

    def tv_bound(self) -> Array:
        """A bound on the total variation between a draw and the true kernel's process.

        On the walk it follows from the number of updates. On a spectrum, with τ = tr L - tr L~, it
        is 1 - exp(-τ) for a ``DPP``, and 1 - e_k / Σ_j e_(k-j) τ^j / j! for a ``KDPP``.
        """
        return as_route(self).tv_bound()

    @abc.abstractmethod
    def _log_prob(self, x: Any, effort: EstimateOptions) -> Array:
        """``log_prob``."""

    def _draw(
        self, key: Any, shape: int | Sequence[int], method: str, options: Options
    ) -> PointSet:
        key, shape = as_key(key), as_shape(shape)
        route, method = as_route(self), as_choice(method, "method", ("auto", "inverse_cdf"))
        size, dim = route.size, self.kernel.dim
        if not size:
            return PointSet(jnp.zeros((*shape, 0, dim)), jnp.zeros((*shape, 0), bool))
        with on_device_of((key, route)):
            points, mask = route.draw(key, math.prod(shape), method, options)
        return PointSet(reshaped(points, (*shape, size, dim)), reshaped(mask, (*shape, size)))

    def _given(self, points: Any, most: int) -> Self:
        """With the route of the other points, given at most ``most`` of them."""
        x = points_in(self.kernel, points)
        if x.ndim != 2 or len(x) > most:
            raise ValueError(
                f"points must be one set of at most {most} points, of shape "
                f"(n, {self.kernel.dim}); got {x.shape}. Condition on several sets with jax.vmap."
            )
        if not len(x):
            return self
        if self._request is None:
            return replace(self, _route=self._route.condition(x))
        route, request = _fulfilled(self._request.with_more_given(x, self._route.size))
        return replace(self, _route=route, _request=request)


class _NoSpectrumError(ValueError, AttributeError):
    """So that ``hasattr(process, "spectrum")`` is simply false on the walk."""


def log_prob_with(process: Process, x: Any, effort: EstimateOptions) -> Array:
    """``log_prob``, for a caller that needs more of ``effort`` than a user can state."""
    return process._log_prob(x, effort)


def routed(
    source: Kernel | Expansion, k: int | None, max_points: int | None, tolerance: Any, route: str
) -> tuple[Route, Request | None]:
    """A ``Process``'s two fields, from its checked arguments."""
    tolerance = as_tolerance(tolerance)
    if isinstance(source, Kernel):
        return _fulfilled(Request.of(source, k, max_points, tolerance, route))
    return on_spectrum(source, k, max_points, tolerance), None


def _fulfilled(request: Request) -> tuple[Route, Request | None]:
    """A ``Process``'s fields. The walk conditions itself, and needs no request."""
    route = request.build_route()
    return route, request if route.name == "spectrum" else None


def as_route(process: Any, name: str = "process") -> Route:
    """The settled route of the process that a user gave, if it is one."""
    if not isinstance(process, Process):
        raise ValueError(f"{name} must be a cd.KDPP or a cd.DPP, got {type(process).__name__}.")
    refuse_batch(process.kernel)
    return as_constants(process._route).snapshot()
