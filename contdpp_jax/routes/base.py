"""What a process may ask of a route. Arguments arrive checked, as arrays of the right shape."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import pdtrik

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.checks import as_count, as_key
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, eagerly

OVERFLOW_CHANCE = 1e-9
"""That a set does not fit in the default ``max_points``."""

PADDING = 8
"""That default is a multiple of this, so that near kernels share a compilation."""

NO_MAX_POINTS = (
    "DPP cannot choose max_points under jit or vmap, where it cannot see how large its sets are. "
    "Pass max_points=64 for up to 25 points on average, or 25 more than twice the average. "
    "Outside the trace, cd.DPP(kernel).max_points gives a value."
)

_SCORED_AT_ONCE = 2**22  # Matrix entries between two reports of an eager call's progress.


class TruncationWarning(UserWarning):
    """A process may be more than 1% away, in total variation, from its kernel's own.

    >>> import warnings
    >>> warnings.simplefilter("ignore", cd.TruncationWarning)
    """


class EstimateOptions(NamedTuple):
    """For a route that estimates: its random ``key``, and how many sets to use if not the usual."""

    key: Array
    num_samples: int | None
    is_stated: bool = True  # Whether the user gave either.
    must_be_smooth: bool = False  # If so, an estimate's derivative is NaN.

    @staticmethod
    def usual(num_samples: Any = None, key: Any = None) -> "EstimateOptions":
        """From a user's keywords. The default key is fixed, so an estimate never changes."""
        if num_samples is not None:
            num_samples = as_count(num_samples, "num_samples", 1)
        is_stated = key is not None or num_samples is not None
        key = eagerly(jax.random.key, 0) if key is None else as_key(key)
        return EstimateOptions(key, num_samples, is_stated)


class Route(Module):
    """One process, of fixed or of random size, with a way to draw and to score it.

    The density of a set X, in any order, is exp(``log_det``(X) - ``log_normalizer``).
    All methods but ``settled`` and ``condition`` are for the route that ``settled`` returns.
    """

    name: ClassVar[str]

    def snapshot(self) -> Self:
        """With its kernel's user functions traced as they now are."""
        return self

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel:
        """The kernel that the process came from."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The places in a draw: k, or ``max_points``."""

    @property
    @abc.abstractmethod
    def is_derived(self) -> bool:
        """Whether it is conditioned or marginal, and so not ``kernel``'s own process."""

    @property
    @abc.abstractmethod
    def has_pathwise_gradient(self) -> bool:
        """Whether ``draw`` can be differentiated."""

    @property
    @abc.abstractmethod
    def has_smooth_normalizer(self) -> bool:
        """Whether ``log_normalizer`` is computed, and so agrees with its own derivative."""

    @abc.abstractmethod
    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        """``count`` independent sets. A failure raises, or is NaN under a trace.

        Their derivative is unbiased, or raises.
        """

    def likely_sets(self, key: Array, most: int) -> Array:
        """For a fixed size, up to ``most`` sets ``(m, k, d)`` from which to search for a mode."""
        return self.draw(key, most, "auto", Options()).points

    @abc.abstractmethod
    def log_det(self, x: Array, mask: Array) -> Array:
        """Log det L over the masked rows of one ``(n, d)`` set."""

    @abc.abstractmethod
    def log_normalizer(self, effort: EstimateOptions) -> Array:
        """Log e_k, or log det(I + L). NaN if the process is invalid."""

    @abc.abstractmethod
    def log_normalizer_error(self, effort: EstimateOptions) -> Array:
        """Its standard error, which is 0 where it is computed."""

    @abc.abstractmethod
    def expected_size(self, effort: EstimateOptions) -> Array:
        """The mean number of points."""

    @abc.abstractmethod
    def intensity(self, x: Array, effort: EstimateOptions) -> Array:
        """The density of points at each row of ``(n, d)``."""

    @abc.abstractmethod
    def condition(self, points: Array) -> "Route":
        """The process of the other points, given one or more ``(n, d)`` ``points``."""

    @abc.abstractmethod
    def tv_bound(self) -> Array:
        """A bound on the total variation between the draws and the true kernel's process."""

    @abc.abstractmethod
    def most_points(self) -> Array:
        """How large a set could be with no limit of ``size``. It may be infinite."""

    @abc.abstractmethod
    def points_out_of_reach(self) -> Array:
        """About how many points of a set the true process puts where no draw can have one."""


def capacity_for(mean: float, padding: int = PADDING) -> int:
    """Places for a count of that mean. A DPP's tails are lighter than Poisson's."""
    return padding * math.ceil((pdtrik(1 - OVERFLOW_CHANCE, float(mean)) + 1) / padding)


def log_dets(route: Route, sets: PointSet) -> Array:
    """``Route.log_det`` of each of a batch of sets."""
    *batch, size, dim = sets.points.shape
    count, most = math.prod(batch), max(_SCORED_AT_ONCE // max(size, 1) ** 2, 1)
    if count <= most:
        return _log_dets(route, sets)
    flat = PointSet(sets.points.reshape(count, size, dim), sets.mask.reshape(count, size))
    return with_progress(_log_dets, route, flat, most, "set").reshape(batch)


@compiled()
def _log_dets(route: Route, sets: PointSet) -> Array:
    if not sets.mask.shape[-1]:
        return jnp.zeros(sets.mask.shape[:-1], sets.points.dtype)
    return over_batch(route.log_det, 2, *sets)
