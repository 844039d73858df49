"""The derivative of eigenfunctions whose eigenvalues tie.

Such functions have no derivative of their own, because the least change of the kernel picks new
ones within the tie. So the functions are held fixed, and the kernel's matrix between them is
written as Λ^½ (I + H) Λ^½, where Λ is the diagonal of eigenvalues. H is zero in value, and its
derivative is the part of the change that splits a tie. It thus affects gradients alone.
"""

import abc

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.transforms import tangent_only


class Ties(Module):
    """The ``(rank, rank)`` matrix H."""

    @abc.abstractmethod
    def apply(self, values: Array) -> Array:
        """H @ values, which is zero and costs nothing unless it is differentiated."""

    @abc.abstractmethod
    def root(self, scales: Array) -> Array:
        """(I + H/2)ᵀ diag(scales), as a vector if that is diagonal."""

    @abc.abstractmethod
    def head(self, rank: int) -> "Ties":
        """The ties among the first ``rank`` functions."""

    @abc.abstractmethod
    def scaled(self, factors: Array) -> "Ties":
        """The ties whose matrix is H diag(factors)."""


class NoTies(Ties):
    """No change of the kernel's leaves can mix the functions, so H is 0."""

    def apply(self, values: Array) -> Array:
        return jnp.zeros_like(values)

    def root(self, scales: Array) -> Array:
        return scales

    def head(self, rank: int) -> Ties:
        return self

    def scaled(self, factors: Array) -> Ties:
        return self


class _Dense(Ties):
    """Ties whose H is formed as a matrix."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """Form H as a ``(rank, rank)`` array."""

    def apply(self, values: Array) -> Array:
        return tangent_only(_times, self, values)

    def root(self, scales: Array) -> Array:
        eye = jnp.eye(len(scales), dtype=scales.dtype)
        return (eye + tangent_only(_matrix, self) / 2).T * scales[None]

    def scaled(self, factors: Array) -> Ties:
        return Coupling(self.matrix() * factors[None])


class Coupling(_Dense):
    """H as an eigensolver gives it; see ``linalg.perturbation``."""

    entries: Array

    def matrix(self) -> Array:
        return self.entries

    def head(self, rank: int) -> Ties:
        return Coupling(self.entries[:rank, :rank])


class Ladder(_Dense):
    """H = Σ_ij shear_ij a_i† a_j between products of Hermite functions.

    The ladder operator a_j lowers the degree on axis j, and a_i† raises that on axis i. So H joins
    multi-indices m and n where δ = m - n is e_i - e_j, and is shear_ij √(m_i n_j) there.
    """

    shear: Array  # (d, d), the off-diagonal of log b
    indices: Array  # (rank, d)

    def matrix(self) -> Array:
        shear = self.shear
        indices = self.indices.astype(self.shear.dtype)

        def across(left: Array, right: Array) -> Array:
            """Σ_a (left(m) - left(n))_a (right(m) - right(n))_a for all pairs."""
            diagonal = (left * right).sum(1)
            cross = left @ right.T
            return diagonal[:, None] + diagonal[None] - cross - cross.T

        total = indices.sum(1)
        squares = indices * indices
        # δ is e_i - e_j exactly when its squares sum to 2 and its entries sum to 0.
        joined = (across(indices, indices) == 2) & (total[:, None] == total[None])
        both = across(indices, squares)  # Σ δ²(m + n) = 2 m_i + 2 n_j - 2
        apart = squares.sum(1)[:, None] - squares.sum(1)[None]  # Σ δ(m + n) = 2 m_i - 2 n_j
        product = jnp.where(joined, (both + 2 + apart) * (both + 2 - apart) / 16, 0)
        return -across(indices @ shear, indices) / 2 * jnp.sqrt(lax.stop_gradient(product))

    def head(self, rank: int) -> Ties:
        return Ladder(self.shear, self.indices[:rank])


def _matrix(ties: _Dense) -> Array:
    return ties.matrix()


def _times(ties: _Dense, values: Array) -> Array:
    return ties.matrix() @ values
