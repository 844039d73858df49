"""The interface between a spectrum's features and the samplers."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.module import Module

MAX_DENSE_RANK = 4096


class Basis(Module):
    """D functions of the frame coordinates u, each a product over axes.

    Eigenfunctions are combinations of them. Arrays of values are ``(D, n)``.
    """

    @abc.abstractmethod
    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The functions at ``(n, d)`` points, as ``values * exp(log_scale)``.

        In high dimension the values themselves would underflow.
        """

    def reach(self) -> Array | None:
        """The |u| on each axis beyond which all the functions are zero, if there is one."""
        return None

    def prepare(self) -> Any:
        """Whatever ``draw`` needs that does not depend on its coefficients."""
        return None

    @abc.abstractmethod
    def draw(self, uniforms: Array, coefficients: Array, prepared: Any) -> Array:
        """A point with density ∝ (Σ c_j B_j)², by inverse CDFs at ``(d, 2)`` uniforms."""

    @abc.abstractmethod
    def draw_cost(self) -> float:
        """The rough cost of ``draw``, in evaluations of the basis at one point."""

    @abc.abstractmethod
    def sections(self, u: Array, mixing: Array | None) -> tuple[Array, Array]:
        """Partial integrals of φφᵀ for φ = mixingᵀ B, as two ``(d, D, D)`` stacks.

        In entry a, the axes before a are fixed at ``u`` and those after it are integrated
        out. Axis a is integrated beyond u_a in the first stack, and fixed in the second.
        """


def stack_sections(whole: Array, beyond: Array, at: Array) -> tuple[Array, Array]:
    """``Basis.sections`` before mixing, from each axis's three kinds of factor."""
    rest = [jnp.ones_like(whole[0])]
    for factor in whole[:0:-1]:
        rest.insert(0, rest[0] * factor)
    fixed, first, second = rest[-1], [], []
    for a in range(len(whole)):
        first.append(fixed * beyond[a] * rest[a])
        fixed = fixed * at[a]
        second.append(fixed * rest[a])
    return jnp.stack(first), jnp.stack(second)


def mix_sections(sections: tuple[Array, Array], mixing: Array | None) -> tuple[Array, Array]:
    """Sections of the basis, turned into those of its combinations."""
    if mixing is None:
        return sections
    first, second = (jnp.einsum("im,aij,jn->amn", mixing, s, mixing) for s in sections)
    return first, second


def rescale(coefficients: Array) -> Array:
    """Coefficients with a largest entry of 1, so that a long product cannot underflow."""
    return coefficients / jnp.abs(coefficients).max().astype(coefficients.dtype)
