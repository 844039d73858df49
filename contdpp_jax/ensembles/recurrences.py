"""Characteristic polynomials of banded random matrices, as recurrences on two numbers.

A recurrence carries a pair (u, v) through n steps, each of which is linear in the pair. The last
u is the characteristic polynomial at x. The number of times that u changes sign on the way is the
number of roots below x, as in Sturm's theorem. ``roots`` needs nothing else of a matrix.
"""

import abc
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.module import Module

Pair = tuple[Array, Array]


class Recurrence(Module):
    """One matrix of order n. Its methods work on many values of x at once."""

    coefficients: Array  # (n, 2) or (n, 3), with a row for each step.

    is_positive: ClassVar[bool] = False
    """Whether the roots are positive, and even tiny ones are found to full relative accuracy."""

    @abc.abstractmethod
    def bounds(self) -> Pair:
        """An interval that holds all the roots."""

    def prepare(self, x: Array) -> Any:
        """What ``start`` and ``advance`` need to know of x."""
        return x

    def start(self, x: Any) -> Pair:
        """The pair before the first step. Its u is positive."""
        return jnp.ones_like(x), jnp.zeros_like(x)

    @abc.abstractmethod
    def advance(self, x: Any, pair: Pair, row: Array) -> Pair:
        """The pair after the step whose coefficients are ``row``."""

    def finish(self, x: Any, pair: Pair, row: Array) -> Array:
        """The last step, of which only u is needed."""
        return self.advance(x, pair, row)[0]


class Tridiagonal(Recurrence):
    """A symmetric tridiagonal matrix. A row is a diagonal entry and the square of the next one."""

    def bounds(self) -> Pair:
        diagonal, squares = self.coefficients.T
        reach = jnp.abs(diagonal).max() + 2 * jnp.sqrt(squares.max())
        return -1.01 * reach, 1.01 * reach

    def advance(self, x: Array, pair: Pair, row: Array) -> Pair:
        u, v = pair
        return (row[0] - x) * u - v, row[1] * u


class Bidiagonal(Recurrence):
    """B Bᵀ for a bidiagonal B. A row holds the squares of the two entries in a column of B.

    The step is the differential form of the stationary qd transform. It never forms B Bᵀ, in
    whose entries the small eigenvalues would be lost.
    """

    is_positive = True

    def bounds(self) -> Pair:
        norm = jnp.sqrt(self.coefficients.max(0)).sum()
        return jnp.zeros_like(norm), 1.01 * norm**2

    def advance(self, x: Array, pair: Pair, row: Array) -> Pair:
        u, v = pair
        shifted = v - x * u
        return row[0] * u + shifted, row[1] * shifted


class Szego(Recurrence):
    """A unitary CMV matrix, whose roots x are the angles of its eigenvalues.

    Szegő's recurrence on the unit circle moves a phase ψ, and here (u, v) is (sin ψ/2, cos ψ/2)
    up to a positive factor. Each step applies a Möbius map that fixes the phase 0, and then turns
    the phase by x. So the arithmetic is real, and no eigensolver for unitary matrices is needed.
    """

    @staticmethod
    def of(squares: Array, complements: Array, angles: Array) -> "Szego":
        """From the deformed Verblunsky coefficients γ, the last of which is on the circle.

        Args:
            squares: ``(n,)`` values of |γ|².
            complements: ``(n,)`` values of 1 - |γ|², which would lose digits if computed here.
            angles: ``(n,)`` arguments of γ.
        """
        radii = jnp.sqrt(squares)
        squared_distances = (complements / (1 + radii)) ** 2 + 4 * radii * jnp.sin(angles / 2) ** 2
        return Szego(jnp.stack([complements, squared_distances, 2 * radii * jnp.sin(angles)], 1))

    def bounds(self) -> Pair:
        zero = jnp.zeros((), self.coefficients.dtype)
        return zero, zero + 2 * math.pi

    def prepare(self, x: Array) -> Pair:
        return jnp.sin(x / 2), jnp.cos(x / 2)

    def start(self, x: Pair) -> Pair:
        return x

    def advance(self, x: Pair, pair: Pair, row: Array) -> Pair:
        sin, cos = x
        u = row[0] * pair[0]
        v = self.finish(x, pair, row)
        return cos * u + sin * v, cos * v - sin * u

    def finish(self, x: Pair, pair: Pair, row: Array) -> Array:
        u, v = pair
        return row[1] * v - row[2] * u
