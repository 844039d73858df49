"""What a process may ask of a route. Arguments arrive checked, as arrays of the right shape."""

import abc

from jax import Array
from jax.sharding import Mesh

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet

MAX_POINTS = 4096


class TruncationWarning(UserWarning):
    """A process may be more than 1% away, in total variation, from its kernel's own.

    >>> import warnings
    >>> warnings.simplefilter("ignore", cd.TruncationWarning)
    """


class Route(Module):
    """One process, of fixed or of random size, with a way to draw and to score it.

    The density of a set X, in any order, is exp(``log_det``(X) - ``log_normalizer``).
    """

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

    @abc.abstractmethod
    def draw(self, key: Array, count: int, method: str, mesh: Mesh | None) -> PointSet:
        """``count`` independent sets. A failure raises, or is NaN under a trace.

        Their derivative is unbiased, or raises.
        """

    @abc.abstractmethod
    def log_det(self, x: Array, mask: Array) -> Array:
        """log det L over the masked rows of one ``(n, d)`` set."""

    @abc.abstractmethod
    def log_normalizer(self) -> Array:
        """log e_k, or log det(I + L). NaN if the process is invalid."""

    @abc.abstractmethod
    def expected_size(self) -> Array:
        """The mean number of points."""

    @abc.abstractmethod
    def intensity(self, x: Array) -> Array:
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
