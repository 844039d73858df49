"""Similarities made from a user's function. Any callable pytree's arrays become leaves."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.similarities.base import Similarity, TracedSimilarity
from contdpp_jax.plumbing.checks import as_float, as_scalar
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.traced import point_like, trace_call
from contdpp_jax.reading.tables import BLANK


class Warped(Similarity):
    """A similarity between features of points, k(x, y) = similarity(features(x), features(y)).

    Two points repel when their features are alike, however far apart the points themselves are. Use
    it for periodic coordinates, or for features that a network learns.

    Args:
        similarity: The similarity between feature vectors. Its scale is in their units.
        features: A JAX function from one ``(d,)`` point to an array, which is flattened to a
            vector. If it is a pytree, such as an Equinox module or a ``jax.tree_util.Partial``, its
            arrays are leaves of the kernel, and ``fit`` can train them.

    Raises:
        ValueError: If ``similarity`` is not a similarity, or ``features`` is not callable.

    Examples:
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
        self.similarity = similarity._validated()
        self.features = features

    def __call__(self, x: Array, y: Array) -> Array:
        return self.similarity(self._map(as_float(x, "x")), self._map(as_float(y, "y")))

    def _map(self, x: Array) -> Array:
        """Map ``(..., d)`` points to ``(..., m)`` features."""
        return jnp.vectorize(lambda point: jnp.ravel(self.features(point)), signature="(d)->(m)")(x)

    def _embed(self, x: Array) -> Any:
        return self.similarity._embed(self._map(x))

    def _between(self, a: Any, b: Any) -> Array:
        return self.similarity._between(a, b)

    def _self_similarity(self, a: Any) -> Array:
        return self.similarity._self_similarity(a)

    def _among(self, a: Any) -> Array:
        return self.similarity._among(a)

    def _most_explained(self, a: Any, mask: Array, b: Any) -> Array:
        return self.similarity._most_explained(a, mask, b)

    def _bound(self) -> Array | None:
        return self.similarity._bound()

    def _is_built_in(self) -> bool:
        return self.similarity._is_built_in()

    def _validated(self) -> Self:
        return replace(self, similarity=self.similarity._in_units_of(BLANK)._validated())

    def _snapshot(self, dim: int) -> Similarity:
        features = trace_call(self.features, "features", point_like(dim), scalar=False)
        self.similarity._check_dim(features.shape[0])
        inner = self.similarity._snapshot(features.shape[0])
        return replace(self, similarity=inner, features=features)


class Function(Similarity):
    """A similarity given by any function of two points, k(x, y) = f(x, y).

    Points repel where f(x, y)² is close to f(x, x) f(y, y). Where f(x, x) varies, it also acts as a
    factor of q², and attracts points to where it is large.

    Args:
        f: A symmetric, positive semidefinite JAX function from two ``(d,)`` points to a number,
            such as a tinygp kernel's ``evaluate``. If it is a pytree, its arrays are leaves of the
            kernel.
        bound: A positive scalar that is at least every f(x, x). It does not change the law of the
            draws, but they slow down by the factor that it overstates. A draw that meets a larger
            value fails.

    Raises:
        ValueError: If ``f`` is not callable, or ``bound`` is not positive.

    Examples:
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
        self.f = f
        self.bound = as_scalar(bound, "Function similarity: bound", positive=True)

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
