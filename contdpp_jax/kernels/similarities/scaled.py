"""The base classes of the similarities that are functions of a scaled difference."""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.scales import as_scale, check_dim, check_resolvable
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.linalg import eigh_with_noise
from contdpp_jax.plumbing.checks import (
    as_float,
    as_numpy,
    float_type,
    is_known,
    is_traced,
    require,
)
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.traced import with_fingerprint
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.reading import times
from contdpp_jax.reading.tables import BLANK, Header, read_rows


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
