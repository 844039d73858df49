"""What a route may ask of a spectrum's eigenfunctions.

Phase 1 returns the *labels* of some eigenfunctions, and ``Eigenfunctions.span`` turns those into a
``Span``. Phase 2 then places one point for each function. Let φ(u) be the vector of their values.
The next point's density is proportional to its *residual*: the squared length of the part of φ(u)
that is orthogonal to φ at the points already placed.

A residual is at most |φ(u)|². So one *majorant*, a function above |φ|² that is easy to draw from,
serves for the rejection sampling of all the points. Proposals are made in batches, called *pools*.
Where the majorant is too loose, a draw inverts CDFs instead.

Eigenfunctions also give the partial integrals and the derivatives that a draw's gradient needs. All
work is in the coordinates u of their ``frame``, in which they are orthonormal, unless a method says
otherwise.
"""

import abc
import math
from typing import Any, ClassVar, Self

from jax import Array

from contdpp_jax.execution.policy import step_size
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.plumbing.module import Module
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals
from contdpp_jax.spectra.eigenfunctions.ties import Ties
from contdpp_jax.spectra.solvers.dual import Dual


class Majorised(Module):
    """One draw's eigenfunctions φ, with a majorant above |φ|² whose integral is ``mass``.

    It holds only what differs between draws, so its methods take the ``functions`` that made it.
    With m points left to place, a proposal is accepted with probability m / ``mass``.
    """

    active: Array  # (size,): true for the slots that hold a function, and false for padding.
    mass: Array
    is_complex: ClassVar[bool] = False

    @abc.abstractmethod
    def propose(self, functions: Any, seed: Array, counter: Array, count: int) -> Proposals:
        """Draw ``count`` points from the majorant, and evaluate φ there.

        The random numbers are those of the stream ``seed`` at ``counter``.
        """


class Span(Majorised):
    """One draw's real eigenfunctions, whose points can also be placed by inverting CDFs."""

    @abc.abstractmethod
    def evaluate(self, functions: Any, u: Array) -> Array:
        """φ at ``(n, d)`` points as ``(size, n)``, up to a factor for each point."""

    @abc.abstractmethod
    def draw(self, functions: Any, prepared: Any, uniforms: Array, direction: Array) -> Array:
        """Draw a point with density (direction·φ)², by inverse CDFs at ``(d, 2)`` uniforms.

        ``direction`` is a ``(size,)`` unit vector, and ``prepared`` is ``functions.prepare()``.
        """


class Eigenfunctions(Module):
    """Orthonormal φ_1, ..., φ_rank, each a combination of the functions of ``basis``."""

    frame: Frame
    basis: Basis
    ties: Ties

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Evaluate φ at ``(n, d)`` points in the user's coordinates, where it is orthonormal too.

        Returns:
            ``(rank, n)`` values and an ``(n,)`` log scale. φ is values × exp(log scale).
        """
        values, log_scale = self.basis.evaluate(self.frame.locate(x))
        return self.from_basis(values), log_scale - self.frame.log_det / 2

    @abc.abstractmethod
    def from_basis(self, values: Array) -> Array:
        """Combine the ``(D, n)`` values of the basis into the ``(rank, n)`` values of φ."""

    @abc.abstractmethod
    def weights(self, scales: Array) -> Array:
        """W such that ``combine(W, B)`` is each φ times its scale, with the ties' derivative."""

    @abc.abstractmethod
    def labels(self) -> Array:
        """The label of each listed function, along the first axis. ``span`` takes such labels."""

    @abc.abstractmethod
    def span(self, labels: Array, active: Array) -> Span:
        """Gather one draw's functions from their labels. ``active`` is false for padding."""

    @abc.abstractmethod
    def pool(self, size: int) -> tuple[int, int]:
        """Return the proposals in a pool for ``size`` slots, and the numbers held per proposal."""

    @abc.abstractmethod
    def inversion_cost(self) -> float:
        """The cost of ``Span.draw``, counted in proposals. Infinite if rejection always wins."""

    @abc.abstractmethod
    def prepare(self) -> Any:
        """Whatever ``Span.draw`` needs that is the same for all spans."""

    @abc.abstractmethod
    def trusts_sections(self, chances: Array) -> Array:
        """Whether ``basis.sections`` is accurate for functions drawn with these chances."""

    @abc.abstractmethod
    def head(self, rank: int) -> Self:
        """The first ``rank`` functions alone."""

    @abc.abstractmethod
    def recombined(self, change: Dual, logs: Array) -> "Eigenfunctions":
        """Return the functions change.mixingᵀ φ, as conditioning needs.

        They must be the eigenfunctions of a kernel that is at most the present one, whose log
        eigenvalues are ``logs``.
        """


def pool_size(wanted: float, size: int, most: int) -> int:
    """Turn the ``wanted`` number of proposals into the size of a pool, for ``size`` slots.

    The number is capped at ``most``, unless ``size`` is large, and rounded up to whole vectors. An
    accelerator gets a multiple of it, so that most of its draws need a single pool.
    """
    # For a large draw the cap rises to this many proposals for each point.
    least_per_point = 0.7
    # An accelerator's pool is this many times a CPU's.
    accelerator_factor = 3
    pool = min(wanted, max(most, least_per_point * size)) * step_size(1, accelerator_factor)
    # A CPU works on this many numbers in one instruction.
    vector_length = 16
    return vector_length * math.ceil(pool / vector_length)
