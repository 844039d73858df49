"""What all ensembles share: their public methods, and the checks of their arguments."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.policy import Options
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.plumbing.checks import (
    as_scalar,
    epsilon,
    float_type,
    is_traced,
    precision_hint,
    refuse_nan,
    require,
)
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.meshes import as_constants
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import (
    compiled,
    detached,
    eagerly,
    forbid_derivative,
    traced_reals,
)
from contdpp_jax.processes.interface import PointProcess
from contdpp_jax.reading.points import as_points


class Ensemble(PointProcess):
    """A random set of ``n`` points whose density has a closed form."""

    n: int = static()

    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The least and the greatest value of a coordinate."""

    _parameter_rank: ClassVar[int] = 0

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        return 1

    @property
    def has_pathwise_gradient(self) -> bool:
        """Whether ``jax.grad`` can pass through ``sample``."""
        return True

    @property
    def fixed_size(self) -> int:
        return self.n

    @where_committed
    def log_prob(self, points: Any) -> Array:
        """The log density of points in the order given, as in ``KDPP.log_prob``.

        The density integrates to 1 over all ordered n-tuples. Add log n! for that of the set.

        Args:
            points: ``(..., n, d)`` points. In one dimension ``(n,)`` will do for a single set.

        Returns:
            ``(...)`` values. They are -inf where points coincide or lie outside the support.

        Raises:
            ValueError: If the shape is wrong, or if rounding could move a value by more than 0.5.
        """
        x = self._as_sets(points)
        ensemble = revalidated(self)
        is_accurate = refuse_nan(
            eagerly(_one_if_accurate, ensemble),
            "This ensemble's log density is a small difference of terms so large that it is lost "
            f"in rounding. Lower n or the parameters{precision_hint()}.",
        )
        return _log_probs(ensemble, x, is_accurate)

    def _draws(self, key: Array, count: int, method: str, options: Options) -> Array:
        return revalidated(self)._draw(key, count, options)

    def _inferred_log_prob(self, x: Any) -> Array:
        return self.log_prob(x)

    def _scored_draws(self, key: Array, count: int, smooth: bool) -> tuple[PointSet, Array]:
        if not is_traced(self) or (smooth and self.has_pathwise_gradient):
            points, scores = self.sample(key, count), jnp.zeros(count)
        else:
            if count == 1:
                message = (
                    "For an ensemble, a gradient needs num_samples of 2 or more, for its baseline."
                )
                forbid_derivative(traced_reals(self), message)
            points, scores = revalidated(self)._draw_with_scores(key, count)
        return PointSet(points, jnp.ones(points.shape[:-1], bool)), scores

    def _as_sets(self, points: Any) -> Array:
        """A user's points, as ``(..., n, d)``."""
        x = as_points(points, self.dim)
        if x.shape[-2] != self.n:
            raise ValueError(
                f"points must have shape (..., {self.n}, {self.dim}) for this ensemble, got "
                f"{x.shape}."
            )
        return x

    def _arguments(self) -> tuple[Array, ...]:
        """The constructor's arguments that follow ``n``."""
        return ()

    @abc.abstractmethod
    def _draw(self, key: Array, count: int, options: Options) -> Array:
        """``(count, n, d)`` points."""

    def _draw_with_scores(self, key: Array, count: int) -> tuple[Array, Array]:
        """Return draws with no derivative, and zeros with that of their random variables' scores.

        An ensemble with parameters must override this.
        """
        return self._draw(key, count, Options()), jnp.zeros(count)

    @abc.abstractmethod
    def _log_terms(self, x: Array) -> Array:
        """``(n,)`` terms whose sum is the unnormalised log density of one ``(n, d)`` set."""

    @abc.abstractmethod
    def _log_normalizer_terms(self) -> Array:
        """``(parts, n)`` terms whose sum is the logarithm of that density's integral."""

    def _contains(self, x: Array) -> Array:
        """Whether each of ``(..., d)`` points is in the support."""
        low, high = self.support
        return ((x >= low) & (x <= high)).all(-1)


def revalidated(ensemble: Ensemble) -> Any:
    """A checked copy. An optimiser changes a pytree's leaves without calling its constructor."""
    if any(jnp.ndim(value) > ensemble._parameter_rank for value in ensemble._arguments()):
        raise ValueError("This is a batch of ensembles, which can be used only inside jax.vmap.")
    arguments = as_constants(ensemble._arguments())
    return type(ensemble)(ensemble.n, *arguments)


def as_parameter(value: Any, name: str) -> Array:
    """One positive number, in the range for which the samplers are tested."""
    return in_tested_range(as_scalar(value, name, positive=True), name)


def in_tested_range(value: Array, name: str) -> Array:
    """``value``, if every entry is between 1e-6 and 1e6."""
    message = f"{name} must be between 1e-6 and 1e6, got {{}}."
    return require(value, lambda v, xp: (v > 0.999e-6) & (v <= 1e6), message)


def least_positive() -> float:
    """The floor on a positive coordinate. Differences of smaller numbers could underflow."""
    return float(np.finfo(float_type()).tiny) / epsilon()


def log_distance_sums(x: Array, distance: Callable[[Array], Array]) -> Array:
    """For each of ``(n, d)`` points, the sum of its log distances to the points before it.

    ``distance`` maps ``(n, n, d)`` differences to ``(n, n)`` values.
    """
    is_earlier = jnp.tri(len(x), k=-1, dtype=bool)
    differences = jnp.where(is_earlier[..., None], x[:, None] - x[None], 1)
    return jnp.where(is_earlier, jnp.log(distance(differences)), 0).sum(1)


@compiled()
def _one_if_accurate(ensemble: Ensemble) -> Array:
    """1, or NaN if rounding could move the log density by more than 0.5.

    The terms for the points are about as large as the normaliser's, and their errors are
    independent of each other.
    """
    terms = detached(ensemble)._log_normalizer_terms()
    error = 2 * epsilon() * jnp.linalg.norm(terms)
    return jnp.where(error <= 0.5, jnp.ones_like(error), jnp.nan)


@compiled()
def _log_probs(ensemble: Ensemble, x: Array, factor: Array) -> Array:
    normalizer = ensemble._log_normalizer_terms().sum(0)
    # These take the place of an impossible set, which would put NaN in a whole batch's gradient.
    evenly_spaced = np.linspace([0.1] * ensemble.dim, 0.9, ensemble.n, dtype=x.dtype)
    stand_ins = np.random.default_rng(0).permuted(evenly_spaced, axis=0)

    def of_one_set(x: Array) -> Array:
        is_possible = ensemble._contains(x).all() & ~has_repeat(x, jnp.ones(len(x), bool))
        terms = ensemble._log_terms(jnp.where(is_possible, x, stand_ins)) - normalizer
        value = jnp.where(is_possible, _cancelling_sum(terms), -jnp.inf)
        return jnp.where(jnp.isnan(x).any(), jnp.nan, value)

    return over_batch(of_one_set, 2, x) * factor


def _cancelling_sum(terms: Array) -> Array:
    """The sum of large terms that nearly cancel, free of the rounding of its partial sums.

    Each term is split into a multiple of a coarse unit, and a remainder. The multiples add up
    exactly, and the remainders are small.
    """
    fixed = detached(terms)
    exponent = jnp.frexp(jnp.abs(fixed).sum() * (4 * epsilon()) + 1e-6)[1]
    unit = jnp.ldexp(jnp.ones((), terms.dtype), exponent)
    coarse = jnp.where(jnp.isfinite(fixed), jnp.round(fixed / unit) * unit, 0)
    return coarse.sum() + (terms - coarse).sum()
