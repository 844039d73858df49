"""The interface of a basis: the functions of which eigenfunctions are linear combinations.

Besides values, a basis gives two things. ``draw`` places a point by inverting one CDF for each
coordinate. ``sections`` are the partial integrals behind those CDFs, which a draw's gradient needs.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.module import Module

FEW_AXES = 4
"""A product over up to this many axes is written out term by term, and cannot underflow."""


class Proposals(NamedTuple):
    """A pool of n points from a majorant.

    A point is accepted if its residual exceeds ``uniforms * height``. Only that ratio matters, so
    at each point ``values`` may carry any factor, provided that ``height`` carries its square.
    """

    u: Array  # (n, d)
    values: Array  # (functions, n): the values of some functions at the points.
    height: Array  # (n,): the majorant, which lies above the sum of those values' squares.
    uniforms: Array  # (n,): the random numbers that decide acceptance.


class Basis(Module):
    """D functions of the frame coordinates u, each a product over axes.

    Eigenfunctions are combinations of them. Arrays of values are ``(D, n)``.
    """

    @abc.abstractmethod
    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """Return ``(D, n)`` values and an ``(n,)`` log scale, at ``(n, d)`` points.

        The functions are ``values * exp(log_scale)``. In high dimension that product would
        underflow.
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
    def sections(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Partial integrals of FFᵀ for F = ``combine(weights, B)``, as two stacks of d.

        In entry a, the axes before a are fixed at ``u`` and those after it are integrated
        out. Axis a is integrated beyond u_a in the first stack, and fixed in the second.
        """

    def trusts_sections(self, mixing: Array, chances: Array) -> Array:
        """Whether ``sections`` keeps its digits for combinations drawn with these chances."""
        return jnp.bool_(True)


def combine(weights: Array, values: Array) -> Array:
    """weightsᵀ values. Diagonal weights are held as a vector."""
    return weights[:, None] * values if weights.ndim == 1 else weights.T @ values


def stack_sections(whole: Array, beyond: Array, at: Array) -> tuple[Array, Array]:
    """``Basis.sections`` of the basis itself, from three integrals of BBᵀ on each axis.

    They are over the ``whole`` axis, over the part ``beyond`` u, and ``at`` u alone. Each has the
    axis as its first index.
    """
    # rest[a] is the product of the whole integrals over the axes after a.
    rest = [jnp.ones_like(whole[0])]
    for factor in whole[:0:-1]:
        rest.insert(0, rest[0] * factor)
    fixed = rest[-1]
    first = []
    second = []
    for a in range(len(whole)):
        first.append(fixed * beyond[a] * rest[a])
        fixed = fixed * at[a]
        second.append(fixed * rest[a])
    return jnp.stack(first), jnp.stack(second)


def mix_sections(sections: tuple[Array, Array], weights: Array) -> tuple[Array, Array]:
    """Convert sections of the basis B into sections of ``combine(weights, B)``."""
    if weights.ndim == 1:
        first, second = (s * jnp.outer(weights, weights)[None] for s in sections)
    else:
        first, second = (jnp.einsum("im,aij,jn->amn", weights, s, weights) for s in sections)
    return first, second


def rescale(coefficients: Array) -> Array:
    """Scale coefficients to a largest size of 1, so that a long product cannot underflow."""
    return coefficients / jnp.abs(coefficients).max().astype(coefficients.dtype)
