"""A quality on the rows of a data set."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.qualities import tempering
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.rows import Rows, log_of_weights, with_filler
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.plumbing.checks import (
    as_count,
    as_float,
    as_key,
    as_numpy,
    concrete,
    float_type,
    is_traced,
    nan_unless,
    refuse_infinite,
)
from contdpp_jax.plumbing.memo import cached_by_identity
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.reading.tables import read, refuse_reordered

_NAME = "Points quality: points"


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
            weight 0 is ignored, even if it holds NaN. By default each is 1. ``fit`` trains them
            only if ``"quality.weights"`` is named.
        log_weights: Their logarithms, in place of ``weights``, which is then None. They may span
            any range, and may be -inf. Weights beyond the precision's range are kept in this form.

    Raises:
        ValueError: If ``points`` is empty, is not finite or has more than two axes, or if
            the weights have the wrong shape, have a negative or non-finite entry, or are all 0.

    Examples:
        >>> quality = cd.quality.Points([[0.0], [0.001], [5.0]], weights=[1.0, 0.0, 2.0])
        >>> process = cd.KDPP(cd.Kernel(quality, cd.similarity.Gaussian(1.0)), k=2)
        >>> process.sample(jax.random.key(0)).ravel().sort()
        Array([0., 5.], dtype=float32)
    """

    points: Array
    weights: Array | None
    log_weights: Array | None
    # Whether the rows were rounded to float32. If so, a point is rounded before it is looked up.
    _is_single: bool = static()
    reference_measure = "other"
    positive = ("weights",)
    _untrained = ("points", "weights", "log_weights")
    _is_discrete = True

    def __init__(self, points: Any, weights: Any = None, *, log_weights: Any = None) -> None:
        refuse_reordered(weights, points, "weights")
        refuse_reordered(log_weights, points, "log_weights")
        points, header = read(points, _NAME)
        self.points, self.weights, self.log_weights = _checked(points, weights, log_weights)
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
        points, weights, logs = _checked(self.points, self.weights, self.log_weights)
        return replace(self, points=points, weights=weights, log_weights=logs)

    def _snapshot(self) -> Rows:
        return Rows.of(self.points, self._merits(), self.weights is None, self._is_single)

    def _merits(self) -> Any:
        """Return the weights or their logarithms, whichever is held."""
        return self.log_weights if self.weights is None else self.weights

    def _extent(self) -> tuple[Any, ...]:
        return (cached_by_identity(_reach, self.points),)

    def _typical_point(self) -> Array:
        return self.points[jnp.argmax(self._merits())]


def as_log_weights(weights: Any, log_weights: Any) -> Any:
    """Return whichever was given as logarithms, which are taken in float64 if they are concrete.

    An invalid weight gives NaN or +inf, for ``refuse_weights`` to report. With neither, it is 0.
    """
    if weights is not None and log_weights is not None:
        raise ValueError("Give weights or log_weights, and not both.")
    if weights is None:
        convert = as_float if is_traced(log_weights) else as_numpy
        return np.zeros(()) if log_weights is None else convert(log_weights, "log_weights")
    if is_traced(weights):
        return log_of_weights(as_float(weights, "weights"))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(as_numpy(weights, "weights"))


def refuse_weights(log_weights: np.ndarray, may_be_empty: bool = True) -> None:
    """Raise if a weight is invalid, given its logarithm."""
    is_invalid = ~(log_weights < np.inf)
    if is_invalid.any() or not (may_be_empty or (log_weights > -np.inf).any()):
        where = f" at index {np.argwhere(is_invalid)[0].tolist()}" if is_invalid.any() else ""
        raise ValueError(
            f"weights must not be negative, NaN or infinite, nor all 0, as they are{where}. For "
            "scores or logarithms, pass log_weights."
        )


def _checked(points: Any, weights: Any, log_weights: Any) -> tuple[Array, Any, Any]:
    """Return finite ``(N, d)`` rows, and ``(N,)`` weights and logarithms, of which one is None."""
    rows = as_float(points, _NAME)
    rows = eagerly(jnp.expand_dims, rows, axis=1) if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size:
        raise ValueError(
            f"{_NAME} must have shape (N, d) and not be empty, got {rows.shape}. Put one item in "
            "each row, and flatten any further axes."
        )
    weights, log_weights, logs = _as_weights(weights, log_weights, len(rows))
    reach = concrete(cached_by_identity(_reach, rows))
    if reach is None or not np.isfinite(reach).all():
        rows = eagerly(_without_ignored, rows, as_float(logs, "weights"))
        check = functools.partial(refuse_infinite, value=points, name=_NAME)
        rows = nan_unless(lambda: jnp.isfinite(rows).all(), rows, check, rows)
    return rows, weights, log_weights


def _as_weights(weights: Any, log_weights: Any, count: int) -> tuple[Any, Any, Any]:
    """Return the two fields of a ``Points``, and the logarithms whichever field holds them.

    Weights that the default precision cannot hold are kept as logarithms.
    """
    if weights is None and log_weights is None:
        weights = np.ones(count, float_type())
    logs = as_log_weights(weights, log_weights)
    if logs.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), one for each row, got {logs.shape}.")
    widest = -math.log(np.finfo(float_type()).tiny)
    if weights is not None and not is_traced(logs) and (abs(logs[logs > -np.inf]) >= widest).any():
        weights, log_weights = None, logs
    kept = nan_unless(
        lambda: (logs < jnp.inf).all() & (logs > -jnp.inf).any(),
        as_float(log_weights if weights is None else weights, "weights"),
        functools.partial(refuse_weights, may_be_empty=False),
        logs,
    )
    return (None, kept, logs) if weights is None else (kept, None, logs)


def _without_ignored(rows: Array, log_weights: Array) -> Array:
    """Replace the rows that have no weight and are not finite."""
    is_finite = jnp.isfinite(rows).all(1, keepdims=True)
    return jnp.where(is_finite, rows, with_filler(rows, log_weights))


@compiled()
def _reach(points: Array) -> Array:
    """Return the largest absolute coordinate of the rows on each axis, or inf if one is NaN."""
    return jnp.where(jnp.isnan(points), jnp.inf, jnp.abs(points)).max(0)  # XLA's max may drop NaN.


_log_value = compiled()(Rows.log_value)
