"""What a route may ask of a spectrum's eigenfunctions.

They evaluate, propose points, integrate a slice, and carry their own derivative. Work is in the
coordinates u of their ``frame``, in which they are orthonormal, unless a method says otherwise.
"""

import abc
import math
from typing import Any, ClassVar, Self

from jax import Array

from contdpp_jax.execution.policy import step_size
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.numerics.module import Module
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals
from contdpp_jax.spectra.eigenfunctions.ties import Ties
from contdpp_jax.spectra.solvers.dual import Dual

_VECTOR = 16  # Numbers that a CPU works on in one instruction.
_WIDE_POOLS = 3
_LARGE_POOL_PER_POINT = 0.7


class Enveloped(Module):
    """One draw's eigenfunctions φ, with an envelope above |φ|² whose integral is ``mass``.

    It holds only what differs between draws, so its methods take the ``functions`` that made it.
    """

    active: Array  # (size,): which places hold a function, and not padding.
    mass: Array
    is_complex: ClassVar[bool] = False

    @abc.abstractmethod
    def propose(self, functions: Any, seed: Array, turn: Array, count: int) -> Proposals:
        """``count`` points from the envelope, with φ there."""


class Span(Enveloped):
    """Real functions, whose points can also be placed by inverting CDFs."""

    @abc.abstractmethod
    def evaluate(self, functions: Any, u: Array) -> Array:
        """φ at ``(n, d)`` points as ``(size, n)``, up to a factor for each point."""

    @abc.abstractmethod
    def draw(self, functions: Any, prepared: Any, uniforms: Array, direction: Array) -> Array:
        """A point with density (direction·φ)², by inverse CDFs at ``(d, 2)`` uniforms."""


class Eigenfunctions(Module):
    """Orthonormal φ_1, ..., φ_rank, each a combination of the functions of ``basis``."""

    frame: Frame
    basis: Basis
    ties: Ties

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """φ at ``(n, d)`` points of the world, as ``(rank, n)`` values times exp(log_scale)."""
        values, log_scale = self.basis.evaluate(self.frame.locate(x))
        return self.from_basis(values), log_scale - self.frame.log_det / 2

    @abc.abstractmethod
    def from_basis(self, values: Array) -> Array:
        """φ, from the ``(D, n)`` values of the basis."""

    @abc.abstractmethod
    def weights(self, scales: Array) -> Array:
        """W such that ``combine(W, B)`` is each φ times its scale, with the ties' derivative."""

    @abc.abstractmethod
    def labels(self) -> Array:
        """A row for each listed function, by which ``span`` knows it."""

    @abc.abstractmethod
    def span(self, labels: Array, active: Array) -> Span:
        """The functions of one draw."""

    @abc.abstractmethod
    def pool(self, size: int) -> tuple[int, int]:
        """For spans of ``size``: how many proposals to make at once, and the numbers in each."""

    @abc.abstractmethod
    def inversion_cost(self) -> float:
        """That of ``Span.draw``, in proposals. Infinite if proposing is always cheaper."""

    @abc.abstractmethod
    def prepare(self) -> Any:
        """Whatever ``Span.draw`` needs that is the same for all spans."""

    @abc.abstractmethod
    def trusts_sections(self, chances: Array) -> Array:
        """Whether ``basis.sections`` is accurate for functions drawn with these chances."""

    @abc.abstractmethod
    def head(self, rank: int) -> Self:
        """The first ``rank`` alone."""

    @abc.abstractmethod
    def recombined(self, change: Dual, logs: Array) -> "Eigenfunctions":
        """The functions change.mixingᵀ φ, of a kernel below the one whose log λ are ``logs``."""


def pool_size(wanted: float, size: int, most: int) -> int:
    """``wanted`` proposals, in whole vectors, and no more than ``most`` unless ``size`` is large.

    An accelerator gets a multiple of that, so that most of its draws need a single pool.
    """
    pool = min(wanted, max(most, _LARGE_POOL_PER_POINT * size)) * step_size(1, _WIDE_POOLS)
    return _VECTOR * math.ceil(pool / _VECTOR)
