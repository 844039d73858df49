"""Similarities made from a user's function. Any callable pytree's arrays become leaves."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.similarities.base import Similarity, TracedSimilarity
from contdpp_jax.numerics.checks import as_float, as_scalar
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.traced import point_like, trace_call


class Warped(Similarity):
    """k(x, y) = similarity(features(x), features(y)), for ``features`` of one point ``(d,)``.

    >>> on_a_circle = lambda x: jnp.array([jnp.cos(x[0]), jnp.sin(x[0])])
    >>> similarity = cd.similarity.Warped(cd.similarity.Gaussian(1.0), on_a_circle)
    >>> similarity(jnp.zeros(1), jnp.array([2 * jnp.pi])).round(3)
    Array(1., dtype=float32)
    """

    similarity: Similarity
    features: Any

    def __init__(self, similarity: Similarity, features: Any) -> None:
        if not isinstance(similarity, Similarity) or not callable(features):
            raise ValueError(
                "Warped takes a similarity from cd.similarity, then a function of one point; got "
                f"{type(similarity).__name__} and {type(features).__name__}."
            )
        self.similarity, self.features = similarity._validated(), features

    def __call__(self, x: Array, y: Array) -> Array:
        return self.similarity(self._map(as_float(x, "x")), self._map(as_float(y, "y")))

    def _map(self, x: Array) -> Array:
        return jnp.vectorize(lambda point: jnp.ravel(self.features(point)), signature="(d)->(m)")(x)

    def _embed(self, x: Array) -> Any:
        return self.similarity._embed(self._map(x))

    def _between(self, a: Any, b: Any) -> Array:
        return self.similarity._between(a, b)

    def _self_similarity(self, a: Any) -> Array:
        return self.similarity._self_similarity(a)

    def _among(self, a: Any) -> Array:
        return self.similarity._among(a)

    def _bound(self) -> Array | None:
        return self.similarity._bound()

    def _is_built_in(self) -> bool:
        return self.similarity._is_built_in()

    def _validated(self) -> Self:
        return replace(self, similarity=self.similarity._validated())

    def _snapshot(self, dim: int) -> Similarity:
        features = trace_call(self.features, "features", point_like(dim), scalar=False)
        self.similarity._check_dim(features.shape[0])
        inner = self.similarity._snapshot(features.shape[0])
        return replace(self, similarity=inner, features=features)


class Function(Similarity):
    """k(x, y) = f(x, y), for a symmetric, positive semidefinite ``f`` of two points ``(d,)``.

    ``bound`` must be at least every f(x, x). A tinygp kernel's ``evaluate`` will do for ``f``.

    >>> brownian = cd.similarity.Function(lambda x, y: jnp.minimum(x[0], y[0]), bound=2.0)
    >>> brownian(jnp.array([0.5]), jnp.array([2.0]))
    Array(0.5, dtype=float32)
    """

    f: Any
    bound: Array
    _untrained = ("bound",)
    positive = ("bound",)

    def __init__(self, f: Any, bound: Any = 1.0) -> None:
        if not callable(f):
            raise ValueError(f"Function needs a function f(x, y), got {type(f).__name__}.")
        self.f, self.bound = f, as_scalar(bound, "Function similarity: bound", positive=True)

    def __call__(self, x: Array, y: Array) -> Array:
        x, y = as_float(x, "x"), as_float(y, "y")
        return self._snapshot(x.shape[-1])(x, y)

    def _is_built_in(self) -> bool:
        return False

    def _validated(self) -> Self:
        bound = as_scalar(self.bound, "Function similarity: bound", positive=True)
        return replace(self, bound=bound)

    def _snapshot(self, dim: int) -> Similarity:
        call = trace_call(self.f, "f(x, y)", point_like(dim), point_like(dim))
        return TracedSimilarity(call, self.bound)
