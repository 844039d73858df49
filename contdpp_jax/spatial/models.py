"""Stationary marginal kernels K(x, y) = intensity · C(|x - y|), in spatstat's parameters.

A model is a DPP where its spectral density φ is at most 1. Every φ here falls with |ξ|, so that
is the limit φ(0) ≤ 1. The families are those of Lavancier, Møller and Rubak (2015), and of Biscio
and Lavancier (2016).
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from contdpp_jax.numerics.checks import as_count, as_finite, as_scalar, require
from contdpp_jax.numerics.isotropic import ball, bessel, power_exponential
from contdpp_jax.numerics.matern import matern
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.transforms import compiled

_FURTHEST = 1e9  # In units of alpha. Float32 can still square it.
_LOG_ROOT_PI = math.log(math.pi) / 2


class Shape(NamedTuple):
    """A family's third parameter: the range that ``fit`` searches, and a middling value."""

    name: str
    low: float
    usual: float
    high: float
    widest: float  # The value at which the correlation reaches furthest, at the limit.


class Model(Module):
    """What all five families share. Their private methods work in units of alpha."""

    intensity: Array
    alpha: Array
    _shape: ClassVar[Shape | None] = None
    _can_be_sharp: ClassVar[bool] = False  # Whether φ may drop abruptly, which a coarse grid feels.

    def __init__(self, intensity: Any, alpha: Any) -> None:
        self.intensity = as_scalar(intensity, "intensity", positive=True)
        self.alpha = as_scalar(alpha, "alpha", positive=True)

    def pair_correlation(self, r: Any, dim: int = 2) -> Array:
        """g(r) = 1 - C(r)² at distances of any shape. C depends on ``dim`` in some families."""
        r = require(as_finite(r, "r"), lambda v, xp: v >= 0, "r must not be negative, got {}.")
        return _pair_correlation(self, r, as_count(dim, "dim", 1, 3))

    def max_alpha(self, dim: int = 2) -> Array:
        """The existence limit: the largest alpha that the other parameters allow."""
        return _max_alpha(self, as_count(dim, "dim", 1, 3))

    @abc.abstractmethod
    def _log_volume(self, dim: int) -> Any:
        """Log ∫ C."""

    @abc.abstractmethod
    def _decay(self, t: Array, dim: int) -> Array:
        """C at distance t."""

    @abc.abstractmethod
    def _profile(self, u: Array, dim: int) -> Array:
        """φ / φ(0) at frequency u."""

    def _band(self, dim: int) -> Any:
        """The frequency beyond which φ is zero, if there is one."""
        return None

    def _log_fill(self, dim: int) -> Array:
        """Log φ(0)."""
        return jnp.log(self.intensity) + dim * jnp.log(self.alpha) + self._log_volume(dim)

    def _correlation(self, r: Array, dim: int) -> Array:
        return self._decay(jnp.minimum(r, _FURTHEST * self.alpha) / self.alpha, dim)

    def _spectrum(self, frequency: Array, dim: int) -> Array:
        """φ, in the model's own units."""
        return jnp.exp(self._log_fill(dim)) * self._profile(self.alpha * frequency, dim)

    def _scaled(self, unit: Any, dim: int, factor: Any = 1) -> Self:
        """With lengths in ``unit``, and ``factor`` times the intensity."""
        return replace(self, intensity=self.intensity * unit**dim * factor, alpha=self.alpha / unit)


class Gauss(Model):
    """C(r) = exp(-r² / α²).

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
    """C(r) = 2^(1-ν) / Γ(ν) · (r / α)^ν K_ν(r / α). A small ν is rough, and a large one Gaussian.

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
    """C(r) = (1 + r² / α²)^-(ν + d/2). A small ν has a long tail, and a large one is Gaussian.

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
    """C(r) = 2^a Γ(a + 1) J_a(y) / y^a, with a = (σ + d) / 2 and y = 2√a · r / α.

    With σ = 0 at the existence limit it is the most repulsive stationary DPP.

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
        return jnp.where(
            inside, jnp.exp(self.sigma / 2 * jnp.log1p(-jnp.where(inside, squares, 0))), 0
        )

    def _band(self, dim: int) -> Any:
        return jnp.sqrt((self.sigma + dim) / 2) / math.pi


class PowerExp(Model):
    """φ(ξ) ∝ exp(-(α |ξ|)^ν), for ν from 0.1 to 20. At 2 it is Gaussian; above, more repulsive.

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

_STIRLING = 16  # From here on, the difference of two log Γ would lose more digits than the series.


def _log_rise(x: Array, step: float) -> Array:
    """Log Γ(x + step) - log Γ(x)."""
    a, b = jnp.maximum(x, _STIRLING), jnp.maximum(x, _STIRLING) + step
    series = (a - 0.5) * jnp.log1p(step / a) + step * (jnp.log(b) - 1)
    series += (1 / b - 1 / a) / 12 - (b**-3 - a**-3) / 360
    return jnp.where(x > _STIRLING, series, gammaln(x + step) - gammaln(x))


@compiled("dim")
def _pair_correlation(model: Model, r: Array, dim: int) -> Array:
    return 1 - model._correlation(r, dim) ** 2


@compiled("dim")
def _max_alpha(model: Model, dim: int) -> Array:
    return jnp.exp(-(jnp.log(model.intensity) + model._log_volume(dim)) / dim)
