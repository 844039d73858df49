"""The orthonormal basis of products of one function from each axis."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.quadrature import ORDER, panel_rule
from contdpp_jax.numerics.roots import invert_cdf, panel_masses
from contdpp_jax.spectra.axes import Axes, PiecewiseAxes
from contdpp_jax.spectra.basis import Basis, mix_sections, rescale, stack_sections


class TensorBasis(Basis):
    """B_j(u) = Π_a ψ_(a, indices[j, a])(u_a)."""

    axes: Axes
    cells: Cells
    indices: Array

    @property
    def count(self) -> int:
        """Functions on an axis."""
        return self.cells.masses.shape[1]

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        values, log_scale = self.balanced(u.T)
        return self.multiply(values), log_scale.sum(0)

    def reach(self) -> Array | None:
        return self.axes.half_width if isinstance(self.axes, PiecewiseAxes) else None

    def balanced(self, u: Array) -> tuple[Array, Array]:
        """``axes.scaled``, rescaled so that products over many axes stay near 1."""
        values, log_scale = self.axes.scaled(u)
        decay = (1.0 + np.arange(len(values))).astype(u.dtype) ** -2
        size = lax.stop_gradient((jnp.abs(values) * decay[:, None, None]).max(0))
        size = jnp.where(size < 1e-35, 1, size)
        return values / size[None], log_scale + jnp.log(size)

    def multiply(self, values: Array) -> Array:
        """The products ``(D, n)`` of per-axis values ``(r, d, n)``."""
        dim = values.shape[1]
        if dim <= 4:
            product = values[self.indices[:, 0], 0]
            for a in range(1, dim):
                product *= values[self.indices[:, a], a]
            return product
        start = jnp.ones((len(self.indices), values.shape[2]), values.dtype)
        axes = (jnp.swapaxes(values, 0, 1), self.indices.T)
        return lax.scan(lambda p, axis: (p * axis[0][axis[1]], None), start, axes)[0]

    def prepare(self) -> Array:
        """For each axis, labels that are equal where all later indices are."""

        def label(later: Array, index: Array) -> tuple[Array, Array]:
            code = later * self.count + index
            return jnp.searchsorted(jnp.sort(code), code).astype(jnp.int32), later

        return lax.scan(label, jnp.zeros_like(self.indices[:, 0]), self.indices.T, reverse=True)[1]

    def draw(self, uniforms: Array, coefficients: Array, prepared: Array) -> Array:
        size, dim = self.indices.shape

        def coordinate(c: Array, axis: tuple[Array, ...]) -> tuple[Array, Array]:
            a, pair, index, group = axis
            functions = self.axes.only(a)
            # Later axes integrate to 1 within a group and to 0 between groups.
            table = jnp.zeros((size, self.count), c.dtype).at[group, index].add(c)
            gram = table.T @ table

            def density(t: Array) -> Array:
                values = functions.values(t[None])[:, 0]
                return jnp.maximum((values * (gram @ values)).sum(0), 0)

            edges = functions.edges()[0]
            t = invert_cdf(pair, density, edges, panel_masses(density, edges))
            return rescale(c * functions.scaled(t[None, None])[0][index, 0, 0]), t

        axes = (jnp.arange(dim), uniforms, self.indices.T, prepared)
        return lax.scan(coordinate, coefficients, axes)[1]

    def draw_cost(self) -> float:
        return float(ORDER * self.cells.edges.shape[1])

    def sections(self, u: Array, mixing: Array | None) -> tuple[Array, Array]:
        def factors(a: int) -> Array:
            functions, index = self.axes.only(a), self.indices[:, a]
            nodes, weights = panel_rule(jnp.maximum(functions.edges()[0], u[a]))
            values = functions.values(jnp.append(nodes, u[a])[None])[:, 0]
            table, here = values[:, :-1], values[:, -1]
            eye = jnp.eye(len(here), dtype=u.dtype)
            forms = jnp.stack([eye, (table * weights[None]) @ table.T, jnp.outer(here, here)])
            return forms[:, index][:, :, index]

        stacked = jnp.stack([factors(a) for a in range(len(u))], axis=1)
        return mix_sections(stack_sections(*stacked), mixing)
