"""The DPP conditioned to have exactly k points."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, points_in
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.plumbing.checks import as_count, as_float, as_key
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.processes.base import KernelProcess, as_route, routed
from contdpp_jax.processes.mode import mode_of
from contdpp_jax.processes.routing import as_source
from contdpp_jax.routes.base import log_dets
from contdpp_jax.spectra.spectrum import Spectrum


class KDPP(KernelProcess):
    """Sets X of exactly ``k`` points, with density det L_X / (k! e_k).

    L_X is the matrix of the kernel L at the points of X. Its determinant is small when two points
    are similar, so the points repel. e_k is the k-th elementary symmetric polynomial of L's
    eigenvalues. This is the k-DPP of Kulesza and Taskar, on a continuous space.

    Args:
        kernel: Any ``Kernel``; or a ``Spectrum``, whose L~ then stands for L.
        k: The number of points, from 0 to 4,096. It is static under ``jit``.
        tolerance: The greatest total variation between the draws and the true process, a number
            between 0 and 1 that is static under ``jit``. For a kernel the default is 0.001. For
            a spectrum it is 0.01 under a trace, and an eager call only warns beyond that.
        route: ``"auto"`` takes a ``"spectrum"`` where the kernel's values are concrete and one
            meets the tolerance cheaply, and the ``"walk"`` otherwise. Under a trace, each call
            then makes that choice as it runs. ``"spectrum"`` insists on a spectrum, and ``"walk"``
            asks for the walk alone. It is static under ``jit``.
        resolution: The size of the matrix from which the normaliser is computed, from 8 to 2,048.
            It is static under ``jit``. The default follows from the size of the sets, and is 128
            for up to 16 points. An eager call then doubles it until the error is small.

    Raises:
        ValueError: If an argument is invalid, if the kernel cannot hold ``k`` points, or if a
            spectrum that was given or asked for misses the tolerance. A fault in traced values
            gives NaN results instead.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(jnp.zeros(2), 1.0), cd.similarity.Matern(0.2))
        >>> process = cd.KDPP(kernel, k=20)
        >>> process.route, process.sample(jax.random.key(0), (100,)).shape
        ('walk', (100, 20, 2))
    """

    k: int = static()

    def __init__(
        self,
        kernel: Kernel | Spectrum,
        k: int,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        resolution: int | None = None,
    ) -> None:
        source = as_source(kernel, route)
        self.k = as_count(k, "k", 0, MAX_POINTS)
        parts = routed(source, self.k, None, tolerance, route, resolution)
        self._route, self._request, self._resolution, self._composed = parts

    @property
    def fixed_size(self) -> int:
        return self.k

    @where_committed
    def log_prob(
        self, points: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """The log density of points in the order given: log det L_X - log e_k - log k!.

        The density integrates to 1 over all ordered k-tuples. Add log k! for the density of the
        set. Each call works out e_k afresh, so score many sets in one call.

        Args:
            points: ``(..., k, d)`` points.
            key: A PRNG key for an estimate of e_k, as in ``log_normalizer``.
            num_samples: The number of sets that an estimate uses. It is static under ``jit``.

        Returns:
            ``(...)`` values. They are -inf where points coincide or lie outside the support.

        Raises:
            ValueError: If ``points`` has the wrong shape or is not finite, or e_k fails.
        """
        route = as_route(self)
        x = points_in(self.kernel, points)
        if x.shape[-2] != self.k:
            raise ValueError(
                f"points must have shape (..., {self.k}, {self.kernel.dim}) for this k-DPP, got "
                f"{x.shape}. For sets of other sizes use cd.DPP."
            )
        log_normalizer = self._total("log_normalizer", key, num_samples)
        log_det = log_dets(route, PointSet(x, jnp.ones(x.shape[:-1], bool)))
        return log_det - (log_normalizer + math.lgamma(self.k + 1))

    @where_committed
    def mode(self, key: Array) -> Array:
        """The likeliest set that a search finds. It is a local maximum, and may not be the best.

        The search starts from up to 16 sets. On a spectrum those are draws, and on the walk they
        come from greedy choice and exchanges. Where points can move, each set then climbs by
        gradient.

        Args:
            key: A PRNG key, which varies the starts.

        Returns:
            ``(k, d)`` points, in no order. They have no gradient.

        Raises:
            ValueError: If the process is differentiated, or if no set with a positive density is
                found at this precision.

        Examples:
            >>> kernel = cd.Kernel(cd.quality.Uniform(1.0, 3.0), cd.similarity.Polynomial(2, 1.0))
            >>> cd.KDPP(kernel, k=3).mode(jax.random.key(0)).ravel().sort().round(2)
            Array([1., 2., 3.], dtype=float32)
        """
        route = as_route(self)
        key = as_key(key)
        if not self.k:
            return jnp.zeros((0, self.kernel.dim))
        return mode_of(route, key, lambda route: as_float(route.size, "k")).points

    @where_committed
    def condition(self, points: Any) -> "KDPP":
        """The process of the other points, given that the set contains ``points``.

        For given points A, its kernel is L(x, y) - L(x, A) L_A⁻¹ L(A, y). Its route may differ
        from this process's.

        Args:
            points: One set of ``(n, d)`` points, with n at most ``k``.

        Returns:
            A ``KDPP`` of k - n points. Its draws do not include the given ones.

        Raises:
            ValueError: If the shape is wrong, or if the points have zero density, as when two
                coincide or one is outside the support.
        """
        process = self._given(points, self.k)
        return replace(process, k=process._route.size)
