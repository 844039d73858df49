"""The DPP whose number of points is random."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.qualities.base import header_of
from contdpp_jax.kernels.separable import has_spectrum, on_a_line
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.checks import as_count, as_finite, require
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.processes.base import Process, as_route, routed
from contdpp_jax.processes.routing import Request, as_source, as_tolerance
from contdpp_jax.reading.points import as_patterns
from contdpp_jax.routes.base import EstimateOptions, log_dets
from contdpp_jax.routes.spectrum.random import read_as_marginal, scaled_to_size
from contdpp_jax.spectra.spectral import spectral
from contdpp_jax.spectra.spectrum import Spectrum, as_expansion


class DPP(Process):
    """Sets X of any size, with density det L_X / det(I + L).

    Draws are padded to ``max_points``. The default overflows with probability about 1e-9. Under a
    trace it is a spectrum's rank, which is safe but slow; for a kernel it must be given. The other
    arguments are as for ``KDPP``.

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
        kernel: Kernel | Spectrum | None = None,
        max_points: int | None = None,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        spectrum: Spectrum | None = None,
    ) -> None:
        source, max_points = as_source(kernel, spectrum, route), _as_max_points(max_points)
        self._route, self._request = routed(source, None, max_points, tolerance, route)
        self.max_points = self._route.size

    @classmethod
    def from_marginal(
        cls,
        spectrum: Spectrum | Kernel,
        max_points: int | None = None,
        tolerance: float | None = None,
    ) -> "DPP":
        """Read a spectrum, or ``spectral`` of a kernel, as the marginal kernel K = L (I + L)⁻¹.

        The intensity is then K(x, x). spatstat's ``dppGauss(lambda, alpha)`` is Uniform ×
        Gaussian(alpha / √2) with ``log_amplitude`` log(lambda). ``.spectrum`` is that of L.

        >>> window, scale = cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.05)
        >>> kernel = cd.Kernel(window, scale, jnp.log(5.0))
        >>> cd.DPP.from_marginal(cd.spectral(kernel)).expected_size().round(2)
        Array(5., dtype=float32)
        """
        if isinstance(spectrum, Kernel):
            if not has_spectrum(on_a_line(as_kernel(spectrum))):
                raise ValueError(
                    "from_marginal needs a spectrum, and so a kernel that is a product over axes. "
                    "Read this one as L, with cd.DPP(kernel) or DPP.with_expected_size."
                )
            spectrum = spectral(spectrum)
        return cls(Spectrum(read_as_marginal(as_expansion(spectrum))), max_points, tolerance)

    @classmethod
    def with_expected_size(
        cls,
        kernel: Kernel | Spectrum | None = None,
        size: Any = None,
        max_points: int | None = None,
        tolerance: float | None = None,
        route: str = "auto",
        *,
        spectrum: Spectrum | None = None,
    ) -> "DPP":
        """The DPP whose amplitude gives ``size`` points on average.

        The amplitude is ``.kernel.log_amplitude``, and is differentiable. Where it is an
        estimate, the default ``expected_size()`` is ``size``. A concrete ``size`` also sets the
        default ``max_points``, under a trace too.

        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> cd.DPP.with_expected_size(kernel, 6.0).expected_size().round(2)
        Array(6., dtype=float32)
        """
        source, max_points = as_source(kernel, spectrum, route), _as_max_points(max_points)
        message = f"size must be a scalar in (0, {MAX_POINTS}], got {{}}."
        size = require(
            as_finite(size, "size"),
            lambda v, xp: (v > 0) & (v <= MAX_POINTS) & (v.ndim == 0),
            message,
        )
        if not isinstance(source, Kernel):
            return cls(Spectrum(scaled_to_size(source, size)), max_points, tolerance)
        found = Request.of(source, None, max_points, as_tolerance(tolerance), route).with_size(size)
        return cls(found.kernel, found.max_points, tolerance, found.route)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> PointSet:
        """Draw points ``(*shape, max_points, d)`` and their mask. The padding is last, and zero.

        The keywords are as in ``KDPP.sample``. A set that does not fit is an error, or all NaN
        under a trace. For gradients use ``cd.expectation``.
        """
        return self._draw(key, shape, method, Options.of(mesh, progress, batch_size))

    def log_prob(
        self, x: Any, *, key: Array | None = None, num_samples: int | None = None
    ) -> Array:
        """Log det L_X - log det(I + L), for ``(..., n, d)``, a ``PointSet`` or a list of sets."""
        return self._log_prob(x, EstimateOptions.usual(num_samples, key))

    def _log_prob(self, x: Any, effort: EstimateOptions) -> Array:
        route = as_route(self)
        sets = as_patterns(x, self.kernel.dim, "x", like=header_of(self.kernel.quality))
        return log_dets(route, sets) - route.log_normalizer(effort)

    def condition(self, points: Any) -> "DPP":
        """The DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        return self._given(points, MAX_POINTS)


def _as_max_points(value: Any) -> int | None:
    return None if value is None else as_count(value, "max_points", 1, MAX_POINTS)
