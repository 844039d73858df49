"""Families of orthonormal functions of one variable, one family for each axis."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.hermite import hermite_functions, hermite_reach, hermite_select
from contdpp_jax.numerics.quadrature import (
    ORDER,
    even_edges,
    panel_rule,
    piecewise,
    to_legendre,
)
from contdpp_jax.plumbing.checks import float_type, round_up
from contdpp_jax.plumbing.loops import shared_max
from contdpp_jax.plumbing.module import Module, replace, static

SELECTED_AT_ONCE = 16
"""The number of functions that ``select`` evaluates together."""


class Axes(Module):
    """r orthonormal functions on each axis. A new family defines ``scaled`` and ``edges``."""

    splits: ClassVar[int] = 16  # The fewest majorant cells in a panel.

    @abc.abstractmethod
    def scaled(self, u: Array) -> tuple[Array, Array]:
        """Evaluate at ``(d, n)`` coordinates, as ``(r, d, n)`` values and ``(d, n)`` log scales."""

    @abc.abstractmethod
    def edges(self) -> Array:
        """The ``(A, P + 1)`` edges of P panels, each at most about one wave of a function wide.

        A is d, or 1 if all axes are alike.
        """

    def only(self, axis: Array | int) -> Self:
        """The functions of one axis."""
        return self

    def first(self, count: int) -> Self:
        """At least the first ``count`` functions, and no more where that saves work."""
        return self

    def reach(self) -> Array | None:
        """The |u| on each axis beyond which all the functions are zero, if there is one."""
        return None

    def values(self, u: Array) -> Array:
        """The ``(r, d, n)`` values at ``(d, n)`` coordinates, with their scales multiplied in."""
        values, log_scale = self.scaled(u)
        return values * jnp.exp(log_scale)[None]

    def select(self, u: Array, indices: Array) -> Array:
        """Evaluate only the functions at ``(d, k)`` ``indices``, as ``(d, k, n)`` values.

        This is for sampling only, so an override need not be differentiable.
        """
        return self.values(u)[indices, np.arange(len(u))[:, None]]

    def cells(self, dim: int) -> Cells:
        """Tabulate a step function above the square of each function."""
        fixed = lax.stop_gradient(self)
        edges = fixed.edges()
        # The slack of a product compounds over its axes. Giving each axis d times this many cells
        # keeps it about the same in any dimension.
        cells_per_dim = 48
        splits = max(self.splits, round_up(cells_per_dim * dim / (edges.shape[1] - 1)))
        return Cells.above(lambda u: fixed.values(u.T).T, split_edges(edges, splits))


def split_edges(edges: Array, splits: int) -> Array:
    """Cut each panel of ``(A, P + 1)`` edges into equal parts."""
    fractions = (np.arange(splits) / splits).astype(edges.dtype)
    inner = edges[:, :-1, None] + jnp.diff(edges)[..., None] * fractions[None, None]
    return jnp.concatenate([inner.reshape(len(edges), -1), edges[:, -1:]], axis=1)


class HermiteAxes(Axes):
    """The first ``count`` Hermite functions, on every axis."""

    count: int = static()

    def scaled(self, u: Array) -> tuple[Array, Array]:
        return hermite_functions(u, self.count)

    def select(self, u: Array, indices: Array) -> Array:
        return hermite_select(u, indices, self.count)

    def first(self, count: int) -> Self:
        return replace(self, count=min(count, self.count))

    def edges(self) -> Array:
        # There is one panel for each wave, and this many more for the tails.
        spare_panels = 16
        return even_edges(hermite_reach(self.count), self.count // 2 + spare_panels)[None]


class PiecewiseAxes(Axes):
    """Functions known on a grid: a polynomial on each of its equal panels, and zero beyond."""

    splits = 32  # A panel holds more waves here.
    coefficients: Array  # (d, panels, ORDER, r), in Legendre polynomials
    half_width: Array  # (d,)

    @staticmethod
    def through(vectors: Array, half_width: Array) -> "PiecewiseAxes":
        """Interpolate ``(d, nodes, r)`` values, given times the roots of the quadrature weights."""
        dim, size, count = vectors.shape
        weights = jax.vmap(lambda w: panel_rule(even_edges(w, size // ORDER))[1])(half_width)
        values = (vectors / jnp.sqrt(weights)[..., None]).reshape(dim, -1, ORDER, count)
        return PiecewiseAxes(jnp.einsum("ij,apjr->apir", to_legendre(), values), half_width)

    def scaled(self, u: Array) -> tuple[Array, Array]:
        values = jax.vmap(piecewise)(self.coefficients, self.half_width, u)
        return jnp.transpose(lax.optimization_barrier(values), (2, 0, 1)), 0 * u

    def edges(self) -> Array:
        return jax.vmap(lambda w: even_edges(w, self.coefficients.shape[1]))(self.half_width)

    def select(self, u: Array, indices: Array) -> Array:
        """Evaluate groups of functions up to the highest index, which is seldom in the last one."""
        spare = -self.coefficients.shape[-1] % SELECTED_AT_ONCE
        padded = jnp.pad(self.coefficients, [(0, 0)] * 3 + [(0, spare)])
        rows = jnp.arange(SELECTED_AT_ONCE, dtype=indices.dtype)[None, :, None]

        def add(group: Array, chosen: Array) -> Array:
            first = group * SELECTED_AT_ONCE
            some = lax.dynamic_slice_in_dim(padded, first, SELECTED_AT_ONCE, 3)
            picks = (indices[:, None] == first + rows).astype(u.dtype)  # A product beats a gather.
            return chosen + jax.vmap(piecewise)(some, self.half_width, u) @ picks

        start = jnp.zeros((*u.shape, indices.shape[1]), u.dtype)
        groups = shared_max(indices) // SELECTED_AT_ONCE + 1
        return jnp.swapaxes(lax.fori_loop(jnp.int32(0), groups, add, start), 1, 2)

    def only(self, axis: Array | int) -> Self:
        return jax.tree.map(lambda leaf: leaf[axis][None], self)

    def first(self, count: int) -> Self:
        return replace(self, coefficients=self.coefficients[..., :count])

    def reach(self) -> Array:
        return self.half_width


class PolynomialAxes(Axes):
    """The functions q(u) p_m(u), for the polynomials p_m that are orthonormal under q².

    They obey the recurrence u p_m = links[m + 1] p_(m+1) + centres[m] p_m + links[m] p_(m-1).
    """

    density: AxisDensity
    centres: Array
    links: Array

    @staticmethod
    def of(density: AxisDensity, degree: int) -> "PolynomialAxes":
        """Find the recurrence up to ``degree``, by Stieltjes' procedure."""
        density = lax.stop_gradient(density)
        nodes, weights = panel_rule(density.wide_edges())
        current = jnp.sqrt(weights) * jnp.exp(density.log_profile(nodes))
        current /= jnp.linalg.norm(current)
        before = jnp.zeros_like(current)
        centres = []
        links = [jnp.zeros((), float_type())]
        for _ in range(degree):
            centres.append(current @ (nodes * current))
            after = (nodes - centres[-1]) * current - links[-1] * before
            links.append(jnp.linalg.norm(after))
            before, current = current, after / links[-1]
        return PolynomialAxes(density, jnp.stack([*centres, links[0]]), jnp.stack(links))

    def scaled(self, u: Array) -> tuple[Array, Array]:
        values = [jnp.zeros_like(u), jnp.ones_like(u)]
        for m in range(len(self.links) - 1):
            after = (u - self.centres[m]) * values[-1] - self.links[m] * values[-2]
            values.append(after / self.links[m + 1])
        return jnp.stack(values[1:]), self.density.log_root(u)

    def edges(self) -> Array:
        return self.density.wide_edges()[None]
