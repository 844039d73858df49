"""What a route may ask of a spectrum's eigenvalues.

They choose the eigenfunctions of a draw, which is its phase 1, and they give the normaliser and the
distance from the true kernel's process. They never evaluate a function.

A DPP chooses each eigenfunction independently, with probability λ / (1 + λ). A k-DPP chooses a set
of k, with probability proportional to the product of their λ. The sum of those products over all
sets of k is the elementary symmetric polynomial e_k, which is the k-DPP's normaliser.

Several methods take the logarithm of a *gain* z, a factor on every eigenvalue. A DPP has z = 1. A
k-DPP resembles the DPP of zL~, for the z that makes the expected size about k.
"""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.numerics.symmetric import Contour, symmetric_table
from contdpp_jax.plumbing.module import Module


class Choice(NamedTuple):
    """The result of phase 1: the eigenfunctions that one draw has chosen."""

    labels: Array  # One label for each slot of the draw.
    number: Array  # How many were chosen. The slots from this one on are padding.
    status: Array  # The code of a ``Status``.


class Table(NamedTuple):
    """The ``symmetric_table`` of the listed eigenvalues, from which sets of k of them are drawn."""

    growth: Array  # (k, rank): how much log e_j grows from the first n eigenvalues to all of them.
    log_e: Array  # log e_0, ..., log e_k

    def log_z(self) -> Array:
        """The log gain, log(e_(k-1) / e_k). A further, small λ would be chosen with chance zλ."""
        return self.log_e[-2] - self.log_e[-1]

    def splits(self, log_rest: Array) -> Array:
        """The log weights of the ways to split k choices between the list and further eigenvalues.

        If the further eigenvalues sum to τ = exp(``log_rest``), then taking j of them, with repeats
        allowed, has the weight e_(k-j) τ^j / j!. The result has one entry for each j = 0, ..., k.
        """
        j = jnp.arange(len(self.log_e), dtype=self.log_e.dtype)
        return self.log_e[::-1] + j * log_rest - gammaln(j + 1)


class Eigenvalues(Module):
    """The eigenvalues λ of L~.

    ``logs`` lists the logarithms of the largest, descending, with ``LOG_ZERO`` for those that are
    lost in rounding.

    Phase 1 uses the counters -1, -2, ... of a draw's random stream ``seed``, and leaves 0, 1, ...
    to phase 2. Its argument ``labels`` comes from ``Eigenfunctions.labels``, and identifies the
    eigenfunction of each listed eigenvalue.
    """

    logs: Array

    @property
    def rank(self) -> int:
        """The number of listed eigenvalues."""
        return self.logs.shape[-1]

    def table(self, k: int) -> Table:
        """Build the table that ``choose_k`` needs for sets of k. All draws share it."""
        return Table(*symmetric_table(lax.stop_gradient(self.logs), k))

    @abc.abstractmethod
    def choose_k(self, seed: Array, table: Table, labels: Array) -> Choice:
        """Choose k eigenfunctions, with probability proportional to the product of their λ."""

    @abc.abstractmethod
    def choose_any(self, seed: Array, size: int, labels: Array) -> Choice:
        """Choose each eigenfunction independently, with probability λ / (1 + λ).

        The result has ``size`` slots. Its status is ``OVERFLOW`` if more than that were chosen.
        """

    @abc.abstractmethod
    def log_normalizer(self, log_z: Array) -> Array:
        """Return log det(I + zL~), whose derivative in log z is the expected size."""

    @abc.abstractmethod
    def contour(self, k: int) -> Contour:
        """The contour whose integral is e_k, the normaliser of sets of k."""

    @abc.abstractmethod
    def is_accurate(self, log_z: Array) -> Array:
        """Whether phase 1, ``log_normalizer`` and ``contour`` are all accurate for zL~."""

    def converges(self, log_z: Array) -> Array:
        """Whether ``log_normalizer`` and ``contour`` are accurate for zL~. Phase 1 may not be."""
        return self.is_accurate(log_z)

    def is_quick(self, log_z: Array) -> Array:
        """Whether phase 1 is quick for zL~, and fails less than once in a billion draws."""
        return self.is_accurate(log_z)

    @abc.abstractmethod
    def distance(self, table: Table | None) -> Array | None:
        """A bound on the total variation from the true process, or None if none is known.

        The bound is for the k-DPP if a ``table`` is given, and otherwise for the DPP.
        """

    @abc.abstractmethod
    def log_unlisted(self) -> Array:
        """Return log Σλ over the eigenvalues of L~ that are not listed."""

    @abc.abstractmethod
    def count(self) -> Array:
        """How many eigenvalues are not zero. It may be infinite."""

    @abc.abstractmethod
    def capacity(self) -> float:
        """The ``count`` as a Python number, or the most that it could be if it is traced."""

    @abc.abstractmethod
    def shifted(self, change: Array) -> Self:
        """The eigenvalues of exp(change) times the kernel."""

    @abc.abstractmethod
    def log_lacking(self, rank: int) -> Array | None:
        """The log of tr L less the first ``rank`` eigenvalues, or None unless L~ ≤ L is known."""
