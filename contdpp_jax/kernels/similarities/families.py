"""The built-in similarities that can have a spectrum: products over axes, and polynomials."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.base import Quality, SeparableQuality
from contdpp_jax.kernels.scales import as_covariance, check_dim
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.correlations import (
    Correlation,
    GaussianCorrelation,
    LaplaceCorrelation,
)
from contdpp_jax.kernels.similarities.scaled import SeparableSimilarity
from contdpp_jax.limits import MAX_DEGREE
from contdpp_jax.numerics.streams import from_key, to_laplace, to_normal
from contdpp_jax.plumbing.checks import as_count, as_float, as_scalar, require
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import eagerly


class Gaussian(SeparableSimilarity):
    """The Gaussian similarity, k(x, y) = exp(-Σr²/2) with r = (x - y) / scale.

    The sum is over the axes. Points much closer than ``scale`` are seldom drawn together, and
    points more than two or three scales apart barely affect each other. With a Gaussian quality,
    the kernel's spectrum has a closed form. For a full covariance, use ``from_cov``.

    Args:
        scale: The range of the repulsion, in the units of the coordinates. It is a positive scalar,
            or ``(d,)`` with a value for each axis. A larger one keeps points farther apart.

    Raises:
        ValueError: If ``scale`` is not a finite, positive scalar or vector.

    Examples:
        >>> jnp.log(cd.similarity.Gaussian(0.5)(jnp.zeros(1), jnp.ones(1))).round(3)
        Array(-2., dtype=float32)
    """

    def __init__(self, scale: Any) -> None:
        super().__init__(scale)
        self.cov: Array | None = None

    @classmethod
    def from_cov(cls, cov: Any) -> Self:
        """Build k(x, y) = exp(-(x - y)ᵀ cov⁻¹ (x - y) / 2), whose range depends on direction.

        Args:
            cov: A symmetric positive definite ``(d, d)`` matrix, in the squared units of the
                coordinates. Points repel farthest along its leading eigenvector. Affandi, Fox and
                Taskar call it Σ.

        Returns:
            A ``Gaussian`` whose one leaf is ``cov``. Its ``scale`` is None.

        Raises:
            ValueError: If ``cov`` is not square, symmetric and positive definite.

        Examples:
            >>> cd.similarity.Gaussian.from_cov([[2, 1], [1, 2]]).cov.shape
            (2, 2)
        """
        return replace(object.__new__(cls), scale=None, cov=cov)._validated()

    def profile(self, r: Array) -> Array:
        return GaussianCorrelation().profile(r)

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        return to_normal(from_key(key, shape))

    def __call__(self, x: Array, y: Array) -> Array:
        if self.cov is None and self._is_built_in() and self._has_many_pairs(x, y):
            return jnp.exp(-self._squares(x, y) / 2)
        return super().__call__(x, y)

    def _correlation(self) -> Correlation:
        is_overridden = type(self).profile is not Gaussian.profile
        return super()._correlation() if is_overridden else GaussianCorrelation()

    def _frame(self, dim: int) -> Frame:
        if self.cov is None:
            return super()._frame(dim)
        return Frame.of(jnp.zeros(dim, self.cov.dtype), None, self.cov)

    def _length(self) -> Array:
        return self.scale if self.cov is None else eagerly(lambda c: jnp.diag(c) ** 0.5, self.cov)

    def _between(self, a: Array, b: Array) -> Array:
        if self.cov is None or not len(b):
            return super()._between(a, b)
        # Whitening points, not pairs, keeps the cost of a pair linear in d.
        frame = replace(self._frame(a.shape[-1]), loc=jax.lax.stop_gradient(b[0]))
        return self._correlation().product(frame.to_frame(a)[:, None] - frame.to_frame(b)[None])

    def _most_explained(self, a: Array, mask: Array, b: Array) -> Array:
        if self.cov is not None:
            return super()._most_explained(a, mask, b)
        return jnp.exp(-self._nearest(a, mask, b))

    def _validated(self) -> Self:
        if self.cov is None:
            return super()._validated()
        return replace(self, cov=as_covariance(self.cov, "Gaussian similarity: cov"))

    def _check_dim(self, dim: int) -> None:
        if self.cov is None:
            super()._check_dim(dim)
        else:
            check_dim(self.cov, dim, "Gaussian similarity: cov")


class Laplacian(SeparableSimilarity):
    """The Laplacian similarity, ``k(x, y) = exp(-Σ|r|)`` with r = (x - y) / scale.

    The sum is over the axes. It has a kink at r = 0, so close pairs are more common than under a
    Gaussian of the same scale. Its eigenvalues fall only as n⁻², so a spectrum of low rank is
    coarse. For the exponential of the Euclidean distance, use ``Matern`` with ``nu=0.5``.

    Args:
        scale: The range of the repulsion, in the units of the coordinates. It is a positive scalar,
            or ``(d,)`` with a value for each axis. A larger one keeps points farther apart.

    Raises:
        ValueError: If ``scale`` is not a finite, positive scalar or vector.

    Examples:
        >>> jnp.log(cd.similarity.Laplacian(0.5)(jnp.zeros(1), jnp.ones(1))).round(3)
        Array(-2., dtype=float32)
    """

    def profile(self, r: Array) -> Array:
        return LaplaceCorrelation().profile(r)

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.tan(math.pi * (from_key(key, shape) - 0.5))

    def _correlation(self) -> Correlation:
        is_overridden = type(self).profile is not Laplacian.profile
        return super()._correlation() if is_overridden else LaplaceCorrelation()


class Cauchy(SeparableSimilarity):
    """The Cauchy similarity, k(x, y) = Π 1 / (1 + r²) with r = (x - y) / scale.

    The product is over the axes. It is smooth like a Gaussian, but it decays only as a power, so
    points many scales apart still repel a little.

    Args:
        scale: The distance along one axis at which k falls to 1/2, in the units of the coordinates.
            It is a positive scalar, or ``(d,)`` with a value for each axis. A larger one keeps
            points farther apart.

    Raises:
        ValueError: If ``scale`` is not a finite, positive scalar or vector.

    Examples:
        >>> cd.similarity.Cauchy(1.0)(jnp.zeros(2), jnp.ones(2))
        Array(0.25, dtype=float32)
    """

    def profile(self, r: Array) -> Array:
        return 1 / (1 + r * r)

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        return to_laplace(from_key(key, shape))


class Polynomial(Similarity):
    """The polynomial similarity, k(x, y) = (x·y + offset)^degree.

    It has no length scale, so every point repels every other. Since k(x, x) grows with ‖x‖, it also
    pushes points away from the origin. For a positive offset its rank is the binomial coefficient
    C(d + degree, degree), and no set can have more points than that.

    Args:
        degree: An integer from 1 to 12. A higher one allows larger sets. A ``Cauchy`` quality
            allows only degree 1. It is static under ``jit``.
        offset: A scalar that is 0 or more, in the squared units of the coordinates. A larger one
            gives more weight to the terms of low degree, and so pushes points outward less.

    Raises:
        ValueError: If ``degree`` is out of range, or ``offset`` is negative.

    Examples:
        >>> cd.similarity.Polynomial(3, 1.0)(jnp.ones(1), jnp.ones(1))
        Array(8., dtype=float32)
    """

    degree: int = static()

    def __init__(self, degree: int, offset: Any) -> None:
        self.degree = as_count(degree, "Polynomial similarity: degree", 1, MAX_DEGREE)
        self.offset: Array | None = _as_offset(offset)

    def __call__(self, x: Array, y: Array) -> Array:
        pair = jnp.broadcast_arrays(as_float(x, "x"), as_float(y, "y"))
        return self._of_dot(jnp.multiply(*pair).sum(-1))

    def _of_dot(self, dot: Array) -> Array:
        return (dot if self.offset is None else dot + self.offset) ** self.degree

    def _between(self, a: Array, b: Array) -> Array:
        return self._of_dot(a @ b.T)

    def _is_a_product(self) -> bool:
        return True

    def _rank(self, dim: int) -> int:
        return dim if self.offset is None else math.comb(dim + self.degree, dim)

    def _validated(self) -> Self:
        return self if self.offset is None else replace(self, offset=_as_offset(self.offset))

    def _check_against(self, quality: Quality) -> Self:
        if isinstance(quality, SeparableQuality) and self.degree > quality._axis().most_degree:
            raise ValueError(
                f"A polynomial similarity of degree {self.degree} has no DPP with a "
                f"{type(quality).__name__} quality: the integral of q(x)² k(x, x) "
                "diverges. Use degree 1, or a Laplacian or Gaussian quality."
            )
        return self


class Linear(Polynomial):
    """The linear similarity, k(x, y) = x·y.

    It favours sets of long vectors that are nearly orthogonal: its determinant is the squared
    volume that they span. Its rank is d, so a set has at most d points.

    Examples:
        >>> cd.similarity.Linear()(jnp.ones(3), jnp.ones(3))
        Array(3., dtype=float32)
    """

    def __init__(self) -> None:
        self.degree = 1
        self.offset = None


def _as_offset(offset: Any) -> Array:
    value = as_scalar(offset, "Polynomial similarity: offset")
    return require(
        value,
        lambda v, xp: v >= 0,
        "Polynomial similarity: offset must be 0 or more, or the kernel is not positive "
        "semidefinite; got {}.",
    )
