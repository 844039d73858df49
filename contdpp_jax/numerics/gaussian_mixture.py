"""A rough Gaussian mixture of a cloud of points, to propose new ones from."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.roots import choose

_EM_STEPS = 3
_JITTER = 1e-5  # Of each variance, so that float32 can factor a covariance.


class GaussianMixture(Module):
    """C components in d dimensions."""

    shares: Array  # (C,)
    means: Array  # (C, d)
    covariances: Array  # (C, d, d)
    roots: Array  # Their inverse Cholesky factors.

    @staticmethod
    def fitted(x: Array, count: int) -> "GaussianMixture":
        """``count`` components for ``(n, d)`` points. A small, distant cluster gets its own.

        Half of the weight is shared evenly, so that such a cluster is proposed often.
        """

        def improve(_: int, mixture: GaussianMixture) -> GaussianMixture:
            return _from_memberships(x, jax.nn.softmax(mixture._log_terms(x), axis=0))

        start = _from_memberships(x, jax.nn.one_hot(_far_apart(x, count), count, dtype=x.dtype).T)
        found = lax.fori_loop(0, _EM_STEPS, improve, start)
        shares = (found.shares + 1 / count) / 2
        return GaussianMixture(shares, found.means, found.covariances, found.roots)

    def log_density(self, x: Array) -> Array:
        """At ``(n, d)`` points, up to a constant."""
        return jax.nn.logsumexp(self._log_terms(x), axis=0)

    def draw(self, bits: Array) -> Array:
        """``(n, d)`` points from ``(d + 1, n)`` random words."""
        uniforms = streams.to_uniform(bits)
        factors = self.covariances @ jnp.swapaxes(self.roots, 1, 2)
        every = self.means[:, :, None] + factors @ streams.to_normal(uniforms[1:])[None]
        chosen = choose(uniforms[0], self.shares)
        return jnp.take_along_axis(every, chosen[None, None], axis=0)[0].T

    def _log_terms(self, x: Array) -> Array:
        """``(C, n)``: each component's share times its density."""
        whitened = self.roots @ (x.T[None] - self.means[:, :, None])
        log_dets = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return (jnp.log(self.shares) + log_dets)[:, None] - (whitened**2).sum(1) / 2


def _far_apart(x: Array, count: int) -> Array:
    """For each point, the nearest of ``count`` centres. Each is the farthest from those before."""
    u = x / x.std(0, keepdims=True)

    def add(label: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, squares = state
        new = ((u - u[jnp.argmax(squares)][None]) ** 2).sum(1)
        return jnp.where(new < squares, label, labels), jnp.minimum(new, squares)

    start = jnp.zeros(len(x), jnp.int32), jnp.full_like(x[:, 0], jnp.inf)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add, start)[0]


def _from_memberships(x: Array, memberships: Array) -> GaussianMixture:
    """A component with too few points for a covariance borrows the others'."""
    dim, sizes = x.shape[1], memberships.sum(1) + 1e-3
    centre = x.mean(0, keepdims=True)
    means = centre + memberships @ (x - centre) / sizes[:, None]
    centred = x.T[None] - means[:, :, None]
    scatters = (centred * memberships[:, None]) @ jnp.swapaxes(centred, 1, 2)
    borrowed = jnp.maximum(4 * dim - sizes, 0)[:, None, None]
    pooled = scatters.sum(0, keepdims=True) / len(x)
    covariances = (scatters + borrowed * pooled) / (sizes[:, None, None] + borrowed)
    covariances *= 1 + _JITTER * jnp.eye(dim, dtype=x.dtype)[None]
    roots = jax.vmap(inverse_root)(covariances)
    return GaussianMixture(sizes / sizes.sum(), means, covariances, roots)
