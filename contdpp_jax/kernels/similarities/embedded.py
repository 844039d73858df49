"""Similarities that first map each point to a form in which pairs are cheap to compare."""

import abc
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.scales import as_scale, check_dim
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.linalg import dot_products
from contdpp_jax.numerics.lookup import hashed
from contdpp_jax.plumbing.checks import as_float, float_type
from contdpp_jax.plumbing.module import replace


class _Mapped(Similarity):
    """A similarity of at most 1, whose ``_embed`` takes points with any leading axes."""

    @abc.abstractmethod
    def _compare(self, a: Array, b: Array) -> Array:
        """Evaluate k for pairs of embedded points."""

    def __call__(self, x: Array, y: Array) -> Array:
        x, y = jnp.broadcast_arrays(as_float(x, "x"), as_float(y, "y"))
        return self._compare(self._embed(x), self._embed(y))

    def _between(self, a: Array, b: Array) -> Array:
        return self._compare(a[:, None], b[None])

    def _self_similarity(self, a: Array) -> Array:
        return jnp.ones(len(a), float_type())

    def _bound(self) -> Array:
        return jnp.ones((), float_type())


class Cosine(_Mapped):
    """The cosine similarity, k(x, y) = x·y / (‖x‖ ‖y‖), which is 0 if either vector is zero.

    It favours sets of nearly orthogonal vectors, whatever their lengths, and so suits embeddings.
    Its rank is d, so a set has at most d points. Adding ``0.01 * Equal()`` lifts that limit.

    Examples:
        >>> cd.similarity.Cosine()(jnp.array([3.0, 4.0]), jnp.array([2.0, 0.0])).round(3)
        Array(0.6, dtype=float32)
    """

    def _embed(self, x: Array) -> Array:
        squares = (x * x).sum(-1, keepdims=True)
        return x * jnp.where(squares == 0, 0, lax.rsqrt(jnp.where(squares == 0, 1, squares)))

    def _compare(self, a: Array, b: Array) -> Array:
        return (a * b).sum(-1)

    def _between(self, a: Array, b: Array) -> Array:
        return a @ b.T

    def _among(self, a: Array) -> Array:
        return dot_products(a)

    def _self_similarity(self, a: Array) -> Array:
        # It is exactly 1 or 0, so that rounding cannot break a tie. NaN stays NaN.
        return jnp.round(lax.stop_gradient(self._compare(a, a)))

    def _rank(self, dim: int) -> int:
        return dim

    def _is_a_product(self) -> bool:
        return True


class Equal(_Mapped):
    """The similarity that is 1 if x = y, and otherwise 0.

    On a column of categories, it makes only points of the same category repel. Added to another
    similarity, it is a ridge, or the noise of a Gaussian process. Equal points still never share a
    set, since the ridge is common to both.

    Examples:
        >>> ridged = cd.similarity.Cosine() + 0.25 * cd.similarity.Equal()
        >>> ridged(jnp.ones((2, 1)), jnp.array([[1.0], [2.0]]))
        Array([1.25, 1.  ], dtype=float32)
    """

    def _embed(self, x: Array) -> Array:
        """Long rows are compared by a hash of 64 bits."""
        return x if x.shape[-1] <= 4 else jnp.stack(hashed(x), -1)

    def _compare(self, a: Array, b: Array) -> Array:
        return fold_last(jnp.logical_and, a == b).astype(float_type())

    def _is_stationary(self) -> bool:
        return True

    def _is_a_product(self) -> bool:
        return True


class Periodic(_Mapped):
    """The periodic similarity, k(x, y) = exp(-2 Σ sin²(π (x - y) / period) / scale²).

    The sum is over the axes. Points repel across the ends of a period, as angles or hours do.

    Args:
        scale: The range of the repulsion, in radians of the period's circle. Close points repel as
            under a ``Gaussian`` whose scale is ``scale * period / (2π)``. It is a positive scalar,
            or ``(d,)`` with a value for each axis.
        period: The period, in the units of the coordinates. It is a positive scalar or ``(d,)``.
            ``fit`` trains it only if it is named.

    Raises:
        ValueError: If ``scale`` or ``period`` is not a finite, positive scalar or vector.

    Examples:
        >>> cd.similarity.Periodic(0.5, period=24.0)(jnp.ones(1), jnp.full(1, 25.0)).round(3)
        Array(1., dtype=float32)
    """

    scale: Array
    period: Array
    _untrained = ("period",)
    positive = ("period",)

    def __init__(self, scale: Any, period: Any = 1.0) -> None:
        self.scale = as_scale(scale, "Periodic similarity: scale")
        self.period = as_scale(period, "Periodic similarity: period")

    def _embed(self, x: Array) -> Array:
        """Place each coordinate on a circle of radius 1 / scale."""
        scale, period = (jnp.broadcast_to(a, x.shape) for a in (self.scale, self.period))
        angles = 2 * math.pi * (x - period * lax.stop_gradient(jnp.round(x / period))) / period
        return jnp.concatenate([jnp.cos(angles) / scale, jnp.sin(angles) / scale], -1)

    def _compare(self, a: Array, b: Array) -> Array:
        return jnp.exp(-fold_last(jnp.add, (a - b) ** 2) / 2)

    def _validated(self) -> Self:
        return replace(self, **vars(Periodic(self.scale, self.period)))

    def _check_dim(self, dim: int) -> None:
        check_dim(self.scale, dim, "Periodic similarity: scale")
        check_dim(self.period, dim, "Periodic similarity: period")

    def _is_stationary(self) -> bool:
        return True
