"""The Nyström basis: the kernel with one argument held at each landmark."""

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.similarities.correlations import Correlation
from contdpp_jax.numerics.arrays import masked
from contdpp_jax.numerics.quadrature import ORDER, panel_rule
from contdpp_jax.numerics.roots import invert_cdf
from contdpp_jax.plumbing.transforms import tangent_only
from contdpp_jax.spectra.eigenfunctions.bases.base import (
    FEW_AXES,
    Basis,
    combine,
    mix_sections,
    rescale,
    stack_sections,
)


class LandmarkBasis(Basis):
    """The functions B_j(u) = q(u) k(u, z_j) for D landmarks z_j.

    Each is normalised on each axis, and is zero beyond the quadrature grid.
    """

    density: AxisDensity
    correlation: Correlation
    landmarks: Array  # (D, d)
    scales: Array  # (d,): the similarity's scales in the frame
    shear: Array | None  # see ``CommonAxes``
    edges: Array  # (d, P + 1): the edges of the quadrature panels
    norms: Array  # (d, D): the norm by which each factor is divided
    tables: Array  # (d, nodes, D): ``factors`` at the nodes, times the weights' roots
    later: Array  # (d, m, D): a root of the Gram matrix over the axes after each

    def factors(self, axis: Array | int, t: Array) -> Array:
        """One axis's factor of each function at ``t``, as ``(n, D)``."""
        r = (t[:, None] - self.landmarks[:, axis][None]) / self.scales[axis]
        weight = jnp.exp(self.density.log_root(t))
        return weight[:, None] * self.correlation.profile(r) / self.norms[axis][None]

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        r = (u / self.scales[None])[None] - (self.landmarks / self.scales[None])[:, None]
        inside = jnp.all(jnp.abs(u) <= self.edges[None, :, -1], axis=1)
        log_scale = jnp.where(inside, self.density.log_root(u).sum(1), -jnp.inf)
        if u.shape[1] <= FEW_AXES:
            values = self.correlation.product(r) * (1 / self.norms.prod(0))[:, None]
        else:
            logs = self.correlation.log_product(r) - jnp.log(self.norms).sum(0)[:, None]
            peak = lax.stop_gradient(logs.max(0))
            values = jnp.exp(logs - peak[None])
            log_scale = log_scale + peak
        if self.shear is not None:
            values *= 1 + tangent_only(shear_exponent, self.shear, self.landmarks, u)
        return masked(values, inside[None]), log_scale

    def reach(self) -> Array:
        return self.edges[:, -1]

    def draw(self, uniforms: Array, coefficients: Array, prepared: None) -> Array:
        def coordinate(c: Array, axis: tuple[Array, Array]) -> tuple[Array, Array]:
            """Draw one coordinate, and absorb the factors' values there into ``c``."""
            a, uniform_pair = axis
            root = (self.later[a] * c[None]).T
            masses = ((self.tables[a] @ root) ** 2).sum(1).reshape(-1, ORDER).sum(1)

            def density(t: Array) -> Array:
                return ((self.factors(a, t) @ root) ** 2).sum(1)

            t = invert_cdf(uniform_pair, density, self.edges[a], masses)
            return rescale(c * self.factors(a, t[None])[0]), t

        dim = len(self.scales)
        return lax.scan(coordinate, coefficients, (jnp.arange(dim), uniforms))[1]

    def draw_cost(self) -> float:
        # One row of a matrix product costs this many evaluations of the basis.
        row_cost = 0.01
        # Solving for the coordinate within its panel costs this many.
        solving_cost = 64
        return self.tables.shape[1] * (2 + self.later.shape[1]) * row_cost + solving_cost

    def sections(self, u: Array, weights: Array) -> tuple[Array, Array]:
        mixes_first = len(u) == 1  # With one axis, mixing first avoids a cancellation.

        def forms(a: int) -> Array:
            """The three integrals of ``stack_sections`` on axis a."""

            def integral(t: Array, widths: Array) -> Array:
                factors = self.factors(a, t)
                values = combine(weights, factors.T).T if mixes_first else factors
                return (values * widths[:, None]).T @ values

            whole = integral(*panel_rule(self.edges[a]))
            beyond = integral(*panel_rule(jnp.maximum(self.edges[a], u[a])))
            return jnp.stack([whole, beyond, integral(u[a][None], jnp.ones(1, u.dtype))])

        stacks = stack_sections(*jnp.stack([forms(a) for a in range(len(u))], axis=1))
        return stacks if mixes_first else mix_sections(stacks, weights)

    def trusts_sections(self, mixing: Array, chances: Array) -> Array:
        dim = len(self.scales)
        if dim == 1:
            return jnp.bool_(True)
        # Partial integrals square the landmarks' condition number. Test them on the whole space,
        # over which each eigenfunction's square must integrate to 1.
        whole = self.sections(self.edges[:, 0], mixing)[0][0]
        # This much error is allowed in those integrals, summed over the functions of a typical
        # draw.
        most_error = 0.02
        is_accurate = jnp.abs(jnp.diag(whole) - 1) @ chances < most_error
        if self.shear is None:
            return is_accurate
        # Sections go axis by axis, so they cannot follow a tie between axes as it splits.
        gaps = jnp.abs(self.scales[:, None] / self.scales[None] - 1) + jnp.eye(dim)
        # Two scales count as tied if their ratio is this close to 1.
        tie_gap = 1e-3
        return is_accurate & (gaps.min() > tie_gap)


def shear_exponent(shear: Array, left: Array, right: Array) -> Array:
    """The matrix of -rᵀ shear r / 2, for r = left_i - right_j.

    This is what ``shear`` adds to the logarithm of a Gaussian similarity.
    """
    left_squares, right_squares = (((x @ shear) * x).sum(1) for x in (left, right))
    return left @ shear @ right.T - (left_squares[:, None] + right_squares[None]) / 2
