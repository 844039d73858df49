"""The Nyström basis: the kernel with one argument held at each landmark."""

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.base import SeparableQuality, SeparableSimilarity
from contdpp_jax.numerics.quadrature import ORDER, panel_rule
from contdpp_jax.numerics.roots import invert_cdf
from contdpp_jax.numerics.transforms import tangent_only
from contdpp_jax.spectra.basis import Basis, mix_sections, rescale, stack_sections


class LandmarkBasis(Basis):
    """B_j(u) = q(u) k(u, z_j), normalised on each axis, and zero beyond the grid."""

    quality: SeparableQuality
    similarity: SeparableSimilarity
    landmarks: Array  # (D, d)
    scales: Array  # (d,)
    shear: Array | None  # see ``grids.common_axes``
    edges: Array  # (d, P + 1)
    norms: Array  # (d, D)
    tables: Array  # (d, nodes, D): ``factors`` at the nodes, times the weights' roots
    later: Array  # (d, m, D): a root of the Gram matrix over the axes after each

    def factors(self, axis: Array | int, t: Array) -> Array:
        """One axis's factor of each function at ``t``, as ``(n, D)``."""
        r = (t[:, None] - self.landmarks[:, axis][None]) / self.scales[axis]
        weight = jnp.exp(self.quality._log_root_density(t))
        return weight[:, None] * self.similarity.profile(r) / self.norms[axis][None]

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        r = (u / self.scales[None])[None] - (self.landmarks / self.scales[None])[:, None]
        inside = jnp.all(jnp.abs(u) <= self.edges[None, :, -1], axis=1)
        log_scale = jnp.where(inside, self.quality._log_root_density(u).sum(1), -jnp.inf)
        if u.shape[1] <= 4:
            values = self.similarity._product(r) * (1 / self.norms.prod(0))[:, None]
        else:
            logs = self.similarity._log_product(r) - jnp.log(self.norms).sum(0)[:, None]
            peak = lax.stop_gradient(logs.max(0))
            values, log_scale = jnp.exp(logs - peak[None]), log_scale + peak
        if self.shear is not None:
            values *= 1 + tangent_only(shear_exponent, self.shear, self.landmarks, u)
        return values * inside[None], log_scale

    def reach(self) -> Array:
        return self.edges[:, -1]

    def draw(self, uniforms: Array, coefficients: Array, prepared: None) -> Array:
        def coordinate(c: Array, axis: tuple[Array, Array]) -> tuple[Array, Array]:
            a, pair = axis
            root = (self.later[a] * c[None]).T
            masses = ((self.tables[a] @ root) ** 2).sum(1).reshape(-1, ORDER).sum(1)
            t = invert_cdf(
                pair, lambda t: ((self.factors(a, t) @ root) ** 2).sum(1), self.edges[a], masses
            )
            return rescale(c * self.factors(a, t[None])[0]), t

        dim = len(self.scales)
        return lax.scan(coordinate, coefficients, (jnp.arange(dim), uniforms))[1]

    def draw_cost(self) -> float:
        return self.tables.shape[1] * (0.02 + self.later.shape[1] / 100) + 64

    def sections(self, u: Array, mixing: Array | None) -> tuple[Array, Array]:
        early = mixing if len(u) == 1 else None  # Mixing first avoids a cancellation.

        def forms(a: int) -> Array:
            def gram(t: Array, weights: Array) -> Array:
                values = self.factors(a, t) if early is None else self.factors(a, t) @ early
                return (values * weights[:, None]).T @ values

            whole = gram(*panel_rule(self.edges[a]))
            beyond = gram(*panel_rule(jnp.maximum(self.edges[a], u[a])))
            return jnp.stack([whole, beyond, gram(u[a][None], jnp.ones(1, u.dtype))])

        stacked = jnp.stack([forms(a) for a in range(len(u))], axis=1)
        return mix_sections(stack_sections(*stacked), mixing if early is None else None)


def shear_exponent(shear: Array, left: Array, right: Array) -> Array:
    """-rᵀ shear r / 2 for r = left_i - right_j."""
    own_left, own_right = (((x @ shear) * x).sum(1) for x in (left, right))
    return left @ shear @ right.T - (own_left[:, None] + own_right[None]) / 2
