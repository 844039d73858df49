"""What is left of a similarity once some points are given."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import cholesky_pair


class Residual(Similarity):
    """k(x, y) - k(x, G) k(G, G)⁻¹ k(G, y), the similarity of the points beside a given set G."""

    similarity: Similarity
    given: Any  # G, embedded.
    root: Array  # R with RᵀR = k(G, G)⁻¹.

    @staticmethod
    def of(similarity: Similarity, points: Array) -> "Residual":
        """NaN if the matrix of the ``(n, d)`` points is singular within rounding."""
        given = similarity._embed(points)
        root = cholesky_pair(similarity._among(given))[1]
        return Residual(similarity, given, root)

    def __call__(self, x: Array, y: Array) -> Array:
        def pair(x: Array, y: Array) -> Array:
            return self._between(self._embed(x[None]), self._embed(y[None]))[0, 0]

        return jnp.vectorize(pair, signature="(d),(d)->()")(*jnp.broadcast_arrays(x, y))

    def _embed(self, x: Array) -> tuple[Any, Array]:
        inner = self.similarity._embed(x)
        return inner, self.similarity._between(inner, self.given) @ self.root.T

    def _between(self, a: Any, b: Any) -> Array:
        return self.similarity._between(a[0], b[0]) - a[1] @ b[1].T

    def _self_similarity(self, a: Any) -> Array:
        return self.similarity._self_similarity(a[0]) - (a[1] ** 2).sum(1)

    def _among(self, a: Any) -> Array:
        return self.similarity._among(a[0]) - a[1] @ a[1].T

    def _bound(self) -> Array | None:
        return self.similarity._bound()

    def _is_built_in(self) -> bool:
        return self.similarity._is_built_in()

    def rounding(self, x: Array) -> Array:
        """About how far rounding moves the diagonal at ``(n, d)`` points, relative to k(x, x)."""
        weights = self._embed(x)[1] @ self.root
        return epsilon() * (1 + (weights**2).sum(1))
