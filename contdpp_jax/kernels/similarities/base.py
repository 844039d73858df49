"""The base class of all similarities.

Their underscore methods are hooks that only ``kernels/`` calls. Other folders use the functions in
``kernels/matrices.py``, which also explains what it is to embed a point.
"""

import abc
import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.plumbing.checks import (
    epsilon,
)
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.traced import Traced, point_like
from contdpp_jax.plumbing.transforms import is_real, tangent_only
from contdpp_jax.reading.tables import Header


class Similarity(Module):
    """The base class of a similarity k(x, y), which says how strongly two points repel.

    The density of a set is proportional to det[k(xᵢ, xⱼ)], so points that are alike under k are
    seldom drawn together. The function must be symmetric and positive semidefinite, like the
    covariance of a Gaussian process.

    To write your own, subclass this and define ``__call__``. The class then works with the walk,
    ``fit`` and the Markov chains. Annotated fields become constructor arguments and pytree leaves.
    Mark a fixed choice with ``cd.static()``.

    Similarities compose: ``a + b``, ``a * b``, ``c * a`` and ``c + a`` are similarities too, for a
    number c ≥ 0. So is ``a.on(columns)``.

    Examples:
        >>> class Matern32(cd.similarity.Similarity):
        ...     scale: jax.Array
        ...
        ...     def __call__(self, x, y):
        ...         r = jnp.sqrt(3 * jnp.sum((x - y) ** 2, axis=-1)) / self.scale
        ...         return (1 + r) * jnp.exp(-r)
        >>> float(Matern32(0.5)(jnp.zeros(2), jnp.zeros(2)))
        1.0
    """

    _holds_functions = True
    _untrained: ClassVar[tuple[str, ...]] = ()  # Fields that learning leaves alone by default.
    __array_ufunc__ = None  # NumPy then leaves ``c * a`` to the methods below.

    @abc.abstractmethod
    def __call__(self, x: Array, y: Array) -> Array:
        """Evaluate k(x, y) for pairs of points.

        Args:
            x: ``(..., d)`` points. The last axis holds the coordinates, even when d is 1.
            y: ``(..., d)`` points, whose leading axes broadcast against those of ``x``.

        Returns:
            ``(...)`` values, one for each pair. For the matrix of all pairs of two sets, pass
            ``x[:, None]`` and ``y[None]``.
        """

    def on(self, columns: int | Sequence[int]) -> "Similarity":
        """Apply this similarity to some coordinates alone.

        Args:
            columns: The index of one coordinate, or a sequence of them. It is static under ``jit``.

        Returns:
            A similarity that ignores the other coordinates. Multiply it by one that reads those.

        Raises:
            ValueError: If ``columns`` is empty, or holds anything but distinct integers.

        Examples:
            >>> cd.similarity.Equal().on(1)(jnp.array([0.2, 1.0]), jnp.array([0.7, 1.0]))
            Array(1., dtype=float32)
        """
        return _composed().OnColumns.of(self, columns)

    def __add__(self, other: Any) -> "Similarity":
        return _composed().added(self, other)

    def __radd__(self, other: Any) -> "Similarity":
        return _composed().added(other, self)

    def __mul__(self, other: Any) -> "Similarity":
        return _composed().multiplied(self, other)

    __rmul__ = __mul__

    def _embed(self, x: Array) -> Any:
        """Compute whatever k needs of each of ``(n, d)`` points alone, so that it can be reused."""
        return x

    def _between(self, a: Any, b: Any) -> Array:
        """Return the ``(n, m)`` similarities between n embedded points and m others."""
        return _all_pairs(self, a, b)

    def _self_similarity(self, a: Any) -> Array:
        """k(x, x) at each embedded point."""
        return self(a, a)

    def _among(self, a: Any) -> Array:
        """Return ``_between(a, a)``, with a valid derivative where two points coincide."""
        return self._between(a, a)

    def _most_explained(self, a: Any, mask: Array, b: Any) -> Array:
        """Do the work of ``matrices.most_explained``."""
        shares = self._between(a, b) ** 2 / self._self_similarity(a)[:, None]
        return jnp.where(mask[:, None], shares, 0).max(0)

    def _bound(self) -> Array | None:
        """An upper bound on k(x, x), if one is known."""
        return None

    def _is_built_in(self) -> bool:
        """Whether the formula is the library's own, and so is known to be positive semidefinite."""
        return type(self).__module__.startswith("contdpp_jax.")

    def _snapshot(self, dim: int) -> "Similarity":
        """Return this similarity with the user's functions traced; see ``plumbing.traced``."""
        if self._is_built_in():
            return self
        call = Traced.of(
            lambda k, x, y: k(x[None], y[None]).reshape(1), self, point_like(dim), point_like(dim)
        )
        return TracedSimilarity(call, None, self._rank(dim))

    def _check_dim(self, dim: int) -> None:
        """Refuse points of a dimension that the leaves do not fit."""

    def _validated(self) -> Self:
        """Return this with checked leaves. ``Kernel`` calls it, as an optimiser skips __init__."""
        return self

    def _check_against(self, quality: Quality) -> Self:
        """Return this similarity, or raise if it defines no DPP together with ``quality``."""
        self._check_dim(quality.dim)
        return self

    def _in_units_of(self, header: Header) -> Self:
        """Return this similarity with any duration counted in the data's unit of time."""
        return self

    def _rank(self, dim: int) -> float:
        """The most points that can have a positive determinant."""
        return math.inf

    def _is_stationary(self) -> bool:
        """Whether k depends on x - y alone, so that the origin may be moved."""
        return False

    def _is_a_product(self) -> bool:
        """Whether ``_between`` costs no more than a matrix product, even for long rows."""
        return False

    def _resolved_at(self, position: Array) -> Self:
        """Return this similarity, if floats near the ``(d,)`` position resolve its scales."""
        return self


def _composed() -> Any:
    """Return the module of sums and products, which imports this one."""
    return importlib.import_module("contdpp_jax.kernels.similarities.composed")


def _all_pairs(pair: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Return ``pair(a[:, None], b[None])``, a row at a time if there are many long differences.

    XLA would keep every coordinate of every difference in memory, and so would a gradient.
    """
    if len(a) == 1 or a.shape[-1] <= 16 or len(a) * b.size <= 2**22:
        return pair(a[:, None], b[None])
    return lax.map(jax.checkpoint(lambda row: pair(row[None, None], b[None])[0]), a)


class TracedSimilarity(Similarity):
    """The snapshot of a user's own k(x, y).

    Attributes:
        call: The traced function, from two ``(d,)`` points to a ``(1,)`` value.
        bound: The user's upper bound on k(x, x), if there is one.
        rank: The most points that can have a positive determinant.
    """

    call: Traced
    bound: Array | None
    rank: float = static(default=math.inf)

    def __call__(self, x: Array, y: Array) -> Array:
        pair = jnp.broadcast_arrays(x, y)
        return jnp.vectorize(lambda x, y: self.call(x, y)[0], signature="(d),(d)->()")(*pair)

    def _self_similarity(self, a: Array) -> Array:
        fixed = lax.stop_gradient(a)
        value = lax.stop_gradient(self)(fixed, fixed)
        return value + tangent_only(_along_diagonal, self.call, a)

    def _among(self, a: Array) -> Array:
        step = _tiny_step(a)

        def apart(x: Array, y: Array) -> Array:
            return self(x, y + jnp.where(jnp.all(x == y, axis=-1, keepdims=True), step, 0))

        # The derivative at equal points may be NaN, and ``where`` would not mask that. So those
        # pairs are moved apart here, and take their values from ``_self_similarity``.
        same = _all_pairs(lambda x, y: jnp.all(x == y, axis=-1), a, a)
        return jnp.where(same, self._self_similarity(a)[:, None], _all_pairs(apart, a, a))

    def _bound(self) -> Array | None:
        return self.bound

    def _is_built_in(self) -> bool:
        return False

    def _snapshot(self, dim: int) -> Similarity:
        return self

    def _rank(self, dim: int) -> float:
        return self.rank


def _tiny_step(a: Array) -> Array:
    """Return a step that separates two equal points of ``a``, and that barely changes k."""
    roundings = 32  # The step is this many rounding errors long, so that it survives a few.
    return lax.stop_gradient(roundings * epsilon() * jnp.maximum(jnp.abs(a).max(), epsilon()))


def _along_diagonal(call: Traced, a: Array) -> Array:
    """Return ``(n,)`` values that have the derivative of k(x, x) at each row of ``a``.

    Only their derivative is meaningful. A user's k usually contains a norm, whose derivative at 0
    is NaN. Each entry of the gradient that is not finite is therefore taken a tiny step away
    instead.
    """
    leaves, layout = jax.tree.flatten(call)
    real = {i: leaf for i, leaf in enumerate(leaves) if is_real(leaf)}

    def value(real: dict[int, Array], x: Array, step: Array) -> Array:
        whole = [real.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(layout, whole)(x, x + step)[0]

    def linearised(x: Array) -> Array:
        gradient_at = functools.partial(jax.grad(value, (0, 1)), *lax.stop_gradient((real, x)))
        gradient = jax.tree.map(
            lambda exact, nearby: jnp.where(jnp.isfinite(exact), exact, nearby),
            gradient_at(0 * _tiny_step(a)),
            gradient_at(_tiny_step(a)),
        )
        terms = jax.tree.map(lambda g, leaf: (g * leaf).sum().astype(x.dtype), gradient, (real, x))
        return jnp.stack(jax.tree.leaves(terms)).sum()

    return jax.vmap(linearised)(a)
