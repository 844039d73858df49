"""The Ginibre and spherical ensembles, as projection DPPs of the powers of a complex number z.

Both are laws of the eigenvalues of matrices that are not Hermitian. A TPU has no solver for those,
and placing the points by rejection is faster on a CPU too.
"""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc
from scipy.special import gammaln

from contdpp_jax.ensembles.base import Ensemble, log_distance_sums
from contdpp_jax.ensembles.projection import Projection
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.qualities.sphere import Sphere
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.waves import wave
from contdpp_jax.plumbing.checks import as_count, float_type
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.transforms import materialised
from contdpp_jax.reading.points import as_points
from contdpp_jax.spectra.eigenfunctions.base import Majorised
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals


class _Powers(Majorised):
    """The functions c_k z^k for k below n, times a common function of |z|.

    Proposals come from the intensity itself, so the majorant is exact.
    """

    is_complex = True
    log_coefficients: Array  # (2, n): log c_k, as a rounded value and its rounding error.

    @classmethod
    def of(cls, log_coefficients: np.ndarray) -> "_Powers":
        n = len(log_coefficients)
        rounded = log_coefficients.astype(float_type())
        parts = np.stack([rounded, log_coefficients - rounded]).astype(float_type())
        return cls(*map(jnp.asarray, (np.ones(n, bool), np.array(n, float_type()), parts)))

    @abc.abstractmethod
    def radii(self, seed: Array, bits: Array) -> tuple[Array, Array]:
        """Draws of log |z|, and for each a power k near that of the largest function there."""

    @abc.abstractmethod
    def points(self, log_radii: Array, directions: Array) -> Array:
        """The ensemble's own coordinates, from log |z| and z / |z|."""

    def propose(self, functions: None, seed: Array, counter: Array, count: int) -> Proposals:
        words = materialised(streams.words(seed, counter, (3 * count + 2,)))
        bits = words[2:].reshape(3, count)
        log_radii, peaks = self.radii(words[:2], bits[0])
        log_radii = materialised(log_radii)
        powers = jnp.arange(len(self.active), dtype=jnp.int32)[:, None]
        # Each function is taken relative to the largest, so that the logarithms stay small.
        rounded, errors = (part[:, None] - part[peaks][None] for part in self.log_coefficients)
        steps = (powers - peaks[None]).astype(log_radii.dtype)
        logs = steps * log_radii[None] + rounded + errors
        # Sizes whose squares would be subnormal are slow to multiply, and add nothing.
        sizes = materialised(jnp.where(logs > -20, jnp.exp(logs), 0))
        # An angle is a 32-bit fraction of a turn, so its multiples wrap round exactly.
        turns = (powers * bits[1].astype(jnp.int32)[None]).astype(sizes.dtype)
        waves = wave(turns * (math.pi * 2.0**-31))
        values = lax.complex(waves.real * sizes, waves.imag * sizes)
        points = self.points(log_radii, wave(2 * math.pi * streams.to_uniform(bits[1])))
        height = jnp.ones(len(powers), sizes.dtype) @ (sizes * sizes)
        return Proposals(points, values, height, streams.to_uniform(bits[2]))


class _InThePlane(_Powers):
    """The intensity is an even mixture over k, in which |z|² is Gamma(k + 1)."""

    def radii(self, seed: Array, bits: Array) -> tuple[Array, Array]:
        powers = streams.to_index(bits, jnp.int32(len(self.active)))
        return streams.log_gammas(seed, powers.astype(self.mass.dtype) + 1) / 2, powers

    def points(self, log_radii: Array, directions: Array) -> Array:
        return jnp.exp(log_radii)[:, None] * jnp.stack([directions.real, directions.imag], 1)


class _OnTheSphere(_Powers):
    """z is the stereographic projection of a point, and the intensity is uniform."""

    def radii(self, seed: Array, bits: Array) -> tuple[Array, Array]:
        share = streams.to_uniform(bits)  # Of the sphere's area, below the point.
        powers = streams.to_index(bits, jnp.int32(len(self.active)))
        return (jnp.log(share) - jnp.log1p(-share)) / 2, powers

    def points(self, log_radii: Array, directions: Array) -> Array:
        across = 1 / jnp.cosh(log_radii)
        height = jnp.tanh(log_radii)
        return jnp.stack([across * directions.real, across * directions.imag, height], 1)


class _Planar(Ensemble):
    """An ensemble whose density holds the squared distance of each pair of points."""

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "n", 1, MAX_POINTS)

    @abc.abstractmethod
    def _span(self) -> _Powers:
        """The functions of its projection kernel."""

    def _draw(self, key: Array, count: int, options: Options) -> Array:
        return run_draws(Projection(self._span(), self.dim), key, count, options)

    def _log_terms(self, x: Array) -> Array:
        return log_distance_sums(x, lambda difference: (difference**2).sum(-1))


class Ginibre(_Planar):
    """n points in the plane, with density ∝ Π ‖xᵢ - xⱼ‖² over pairs, times Π exp(-‖x‖²).

    As complex numbers x₀ + i x₁, the points are the eigenvalues of an n × n matrix of standard
    complex normals (Ginibre, 1965). They fill the disc of radius √n evenly.

    Args:
        n: The number of points. It is static under ``jit``.

    Raises:
        ValueError: If ``n`` is not an integer from 1 to 4,096.

    Examples:
        >>> cd.ensembles.Ginibre(10).sample(jax.random.key(0)).shape
        (10, 2)
    """

    @property
    def dim(self) -> int:
        """The number of coordinates that a point has, which is 2."""
        return 2

    @where_committed
    def intensity(self, x: Any) -> Array:
        """The expected number of points in a unit of area. It is 1/π well inside the disc.

        Args:
            x: ``(..., m, 2)`` places.

        Returns:
            ``(..., m)`` values.
        """
        squares = (as_points(x, 2, "x") ** 2).sum(-1)
        return gammaincc(jnp.full_like(squares, self.n), squares) / math.pi

    def _span(self) -> _Powers:
        return _InThePlane.of(-gammaln(np.arange(self.n) + 1) / 2)

    def _log_terms(self, x: Array) -> Array:
        return super()._log_terms(x) - (x**2).sum(-1)

    def _log_normalizer_terms(self) -> Array:
        terms = math.log(math.pi) + gammaln(np.arange(self.n) + 2)
        return jnp.asarray(terms[None], float_type())


class Spherical(_Planar):
    """n points on the unit sphere, with density ∝ Π ‖xᵢ - xⱼ‖² over pairs, against area.

    The law is the same under any rotation. The points' stereographic projections are the
    eigenvalues of A⁻¹B, for two matrices of standard complex normals (Krishnapur, 2009).

    Args:
        n: The number of points. It is static under ``jit``.

    Raises:
        ValueError: If ``n`` is not an integer from 1 to 4,096.

    Examples:
        >>> jnp.linalg.norm(cd.ensembles.Spherical(2).sample(jax.random.key(0)), axis=1).round(3)
        Array([1., 1.], dtype=float32)
    """

    support = (-1.0, 1.0)

    @property
    def dim(self) -> int:
        """The number of coordinates that a point has, which is 3."""
        return 3

    @where_committed
    def intensity(self, x: Any) -> Array:
        """The expected number of points in a unit of area, which is n / 4π on the sphere.

        Args:
            x: ``(..., m, 3)`` places.

        Returns:
            ``(..., m)`` values. They are 0 off the sphere.
        """
        return jnp.exp(Sphere(3).log_value(as_points(x, 3, "x"))) * (self.n / (4 * math.pi))

    def _log_binomials(self) -> np.ndarray:
        k = np.arange(self.n)
        return gammaln(self.n) - gammaln(k + 1) - gammaln(self.n - k)

    def _span(self) -> _Powers:
        return _OnTheSphere.of(self._log_binomials() / 2)

    def _contains(self, x: Array) -> Array:
        return Sphere(3).log_value(x) == 0

    def _log_terms(self, x: Array) -> Array:
        return super()._log_terms(x / jnp.linalg.norm(x, axis=-1, keepdims=True))

    def _log_normalizer_terms(self) -> Array:
        k = np.arange(self.n)
        terms = np.log(4 * math.pi * (k + 1) / self.n) + k * math.log(4) - self._log_binomials()
        return jnp.asarray(terms[None], float_type())
