"""What every random set of points can do, whether a kernel, a formula or a model defines it."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution.policy import Options
from contdpp_jax.plumbing.checks import as_choice, as_key, as_shape
from contdpp_jax.plumbing.devices import on_device_of, reshaped
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.reading.tables import BLANK, Header


class PointProcess(Module):
    """The base class of ``KDPP``, ``DPP``, the ensembles and ``spatial.Process``."""

    _methods: ClassVar[tuple[str, ...]] = ("auto",)  # The values that ``sample`` takes as a method.

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number d of coordinates that a point has."""

    @property
    def fixed_size(self) -> int | None:
        """The number of points in every set, or None if that is random."""
        return None

    @property
    def has_pathwise_gradient(self) -> bool:
        """Whether ``jax.grad`` can pass through ``sample``."""
        return False

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        method: str = "auto",
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> Any:
        """Draw independent sets of points, each in random order.

        Args:
            key: A PRNG key.
            shape: The shape of the batch of sets. It is static under ``jit``.
            method: ``"auto"`` is the fastest. A process on a spectrum also takes ``"inverse_cdf"``,
                the method of Affandi, Fox and Taskar, which has the same law. It is static.
            mesh: A mesh of devices, over which the draws are split.
            progress: Whether to show a bar. By default one appears after two seconds of an
                eager call.
            batch_size: The most draws to work on at once, which is static under ``jit``. By
                default it suits the device. Like ``mesh``, it changes the draws only by rounding.

        Returns:
            ``(*shape, fixed_size, d)`` points. If the size is random, a ``PointSet`` of
            ``(*shape, max_points, d)`` points and their mask, with zeros as padding.
            ``jax.grad`` through them is unbiased for any continuous function that ignores their
            order, or else it raises.

        Raises:
            ValueError: If a draw fails, or has more than ``max_points`` points. Under a trace it is
                NaN instead, except inside ``cd.checked``. Also if the draws are differentiated and
                ``has_pathwise_gradient`` is false: then use ``cd.expectation``.
        """
        key, shape = as_key(key), as_shape(shape)
        method = as_choice(method, "method", self._methods)
        options = Options.of(mesh, progress, batch_size)
        with on_device_of((key, self)):
            draws = self._draws(key, math.prod(shape), method, options)
        return jax.tree.map(lambda leaf: reshaped(leaf, shape + leaf.shape[1:]), draws)

    @abc.abstractmethod
    def _draws(self, key: Array, count: int, method: str, options: Options) -> Any:
        """Return the result of ``sample`` for the shape ``(count,)``."""

    @abc.abstractmethod
    def _inferred_log_prob(self, x: Any) -> Array:
        """Do the work of ``inferred_log_prob``."""

    def _scored_draws(self, key: Array, count: int, smooth: bool) -> tuple[PointSet, Array]:
        """Do the work of ``scored_draws``."""
        raise ValueError(_NOT_SCORED.format(type(self).__name__))

    def _sources(self) -> Any:
        """Do the work of ``sources_of``."""
        return self

    def _points_header(self) -> Header:
        """Do the work of ``points_header``."""
        return BLANK


_NOT_SCORED = "process must be a cd.KDPP or a cd.DPP, or one of cd.ensembles; got {}."


def inferred_log_prob(process: PointProcess, x: Any) -> Array:
    """Return ``log_prob`` for a sampler of the parameters.

    It refuses a derivative that would only be an estimate, and allows for a wild first guess.
    """
    return process._inferred_log_prob(x)


def scored_draws(process: Any, key: Array, count: int, smooth: bool) -> tuple[PointSet, Array]:
    """Return ``count`` draws, and for each a zero whose derivative is its score.

    A term that all the scores share may be left out. If ``smooth``, the points carry as much of the
    derivative as they can.
    """
    if not isinstance(process, PointProcess):
        raise ValueError(_NOT_SCORED.format(type(process).__name__))
    return process._scored_draws(as_key(key), count, smooth)


def sources_of(process: PointProcess) -> Any:
    """Return a pytree of all that the draws depend on, with what a user's functions close over."""
    return process._sources()


def points_header(process: PointProcess) -> Header:
    """Return the column names, coordinate system and unit of time that points are read in."""
    return process._points_header()
