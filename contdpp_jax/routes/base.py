"""What a process may ask of a route. Arguments arrive checked, as arrays of the right shape."""

import abc
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from scipy.special import pdtrik

from contdpp_jax.execution.blocks import with_progress
from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled

OVERFLOW_CHANCE = 1e-9
"""The chance that a set does not fit in the default ``max_points``."""

PADDING = 8
"""The default ``max_points`` is a multiple of this, so that similar kernels share a compilation."""

NO_MAX_POINTS = (
    "DPP cannot choose max_points under jit or vmap, where it cannot see how large its sets are. "
    "Pass max_points=64 for up to 25 points on average, or 25 more than twice the average. "
    "Outside the trace, cd.DPP(kernel).max_points gives a value."
)

# An eager call scores sets with this many matrix entries between two reports of its progress.
_SCORED_AT_ONCE = 2**22


class TruncationWarning(UserWarning):
    """A process may be more than 1% away, in total variation, from its true kernel's process.

    The usual cause is a ``Spectrum`` whose rank is too low for the process built on it. Raise the
    rank, or pass the kernel itself. A Markov chain also gives this warning when its ``max_points``
    or its proposal keeps it from sets that the process has.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", cd.TruncationWarning)
    """


class Route(Module):
    """One process, of fixed or of random size, with a way to draw it.

    The density of a set X, in any order, is exp(``log_det``(X)) over a normaliser. Call every
    method but ``snapshot`` and ``condition`` on the route that ``snapshot`` returns.
    """

    name: ClassVar[str]

    def snapshot(self) -> Self:
        """Return a copy in which the kernel's user functions are traced as they are now."""
        return self

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel:
        """The kernel that the process came from."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of slots in a draw: k, or ``max_points``."""

    @property
    @abc.abstractmethod
    def is_derived(self) -> bool:
        """Whether the process is conditioned or marginal, so that its L is not ``kernel``."""

    @property
    @abc.abstractmethod
    def has_pathwise_gradient(self) -> bool:
        """Whether ``draw`` can be differentiated."""

    @abc.abstractmethod
    def draw(self, key: Array, count: int, method: str, options: Options) -> PointSet:
        """Draw ``count`` independent sets, with ``(count, size, d)`` points.

        A failure raises, or gives NaN under a trace. Differentiating the sets gives an unbiased
        derivative, or raises.
        """

    def likely_sets(self, key: Array, most: int, size: Array) -> Array:
        """Return up to ``most`` sets from which to seek a mode. Their first ``size`` points count.

        About half of a DPP's draws reach its likeliest size, so the largest of more are taken.
        """
        points, mask = self.draw(key, 3 * most, "auto", Options())
        return points[jnp.argsort(mask.sum(1, dtype=size.dtype) < size, stable=True)[:most]]

    @abc.abstractmethod
    def log_det(self, x: Array, mask: Array) -> Array:
        """Return log det L_X, where X is the rows of the ``(n, d)`` ``x`` that ``mask`` marks."""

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
    """Return a number of slots that a DPP of this ``mean`` size all but never overflows.

    It is a Poisson quantile, rounded up to a multiple of ``padding``. That is safe because the
    tails of a DPP's size are lighter than Poisson's.
    """
    return padding * math.ceil((pdtrik(1 - OVERFLOW_CHANCE, float(mean)) + 1) / padding)


def log_dets(route: Route, sets: PointSet) -> Array:
    """Return ``route.log_det`` of each of a batch of sets, in blocks if there are many."""
    *batch, size, dim = sets.points.shape
    count = math.prod(batch)
    block_size = max(_SCORED_AT_ONCE // max(size, 1) ** 2, 1)
    if count <= block_size:
        return _log_dets(route, sets)
    flat = PointSet(sets.points.reshape(count, size, dim), sets.mask.reshape(count, size))
    return with_progress(_log_dets, route, flat, block_size, "set").reshape(batch)


@compiled()
def _log_dets(route: Route, sets: PointSet) -> Array:
    if not sets.mask.shape[-1]:
        return jnp.zeros(sets.mask.shape[:-1], sets.points.dtype)
    return over_batch(route.log_det, 2, *sets)
