"""The DPP conditioned to have exactly k points."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics.checks import (
    as_count,
    as_points,
)
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.processes.base import Process, log_dets
from contdpp_jax.routes.base import MAX_POINTS, Route
from contdpp_jax.routes.spectrum.fixed import FixedSize
from contdpp_jax.spectra.spectrum import Spectrum, as_expansion


class KDPP(Process):
    """Sets X of exactly ``k`` points, with density det L~_X / (k! e_k(λ)).

    e_k is the k-th elementary symmetric polynomial of the spectrum's eigenvalues.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(jnp.zeros(2), 1.0), cd.similarity.Gaussian(0.5))
    >>> process = cd.KDPP(cd.spectral(kernel), k=20)
    >>> process.sample(jax.random.key(0), (1000,)).shape
    (1000, 20, 2)
    """

    k: int = static()

    def __init__(self, spectrum: Spectrum, k: int) -> None:
        expansion, self.k = as_expansion(spectrum), as_count(k, "k", 0, MAX_POINTS)
        self._route = FixedSize.of(expansion, self.k)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
    ) -> Array:
        """Draw ``(*shape, k, d)`` points, each set in random order.

        ``method="inverse_cdf"`` is the method of Affandi, Fox and Taskar, and ``"auto"`` the
        fastest with the same law. ``mesh`` splits the draws over its devices and does not
        change them. ``jax.grad`` through the draws is unbiased, or raises.
        """
        return self._draw(key, shape, method, mesh).points

    def log_prob(self, points: Any) -> Array:
        """log det L~_X - log e_k - log k!, from ``(..., k, d)`` to ``(...)``."""
        x = as_points(points, self._dim)
        if x.shape[-2] != self.k:
            raise ValueError(
                f"points must have shape (..., {self.k}, {self._dim}) for this k-DPP, got "
                f"{x.shape}. For sets of other sizes use cd.DPP."
            )
        return _log_prob(self._route, x)

    def condition(self, points: Any) -> "KDPP":
        """The (k - n)-DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        route = self._given(points, self.k)
        return replace(self, k=route.size, _route=route)


@compiled()
def _log_prob(route: Route, x: Array) -> Array:
    log_det = log_dets(route, PointSet(x, jnp.ones(x.shape[:-1], bool)))
    return log_det - route.log_normalizer() - math.lgamma(route.size + 1)
