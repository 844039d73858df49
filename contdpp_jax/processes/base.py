"""What ``KDPP`` and ``DPP`` do alike."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import refuse_batch
from contdpp_jax.numerics.batching import as_mesh, over_batch
from contdpp_jax.numerics.checks import as_choice, as_key, as_points, as_shape
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.routes.base import Route
from contdpp_jax.routes.spectrum.route import SpectrumRoute
from contdpp_jax.spectra.spectrum import Spectrum


class Process(Module):
    """A random set of points. All the work is its route's."""

    _route: SpectrumRoute
    _shown = ("spectrum",)

    @property
    def spectrum(self) -> Spectrum:
        """That of the process's own L~."""
        return Spectrum(self._route.expansion)

    def log_normalizer(self) -> Array:
        """log e_k for a ``KDPP``, and log det(I + L~) for a ``DPP``."""
        return self._route.log_normalizer()

    def expected_size(self) -> Array:
        """k for a ``KDPP``, and Σ λ / (1 + λ) for a ``DPP``."""
        return self._route.expected_size()

    def intensity(self, x: Any) -> Array:
        """The density of points at ``(..., n, d)``, as ``(..., n)``. Its integral is the size."""
        x = as_points(x, self._dim, "x")
        if not self._route.size:
            return jnp.zeros(x.shape[:-1], x.dtype)
        return self._route.intensity(x.reshape(-1, self._dim)).reshape(x.shape[:-1])

    def tv_bound(self) -> Array:
        """A bound on the total variation from the true kernel's process.

        With τ = tr L - tr L~, it is 1 - exp(-τ) for a ``DPP``, and 1 - e_k / Σ_j e_(k-j) τ^j / j!
        for a ``KDPP``.
        """
        return self._route.tv_bound()

    @property
    def _dim(self) -> int:
        return self._route.kernel.dim

    def _draw(self, key: Any, shape: int | Sequence[int], method: str, mesh: Any) -> PointSet:
        key, shape, mesh = as_key(key), as_shape(shape), as_mesh(mesh)
        method = as_choice(method, "method", ("auto", "inverse_cdf"))
        size, dim = self._route.size, self._dim
        if not size:
            return PointSet(jnp.zeros((*shape, 0, dim)), jnp.zeros((*shape, 0), bool))
        points, mask = self._route.draw(key, math.prod(shape), method, mesh)
        return PointSet(points.reshape(*shape, size, dim), mask.reshape(*shape, size))

    def _given(self, points: Any, most: float) -> Route:
        """The route of the other points, given at most ``most`` of them."""
        x = as_points(points, self._dim)
        if x.ndim != 2 or len(x) > most:
            raise ValueError(
                f"points must be one set of at most {most} points, of shape (n, {self._dim}); "
                f"got {x.shape}. Condition on several sets with jax.vmap."
            )
        return self._route.condition(x) if len(x) else self._route


def as_route(process: Any, name: str = "process") -> Route:
    """The route of the process that a user gave, if it is one."""
    if not isinstance(process, Process):
        raise ValueError(f"{name} must be a cd.KDPP or a cd.DPP, got {type(process).__name__}.")
    refuse_batch(process._route.kernel)
    return process._route


@compiled()
def log_dets(route: Route, sets: PointSet) -> Array:
    """``Route.log_det`` of each of a batch of sets."""
    if not sets.mask.shape[-1]:
        return jnp.zeros(sets.mask.shape[:-1], sets.points.dtype)
    return over_batch(route.log_det, 2, *sets)
