"""Similarities that depend only on the length of r = (x - y) / scale.

In more than one dimension they are not products over axes, so their processes take the walk.
"""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.kernels.similarities.scaled import ScaledSimilarity, SeparableSimilarity
from contdpp_jax.numerics.matern import has_closed_form, matern
from contdpp_jax.plumbing.branches import Branching
from contdpp_jax.plumbing.checks import as_scalar, is_traced
from contdpp_jax.plumbing.module import replace, static


class _Radial(ScaledSimilarity):
    """A similarity that falls with ‖r‖, so that the nearest point explains the most."""

    @abc.abstractmethod
    def _at(self, squares: Array) -> Array:
        """Evaluate k at ‖r‖² = ``squares``."""

    def __call__(self, x: Array, y: Array) -> Array:
        return self._at(self._squares(x, y))

    def _most_explained(self, a: Array, mask: Array, b: Array) -> Array:
        return self._at(self._nearest(a, mask, b)) ** 2


class Matern(_Radial):
    """The Matérn similarity, k(x, y) = 2^(1-ν) / Γ(ν) · t^ν K_ν(t) with t = √(2ν) ‖r‖.

    Here r = (x - y) / scale, and K_ν is the modified Bessel function of the second kind. At ν = 1/2
    this is exp(-‖r‖), and as ν grows it tends to the Gaussian similarity.

    Args:
        scale: The range of the repulsion, in the units of the coordinates. It is a positive scalar,
            or ``(d,)`` with a value for each axis. A larger one keeps points farther apart.
        nu: The smoothness ν, a positive scalar that may be traced. A larger one makes close pairs
            rarer. The values 1/2, 3/2 and 5/2 have closed forms, which are several times faster.
            ``fit`` trains it only if ``"similarity.nu"`` is named.

    Raises:
        ValueError: If ``scale`` or ``nu`` is not positive.

    Examples:
        >>> jnp.log(cd.similarity.Matern(0.5, nu=0.5)(jnp.zeros(2), jnp.array([0.6, 0.8]))).round(3)
        Array(-2., dtype=float32)
    """

    nu: Array
    _untrained = ("nu",)
    positive = ("nu",)

    def __init__(self, scale: Any, nu: Any = 1.5) -> None:
        super().__init__(scale)
        self.nu = as_scalar(nu, "Matern similarity: nu", positive=True)

    def _at(self, squares: Array) -> Array:
        return matern(squares, self.nu)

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
    """The snapshot of a Matérn whose ν is known to have a closed form, or known not to.

    Its program holds only the form that is needed.
    """

    is_closed: bool = static()

    def _at(self, squares: Array) -> Array:
        return matern(squares, self.nu, self.is_closed)

    def _snapshot(self, dim: int) -> Similarity:
        return self


class _TracedMatern(Matern, Branching):
    """The snapshot of a Matérn with a traced ν, whose form is chosen when the program runs."""

    nu: Array

    def is_special(self) -> Array:
        return has_closed_form(self.nu)

    def fixed(self, is_special: bool) -> Matern:
        return _FixedMatern(self.scale, self.nu, is_special)


class RationalQuadratic(_Radial):
    """The rational quadratic similarity, k(x, y) = (1 + ‖r‖² / (2α))^-α.

    Here r = (x - y) / scale. It is a mixture of Gaussian similarities of many scales, so points
    repel strongly at short range and weakly at long range.

    Args:
        scale: The range of the repulsion, in the units of the coordinates. It is a positive scalar,
            or ``(d,)`` with a value for each axis. A larger one keeps points farther apart.
        alpha: The positive scalar α. A smaller one strengthens the repulsion between distant
            points. As it grows, k tends to the Gaussian similarity.

    Raises:
        ValueError: If ``scale`` or ``alpha`` is not positive.

    Examples:
        >>> cd.similarity.RationalQuadratic(1.0)(jnp.zeros(2), jnp.ones(2)).round(3)
        Array(0.5, dtype=float32)
    """

    alpha: Array
    positive = ("alpha",)

    def __init__(self, scale: Any, alpha: Any = 1.0) -> None:
        super().__init__(scale)
        self.alpha = as_scalar(alpha, "RationalQuadratic similarity: alpha", positive=True)

    def _at(self, squares: Array) -> Array:
        return jnp.exp(-self.alpha * jnp.log1p(squares / (2 * self.alpha)))

    def _validated(self) -> Self:
        alpha = as_scalar(self.alpha, "RationalQuadratic similarity: alpha", positive=True)
        return replace(super()._validated(), alpha=alpha)


class OnALine(SeparableSimilarity):
    """A radial similarity in one dimension, where it is a product over the one axis."""

    correlation: Correlation

    @staticmethod
    def of(similarity: ScaledSimilarity) -> "OnALine":
        """Wrap a Matérn or a rational quadratic similarity."""
        unit = replace(similarity, scale=np.ones((), similarity.scale.dtype))._snapshot(1)
        kind = _RoughCorrelation if isinstance(similarity, Matern) else _RadialCorrelation
        return OnALine(similarity.scale, kind(unit))

    def profile(self, r: Array) -> Array:
        return self.correlation.profile(r)

    def _correlation(self) -> Correlation:
        return self.correlation


class _RadialCorrelation(Correlation):
    """The correlation of a radial similarity. ``unit`` is that similarity with a scale of 1."""

    unit: Similarity

    def profile(self, r: Array) -> Array:
        return self.unit(r[..., None], jnp.zeros_like(r[..., None]))


class _RoughCorrelation(_RadialCorrelation):
    """The correlation of a Matérn. Whatever its ν, some derivative is not smooth at 0."""

    panel = 0.25
    widest_panel = 4.0
    is_kinked = True
