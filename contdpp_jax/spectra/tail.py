"""The infinitely many Hermite eigenfunctions beyond a spectrum's listed head."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.linalg import safe_log
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.roots import choose
from contdpp_jax.spectra.products import block_logs, log_tails
from contdpp_jax.spectra.tensor import TensorBasis

TERMS = 24
LARGEST_SHARE = 0.3
"""Series in zλ keep ``TERMS`` terms, which is exact to 1e-13 while zλ is below this."""


class Tail(Module):
    """Eigenvalues exp(log_top) Π_a b_a^(n_a) over the multi-indices n outside the head."""

    log_top: Array
    log_ratios: Array  # log b, (d,)
    opens: Array  # where blocks start; see ``products``
    blocks: Array  # log mass of each block, (rank, d)
    log_powers: Array  # log Σ λ^s, s = 1, ..., TERMS

    @staticmethod
    def beyond(indices: Array, opens: Array, log_top: Array, log_ratios: Array) -> "Tail":
        """The tail that goes with a head's ``indices``."""
        earlier = jnp.cumsum(indices.astype(log_top.dtype) * log_ratios[None], axis=1)

        def blocks(s: Array) -> Array:
            totals = -jnp.log(-jnp.expm1(s * log_ratios))
            later = s * log_ratios + lax.cumsum(totals, reverse=True)
            return jnp.where(opens, s * (log_top + earlier) + later[None], -jnp.inf)

        powers = jnp.arange(1, TERMS + 1, dtype=log_top.dtype)
        log_powers = lax.map(lambda s: jax.nn.logsumexp(blocks(s)), powers)
        return Tail(log_top, log_ratios, opens, blocks(powers[0]), log_powers)

    def shifted(self, change: Array) -> "Tail":
        """The tail of exp(change) times the kernel."""
        powers = np.arange(1, TERMS + 1).astype(change.dtype)
        return self._replace(
            log_top=self.log_top + change,
            blocks=self.blocks + change,
            log_powers=self.log_powers + powers * change,
        )

    def log_largest(self) -> Array:
        """An upper bound on the tail's largest log eigenvalue, and a close one."""
        return self.log_powers[-1] / TERMS

    def draw(self, uniforms: Array, indices: Array) -> Array:
        """A multi-index, in proportion to its eigenvalue, from each row of d + 1 uniforms."""
        dim = indices.shape[1]
        weights = jnp.exp(self.blocks - self.log_powers[0]).ravel()
        block = choose(uniforms[:, 0], weights)
        side = np.arange(dim, dtype=np.int32)[None] - (block % dim)[:, None]
        steps = jnp.minimum(jnp.log1p(-uniforms[:, 1:]) / self.log_ratios[None], 2**20)
        return indices[block // dim] + (side == 0) + (side >= 0) * steps.astype(jnp.int32)

    def log_diagonals(self, basis: TensorBasis, u: Array) -> Array:
        """log Σ λ^s φ(u)² over the tail at one point, for s = 1, ..., TERMS."""
        values, log_scale = basis.balanced(u[:, None])
        squares = safe_log(values[..., 0].T ** 2) + 2 * log_scale
        decay = self.log_ratios[:, None] * np.arange(basis.count, dtype=u.dtype)[None]

        def total(s: Array) -> Array:
            logs = squares + s * decay
            tails = log_tails(logs, safe_log(jnp.zeros_like(u)))
            return s * self.log_top + jax.nn.logsumexp(
                block_logs(basis.indices, self.opens, logs, tails)
            )

        return jax.vmap(total)(jnp.arange(1, TERMS + 1, dtype=u.dtype))
