"""A rough Gaussian mixture fitted to a cloud of points, from which to propose new points.

The fit starts from centres that are far apart, and takes a few steps of expectation-maximisation.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.module import Module


class GaussianMixture(Module):
    """A mixture of C Gaussians in d dimensions.

    Attributes:
        shares: ``(C,)`` weights, which sum to 1.
        means: ``(C, d)`` means.
        covariances: ``(C, d, d)`` covariances.
        roots: ``(C, d, d)`` inverses of the covariances' Cholesky factors.
    """

    shares: Array
    means: Array
    covariances: Array
    roots: Array

    @staticmethod
    def fitted(x: Array, count: int) -> "GaussianMixture":
        """Fit ``count`` components to ``(n, d)`` points.

        A small, distant cluster gets a component of its own. Half of the weight is shared evenly
        among the components, so that such a cluster is proposed often.
        """
        em_steps = 3  # A rough fit is enough for proposals.

        def improve(_: int, mixture: GaussianMixture) -> GaussianMixture:
            return _from_memberships(x, jax.nn.softmax(mixture._log_terms(x), axis=0))

        start = _from_memberships(x, jax.nn.one_hot(_far_apart(x, count), count, dtype=x.dtype).T)
        found = lax.fori_loop(0, em_steps, improve, start)
        shares = (found.shares + 1 / count) / 2
        return GaussianMixture(shares, found.means, found.covariances, found.roots)

    def log_density(self, x: Array) -> Array:
        """The log density at ``(n, d)`` points, up to a constant."""
        return jax.nn.logsumexp(self._log_terms(x), axis=0)

    def draw(self, bits: Array) -> Array:
        """Draw ``(n, d)`` points, given ``(d + 1, n)`` random words."""
        uniforms = streams.to_uniform(bits)
        factors = self.covariances @ jnp.swapaxes(self.roots, 1, 2)
        every = self.means[:, :, None] + factors @ streams.to_normal(uniforms[1:])[None]
        chosen = choose(uniforms[0], self.shares)
        return jnp.take_along_axis(every, chosen[None, None], axis=0)[0].T

    def _log_terms(self, x: Array) -> Array:
        """The log of each component's share times its density, as ``(C, n)``, up to a constant."""
        whitened = self.roots @ (x.T[None] - self.means[:, :, None])
        log_dets = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return (jnp.log(self.shares) + log_dets)[:, None] - (whitened**2).sum(1) / 2


def _far_apart(x: Array, count: int) -> Array:
    """Label each of ``(n, d)`` points with the nearest of ``count`` centres.

    Each new centre is the point farthest from the earlier centres, in standardised coordinates.
    """
    u = x / x.std(0, keepdims=True)

    def add(label: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, squares = state
        new = ((u - u[jnp.argmax(squares)][None]) ** 2).sum(1)
        return jnp.where(new < squares, label, labels), jnp.minimum(new, squares)

    start = jnp.zeros(len(x), jnp.int32), jnp.full_like(x[:, 0], jnp.inf)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add, start)[0]


def _from_memberships(x: Array, memberships: Array) -> GaussianMixture:
    """Estimate a mixture from ``(C, n)`` soft memberships, which is the maximisation step.

    A component with too few points for a covariance is shrunk toward the pooled covariance.
    """
    jitter = 1e-5  # Each variance grows by this share, so that float32 can factor a covariance.
    dim = x.shape[1]
    sizes = memberships.sum(1) + 1e-3
    centre = x.mean(0, keepdims=True)
    means = centre + memberships @ (x - centre) / sizes[:, None]
    centred = x.T[None] - means[:, :, None]
    scatters = (centred * memberships[:, None]) @ jnp.swapaxes(centred, 1, 2)
    borrowed = jnp.maximum(4 * dim - sizes, 0)[:, None, None]
    pooled = scatters.sum(0, keepdims=True) / len(x)
    covariances = (scatters + borrowed * pooled) / (sizes[:, None, None] + borrowed)
    covariances *= 1 + jitter * jnp.eye(dim, dtype=x.dtype)[None]
    roots = jax.vmap(inverse_root)(covariances)
    return GaussianMixture(sizes / sizes.sum(), means, covariances, roots)
