"""Stationary, isotropic DPP models, in spatstat's parametrisation.

A model is a marginal kernel K(x, y) = intensity · C(|x - y|), for a correlation function C. Its
spectral density φ(ξ) is the Fourier transform of K, with the frequency ξ in cycles per unit length.
The DPP exists if φ is at most 1. Every φ here falls with |ξ|, so the *existence limit* is φ(0) =
intensity · ∫ C = 1. The code calls ∫ C the *volume*, and φ(0) the *fill*.

The families are those of Lavancier, Møller and Rubak (2015), and of Biscio and Lavancier (2016).
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from contdpp_jax.numerics.isotropic import ball, bessel, power_exponential
from contdpp_jax.numerics.matern import matern
from contdpp_jax.plumbing.checks import as_count, as_finite, as_scalar, require
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.transforms import compiled

# Distances, in units of alpha, and exponents are capped at this value, which float32 can square.
_FURTHEST = 1e9
_LOG_ROOT_PI = math.log(math.pi) / 2


class Shape(NamedTuple):
    """A family's shape parameter.

    Attributes:
        name: The name of the model's attribute that holds the parameter.
        low: The least value that ``fit`` tries.
        usual: A middling value, from which ``fit`` starts.
        high: The greatest value that ``fit`` tries.
        widest: The value at which the correlation reaches furthest, on the existence limit.
    """

    name: str
    low: float
    usual: float
    high: float
    widest: float


class Model(Module):
    """The base class of the five families.

    A family defines ``_log_volume``, ``_decay`` and ``_profile``, with lengths in units of alpha.

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale of the repulsion, a positive scalar in the window's unit of length.
    """

    intensity: Array
    alpha: Array
    _shape: ClassVar[Shape | None] = None
    # Whether φ may drop abruptly, which makes a likelihood on a coarse grid inaccurate.
    _can_be_sharp: ClassVar[bool] = False

    def __init__(self, intensity: Any, alpha: Any) -> None:
        self.intensity = as_scalar(intensity, "intensity", positive=True)
        self.alpha = as_scalar(alpha, "alpha", positive=True)

    def pair_correlation(self, r: Any, dim: int = 2) -> Array:
        """Return the theoretical pair correlation function, g(r) = 1 - C(r)².

        A Poisson process has g = 1. Values below 1 mean inhibition at that distance.

        Args:
            r: Interpoint distances of any shape, in the same unit of length as ``alpha``.
            dim: The dimension d of the space, from 1 to 3, on which C depends for ``Cauchy``,
                ``Bessel`` and ``PowerExp``. It is static under ``jit``.

        Returns:
            Dimensionless values from 0 to 1, in the shape of ``r``.

        Raises:
            ValueError: If a distance is negative or not finite, or ``dim`` is not 1, 2 or 3.
        """
        r = require(as_finite(r, "r"), lambda v, xp: v >= 0, "r must not be negative, got {}.")
        return _pair_correlation(self, r, as_count(dim, "dim", 1, 3))

    def max_alpha(self, dim: int = 2) -> Array:
        """Return the existence limit: the largest ``alpha`` that the other parameters allow.

        Points can keep only so far apart at a given intensity: a DPP needs intensity · ∫ C ≤ 1.

        Args:
            dim: The dimension d of the space, from 1 to 3. It is static under ``jit``.

        Returns:
            A scalar, in the unit of length in which ``intensity`` is given.

        Raises:
            ValueError: If ``dim`` is not 1, 2 or 3.
        """
        return _max_alpha(self, as_count(dim, "dim", 1, 3))

    @abc.abstractmethod
    def _log_volume(self, dim: int) -> Any:
        """Return log ∫ C for alpha = 1."""

    @abc.abstractmethod
    def _decay(self, t: Array, dim: int) -> Array:
        """Return the correlation C at the distance t · alpha."""

    @abc.abstractmethod
    def _profile(self, u: Array, dim: int) -> Array:
        """Return φ / φ(0) at the frequency u / alpha."""

    def _band(self, dim: int) -> Any:
        """Return alpha times the frequency beyond which φ is zero, or None if there is none."""
        return None

    def _log_fill(self, dim: int) -> Array:
        """Return log φ(0), which is 0 on the existence limit and negative within it."""
        return jnp.log(self.intensity) + dim * jnp.log(self.alpha) + self._log_volume(dim)

    def _correlation(self, r: Array, dim: int) -> Array:
        """Return C at the distances ``r``, which are in the model's own unit of length."""
        return self._decay(jnp.minimum(r, _FURTHEST * self.alpha) / self.alpha, dim)

    def _spectrum(self, frequency: Array, dim: int) -> Array:
        """Return φ at each ``frequency``, in cycles per unit of the model's own length."""
        return jnp.exp(self._log_fill(dim)) * self._profile(self.alpha * frequency, dim)

    def _scaled(self, unit: Any, dim: int, factor: Any = 1) -> Self:
        """Return a copy with lengths measured in ``unit``, and ``factor`` times the intensity."""
        return replace(self, intensity=self.intensity * unit**dim * factor, alpha=self.alpha / unit)


class Gauss(Model):
    """The Gaussian DPP, with the correlation function C(r) = exp(-r² / α²).

    In d dimensions it exists if intensity · (√π α)^d ≤ 1, which ``Process`` checks. It is
    spatstat's ``dppGauss``, from Lavancier, Møller and Rubak (2015).

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale α of the repulsion, a positive scalar in the window's unit of length. It
            can be at most ``max_alpha()``.

    Raises:
        ValueError: If a parameter is not a positive, finite scalar.

    Examples:
        >>> model = cd.spatial.Gauss(intensity=100, alpha=0.05)
        >>> print(f"{model.pair_correlation(0.05):.3f} {model.max_alpha():.4f}")
        0.865 0.0564
    """

    def _log_volume(self, dim: int) -> Any:
        return dim * _LOG_ROOT_PI

    def _decay(self, t: Array, dim: int) -> Array:
        return jnp.exp(-t * t)

    def _profile(self, u: Array, dim: int) -> Array:
        return jnp.exp(-((math.pi * u) ** 2))


class Matern(Model):
    """The Whittle-Matérn DPP, with C(r) = 2^(1-ν) / Γ(ν) · (r / α)^ν K_ν(r / α).

    C is the correlation function, and K_ν the modified Bessel function of the second kind. It is
    spatstat's ``dppMatern``, from Lavancier, Møller and Rubak (2015).

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale α of the repulsion, a positive scalar in the window's unit of length. It
            can be at most ``max_alpha()``, which ``Process`` checks.
        nu: The smoothness ν, a positive, dimensionless scalar. A small one makes C rough at 0, and
            a large one makes it nearly Gaussian.

    Raises:
        ValueError: If a parameter is not a positive, finite scalar.

    Examples:
        >>> model = cd.spatial.Matern(intensity=100, alpha=0.02, nu=0.5)
        >>> print(f"{model.pair_correlation(0.02):.3f}")
        0.865
    """

    nu: Array
    _shape = Shape("nu", 0.05, 2.0, 50.0, 0.5)

    def __init__(self, intensity: Any, alpha: Any, nu: Any) -> None:
        super().__init__(intensity, alpha)
        self.nu = as_scalar(nu, "nu", positive=True)

    def _log_volume(self, dim: int) -> Any:
        return _log_rise(self.nu, dim / 2) + dim * (_LOG_ROOT_PI + math.log(2))

    def _decay(self, t: Array, dim: int) -> Array:
        return matern(t * t / (2 * self.nu), self.nu)

    def _profile(self, u: Array, dim: int) -> Array:
        return jnp.exp(-(self.nu + dim / 2) * jnp.log1p((2 * math.pi * u) ** 2))


class Cauchy(Model):
    """The generalised Cauchy DPP, with C(r) = (1 + r² / α²)^-(ν + d/2) in d dimensions.

    C is the correlation function. It is spatstat's ``dppCauchy``, from Lavancier, Møller and Rubak
    (2015).

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale α of the repulsion, a positive scalar in the window's unit of length. It
            can be at most ``max_alpha()``, which ``Process`` checks.
        nu: The shape ν, a positive, dimensionless scalar. A small one gives C a long tail, and a
            large one makes it nearly Gaussian.

    Raises:
        ValueError: If a parameter is not a positive, finite scalar.

    Examples:
        >>> cd.spatial.Cauchy(intensity=100, alpha=0.05, nu=1).pair_correlation(0.05)
        Array(0.9375, dtype=float32)
    """

    nu: Array
    _shape = Shape("nu", 0.05, 2.0, 50.0, 0.3)

    def __init__(self, intensity: Any, alpha: Any, nu: Any) -> None:
        super().__init__(intensity, alpha)
        self.nu = as_scalar(nu, "nu", positive=True)

    def _log_volume(self, dim: int) -> Any:
        return dim * _LOG_ROOT_PI - _log_rise(self.nu, dim / 2)

    def _decay(self, t: Array, dim: int) -> Array:
        return jnp.exp(-(self.nu + dim / 2) * jnp.log1p(t * t))

    def _profile(self, u: Array, dim: int) -> Array:
        return matern((2 * math.pi * u) ** 2 / (2 * self.nu), self.nu)


class Bessel(Model):
    """The Bessel-type DPP, with the correlation function C(r) = 2^a Γ(a + 1) J_a(y) / y^a.

    In d dimensions a = (σ + d) / 2 and y = 2√a · r / α, and J_a is the Bessel function of the first
    kind. It is spatstat's ``dppBessel``, from Biscio and Lavancier (2016).

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale α of the repulsion, a positive scalar in the window's unit of length. It
            can be at most ``max_alpha()``, which ``Process`` checks.
        sigma: The shape σ, a dimensionless scalar of at least 0. With σ = 0 on the existence limit,
            this is the most repulsive stationary DPP.

    Raises:
        ValueError: If a parameter is not a finite scalar in its range.

    Examples:
        >>> model = cd.spatial.Bessel(intensity=100, alpha=0.05, sigma=0)
        >>> print(f"{model.pair_correlation(0.05):.3f}")
        0.667
    """

    sigma: Array
    _shape = Shape("sigma", 0.0, 4.0, 100.0, 0.0)
    _can_be_sharp = True

    def __init__(self, intensity: Any, alpha: Any, sigma: Any) -> None:
        super().__init__(intensity, alpha)
        message = "sigma must not be negative, got {}."
        self.sigma = require(as_scalar(sigma, "sigma"), lambda v, xp: v >= 0, message)

    def _log_volume(self, dim: int) -> Any:
        order = (self.sigma + dim) / 2
        return dim / 2 * jnp.log(math.pi / order) + _log_rise(self.sigma / 2 + 1, dim / 2)

    def _decay(self, t: Array, dim: int) -> Array:
        order = (self.sigma + dim) / 2
        return bessel(2 * jnp.sqrt(order) * t, order)

    def _profile(self, u: Array, dim: int) -> Array:
        squares = (u / self._band(dim)) ** 2
        inside = squares < 1
        log_profile = self.sigma / 2 * jnp.log1p(-jnp.where(inside, squares, 0))
        return jnp.where(inside, jnp.exp(log_profile), 0)

    def _band(self, dim: int) -> Any:
        return jnp.sqrt((self.sigma + dim) / 2) / math.pi


class PowerExp(Model):
    """The power exponential spectral DPP, with the spectral density φ(ξ) ∝ exp(-(α ‖ξ‖)^ν).

    The frequency ξ is in cycles per unit length, and the correlation function is proportional to
    the Fourier transform of φ. It is spatstat's ``dppPowerExp``, from Lavancier, Møller and Rubak
    (2015).

    Args:
        intensity: The mean number of points per unit area, a positive scalar.
        alpha: The scale α of the repulsion, a positive scalar in the window's unit of length. It
            can be at most ``max_alpha()``, which ``Process`` checks.
        nu: The shape ν, a dimensionless scalar from 0.1 to 20. The value 2 gives ``Gauss`` with the
            scale α / π, and a larger one allows more repulsion.

    Raises:
        ValueError: If a parameter is not a finite scalar in its range.

    Examples:
        >>> model = cd.spatial.PowerExp(intensity=100, alpha=0.05 * np.pi, nu=2)
        >>> print(f"{model.pair_correlation(0.05):.3f}")
        0.865
    """

    nu: Array
    _shape = Shape("nu", 0.5, 2.0, 20.0, 20.0)
    _can_be_sharp = True

    def __init__(self, intensity: Any, alpha: Any, nu: Any) -> None:
        super().__init__(intensity, alpha)
        message = "nu must be from 0.1 to 20, got {}. A larger one is nearly Bessel with sigma=0."
        self.nu = require(as_scalar(nu, "nu"), lambda v, xp: (v >= 0.1) & (v <= 20), message)

    def _log_volume(self, dim: int) -> Any:
        return -math.log(ball(dim)) - gammaln(dim / self.nu + 1)

    def _decay(self, t: Array, dim: int) -> Array:
        return power_exponential(t, self.nu, dim)

    def _profile(self, u: Array, dim: int) -> Array:
        power = self.nu * jnp.log(jnp.where(u == 0, 1, u))
        return jnp.where(u == 0, 1, jnp.exp(-jnp.exp(jnp.minimum(power, math.log(_FURTHEST)))))


FAMILIES = {family.__name__.lower(): family for family in (Gauss, Matern, Cauchy, Bessel, PowerExp)}


def _log_rise(x: Array, step: float) -> Array:
    """Return log Γ(x + step) - log Γ(x), by Stirling's series if x is large."""
    # Above this, the difference of two values of log Γ would lose more digits than the series.
    series_from = 16
    a = jnp.maximum(x, series_from)
    b = jnp.maximum(x, series_from) + step
    series = (a - 0.5) * jnp.log1p(step / a) + step * (jnp.log(b) - 1)
    series += (1 / b - 1 / a) / 12 - (b**-3 - a**-3) / 360
    return jnp.where(x > series_from, series, gammaln(x + step) - gammaln(x))


@compiled("dim")
def _pair_correlation(model: Model, r: Array, dim: int) -> Array:
    return 1 - model._correlation(r, dim) ** 2


@compiled("dim")
def _max_alpha(model: Model, dim: int) -> Array:
    return jnp.exp(-(jnp.log(model.intensity) + model._log_volume(dim)) / dim)
