"""A quality on the rows of a data set."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.qualities import tempering
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_float,
    as_key,
    concrete,
    float_type,
    require,
)
from contdpp_jax.numerics.memo import cached_by_identity
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.reading.tables import read, refuse_reordered


class Points(ThinnedQuality):
    """A quality on the rows of a data set: q² is a mass ``weights[i]`` at row i of ``points``.

    A process on it chooses rows. The chance of a set is proportional to the product of its rows'
    weights times the determinant of their similarities. A set never holds the same point twice.
    Equal rows count as one, with the sum of their weights.

    Memory is linear in the number of rows. They are sorted once, and then the time of a draw does
    not depend on their number, unless they are traced, a ``Weighted`` is on top, or the similarity
    has no known bound.

    Args:
        points: An ``(N, d)`` array or data frame. A vector is read as one column. A point that is
            scored must equal one of these rows exactly.
        weights: ``(N,)`` numbers, none negative. A heavier row is chosen more often, and one of
            weight 0 never. By default each is 1. ``fit`` trains them only if ``"quality.weights"``
            is named.

    Raises:
        ValueError: If ``points`` is empty, is not finite or has more than two axes, or if
            ``weights`` has the wrong shape, has a negative or non-finite entry, or is all 0.

    Examples:
        >>> quality = cd.quality.Points([[0.0], [0.001], [5.0]], weights=[1.0, 0.0, 2.0])
        >>> process = cd.KDPP(cd.Kernel(quality, cd.similarity.Gaussian(1.0)), k=2)
        >>> process.sample(jax.random.key(0)).ravel().sort()
        Array([0., 5.], dtype=float32)
    """

    points: Array
    weights: Array
    # Whether the rows were rounded to float32. If so, a point is rounded before it is looked up.
    _is_single: bool = static()
    reference_measure = "other"
    positive = ("weights",)
    _untrained = ("points", "weights")
    _is_discrete = True

    def __init__(self, points: Any, weights: Any = None) -> None:
        name = "Points quality: points"
        refuse_reordered(weights, points, "weights")
        points, header = read(points, name)
        self.points, self.weights = checked_rows(points, weights, name)
        self._remember(header)
        self._is_single = float_type() == np.float32

    @classmethod
    def from_log_density(
        cls, key: Array, log_density: Callable[[Array], Any], base: Quality, num_points: int = 16384
    ) -> Self:
        """Make weighted points that stand for the density proportional to exp(log_density(x)).

        They come from tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), which
        needs neither a normalising constant nor a bound. A process on them is certified for these
        points, and not for the density. An eager call warns with ``ConvergenceWarning`` if they are
        too few to trust.

        Args:
            key: A PRNG key.
            log_density: A JAX function from one ``(d,)`` point to a number, which may be -inf.
            base: The quality whose draws the points start from. They stay in its support, and its
                shape does not change the density that they stand for. If it is a ``Points``, its
                own rows are kept and given new weights.
            num_points: How many points to make, at least 2. It is static under ``jit``.

        Returns:
            A ``Points`` of ``num_points`` rows, or of the base's own rows, whose weights sum to 1.
            It has no gradient.

        Raises:
            ValueError: If the density is NaN or +inf at a point, is zero at every starting point,
                or seems to have no finite integral; or if the result is differentiated.

        Examples:
            >>> peak = lambda x: -137 - jnp.sum((x - 0.5) ** 2) / (2 * 0.01**2)
            >>> square = cd.quality.Uniform(jnp.zeros(2), 1.0)
            >>> quality = cd.quality.Points.from_log_density(jax.random.key(0), peak, square)
            >>> quality.points.std(0).round(3)
            Array([0.01, 0.01], dtype=float32)
        """
        if not isinstance(base, Quality) or not callable(log_density):
            raise ValueError(
                "from_log_density takes a key, a function of one point and a quality from "
                f"cd.quality; got {type(log_density).__name__} and {type(base).__name__}."
            )
        count = as_count(num_points, "num_points", 2)
        return cls(*tempering.weighted_points(as_key(key), log_density, base, count))

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    def log_value(self, x: Array) -> Array:
        return eagerly(_log_value, self._validated()._snapshot(), self._rows(x))

    def log_mass(self) -> Array:
        return self._validated()._snapshot().log_mass()

    def _validated(self) -> Self:
        points, weights = checked_rows(self.points, self.weights, "Points quality: points")
        return replace(self, points=points, weights=weights)

    def _snapshot(self) -> Rows:
        return Rows.of(self.points, self.weights, self._is_single)

    def _extent(self) -> tuple[Any, ...]:
        return (cached_by_identity(_reach, self.points),)

    def _typical_point(self) -> Array:
        return self.points[jnp.argmax(self.weights)]


def checked_rows(points: Any, weights: Any, name: str) -> tuple[Array, Array]:
    """Return finite ``(N, d)`` rows and valid ``(N,)`` weights. Errors call the rows ``name``."""
    rows = as_float(points, name)
    rows = eagerly(jnp.expand_dims, rows, axis=1) if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size:
        raise ValueError(
            f"{name} must have shape (N, d) and not be empty, got {rows.shape}. Put one item in "
            "each row, and flatten any further axes."
        )
    reach = concrete(cached_by_identity(_reach, rows))
    if reach is None or not np.isfinite(reach).all():
        rows = as_finite(rows if reach is None else points, name)
    weights = as_finite(np.ones(len(rows), float_type()) if weights is None else weights, "weights")
    if weights.shape != rows.shape[:1]:
        raise ValueError(
            f"weights must have shape ({len(rows)},), one for each row, got {weights.shape}."
        )
    return rows, require(
        weights,
        lambda v, xp: (v.min() >= 0) & (v.max() > 0),
        "weights must not be negative, nor all 0; got {}. For scores or logarithms, pass "
        "jnp.exp(scores - scores.max()).",
    )


@compiled()
def _reach(points: Array) -> Array:
    """Return the largest absolute coordinate of the rows on each axis, or inf if one is NaN."""
    return jnp.where(jnp.isnan(points), jnp.inf, jnp.abs(points)).max(0)  # XLA's max may drop NaN.


_log_value = compiled()(Rows.log_value)
