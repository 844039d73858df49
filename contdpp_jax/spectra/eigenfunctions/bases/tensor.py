"""The orthonormal basis of products of one function from each axis.

A product's square is itself a product over axes, so a point can be proposed one coordinate at a
time, from tables that are made once for each axis.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import fold_last, masked
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.quadrature import ORDER, panel_rule
from contdpp_jax.numerics.roots import choose, invert_cdf, panel_masses
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import materialised
from contdpp_jax.spectra.eigenfunctions.bases.axes import Axes
from contdpp_jax.spectra.eigenfunctions.bases.base import (
    FEW_AXES,
    Basis,
    Proposals,
    mix_sections,
    rescale,
    stack_sections,
)


class TensorBasis(Basis):
    """The D functions B_j(u) = Π_a ψ_(a, indices[j, a])(u_a), where ``axes`` gives the ψ."""

    axes: Axes
    cells: Cells  # Step functions above each ψ².
    indices: Array  # (D, d)

    @staticmethod
    def of(axes: Axes, indices: Array) -> "TensorBasis":
        """Build the products at ``(D, d)`` multi-indices, and tabulate the axes' majorants."""
        return TensorBasis(axes, axes.cells(indices.shape[1]), indices)

    @property
    def count(self) -> int:
        """The number of functions on each axis."""
        return self.cells.masses.shape[1]

    def without_tables(self) -> "TensorBasis":
        """Return a basis that cannot propose points, so that a program need not fill its tables."""
        masses = jnp.zeros_like(self.cells.masses)  # Their shape still gives ``count``.
        return replace(self, cells=replace(self.cells, tickets=None, heights=None, masses=masses))

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        values, log_scale = self.balanced(u.T)
        return self.multiply(values), log_scale.sum(0)

    def reach(self) -> Array | None:
        return self.axes.reach()

    def balanced(self, u: Array) -> tuple[Array, Array]:
        """The results of ``axes.scaled``, rescaled so that products over many axes stay near 1."""
        values, log_scale = self.axes.scaled(u)
        decay = (1.0 + np.arange(len(values))).astype(u.dtype) ** -2
        size = lax.stop_gradient((jnp.abs(values) * decay[:, None, None]).max(0))
        # Smaller values are about to underflow in float32, and are not rescaled.
        least_size = 1e-35
        size = jnp.where(size < least_size, 1, size)
        return values / size[None], log_scale + jnp.log(size)

    def multiply(self, values: Array) -> Array:
        """The products ``(D, n)`` of per-axis values ``(r, d, n)``."""
        dim = values.shape[1]
        if dim <= FEW_AXES:
            product = values[self.indices[:, 0], 0]
            for a in range(1, dim):
                product *= values[self.indices[:, a], a]
            return product
        start = jnp.ones((len(self.indices), values.shape[2]), values.dtype)
        axes = (jnp.swapaxes(values, 0, 1), self.indices.T)

        def times_axis(product: Array, axis: tuple[Array, Array]) -> tuple[Array, None]:
            factors, index = axis
            return product * factors[index], None

        return lax.scan(times_axis, start, axes)[0]

    def masses(self) -> Array:
        """The ``(D,)`` integrals of the step functions above each B_j²."""
        axis = self.cells.axes(self.indices.shape[1])[None]
        return fold_last(jnp.multiply, self.cells.masses[axis, self.indices])

    def propose(
        self, weights: Array, shares: Array, seed: Array, counter: Array, count: int
    ) -> Proposals:
        """Draw ``count`` proposals from the step functions above Σ weights_j B_j².

        Each proposal picks a source j in proportion to ``shares``, which is ``weights * masses()``,
        and comes from the step function above B_j². Keeping it with the ``chance`` B_j² over that
        step function would leave the density Σ weights B² itself. So the ``height`` that is
        returned is that sum divided by the chance, and no other function's cell need be read.

        Values are relative to the source's B_j, which keeps a product over many axes from
        underflowing. A function with no weight has the value zero.
        """
        dim = self.indices.shape[1]
        # Row 0 picks the source, and row 1 is for acceptance. Each coordinate takes two more.
        bits = streams.words(seed, counter, (2 * dim + 2, count))
        source = choose(streams.to_uniform(bits[0]), shares)
        degrees = self.indices[source]
        u, cell = self.cells.draw(bits[2:].reshape(2, count, dim), degrees)
        factors = self.axes.select(u.T, self.indices.T)  # (d, D, count)
        picked = jnp.take_along_axis(factors, source[None, None], 1, mode="promise_in_bounds")
        source_factors = picked[:, 0]  # (d, count)
        heights = self.cells.heights[self.cells.axes(dim)[None], cell, degrees]
        chance = fold_last(jnp.multiply, source_factors.T**2 / heights)
        # A proposal with a smaller chance is dropped, before 1 / B_j overflows.
        least_chance = 1e-10
        is_dropped = ~(chance > least_chance)
        scales = jnp.where(is_dropped[None], 0, 1 / source_factors)
        if dim <= FEW_AXES:
            relative = [factors[a] * scales[a][None] for a in range(dim)]
            values = functools.reduce(jnp.multiply, relative)
        else:
            values = (factors * scales[:, None]).prod(0)
        values = materialised(masked(values, weights[:, None] > 0))
        height = weights @ values**2 / jnp.where(is_dropped, 1, chance)
        return Proposals(u, values, height, streams.to_uniform(bits[1]))

    def prepare(self) -> Array:
        """Group the functions for ``draw``, as ``(d, D)`` group numbers.

        In row a, two functions share a number if their indices agree on all the axes after a.
        """

        def label(later: Array, index: Array) -> tuple[Array, Array]:
            code = later * self.count + index
            return jnp.searchsorted(jnp.sort(code), code).astype(jnp.int32), later

        return lax.scan(label, jnp.zeros_like(self.indices[:, 0]), self.indices.T, reverse=True)[1]

    def draw(self, uniforms: Array, coefficients: Array, prepared: Array) -> Array:
        size, dim = self.indices.shape

        def coordinate(c: Array, axis: tuple[Array, ...]) -> tuple[Array, Array]:
            """Draw one coordinate, and absorb the functions' values there into ``c``."""
            a, uniform_pair, index, group = axis
            functions = self.axes.only(a)
            # Later axes integrate to 1 within a group and to 0 between groups.
            table = jnp.zeros((size, self.count), c.dtype).at[group, index].add(c)
            gram = table.T @ table

            def density(t: Array) -> Array:
                values = functions.values(t[None])[:, 0]
                return jnp.maximum((values * (gram @ values)).sum(0), 0)

            edges = functions.edges()[0]
            t = invert_cdf(uniform_pair, density, edges, panel_masses(density, edges))
            return rescale(c * functions.scaled(t[None, None])[0][index, 0, 0]), t

        axes = (jnp.arange(dim), uniforms, self.indices.T, prepared)
        return lax.scan(coordinate, coefficients, axes)[1]

    def draw_cost(self) -> float:
        return float(ORDER * self.cells.edges.shape[1])

    def sections(self, u: Array, weights: Array) -> tuple[Array, Array]:
        def factors(a: int) -> Array:
            """The three integrals of ``stack_sections`` on axis a."""
            functions = self.axes.only(a)
            index = self.indices[:, a]
            nodes, widths = panel_rule(jnp.maximum(functions.edges()[0], u[a]))
            # The D largest products use no more than D functions of an axis.
            values = functions.first(len(index)).values(jnp.append(nodes, u[a])[None])[:, 0]
            table = values[:, :-1]
            here = values[:, -1]
            eye = jnp.eye(len(here), dtype=u.dtype)
            forms = jnp.stack([eye, (table * widths[None]) @ table.T, jnp.outer(here, here)])
            return forms[:, index][:, :, index]

        stacked = jnp.stack([factors(a) for a in range(len(u))], axis=1)
        return mix_sections(stack_sections(*stacked), weights)
