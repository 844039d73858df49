"""What a route may ask of a spectrum's eigenvalues.

They choose the eigenfunctions of a draw, which is its phase 1, and they give the normaliser and
the distance from the true kernel's process. They never evaluate a function.
"""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.symmetric import Contour, symmetric_table


class Choice(NamedTuple):
    """The ``labels`` of one draw's eigenfunctions. Those from ``number`` on are padding."""

    labels: Array
    number: Array
    status: Array  # The code of a ``Status``.


class Table(NamedTuple):
    """``symmetric_table`` of the listed eigenvalues, from which sets of k of them are drawn."""

    growth: Array  # (k, rank)
    log_e: Array  # log e_0, ..., log e_k

    def log_z(self) -> Array:
        """log(e_(k-1) / e_k): a further, small eigenvalue λ would be chosen with chance zλ."""
        return self.log_e[-2] - self.log_e[-1]

    def splits(self, log_rest: Array) -> Array:
        """Log e_(k-j) τ^j / j! for j = 0, ..., k: the weight of j from a further mass τ."""
        j = jnp.arange(len(self.log_e), dtype=self.log_e.dtype)
        return self.log_e[::-1] + j * log_rest - gammaln(j + 1)


class Eigenvalues(Module):
    """The λ of L~. ``logs`` lists the largest, descending, with ``LOG_ZERO`` for those lost.

    Choosing uses the turns -1, -2, ... of a draw's stream, and leaves 0, 1, ... to phase 2.
    ``labels`` has a row for each listed eigenvalue, by which its eigenfunction is known.
    """

    logs: Array

    @property
    def rank(self) -> int:
        """How many are listed."""
        return self.logs.shape[-1]

    def table(self, k: int) -> Table:
        """What ``choose_k`` needs for sets of k."""
        return Table(*symmetric_table(lax.stop_gradient(self.logs), k))

    @abc.abstractmethod
    def choose_k(self, seed: Array, table: Table, labels: Array) -> Choice:
        """K eigenfunctions, with probability proportional to the product of their λ."""

    @abc.abstractmethod
    def choose_any(self, seed: Array, size: int, labels: Array) -> Choice:
        """Each eigenfunction independently, with probability λ / (1 + λ), in ``size`` places."""

    @abc.abstractmethod
    def log_normalizer(self, log_z: Array) -> Array:
        """Log det(I + zL~), whose derivative in log z is the expected size."""

    @abc.abstractmethod
    def contour(self, k: int) -> Contour:
        """The contour whose integral is e_k, the normaliser of sets of k."""

    @abc.abstractmethod
    def is_accurate(self, log_z: Array) -> Array:
        """Whether the methods above are accurate for zL~."""

    def converges(self, log_z: Array) -> Array:
        """``is_accurate``, for all but the choice of eigenfunctions."""
        return self.is_accurate(log_z)

    def is_quick(self, log_z: Array) -> Array:
        """Whether that choice is quick, and would not fail once in a billion draws."""
        return self.is_accurate(log_z)

    @abc.abstractmethod
    def distance(self, table: Table | None) -> Array | None:
        """A bound on the total variation from the true process, where there is one.

        It is the k-DPP's if a ``table`` is given, and else the DPP's.
        """

    @abc.abstractmethod
    def log_unlisted(self) -> Array:
        """Log Σλ over the eigenvalues of L~ that are not listed."""

    @abc.abstractmethod
    def count(self) -> Array:
        """How many eigenvalues are not zero. It may be infinite."""

    @abc.abstractmethod
    def capacity(self) -> float:
        """``count`` if the values are concrete, and else the most that it could be."""

    @abc.abstractmethod
    def shifted(self, change: Array) -> Self:
        """Those of exp(change) times the kernel."""

    @abc.abstractmethod
    def log_lacking(self, rank: int) -> Array | None:
        """log(tr L - the sum of the first ``rank``), or None unless L~ ≤ L is known."""
