"""The DPP conditioned to have exactly k points."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel, points_in
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.checks import as_count, as_key
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.processes.base import Process, as_route, routed
from contdpp_jax.processes.mode import mode_of
from contdpp_jax.processes.routing import as_source
from contdpp_jax.routes.base import EstimateOptions, log_dets
from contdpp_jax.spectra.spectrum import Spectrum


class KDPP(Process):
    """Sets X of exactly ``k`` points, with density det L_X / (k! e_k).

    e_k is the k-th elementary symmetric polynomial of L's eigenvalues.

    Args:
        kernel: Any ``Kernel``; or a ``Spectrum``, whose L~ then stands for L.
        k: The number of points.
        tolerance: Draws are within this of the true process, in total variation. For a kernel
            the default is 0.001. A spectrum is held to it only if it is stated.
        route: ``"auto"`` takes a ``"spectrum"`` where the kernel's values are concrete and one
            meets the tolerance cheaply, and the ``"walk"`` otherwise. Under a trace, each call
            then makes that choice as it runs. ``"walk"`` itself asks for the walk alone.
        spectrum: Another name for ``kernel``.

    >>> kernel = cd.Kernel(cd.quality.Uniform(jnp.zeros(2), 1.0), cd.similarity.Matern(0.2))
    >>> process = cd.KDPP(kernel, k=20)
    >>> process.route, process.sample(jax.random.key(0), (100,)).shape
    ('walk', (100, 20, 2))
    """

    k: int = static()

    def __init__(
        self,
        kernel: Kernel | Spectrum | None = None,
        k: int | None = None,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        spectrum: Spectrum | None = None,
    ) -> None:
        source, self.k = as_source(kernel, spectrum, route), as_count(k, "k", 0, MAX_POINTS)
        self._route, self._request = routed(source, self.k, None, tolerance, route)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> Array:
        """Draw ``(*shape, k, d)`` points: independent sets, each in random order.

        On a spectrum, ``method="inverse_cdf"`` is that of Affandi, Fox and Taskar, and ``"auto"``
        the fastest with the same law. ``mesh`` splits the draws over its devices. ``batch_size`` is
        the most draws in flight at once, and by default suits the device. Neither changes a draw.
        A ``progress`` bar appears by default after two seconds of an eager call.
        ``jax.grad`` through the draws is unbiased, or raises.
        """
        return self._draw(key, shape, method, Options.of(mesh, progress, batch_size)).points

    def log_prob(
        self, points: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """Log det L_X - log e_k - log k!, from ``(..., k, d)`` to ``(...)``."""
        return self._log_prob(points, EstimateOptions.usual(num_samples, key))

    def _log_prob(self, points: Any, effort: EstimateOptions) -> Array:
        route, x = as_route(self), points_in(self.kernel, points)
        if x.shape[-2] != self.k:
            raise ValueError(
                f"points must have shape (..., {self.k}, {self.kernel.dim}) for this k-DPP, got "
                f"{x.shape}. For sets of other sizes use cd.DPP."
            )
        log_normalizer = route.log_normalizer(effort)
        log_det = log_dets(route, PointSet(x, jnp.ones(x.shape[:-1], bool)))
        return log_det - (log_normalizer + math.lgamma(self.k + 1))

    def mode(self, key: Array) -> Array:
        """The likeliest set that a search finds. It is a local maximum, and may not be the best.

        The search starts from up to 16 sets. On a spectrum those are draws, and on the walk they
        come from greedy choice and exchanges. Where points can move, each set then climbs by
        gradient.

        Args:
            key: A PRNG key, which varies the starts.

        Returns:
            ``(k, d)`` points, in no order. They have no gradient.

        >>> kernel = cd.Kernel(cd.quality.Uniform(1.0, 3.0), cd.similarity.Polynomial(2, 1.0))
        >>> cd.KDPP(kernel, k=3).mode(jax.random.key(0)).ravel().sort().round(2)
        Array([1., 2., 3.], dtype=float32)
        """
        route, key = as_route(self), as_key(key)
        return mode_of(route, key) if self.k else jnp.zeros((0, self.kernel.dim))

    def condition(self, points: Any) -> "KDPP":
        """The (k - n)-DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        process = self._given(points, self.k)
        return replace(process, k=process._route.size)
