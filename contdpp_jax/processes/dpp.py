"""The DPP whose number of points is random."""

from typing import Any

from jax import Array

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.separable import has_spectrum, on_a_line
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.normalizers.choice import NormalizerOptions, as_resolution
from contdpp_jax.plumbing.checks import as_count, as_finite, as_key, require
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.processes.base import KernelProcess, as_route, routed
from contdpp_jax.processes.mode import mode_of
from contdpp_jax.processes.routing import Request, as_source, as_tolerance
from contdpp_jax.processes.totals import likeliest_size
from contdpp_jax.reading.points import as_patterns
from contdpp_jax.routes.base import log_dets
from contdpp_jax.routes.spectrum.random_size import read_as_marginal, scaled_to_size
from contdpp_jax.spectra.spectral import spectral
from contdpp_jax.spectra.spectrum import Spectrum, as_expansion


class DPP(KernelProcess):
    """Sets X of any size, with density det L_X / det(I + L).

    L_X is the matrix of the kernel L at the points of X. Its determinant is small when two points
    are similar, so the points repel. The kernel's amplitude sets how many there are, and
    ``with_expected_size`` finds the amplitude for a mean size.

    Args:
        kernel: Any ``Kernel``; or a ``Spectrum``, whose L~ then stands for L.
        max_points: The length to which draws are padded, from 1 to 4,096. It is static under
            ``jit``. A draw overflows the default with probability about 1e-9. For a traced
            spectrum the default is its rank, which is safe but slow. For a traced kernel it must
            be given.
        tolerance: The greatest total variation between the draws and the true process, a number
            between 0 and 1 that is static under ``jit``. For a kernel the default is 0.001. For
            a spectrum it is 0.01 under a trace, and an eager call only warns beyond that.
        route: ``"auto"``, ``"spectrum"`` or ``"walk"``, as for ``KDPP``. It is static under
            ``jit``.
        resolution: The size of the normaliser's matrix, as for ``KDPP``. It is static under
            ``jit``.

    Raises:
        ValueError: If an argument is invalid, if the default ``max_points`` cannot be found or is
            over the limit, or if a spectrum that was given or asked for misses the tolerance.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5), 2.0)
        >>> process = cd.DPP(kernel)
        >>> process.expected_size().round(2)
        Array(3.36, dtype=float32)
        >>> process.sample(jax.random.key(0), (5,)).mask.shape
        (5, 16)
    """

    max_points: int = static()

    def __init__(
        self,
        kernel: Kernel | Spectrum,
        max_points: int | None = None,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        resolution: int | None = None,
    ) -> None:
        source = as_source(kernel, route)
        max_points = _as_max_points(max_points)
        parts = routed(source, None, max_points, tolerance, route, resolution)
        self._route, self._request, self._resolution, self._composed = parts
        self.max_points = self._route.size

    @classmethod
    def from_marginal(
        cls,
        spectrum: Spectrum | Kernel,
        max_points: int | None = None,
        tolerance: float | None = None,
    ) -> "DPP":
        """Build the DPP whose marginal kernel, K = L (I + L)⁻¹, is the one given.

        The intensity is then K(x, x). spatstat's ``dppGauss(lambda, alpha)`` is Uniform ×
        Gaussian(alpha / √2) with ``log_amplitude`` log(lambda).

        Args:
            spectrum: The ``Spectrum`` of K; or a ``Kernel``, which ``spectral`` then decomposes.
                Under ``jit``, pass a spectrum with a stated rank.
            max_points: The length to which draws are padded, as for ``DPP``. It is static under
                ``jit``.
            tolerance: The greatest total variation from the true process. It is checked only if
                it is stated, and is static under ``jit``.

        Returns:
            A ``DPP``. Its ``.spectrum`` is that of L, and its ``.kernel`` is still K.

        Raises:
            ValueError: If K has an eigenvalue above 1, if a kernel is not a product over axes, or
                if a stated ``tolerance`` is missed.

        Examples:
            >>> window, scale = cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.05)
            >>> kernel = cd.Kernel(window, scale, jnp.log(5.0))
            >>> cd.DPP.from_marginal(cd.spectral(kernel)).expected_size().round(2)
            Array(5., dtype=float32)
        """
        if isinstance(spectrum, Kernel):
            if not has_spectrum(on_a_line(simplified(as_kernel(spectrum)))):
                raise ValueError(
                    "from_marginal needs a spectrum, and so a kernel that is a product over axes. "
                    "Read this one as L, with cd.DPP(kernel) or DPP.with_expected_size."
                )
            spectrum = spectral(spectrum)
        return cls(Spectrum(read_as_marginal(as_expansion(spectrum))), max_points, tolerance)

    @classmethod
    def with_expected_size(
        cls,
        kernel: Kernel | Spectrum,
        size: Any,
        max_points: int | None = None,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        resolution: int | None = None,
    ) -> "DPP":
        """Build the DPP whose amplitude gives ``size`` points on average.

        Args:
            kernel: A ``Kernel`` or a ``Spectrum``, whose amplitude is replaced.
            size: The mean number of points, a scalar in (0, 4096]. It may be traced. A
                concrete one also sets the default ``max_points``, under a trace too.
            max_points: The length to which draws are padded, as for ``DPP``. It is static under
                ``jit``.
            tolerance: The greatest total variation from the true process, as for ``DPP``. It is
                static under ``jit``.
            route: ``"auto"``, ``"spectrum"`` or ``"walk"``, as for ``KDPP``. It is static under
                ``jit``.
            resolution: The size of the normaliser's matrix, as for ``KDPP``. It is static under
                ``jit``.

        Returns:
            A ``DPP``. The amplitude that was found is in its ``.kernel.log_amplitude``, and is
            differentiable. Where that is an estimate, ``expected_size()`` with no arguments still
            gives ``size``.

        Raises:
            ValueError: If ``size`` is out of range or is more than the kernel can hold, and
                wherever ``DPP`` itself would raise.

        Examples:
            >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
            >>> cd.DPP.with_expected_size(kernel, 6.0).expected_size().round(2)
            Array(6., dtype=float32)
        """
        source = as_source(kernel, route)
        max_points = _as_max_points(max_points)
        message = f"size must be a scalar in (0, {MAX_POINTS}], got {{}}."
        size = require(
            as_finite(size, "size"),
            lambda v, xp: (v > 0) & (v <= MAX_POINTS) & (v.ndim == 0),
            message,
        )
        if not isinstance(source, Kernel):
            scaled = Spectrum(scaled_to_size(source, size))
            return cls(scaled, max_points, tolerance, resolution=resolution)
        plain = simplified(source)
        request = Request.of(plain, None, max_points, as_tolerance(tolerance), route)
        sized = request.with_size(size, as_resolution(resolution, plain))
        amplitudes = sized.kernel.log_amplitude, source.log_amplitude, plain.log_amplitude
        found = replace(source, log_amplitude=eagerly(lambda a, b, c: a + (b - c), *amplitudes))
        return cls(found, sized.max_points, tolerance, sized.route, resolution=resolution)

    @where_committed
    def log_prob(
        self, x: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """The log density of each set: log det L_X - log det(I + L).

        This is the density of the set, whatever the order of its points. Each call works out the
        normaliser afresh, so score many sets in one call.

        Args:
            x: ``(..., n, d)`` points, a ``PointSet``, or a list of ``(n, d)`` sets of any sizes.
                Pass a draw as its ``PointSet``, or else its padding would count as points.
            key: A PRNG key for an estimate of the normaliser, as in ``log_normalizer``.
            num_samples: The number of sets that an estimate uses. It is static under ``jit``.

        Returns:
            ``(...)`` values, one for each set. They are -inf where points coincide or lie outside
            the support.

        Raises:
            ValueError: If ``x`` has the wrong shape or is not finite, or the normaliser fails.
        """
        route = as_route(self)
        sets = as_patterns(x, self.kernel.dim, "x", like=self._points_header())
        return log_dets(route, sets) - self._total("log_normalizer", key, num_samples)

    @where_committed
    def mode(self, key: Array) -> PointSet:
        """The likeliest size, and the likeliest set of that size that a search finds.

        The densities of sets of unlike sizes have unlike units, so they are not compared. The size
        is chosen first, and then the search is that of ``KDPP.mode``. So the result does not depend
        on the units of the coordinates.

        Args:
            key: A PRNG key, which varies the starts.

        Returns:
            A ``PointSet`` of ``(max_points, d)`` points, whose padding comes last. It has no
            gradient.

        Raises:
            ValueError: If the process is differentiated, if the normaliser fails, or if the
                likeliest size is above ``max_points``. Under a trace a failure gives NaN.

        Examples:
            >>> kernel = cd.Kernel(cd.quality.Points([0, 1, 9], [4, 3, 2]), cd.similarity.Matern(3))
            >>> best = cd.DPP(kernel).mode(jax.random.key(0))
            >>> best.points[best.mask].ravel().sort()
            Array([0., 9.], dtype=float32)
        """
        options = NormalizerOptions(resolution=self._resolution)
        return mode_of(as_route(self), as_key(key), lambda route: likeliest_size(route, options))

    @where_committed
    def condition(self, points: Any) -> "DPP":
        """The process of the other points, given that the set contains ``points``.

        For given points A, its kernel is L(x, y) - L(x, A) L_A⁻¹ L(A, y). Its route may differ
        from this process's.

        Args:
            points: One set of ``(n, d)`` points.

        Returns:
            A ``DPP`` with the same ``max_points``. Its draws do not include the given points.

        Raises:
            ValueError: If the shape is wrong, or if the points have zero density, as when two
                coincide or one is outside the support.
        """
        return self._given(points, MAX_POINTS)


def _as_max_points(value: Any) -> int | None:
    return None if value is None else as_count(value, "max_points", 1, MAX_POINTS)
