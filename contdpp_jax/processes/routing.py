"""Choosing the route of a process.

A ``Spectrum`` always takes the spectrum's route. For a ``Kernel``, ``route="auto"`` asks
``spectra/forecast.py`` whether a cheap spectrum would meet the tolerance, and takes the walk if
not. For a traced product over axes the choice is ``Deferred`` until the program runs.
"""

import contextlib
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, as_kernel, snapshot
from contdpp_jax.kernels.matrices import kernel_rank
from contdpp_jax.kernels.support import data_rows
from contdpp_jax.normalizers.capacity import safe_size
from contdpp_jax.normalizers.choice import NormalizerOptions
from contdpp_jax.plumbing.checks import as_choice, as_float, as_numpy, concrete, is_traced
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.processes.totals import log_amplitude_for
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.deferred.choosing import Deferred
from contdpp_jax.routes.spectrum.fixed_size import FixedSize
from contdpp_jax.routes.spectrum.random_size import RandomSize, scaled_to_size
from contdpp_jax.routes.walk.base import WalkRoute
from contdpp_jax.routes.walk.lifetimes import RandomWalk
from contdpp_jax.routes.walk.target import check_kernel
from contdpp_jax.routes.walk.updates import FixedWalk
from contdpp_jax.spectra.errors import SpectrumLimitError
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.forecast import cheap_expansion
from contdpp_jax.spectra.spectral import spectral
from contdpp_jax.spectra.spectrum import Spectrum, as_expansion

ROUTES = ("auto", "spectrum", "walk")
DEFAULT_TOLERANCE = 1e-3


class Request(Module):
    """The arguments with which a user asked for the process of a kernel.

    Attributes:
        kernel: The kernel, before any conditioning.
        given: The ``(n, d)`` points on which the process is conditioned. n may be 0.
        k: The number of points beside those given, or None for a random size.
        max_points: The length of a DPP's padded draw, or None to choose it.
        tolerance: The greatest total variation from the true process.
        route: One of ``ROUTES``.
    """

    kernel: Kernel
    given: Array
    k: int | None = static()
    max_points: int | None = static()
    tolerance: float = static()
    route: str = static()

    @staticmethod
    def of(
        kernel: Kernel, k: int | None, max_points: int | None, tolerance: float | None, route: str
    ) -> "Request":
        """Return the request for a checked kernel's process, with no given points."""
        given = as_float(np.zeros((0, kernel.dim)), "points")
        return Request(kernel, given, k, max_points, tolerance or DEFAULT_TOLERANCE, route)

    def build_route(self) -> Route:
        """Return a spectrum's route if one is cheap or was asked for, and otherwise the walk."""
        total = None if self.k is None else self.k + len(self.given)
        expansion = self._expansion(total)
        if expansion is not None:
            with self._falling_back():
                route = on_spectrum(expansion, total, self.max_points, self.tolerance)
                return route.condition(self.given) if len(self.given) else route
        if self.k is None:
            walk: WalkRoute = self._random_walk()
        else:
            walk = FixedWalk.of(self.kernel, self.given, self.k, self.tolerance)
        return walk if self.route == "walk" else Deferred.of(walk)

    def with_size(self, size: Array, resolution: int | None) -> "Request":
        """Return a copy whose kernel has the amplitude that gives ``size`` points on average."""
        known = concrete(size)
        expansion = None
        if known is not None or math.isfinite(kernel_rank(self.kernel)) or self.route == "spectrum":
            expansion = self._expansion(None if known is None else math.ceil(known) + 1)
        if expansion is not None:
            with self._falling_back():
                return replace(self, kernel=scaled_to_size(expansion, size).kernel)
        if known is not None and data_rows(self.kernel.quality) is not None:
            # A data set must have more rows than the mean size.
            check_kernel(snapshot(self.kernel), self.given, math.floor(known) + 1)
        walk = self._random_walk(size)
        found = log_amplitude_for(walk.snapshot(), size, NormalizerOptions(resolution=resolution))
        kernel = replace(self.kernel, log_amplitude=found)
        return replace(self, kernel=kernel, max_points=walk.size)

    def with_more_given(self, points: Array, max_points: int) -> "Request":
        """Return a copy that is also conditioned on the ``(n, d)`` ``points``.

        A spectrum that is conditioned twice loses its certificate. A request starts again from the
        kernel with all the given points at once, so it keeps one however often a user conditions.
        """
        given = eagerly(jnp.concatenate, [self.given, points])
        k = None if self.k is None else self.k - len(points)
        return replace(self, given=given, k=k, max_points=max_points)

    def _expansion(self, total: int | None) -> Expansion | None:
        """Return a decomposition for ``total`` points with those given, or None for the walk."""
        has_traced_points = concrete(self.given) is None and not math.isfinite(
            kernel_rank(self.kernel)
        )
        if self.route == "walk" or (self.route == "auto" and has_traced_points):
            return None
        expansion = cheap_expansion(self.kernel, total, self.tolerance, len(self.given) > 0)
        if expansion is None and self.route == "spectrum":
            return as_expansion(spectral(self.kernel))
        return expansion

    def _random_walk(self, size: Array | None = None) -> RandomWalk:
        """Return the DPP's walk. An open ``max_points`` suits the kernel, or a mean ``size``."""
        walk = RandomWalk(self.kernel, self.given, self.tolerance, None, self.max_points or 0)
        if walk.checked().size:
            return walk
        return replace(walk, max_points=safe_size(walk.snapshot().target(), size))

    def _falling_back(self) -> Any:
        """Return a context that, under ``"auto"``, swallows the error of a spectrum at its limits.

        The forecast was then wrong, and the caller goes on to the walk, which has its own errors.
        """
        return contextlib.suppress(*[SpectrumLimitError] * (self.route == "auto"))


def on_spectrum(
    expansion: Expansion, k: int | None, max_points: int | None, tolerance: float | None
) -> Route:
    """The spectrum's route for k points, or for a random size if ``k`` is None."""
    if k is None:
        return RandomSize.of(expansion, max_points, tolerance)
    return FixedSize.of(expansion, k, tolerance)


def as_source(source: Any, route: Any) -> Kernel | Expansion:
    """Check a process's first argument, and unwrap a ``Spectrum``."""
    as_choice(route, "route", ROUTES)
    if not isinstance(source, Kernel | Spectrum):
        raise ValueError(
            "A process takes one cd.Kernel, or one cd.Spectrum such as cd.spectral(kernel); got "
            f"{type(source).__name__}."
        )
    if isinstance(source, Kernel):
        return as_kernel(source)
    if route == "walk":
        raise ValueError("route='walk' needs no spectrum. Pass the kernel itself.")
    return as_expansion(source)


def as_tolerance(tolerance: Any) -> float | None:
    """Return a user's tolerance as a Python number between 0 and 1, or None if there is none."""
    if tolerance is None:
        return None
    value = math.nan if is_traced(tolerance) else as_numpy(tolerance, "tolerance")
    if np.ndim(value) or not 0 < value <= 1:
        raise ValueError(
            f"tolerance must be one number between 0 and 1, got {tolerance!r}. It sets the length "
            "of a walk, so under jit mark it static."
        )
    return float(value)
