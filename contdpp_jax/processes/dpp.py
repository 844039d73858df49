"""The DPP whose number of points is random."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import expit

from contdpp_jax.numerics.batching import over_batch
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_key,
    as_points,
    as_shape,
    concrete,
    require,
)
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.symmetric import Contour, log_series, saddle
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.processes import common
from contdpp_jax.processes.choosing import Choice, choose_any
from contdpp_jax.processes.intensity import intensity
from contdpp_jax.processes.pathwise import refuse_gradient
from contdpp_jax.processes.pointset import PointSet, as_point_set
from contdpp_jax.processes.sampling import draw_sets
from contdpp_jax.spectra import derived
from contdpp_jax.spectra.spectrum import Spectrum

_OVERFLOW = 1e-9


class DPP(Module):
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
        self.spectrum = spectrum = common.sized(spectrum, None)
        self._log_normalizer, self._size, self._distance = eagerly(_summarise, spectrum)
        common.check_process(spectrum, self._log_normalizer, self._distance)
        if max_points is None:
            max_points = _default_max_points(spectrum)
        self.max_points = as_count(max_points, "max_points", 1, common.MAX_POINTS)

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
        spectrum = common.sized(spectrum, None)
        known = concrete((spectrum.log_eigenvalues, spectrum.kernel.log_amplitude))
        if known is not None:
            derived.check_marginal(known[0][0], known[1])
        return cls(eagerly(derived.from_marginal, spectrum), max_points)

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
        if size.ndim or (known is not None and not 0 < known <= common.MAX_POINTS):
            raise ValueError(f"size must be a scalar in (0, {common.MAX_POINTS}], got {size}.")
        spectrum = common.sized(spectrum, None if known is None else math.ceil(known) + 1)
        rank = spectrum._numerical_rank()
        if spectrum._tail is None:
            most = spectrum.rank if rank is None else rank
            message = (
                f"size={{}} is not below the spectrum's numerical rank of {most}. Raise the rank."
            )
            size = require(size, lambda v, xp: v < most, message)
        return cls(eagerly(_with_size, spectrum, size), max_points)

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
        key, shape = as_key(key), as_shape(shape)

        points, mask = draw_sets(self, key, shape, self.max_points, method, mesh)
        return PointSet(refuse_gradient(self, points, "a DPP's draw, whose size jumps"), mask)

    def log_prob(self, x: Any) -> Array:
        """log det L~_X - log det(I + L~), for a ``PointSet`` or ``(..., n, d)`` points."""
        return _log_prob(self, as_point_set(x, self.spectrum.dim, "x"))

    def log_normalizer(self) -> Array:
        """log det(I + L~)."""
        return self._log_normalizer

    def expected_size(self) -> Array:
        """Σ λ / (1 + λ)."""
        return self._size

    def intensity(self, x: Any) -> Array:
        """Σ φ(x)² λ / (1 + λ), from ``(..., n, d)`` to ``(..., n)``."""
        return _intensity(self, as_points(x, self.spectrum.dim, "x"))

    def tv_bound(self) -> Array:
        """1 - exp(tr L~ - tr L), a bound on the total variation from the true kernel's DPP."""
        return common.certified(self._distance)

    def condition(self, points: Any) -> "DPP":
        """The DPP of the other points, given that the ``(n, d)`` ``points`` are in."""
        spectrum, _ = common.given(self.spectrum, points, self.spectrum.rank)
        return DPP(spectrum, self.max_points)

    def _is_valid(self) -> Array:
        return jnp.isfinite(self._log_normalizer)

    def _choose(self, seed: Array) -> Choice:
        return choose_any(seed, self.spectrum, self.max_points)


def _default_max_points(spectrum: Spectrum) -> int:
    """By Chernoff's bound. A Poisson count stands in for the tail's, which it dominates."""
    tail = spectrum._tail
    known = concrete((spectrum.log_eigenvalues, None if tail is None else tail.log_powers))
    if known is None:
        if spectrum.rank > common.MAX_POINTS or tail is not None:
            raise ValueError(
                "DPP cannot choose max_points for this spectrum under jit or vmap. Pass it, for "
                "instance as cd.DPP(spectrum).max_points from outside the trace."
            )
        return spectrum.rank
    chances = expit(known[0].astype(float))
    rest = 0 if known[1] is None else math.exp(known[1][0])
    t = np.geomspace(0.02, 30, 48)
    log_moments = np.log1p(np.expm1(t)[:, None] * chances).sum(1) + rest * np.expm1(t)
    needed = np.min((log_moments - math.log(_OVERFLOW)) / t)
    size = 8 * max(math.ceil((needed - 1) / 8), 1)
    size = size if tail is not None else min(size, spectrum.rank)
    if size > common.MAX_POINTS:
        raise ValueError(
            f"This DPP has {chances.sum() + rest:.0f} points on average, and the limit is "
            f"{common.MAX_POINTS}. Lower log_amplitude, or use DPP.with_expected_size."
        )
    return size


def _log_normalizer(spectrum: Spectrum, log_z: Array) -> Array:
    """log det(I + zL~), whose derivative in log z is the expected size."""
    total = jax.nn.softplus(spectrum.log_eigenvalues + log_z).sum()
    if spectrum._tail is not None:
        total += log_series(spectrum._tail.log_powers, log_z).sum()
    return total


@compiled()
def _summarise(spectrum: Spectrum) -> tuple[Array, Array, Array | None]:
    zero = jnp.zeros_like(spectrum.log_eigenvalues[0])
    value, size = jax.value_and_grad(_log_normalizer, 1)(spectrum, zero)
    flag = jnp.where(common.tail_is_sound(spectrum, zero), 0, jnp.nan)
    distance = None if spectrum._tail is None else zero + flag
    if spectrum._log_missing is not None:
        distance = -jnp.expm1(-jnp.exp(lax.stop_gradient(spectrum._log_missing)))
    return value + flag, size + flag, distance


@compiled()
def _with_size(spectrum: Spectrum, size: Array) -> Spectrum:
    def newton(log_z: Array, spectrum: Spectrum, size: Array) -> Array:
        mean, variance = jax.value_and_grad(jax.grad(_log_normalizer, 1), 1)(spectrum, log_z)
        return log_z + jnp.clip((jnp.log(size) - jnp.log(mean)) * mean / variance, -2, 2)

    fixed = lax.stop_gradient((spectrum, size))
    rest = LOG_ZERO if spectrum._tail is None else spectrum._tail.log_powers[0]
    start = saddle(spectrum.log_eigenvalues, rest, fixed[1] + 0.25)
    log_z = lax.fori_loop(0, 12, lambda _, z: newton(z, *fixed), start)
    return spectrum._shifted(newton(log_z, spectrum, size))


@compiled()
def _log_prob(process: DPP, x: PointSet) -> Array:
    if x.mask.shape[-1] == 0:
        return jnp.zeros(x.mask.shape[:-1]) - process._log_normalizer
    spectrum = process.spectrum
    inside = jnp.broadcast_to(lax.stop_gradient(spectrum._frame.loc), x.points.shape)
    points = jnp.where(x.mask[..., None], x.points, inside)
    return over_batch(spectrum._log_det, 2, points, x.mask) - process._log_normalizer


@compiled()
def _intensity(process: DPP, x: Array) -> Array:
    value = process._log_normalizer
    one = lax.complex(jnp.ones(1, x.dtype), jnp.zeros(1, x.dtype))
    return (
        intensity(process.spectrum, Contour(jnp.zeros_like(value), one, one, value), x) + 0 * value
    )
