"""Qualities q(x): where points like to be. Below, u = (x - loc) / scale."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.base import Quality, SeparableQuality
from contdpp_jax.kernels.densities import (
    AxisDensity,
    BoxDensity,
    CauchyDensity,
    GaussianDensity,
    LaplaceDensity,
)
from contdpp_jax.kernels.frames import BoxFrame, Frame
from contdpp_jax.kernels.scales import as_covariance, as_vector, check_dim, check_resolvable
from contdpp_jax.numerics.checks import require
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import eagerly

__all__ = ["Cauchy", "Gaussian", "Laplacian", "Quality", "SeparableQuality", "Uniform"]


class Gaussian(SeparableQuality):
    """q(x) = exp(-Σu²/2). ``loc`` is a scalar or ``(d,)``, and so is ``scale``.

    >>> cd.quality.Gaussian(jnp.zeros(2), 1.0).log_value(jnp.ones(2))
    Array(-1., dtype=float32)
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc, scale)
        self.cov: Array | None = None

    @classmethod
    def from_cov(cls, loc: Any, cov: Any) -> Self:
        """q(x) = exp(-(x - loc)ᵀ cov⁻¹ (x - loc) / 2), with ``cov`` the paper's Γ.

        >>> cd.quality.Gaussian.from_cov([0, 0], [[2, 1], [1, 2]]).dim
        2
        """
        return replace(object.__new__(cls), loc=loc, scale=None, cov=cov)._validated()

    def log_profile(self, u: Array) -> Array:
        return GaussianDensity().log_profile(u)

    def _validated(self) -> Self:
        if self.cov is None:
            return super()._validated()
        cov = as_covariance(self.cov, "Gaussian quality: cov")
        loc = as_vector(self.loc, "Gaussian quality: loc")
        check_dim(cov, loc.size, "Gaussian quality: cov")
        spread = eagerly(lambda c: jnp.sqrt(jnp.diag(c)), cov)
        return replace(self, loc=check_resolvable(loc, spread, "Gaussian quality: cov"), cov=cov)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale, self.cov)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Gaussian, GaussianDensity())


class Laplacian(SeparableQuality):
    """q(x) = exp(-Σ|u|).

    >>> cd.quality.Laplacian(0.0, 2.0).log_value(jnp.ones(1))
    Array(-0.5, dtype=float32)
    """

    reach = LaplaceDensity.reach

    def log_profile(self, u: Array) -> Array:
        return LaplaceDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Laplacian, LaplaceDensity())


class Cauchy(SeparableQuality):
    """q(x) = Π 1 / (1 + u²).

    >>> jnp.exp(cd.quality.Cauchy(0.0, 1.0).log_value(jnp.ones(1)))
    Array(0.5, dtype=float32)
    """

    reach = CauchyDensity.reach

    def log_profile(self, u: Array) -> Array:
        return CauchyDensity().log_profile(u)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Cauchy, CauchyDensity())


class Uniform(SeparableQuality):
    """q(x) = 1 for low ≤ x ≤ high, and 0 elsewhere. ``high`` may be a scalar.

    >>> jnp.exp(cd.quality.Uniform([0, 0], [2, 3]).log_mass()).round()
    Array(6., dtype=float32)
    """

    reach = BoxDensity.reach

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = self._checked(low, high)

    @property
    def dim(self) -> int:
        return self.low.size

    def log_profile(self, u: Array) -> Array:
        return BoxDensity().log_profile(u)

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
        return replace(self, low=low, high=high)

    def _frame(self) -> Frame:
        return BoxFrame.around(self.low.reshape(-1), self.high)

    def _axis(self) -> AxisDensity:
        return self._unless_reshaped(Uniform, BoxDensity())

    def _extent(self) -> tuple[Any, ...]:
        return self.low, self.high
