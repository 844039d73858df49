"""The base classes of all similarities.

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
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.scales import as_scale, check_dim, check_resolvable
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.linalg import eigh_with_noise
from contdpp_jax.plumbing.checks import (
    as_float,
    as_numpy,
    epsilon,
    float_type,
    is_known,
    is_traced,
    require,
)
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.traced import Traced, point_like, with_fingerprint
from contdpp_jax.plumbing.transforms import compiled, eagerly, is_real, tangent_only
from contdpp_jax.reading import times
from contdpp_jax.reading.tables import BLANK, Header, read_rows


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
        if is_traced((self, a)):
            return value + tangent_only(_along_diagonal, self.call, a)
        return value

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


class ScaledSimilarity(Similarity):
    """The base class of a similarity that is a function of r = (x - y) / scale, and 1 at r = 0.

    The scale may be a duration, if the points are dates. ``_header`` then has its unit of time.
    """

    scale: Array
    _header = BLANK

    def __init__(self, scale: Any) -> None:
        name = f"{type(self).__name__} similarity: scale"
        refuse_units(scale, name)
        durations = None if is_traced(scale) else times.as_times(scale)
        if durations is not None and durations.dtype.kind == "m":
            self._header = Header(time_unit=times.unit_of(durations))
            scale = times.counted(durations, times.unit_of(durations), name)
        self.scale = as_scale(scale, name)

    def _in_units_of(self, header: Header) -> Self:
        if (own := self._header.time_unit) is None:
            return self
        one = np.ones((), f"timedelta64[{own}]")
        name = f"{type(self).__name__} similarity: scale"
        factor = one if header.time_unit is None else times.counted(one, header.time_unit, name)
        counted = replace(self, scale=eagerly(jnp.multiply, self.scale, as_float(factor, name)))
        del vars(counted)["_header"]
        return counted

    def _difference(self, x: Array, y: Array) -> Array:
        """Return the ``(..., d)`` scaled differences r."""
        header = BLANK
        if isinstance(x, Array) or isinstance(y, Array):
            r = jnp.subtract(*jnp.broadcast_arrays(as_float(x, "x"), as_float(y, "y")))
        else:  # Subtract on the host, so that large map coordinates keep their digits.
            (x, y), header = read_rows(x, y, name="A point")
            r = as_float(as_numpy(x, "x") - as_numpy(y, "y"), "x - y")
        return self._in_units_of(header)._frame(r.shape[-1]).to_frame(r)

    def _squares(self, x: Array, y: Array) -> Array:
        """Return ‖r‖² for each pair of points.

        Among many pairs, one scale's derivative comes from ‖r‖² itself, so that r is not stored.
        """
        fixed = lax.stop_gradient(self) if self._has_many_pairs(x, y) else self
        squares = fold_last(jnp.add, fixed._difference(x, y) ** 2)
        return squares if fixed is self else squares * (fixed.scale / self.scale) ** 2

    def _has_many_pairs(self, x: Array, y: Array) -> bool:
        is_grid = isinstance(x, Array) and isinstance(y, Array) and x.ndim == y.ndim == 3
        return is_grid and not self.scale.ndim and len(x) * y.shape[1] >= 2**13

    def _nearest(self, a: Array, mask: Array, b: Array) -> Array:
        """Return the least ‖r‖² from each point of ``b`` to the points of ``a`` in ``mask``."""
        return jnp.where(mask[:, None], self._squares(a[:, None], b[None]), jnp.inf).min(0)

    def _length(self) -> Array:
        """Return the scale along each axis, or one scalar for all axes."""
        return self.scale

    def _frame(self, dim: int) -> Frame:
        """Return the frame that maps a difference x - y to r."""
        return Frame.of(jnp.zeros(dim, self.scale.dtype), self.scale)

    def _self_similarity(self, a: Array) -> Array:
        return jnp.ones(len(a), a.dtype)

    def _bound(self) -> Array:
        return jnp.ones((), float_type())

    def _validated(self) -> Self:
        return replace(self, scale=as_scale(self.scale, f"{type(self).__name__} similarity: scale"))

    def _check_dim(self, dim: int) -> None:
        check_dim(self.scale, dim, f"{type(self).__name__} similarity: scale")

    def _is_stationary(self) -> bool:
        return True

    def _resolved_at(self, position: Array) -> Self:
        name = f"{type(self).__name__} similarity: scale"
        checked = check_resolvable(position, self._length(), name)
        if is_known(checked):
            return self
        # A traced check cannot raise, and fails by giving NaN. Pass that on to the scale.
        field = "cov" if self.scale is None else "scale"
        one_or_nan = 1 + 0 * lax.stop_gradient(checked).sum()
        return replace(self, **{field: getattr(self, field) * one_or_nan})


class SeparableSimilarity(ScaledSimilarity):
    """The base class of a product over axes, k(x, y) = Π profile(r) with r = (x - y) / scale.

    To write your own, subclass this and define ``profile``. It must be even, positive definite,
    smooth on the scale of 1, and equal to 1 at 0. Such a similarity works with ``spectral`` and
    ``nystrom``, as well as with the walk and the chains. ``rff`` also needs ``frequencies``.

    Args:
        scale: The range of the repulsion, in the units of the coordinates. It is a positive scalar,
            or ``(d,)`` with a value for each axis. A larger one keeps points farther apart.

    Raises:
        ValueError: If ``scale`` is not positive. ``Kernel`` also raises if, on a grid, the profile
            is not 1 at 0 or not positive semidefinite.

    Examples:
        >>> class Sech(cd.similarity.SeparableSimilarity):
        ...     def profile(self, r):
        ...         return 2 * jnp.exp(-jnp.logaddexp(r, -r))
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), Sech(0.1))
        >>> cd.KDPP(cd.spectral(kernel), k=3).sample(jax.random.key(0)).shape
        (3, 1)
    """

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """Evaluate the factor that one axis contributes to k.

        Args:
            r: Scaled differences (x - y) / scale, of any shape.

        Returns:
            The factor at each entry, with the shape of ``r``.
        """

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw from the profile's spectral density, for the random Fourier features of ``rff``.

        Args:
            key: A PRNG key.
            shape: The shape of the result. It is static under ``jit``.

        Returns:
            Independent frequencies ω with E cos(ωr) = profile(r), in radians per unit of r.

        Raises:
            ValueError: If a subclass of your own does not define this method.
        """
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
        tolerance = 1e-4  # Float32 rounding can give a valid profile up to this error.
        error = require(eagerly(_profile_error, checked), lambda v, xp: v < tolerance, message)
        # Under a trace a failed check gives NaN, which this passes on to the scale.
        return replace(checked, scale=eagerly(lambda s, e: s + 0 * e, checked.scale, error))


class _ProfileCorrelation(Correlation):
    """The correlation of a similarity of which only the profile is known."""

    similarity: SeparableSimilarity

    def profile(self, r: Array) -> Array:
        return self.similarity.profile(r)


@compiled()
def _profile_error(similarity: SeparableSimilarity) -> Array:
    """Measure how far the profile is from being positive semidefinite and 1 at 0, on a grid."""
    grid = jnp.arange(64) / 4
    matrix = lax.stop_gradient(similarity).profile(grid[:, None] - grid[None])
    return jnp.maximum(-eigh_with_noise(matrix)[0][-1], jnp.abs(matrix[0, 0] - 1))
