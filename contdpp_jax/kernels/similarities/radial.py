"""Similarities that depend on the length of r = (x - y) / scale. In d > 1 they take the walk."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.similarities.base import ScaledSimilarity, SeparableSimilarity, Similarity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.branches import Branching
from contdpp_jax.numerics.checks import as_scalar, is_traced
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.numerics.matern import has_closed_form, matern
from contdpp_jax.numerics.module import replace, static


class Matern(ScaledSimilarity):
    """k(x, y) = 2^(1-ν) / Γ(ν) · t^ν K_ν(t), with t = √(2ν) ‖r‖ and any ``nu`` = ν > 0.

    ν of 1/2, 3/2 and 5/2 have closed forms, which are several times faster. ``fit`` leaves
    ``nu`` alone unless it is named.

    >>> jnp.log(cd.similarity.Matern(0.5, nu=0.5)(jnp.zeros(2), jnp.array([0.6, 0.8]))).round(3)
    Array(-2., dtype=float32)
    """

    nu: Array
    _untrained = ("nu",)
    positive = ("nu",)

    def __init__(self, scale: Any, nu: Any = 1.5) -> None:
        super().__init__(scale)
        self.nu = as_scalar(nu, "Matern similarity: nu", positive=True)

    def __call__(self, x: Array, y: Array) -> Array:
        return matern(self._squares(x, y), self.nu)

    def _squares(self, x: Array, y: Array) -> Array:
        return fold_last(jnp.add, self._difference(x, y) ** 2)

    def _snapshot(self, dim: int) -> Similarity:
        if not self._is_built_in():
            return super()._snapshot(dim)
        if is_traced(self.nu):
            return _TracedMatern(self.scale, self.nu)
        return _FixedMatern(self.scale, self.nu, bool(has_closed_form(np.asarray(self.nu))))

    def _validated(self) -> Self:
        nu = as_scalar(self.nu, "Matern similarity: nu", positive=True)
        return replace(super()._validated(), nu=nu)


class _FixedMatern(Matern):
    """A settled Matérn whose program holds only the form that its ν needs."""

    is_closed: bool = static()

    def __call__(self, x: Array, y: Array) -> Array:
        return matern(self._squares(x, y), self.nu, self.is_closed)

    def _snapshot(self, dim: int) -> Similarity:
        return self


class _TracedMatern(Matern, Branching):
    """A settled Matérn whose form is known only when the program runs."""

    nu: Array

    def is_special(self) -> Array:
        return has_closed_form(self.nu)

    def fixed(self, is_special: bool) -> Matern:
        return _FixedMatern(self.scale, self.nu, is_special)


class RationalQuadratic(ScaledSimilarity):
    """k(x, y) = (1 + ‖r‖² / 2α)^-α, a mixture of Gaussians of many scales.

    >>> cd.similarity.RationalQuadratic(1.0)(jnp.zeros(2), jnp.ones(2)).round(3)
    Array(0.5, dtype=float32)
    """

    alpha: Array
    positive = ("alpha",)

    def __init__(self, scale: Any, alpha: Any = 1.0) -> None:
        super().__init__(scale)
        self.alpha = as_scalar(alpha, "RationalQuadratic similarity: alpha", positive=True)

    def __call__(self, x: Array, y: Array) -> Array:
        squares = fold_last(jnp.add, self._difference(x, y) ** 2)
        return jnp.exp(-self.alpha * jnp.log1p(squares / (2 * self.alpha)))

    def _validated(self) -> Self:
        alpha = as_scalar(self.alpha, "RationalQuadratic similarity: alpha", positive=True)
        return replace(super()._validated(), alpha=alpha)


class OnALine(SeparableSimilarity):
    """A radial similarity in one dimension, where it is a product over the one axis."""

    correlation: Correlation

    @staticmethod
    def of(similarity: ScaledSimilarity) -> "OnALine":
        unit = replace(similarity, scale=np.ones((), similarity.scale.dtype))._snapshot(1)
        kind = _RoughCorrelation if isinstance(similarity, Matern) else _RadialCorrelation
        return OnALine(similarity.scale, kind(unit))

    def profile(self, r: Array) -> Array:
        return self.correlation.profile(r)

    def _correlation(self) -> Correlation:
        return self.correlation


class _RadialCorrelation(Correlation):
    unit: Similarity  # At a scale of 1.

    def profile(self, r: Array) -> Array:
        return self.unit(r[..., None], jnp.zeros_like(r[..., None]))


class _RoughCorrelation(_RadialCorrelation):
    """Whatever its order, a Matérn has some derivative that jumps at 0."""

    panel, widest_panel, is_kinked = 0.25, 4.0, True
