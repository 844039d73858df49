"""What ``a + b``, ``a * b``, ``c * a``, ``c + a`` and ``a.on(columns)`` build.

Each holds other similarities, its *parts*, and embeds a point once for each of them. A leaf's name
follows the expression, as in ``"similarity.terms.1.multiple"``.
"""

import abc
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.plumbing.checks import as_count, as_float, as_scalar, require
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.reading.tables import Header


class _Composed(Similarity):
    """A similarity whose value at a pair of points follows from those of its parts."""

    @abc.abstractmethod
    def _parts(self) -> tuple[Similarity, ...]:
        """Return the parts."""

    @abc.abstractmethod
    def _with_parts(self, change: Callable[[Similarity], Similarity]) -> Self:
        """Return a copy with ``change`` applied to each part."""

    @abc.abstractmethod
    def _joined(self, values: Iterable[Array]) -> Array:
        """Combine the parts' values. The result must not fall when one of them rises."""

    def _seen(self, x: Array) -> Array:
        """Return the coordinates of ``(..., d)`` points that the parts see."""
        return x

    def _seen_dim(self, dim: int) -> int:
        return dim

    def __call__(self, x: Array, y: Array) -> Array:
        return self._joined(part(x, y) for part in self._parts())

    def _embed(self, x: Array) -> tuple[Any, ...]:
        return tuple(part._embed(self._seen(x)) for part in self._parts())

    def _between(self, a: Any, b: Any) -> Array:
        return self._joined(p._between(*pair) for p, *pair in zip(self._parts(), a, b, strict=True))

    def _self_similarity(self, a: Any) -> Array:
        return self._joined(p._self_similarity(u) for p, u in zip(self._parts(), a, strict=True))

    def _among(self, a: Any) -> Array:
        return self._joined(p._among(u) for p, u in zip(self._parts(), a, strict=True))

    def _bound(self) -> Array | None:
        bounds = [b for part in self._parts() if (b := part._bound()) is not None]
        return self._joined(bounds) if len(bounds) == len(self._parts()) else None

    def _is_built_in(self) -> bool:
        return all(part._is_built_in() for part in self._parts())

    def _is_stationary(self) -> bool:
        return all(part._is_stationary() for part in self._parts())

    def _is_a_product(self) -> bool:
        return all(part._is_a_product() for part in self._parts())

    def _rank(self, dim: int) -> float:
        return math.prod(part._rank(self._seen_dim(dim)) for part in self._parts())

    def _snapshot(self, dim: int) -> Similarity:
        return self._with_parts(lambda part: part._snapshot(self._seen_dim(dim)))

    def _check_dim(self, dim: int) -> None:
        for part in self._parts():
            part._check_dim(self._seen_dim(dim))

    def _check_against(self, quality: Quality) -> Self:
        return self._with_parts(lambda part: part._check_against(quality))

    def _validated(self) -> Self:
        return self._with_parts(lambda part: part._validated())

    def _in_units_of(self, header: Header) -> Self:
        return self._with_parts(lambda part: part._in_units_of(header))

    def _resolved_at(self, position: Array) -> Self:
        return self._with_parts(lambda part: part._resolved_at(position))


class Sum(_Composed):
    """The sum of ``terms``. Points repel if they are alike under any of them."""

    terms: tuple[Similarity, ...]

    def _parts(self) -> tuple[Similarity, ...]:
        return self.terms

    def _with_parts(self, change: Callable[[Similarity], Similarity]) -> Self:
        return replace(self, terms=tuple(map(change, self.terms)))

    def _joined(self, values: Iterable[Array]) -> Array:
        return functools.reduce(operator.add, values)

    def _rank(self, dim: int) -> float:
        return sum(term._rank(dim) for term in self.terms)


class Product(_Composed):
    """The product of ``factors``. Points repel if they are alike under all of them."""

    factors: tuple[Similarity, ...]

    def _parts(self) -> tuple[Similarity, ...]:
        return self.factors

    def _with_parts(self, change: Callable[[Similarity], Similarity]) -> Self:
        return replace(self, factors=tuple(map(change, self.factors)))

    def _joined(self, values: Iterable[Array]) -> Array:
        return functools.reduce(operator.mul, values)


class _Wrapping(_Composed):
    """A similarity with one part."""

    similarity: Similarity

    def _parts(self) -> tuple[Similarity, ...]:
        return (self.similarity,)

    def _with_parts(self, change: Callable[[Similarity], Similarity]) -> Self:
        return replace(self, similarity=change(self.similarity))


class _WithNumber(_Wrapping):
    """A similarity and a number c ≥ 0, which is in the one field that ``positive`` names."""

    positive: ClassVar[tuple[str]]

    def _validated(self) -> Self:
        (field,) = self.positive
        name = f"A similarity's {field}"
        number = require(
            as_scalar(getattr(self, field), name),
            lambda v, xp: v >= 0,
            f"{name} must be 0 or more, or the result is not positive semidefinite; got {{}}.",
        )
        return replace(super()._validated(), **{field: number})


class Multiple(_WithNumber):
    """``multiple`` times a similarity."""

    multiple: Array
    positive = ("multiple",)

    def _joined(self, values: Iterable[Array]) -> Array:
        return self.multiple * next(iter(values))


class Offset(_WithNumber):
    """``constant`` plus a similarity."""

    constant: Array
    positive = ("constant",)

    def _joined(self, values: Iterable[Array]) -> Array:
        return self.constant + next(iter(values))

    def _rank(self, dim: int) -> float:
        return self.similarity._rank(dim) + 1


class OnColumns(_Wrapping):
    """A similarity that sees only the coordinates numbered ``columns``."""

    columns: tuple[int, ...] = static()

    @staticmethod
    def of(similarity: Similarity, columns: Any) -> "OnColumns":
        """Check a user's ``columns``. As in Python, a negative one counts from the end."""
        listed = columns if np.ndim(columns) == 1 else [columns]
        found = tuple(as_count(column, "Each of columns", -(2**31)) for column in listed)
        if not found or len(set(found)) < len(found):
            raise ValueError(f"columns must be one or more distinct integers, got {columns!r}.")
        return OnColumns(similarity, found)

    def __call__(self, x: Array, y: Array) -> Array:
        x, y = as_float(x, "x"), as_float(y, "y")
        self._check_dim(x.shape[-1])
        return self.similarity(self._seen(x), self._seen(y))

    def _joined(self, values: Iterable[Array]) -> Array:
        return next(iter(values))

    def _seen(self, x: Array) -> Array:
        return jnp.stack([x[..., column] for column in self.columns], -1)

    def _seen_dim(self, dim: int) -> int:
        if not all(-dim <= column < dim for column in self.columns):
            raise ValueError(
                f"A similarity is on the columns {self.columns}, but the points have only {dim}, "
                "which are numbered from 0."
            )
        return len(self.columns)

    def _check_against(self, quality: Quality) -> Self:
        self._check_dim(quality.dim)
        return self

    def _resolved_at(self, position: Array) -> Self:
        seen = np.array(self.columns)
        own = eagerly(lambda p: p.reshape(-1)[seen], position)
        return self._with_parts(lambda part: part._resolved_at(own))


def added(a: Any, b: Any) -> Similarity:
    """Return a + b, of which one may be a number. The integer 0 adds nothing, as ``sum`` needs."""
    if isinstance(a, Similarity) and isinstance(b, Similarity):
        return Sum(tuple(t for s in (a, b) for t in (s.terms if isinstance(s, Sum) else (s,))))
    similarity, number = (a, b) if isinstance(a, Similarity) else (b, a)
    is_nothing = isinstance(number, int) and number == 0
    return similarity if is_nothing else Offset(similarity, number)._validated()


def multiplied(a: Similarity, b: Any) -> Similarity:
    """Return a × b, where b may be a number."""
    if not isinstance(b, Similarity):
        return Multiple(a, b)._validated()
    return Product(
        tuple(f for s in (a, b) for f in (s.factors if isinstance(s, Product) else (s,)))
    )
