"""The DPP whose number of points is random."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    concrete,
)
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.pointset import PointSet, as_point_set
from contdpp_jax.processes.base import Process, log_dets
from contdpp_jax.routes.base import MAX_POINTS
from contdpp_jax.routes.spectrum.random import RandomSize, read_as_marginal, scaled_to_size
from contdpp_jax.spectra.spectrum import Spectrum, as_expansion


class DPP(Process):
    """Sets X of any size, with density det L~_X / det(I + L~).

    Draws are padded to ``max_points``. The default overflows with probability under 1e-9;
    under a trace it is the spectrum's rank, which is safe but slow.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5), 2.0)
    >>> process = cd.DPP(cd.spectral(kernel))
    >>> process.expected_size().round(2)
    Array(3.36, dtype=float32)
    >>> process.sample(jax.random.key(0), (5,)).mask.shape
    (5, 16)
    """

    max_points: int = static()

    def __init__(self, spectrum: Spectrum, max_points: int | None = None) -> None:
        expansion = as_expansion(spectrum)
        if max_points is not None:
            max_points = as_count(max_points, "max_points", 1, MAX_POINTS)
        self._route = RandomSize.of(expansion, max_points)
        self.max_points = self._route.size

    @classmethod
    def from_marginal(cls, spectrum: Spectrum, max_points: int | None = None) -> "DPP":
        """Read the spectrum as that of the marginal kernel K = L (I + L)⁻¹.

        The intensity is then K(x, x). spatstat's ``dppGauss(lambda, alpha)`` is Uniform ×
        Gaussian(alpha / √2) with ``log_amplitude`` log(lambda). ``.spectrum`` is that of L.

        >>> window, scale = cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.05)
        >>> kernel = cd.Kernel(window, scale, jnp.log(5.0))
        >>> cd.DPP.from_marginal(cd.spectral(kernel)).expected_size().round(2)
        Array(5., dtype=float32)
        """
        return cls(Spectrum(read_as_marginal(as_expansion(spectrum))), max_points)

    @classmethod
    def with_expected_size(
        cls, spectrum: Spectrum, size: Any, max_points: int | None = None
    ) -> "DPP":
        """The DPP whose amplitude gives ``size`` points on average.

        The amplitude is ``.spectrum.kernel.log_amplitude``, and is differentiable.

        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> cd.DPP.with_expected_size(cd.spectral(kernel), 6.0).expected_size().round(2)
        Array(6., dtype=float32)
        """
        size = as_finite(size, "size")
        known = concrete(size)
        if size.ndim or (known is not None and not 0 < known <= MAX_POINTS):
            raise ValueError(f"size must be a scalar in (0, {MAX_POINTS}], got {size}.")
        return cls(Spectrum(scaled_to_size(as_expansion(spectrum), size)), max_points)

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
    ) -> PointSet:
        """Draw points ``(*shape, max_points, d)`` and their mask. The padding is last, and zero.

        ``method`` and ``mesh`` are as in ``KDPP.sample``. A set that does not fit is an
        error, or all NaN under a trace. For gradients use ``cd.expectation``.
        """
        return self._draw(key, shape, method, mesh)

    def log_prob(self, x: Any) -> Array:
        """log det L~_X - log det(I + L~), for a ``PointSet`` or ``(..., n, d)`` points."""
        return log_dets(self._route, as_point_set(x, self._dim, "x")) - self.log_normalizer()

    def condition(self, points: Any) -> "DPP":
        """The DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        return replace(self, _route=self._given(points, MAX_POINTS))
