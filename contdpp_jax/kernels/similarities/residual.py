"""The similarity that remains when a process is conditioned on containing some points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.plumbing.checks import epsilon


class Residual(Similarity):
    """k(x, y) - k(x, G) k(G, G)⁻¹ k(G, y), the similarity of the points beside a given set G.

    A point x is embedded as a pair: its embedding under k, and the vector R k(G, x). The term that
    is subtracted is then the dot product of two such vectors.

    Attributes:
        similarity: The original similarity k.
        given: The points of G, embedded under k.
        root: A matrix R with RᵀR = k(G, G)⁻¹.
    """

    similarity: Similarity
    given: Any
    root: Array

    @staticmethod
    def of(similarity: Similarity, points: Array) -> "Residual":
        """Condition on ``(n, d)`` points. ``root`` is NaN if k(G, G) is numerically singular."""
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
        """Estimate the diagonal's rounding error at ``(n, d)`` points, relative to k(x, x)."""
        weights = self._embed(x)[1] @ self.root
        return epsilon() * (1 + (weights**2).sum(1))
