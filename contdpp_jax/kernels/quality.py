"""Qualities q(x): where points like to be. Below, u = (x - loc) / scale."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import wofz

from contdpp_jax.kernels.base import Quality, SeparableQuality
from contdpp_jax.kernels.scales import (
    Frame,
    as_covariance,
    as_vector,
    check_dim,
    check_resolvable,
)
from contdpp_jax.numerics.checks import require
from contdpp_jax.numerics.quadrature import panel_rule
from contdpp_jax.numerics.streams import to_laplace
from contdpp_jax.numerics.transforms import eagerly

__all__ = ["Cauchy", "Gaussian", "Laplacian", "Quality", "SeparableQuality", "Uniform"]


def _complex(real: Array) -> Array:
    return lax.complex(real, jnp.zeros_like(real))


def _reflect(whole: Array, beyond: Array, t: Array) -> Array:
    """The Fourier integral of an even density over u > t, from that over u > |t|."""
    return jnp.where(t >= 0, beyond, _complex(whole) - beyond.conj())


class Gaussian(SeparableQuality):
    """q(x) = exp(-Σu²/2). ``loc`` is a scalar or ``(d,)``, and so is ``scale``.

    >>> cd.quality.Gaussian(jnp.zeros(2), 1.0).log_value(jnp.ones(2))
    Array(-1., dtype=float32)
    """

    _uniforms = 1
    _bulk = 3.5
    _moment_reach = 14.0

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.cov: Array | None = None

    @classmethod
    def from_cov(cls, loc: Any, cov: Any) -> Self:
        """q(x) = exp(-(x - loc)ᵀ cov⁻¹ (x - loc) / 2), with ``cov`` the paper's Γ.

        >>> cd.quality.Gaussian.from_cov([0, 0], [[2, 1], [1, 2]]).dim
        2
        """
        return object.__new__(cls)._replace(loc=loc, scale=None, cov=cov)._validated()

    def log_profile(self, u: Array) -> Array:
        return -u * u / 2

    def _validated(self) -> Self:
        if self.cov is None:
            return super()._validated()
        cov = as_covariance(self.cov, "Gaussian quality: cov")
        loc = as_vector(self.loc, "Gaussian quality: loc")
        check_dim(cov, loc.size, "Gaussian quality: cov")
        spread = eagerly(lambda c: jnp.sqrt(jnp.diag(c)), cov)
        return self._replace(loc=check_resolvable(loc, spread, "Gaussian quality: cov"), cov=cov)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale, self.cov)

    def _log_profile_mass(self) -> Array:
        return jnp.asarray(math.log(math.pi) / 2)

    def _from_uniforms(self, uniforms: Array) -> Array:
        return lax.erf_inv(2 * uniforms[0] - 1)

    def _fourier(self, omega: Array, t: Array | None = None) -> Array:
        whole = jnp.exp(-omega * omega / 4)
        if t is None:
            return _complex(whole)
        far = jnp.broadcast_to(jnp.where(t >= 0, t, -t), omega.shape)
        wave = jnp.exp(lax.complex(-far * far, omega * far))
        return _reflect(whole, wave * wofz(lax.complex(omega / 2, far)) / 2, t)


class Laplacian(SeparableQuality):
    """q(x) = exp(-Σ|u|).

    >>> cd.quality.Laplacian(0.0, 2.0).log_value(jnp.ones(1))
    Array(-0.5, dtype=float32)
    """

    reach = 20.0
    _uniforms = 1
    _bulk = 5.0
    _moment_reach = 64.0

    def log_profile(self, u: Array) -> Array:
        return -jnp.abs(u)

    def _log_profile_mass(self) -> Array:
        return jnp.asarray(0.0)

    def _from_uniforms(self, uniforms: Array) -> Array:
        return to_laplace(uniforms[0]) / 2

    def _fourier(self, omega: Array, t: Array | None = None) -> Array:
        whole = 4 / (4 + omega * omega)
        if t is None:
            return _complex(whole)
        rate = lax.complex(jnp.full_like(omega, 2), -omega)
        return _reflect(whole, jnp.exp(-rate * _complex(jnp.abs(t))) / rate, t)


class Cauchy(SeparableQuality):
    """q(x) = Π 1 / (1 + u²).

    >>> jnp.exp(cd.quality.Cauchy(0.0, 1.0).log_value(jnp.ones(1)))
    Array(0.5, dtype=float32)
    """

    reach = 1e4
    _bulk = 8.0
    _moment_reach = 1e8
    _most_degree = 1

    def log_profile(self, u: Array) -> Array:
        return -jnp.log1p(u * u)

    def _log_profile_mass(self) -> Array:
        return jnp.asarray(math.log(math.pi / 2))

    def _from_uniforms(self, uniforms: Array) -> Array:
        # q² is Student's t on 3 degrees of freedom: one coordinate of a radial law.
        return jnp.sqrt(uniforms[0] ** (-2 / 3) - 1) * jnp.cos(math.pi * uniforms[1])

    def _fourier(self, omega: Array, t: Array | None = None) -> Array:
        rate = jnp.abs(omega)
        whole = (1 + rate) * jnp.exp(-rate)
        if t is None:
            return _complex(whole)
        # Along the ray u = |t| + s·exp(iπ/4) the wave decays, and no pole is crossed.
        edges = np.concatenate([[0], 4.0 ** np.arange(-1, 7)]).astype(omega.dtype)
        far, ray = jnp.abs(t), complex(1, 1) / math.sqrt(2)
        length = _complex(1 / (rate + 1 / (1 + far))) * ray

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            u = _complex(far) + length * _complex(node[0])
            term = jnp.exp(1j * _complex(rate) * u) / (1 + u * u) ** 2
            return total + _complex(node[1]) * term, None

        total = lax.scan(add, jnp.zeros_like(length), panel_rule(jnp.asarray(edges), 10))[0]
        beyond = total * length * (2 / math.pi)
        return _reflect(whole, jnp.where(omega >= 0, beyond, beyond.conj()), t)


class Uniform(SeparableQuality):
    """q(x) = 1 for low ≤ x ≤ high, and 0 elsewhere. ``high`` may be a scalar.

    >>> jnp.exp(cd.quality.Uniform([0, 0], [2, 3]).log_mass()).round()
    Array(6., dtype=float32)
    """

    reach = 1.0
    _uniforms = 1
    _bulk = 1.0

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = self._checked(low, high)

    @property
    def dim(self) -> int:
        return self.low.size

    def log_profile(self, u: Array) -> Array:
        return jnp.where(jnp.abs(u) <= 1, jnp.zeros_like(u), -jnp.inf)

    def log_value(self, x: Array) -> Array:
        x = self._rows(x)
        return self.log_profile(self._inside(x, self._frame().to_frame(x))).sum(-1)

    def _checked(self, loc: Any, scale: Any) -> tuple[Array, Array]:
        low, high = (
            as_vector(loc, "Uniform quality: low"),
            as_vector(scale, "Uniform quality: high"),
        )
        if high.ndim and len(high) != low.size:
            raise ValueError(
                f"Uniform quality: high has dimension {len(high)}, but low has dimension "
                f"{low.size}. The shape of low gives d, so give it an entry for each axis."
            )
        width = eagerly(jnp.subtract, high, low)
        low = check_resolvable(low, eagerly(jnp.abs, width), "Uniform quality: the box")
        width = require(
            width,
            lambda v, xp: (v > 0) & xp.isfinite(v),
            "Uniform quality: high - low must be positive on every axis, got {}. "
            "Give low first, then high.",
        )
        return low, eagerly(lambda h, w: h + 0 * w.sum(), high, width)

    def _validated(self) -> Self:
        low, high = self._checked(self.low, self.high)
        return self._replace(low=low, high=high)

    def _frame(self) -> Frame:
        low = self.low.reshape(-1)
        half = (self.high - low) / 2
        return Frame.of(low + half, half, None)

    def _extent(self) -> tuple[Any, ...]:
        return self.low, self.high

    def _clip(self, x: Array) -> Array:
        return jnp.clip(
            x, jnp.broadcast_to(self.low, x.shape), jnp.broadcast_to(self.high, x.shape)
        )

    def _inside(self, x: Array, u: Array) -> Array:
        excess = lax.stop_gradient(u - jnp.clip(u, -1, 1))
        return jnp.where(self._clip(x) == x, u - excess, 2 + 0 * u)

    def _log_profile_mass(self) -> Array:
        return jnp.asarray(math.log(2))

    def _mass_beyond(self, half_width: Array) -> Array:
        return 2 * jnp.maximum(1 - half_width, 0)

    def _from_uniforms(self, uniforms: Array) -> Array:
        return 2 * uniforms[0] - 1

    def _fourier(self, omega: Array, t: Array | None = None) -> Array:
        half = jnp.ones((), omega.dtype) if t is None else (1 - t) / 2
        size, angle = half * _sinc(omega * half), omega * (1 - half)
        return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def _sinc(x: Array) -> Array:
    """sin(x) / x, with a derivative that does not cancel near 0."""
    small = jnp.abs(x) < 0.1
    x2, safe = x * x, jnp.where(small, 1, x)
    series = 1 - x2 / 6 * (1 - x2 / 20 * (1 - x2 / 42 * (1 - x2 / 72)))
    return jnp.where(small, series, jnp.sin(safe) / safe)
