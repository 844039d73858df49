"""The bases of all similarities. Their underscore methods are hooks for this folder alone."""

import abc
import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.scales import as_scale, check_dim
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.checks import as_float, as_numpy, epsilon, float_type, is_traced, require
from contdpp_jax.numerics.linalg import safe_eigh
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.traced import Traced, point_like, with_fingerprint
from contdpp_jax.numerics.transforms import eagerly, is_real, tangent_only
from contdpp_jax.reading.tables import read_rows

_HAIR = 32  # In ε: enough that a difference survives a few roundings.
_FLAW = 1e-4  # How far float32 rounding may leave a valid profile from a correlation function.


class Similarity(Module):
    """Base class of a positive semidefinite k(x, y). ``__call__`` serves the walk and chains.

    Annotated fields become constructor arguments and pytree leaves.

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

    @abc.abstractmethod
    def __call__(self, x: Array, y: Array) -> Array:
        """k(x, y), from two ``(..., d)`` arrays that broadcast to ``(...)``.

        The last axis is always a point's coordinates, in one dimension too.
        """

    def _embed(self, x: Array) -> Any:
        """Whatever k needs of each of ``(n, d)`` points alone, so that it is computed once."""
        return x

    def _between(self, a: Any, b: Any) -> Array:
        """K between all of n embedded points and all of m."""
        return self(a[:, None], b[None])

    def _self_similarity(self, a: Any) -> Array:
        """k(x, x) at each embedded point."""
        return self(a, a)

    def _among(self, a: Any) -> Array:
        """``_between(a, a)``, with a sound derivative where points meet themselves."""
        return self._between(a, a)

    def _bound(self) -> Array | None:
        """An upper bound on k(x, x), if one is known."""
        return None

    def _is_built_in(self) -> bool:
        """Whether it is known to be positive semidefinite."""
        return type(self).__module__.startswith("contdpp_jax.")

    def _snapshot(self, dim: int) -> "Similarity":
        """With its user's functions traced as they now are; see ``numerics.traced``."""
        if self._is_built_in():
            return self
        call = Traced.of(
            lambda k, x, y: k(x[None], y[None]).reshape(1), self, point_like(dim), point_like(dim)
        )
        return TracedSimilarity(call, None, self._rank(dim))

    def _check_dim(self, dim: int) -> None:
        """Refuse points of a dimension that the leaves do not fit."""

    def _validated(self) -> Self:
        return self

    def _check_against(self, quality: Quality) -> Self:
        """Refuse a quality that this similarity has no DPP with."""
        self._check_dim(quality.dim)
        return self

    def _rank(self, dim: int) -> float:
        """The most points that can have a positive determinant."""
        return math.inf


class TracedSimilarity(Similarity):
    """A user's own k(x, y), settled."""

    call: Traced
    bound: Array | None
    rank: float = static(default=math.inf)

    def __call__(self, x: Array, y: Array) -> Array:
        pair = jnp.broadcast_arrays(x, y)
        return jnp.vectorize(lambda x, y: self.call(x, y)[0], signature="(d),(d)->()")(*pair)

    def _self_similarity(self, a: Array) -> Array:
        fixed = lax.stop_gradient(a)
        value = lax.stop_gradient(self)(fixed, fixed)
        return (
            value + tangent_only(_along_diagonal, self.call, a) if is_traced((self, a)) else value
        )

    def _among(self, a: Array) -> Array:
        x, y = jnp.broadcast_arrays(a[:, None], a[None])
        same = jnp.all(x == y, axis=-1)
        apart = self(x, y + jnp.where(same[..., None], _hair(a), 0))
        return jnp.where(same, self._self_similarity(a)[:, None], apart)

    def _bound(self) -> Array | None:
        return self.bound

    def _is_built_in(self) -> bool:
        return False

    def _snapshot(self, dim: int) -> Similarity:
        return self

    def _rank(self, dim: int) -> float:
        return self.rank


def _hair(a: Array) -> Array:
    """A step that parts two equal points, and that k barely feels."""
    return lax.stop_gradient(_HAIR * epsilon() * jnp.maximum(jnp.abs(a).max(), epsilon()))


def _along_diagonal(call: Traced, a: Array) -> Array:
    """Zeros with the derivative of k(x, x) at each row of ``a``.

    A norm's derivative at 0 is NaN, and a user's k usually holds one. Each slope that comes out so
    is taken a hair away instead.
    """
    leaves, layout = jax.tree.flatten(call)
    real = {i: leaf for i, leaf in enumerate(leaves) if is_real(leaf)}

    def value(real: dict[int, Array], x: Array, step: Array) -> Array:
        whole = [real.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(layout, whole)(x, x + step)[0]

    def one(x: Array) -> Array:
        slope = functools.partial(jax.grad(value, (0, 1)), *lax.stop_gradient((real, x)))
        slopes = jax.tree.map(
            lambda on, near: jnp.where(jnp.isfinite(on), on, near),
            slope(0 * _hair(a)),
            slope(_hair(a)),
        )
        terms = jax.tree.map(lambda s, leaf: (s * leaf).sum().astype(x.dtype), slopes, (real, x))
        return jnp.stack(jax.tree.leaves(terms)).sum()

    return jax.vmap(one)(a)


class ScaledSimilarity(Similarity):
    """A function of r = (x - y) / scale that is 1 at r = 0."""

    scale: Array

    def __init__(self, scale: Any) -> None:
        self.scale = as_scale(scale, f"{type(self).__name__} similarity: scale")

    def _difference(self, x: Array, y: Array) -> Array:
        if isinstance(x, Array) or isinstance(y, Array):
            r = jnp.subtract(*jnp.broadcast_arrays(as_float(x, "x"), as_float(y, "y")))
        else:  # On the host, so that map coordinates keep their digits.
            (x, y), _ = read_rows(x, y, name="A point")
            r = as_float(as_numpy(x, "x") - as_numpy(y, "y"), "x - y")
        return self._frame(r.shape[-1]).to_frame(r)

    def _length(self) -> Array:
        """Its scale along each axis, or along all."""
        return self.scale

    def _frame(self, dim: int) -> Frame:
        return Frame.of(jnp.zeros(dim, self.scale.dtype), self.scale)

    def _self_similarity(self, a: Array) -> Array:
        return jnp.ones(len(a), a.dtype)

    def _bound(self) -> Array:
        return jnp.ones((), float_type())

    def _validated(self) -> Self:
        return replace(self, scale=as_scale(self.scale, f"{type(self).__name__} similarity: scale"))

    def _check_dim(self, dim: int) -> None:
        check_dim(self.scale, dim, f"{type(self).__name__} similarity: scale")


class SeparableSimilarity(ScaledSimilarity):
    """Base class of k(x, y) = Π profile(r), r = (x - y) / scale; serves every method.

    The profile must be even, positive definite, smooth on the scale of 1 and equal to 1
    at 0. ``rff`` also needs ``frequencies``.

    >>> class Sech(cd.similarity.SeparableSimilarity):
    ...     def profile(self, r):
    ...         return 2 * jnp.exp(-jnp.logaddexp(r, -r))
    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), Sech(0.1))
    >>> cd.KDPP(cd.spectral(kernel), k=3).sample(jax.random.key(0)).shape
    (3, 1)
    """

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """One axis's factor, elementwise."""

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws ω with E cos(ωr) = profile(r)."""
        raise ValueError(
            f"{type(self).__name__} has no frequencies(key, shape), which rff needs. "
            "Define it, use cd.spectral or cd.nystrom, or take the walk: cd.KDPP(kernel, k)."
        )

    def __call__(self, x: Array, y: Array) -> Array:
        return self._correlation().product(self._difference(x, y))

    def _correlation(self) -> Correlation:
        return _ProfileCorrelation(self)

    def _snapshot(self, dim: int) -> Similarity:
        return self if self._is_built_in() else with_fingerprint(self, type(self).profile)

    def _validated(self) -> Self:
        checked = super()._validated()
        if self._is_built_in():
            return checked
        checked = with_fingerprint(checked, type(self).profile)
        message = (
            f"{type(self).__name__} similarity: the profile must be 1 at 0 and positive "
            "semidefinite, and on a grid it misses that by {}. Use a valid correlation function."
        )
        flaw = require(eagerly(_flaw, checked), lambda v, xp: v < _FLAW, message)
        return replace(checked, scale=eagerly(lambda s, f: s + 0 * f, checked.scale, flaw))


class _ProfileCorrelation(Correlation):
    """That of a similarity of which only the profile is known."""

    similarity: SeparableSimilarity

    def profile(self, r: Array) -> Array:
        return self.similarity.profile(r)


@jax.jit
def _flaw(similarity: SeparableSimilarity) -> Array:
    """How far the profile is from a correlation function, judged on a grid."""
    grid = jnp.arange(64) / 4
    matrix = lax.stop_gradient(similarity).profile(grid[:, None] - grid[None])
    return jnp.maximum(-safe_eigh(matrix)[0][0], jnp.abs(matrix[0, 0] - 1))
