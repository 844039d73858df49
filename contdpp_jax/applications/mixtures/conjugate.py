"""The Gibbs sampler for a mixture whose size, scale and repulsion are all given.

The model is that of Affandi, Fox and Taskar. A sweep assigns each row to a component, and draws the
weights and the precisions from their conjugate laws. It then updates the means one by one. Only
that last step involves the DPP, through a mean's *residual*: the factor by which it multiplies the
determinant of the other means' similarity matrix.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.applications.mixtures import noise
from contdpp_jax.applications.mixtures.components import Components, SweepInfo
from contdpp_jax.applications.mixtures.gaussians import log_diagonal, times
from contdpp_jax.applications.mixtures.repulsion import Means, similarity_of
from contdpp_jax.execution.lane import Chain
from contdpp_jax.mcmc.conditional import is_resolved
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.transforms import materialised
from contdpp_jax.routes.walk.factor import JITTER, Factor

# A mean's update draws one proposal for each component that may be in its way, within these limits.
_LEAST_TRIES = 4
_MOST_TRIES = 32


class MixtureChain(Chain):
    """A chain whose state is the ``Components`` of a mixture of ``size`` Gaussians.

    ``data`` is ``(n, d)``. The weights are Dirichlet(concentration, ...), and the covariances are
    inverse Wishart(freedom, spread · I). Without repulsion the means are N(loc, variance · I).
    """

    data: Array
    loc: Array
    variance: Array
    repulsion: Array
    concentration: Array
    freedom: Array
    spread: Array
    size: int = static()

    def elements(self) -> int:
        return self.size * (self.data.size + self.size + 2 * _MOST_TRIES)

    def updates(self) -> int:
        return self.size

    def start(self, seed: Array) -> Components:
        """Equal, broad components, each drawn toward a random row and away from earlier means."""
        precision = 4  # This puts a first mean within about half a standard deviation of its row.
        rows = self.data[noise.words(seed, 0, (self.size,)) % len(self.data)]
        eye = jnp.tile(jnp.eye(len(self.loc), dtype=rows.dtype)[None], (self.size, 1, 1))
        means = self._means(seed, rows, precision * eye, precision * rows, is_first=True)
        zeros = jnp.zeros_like(means[:, 0])
        return Components(zeros - math.log(self.size), means, eye, zeros)

    def step(self, seed: Array, state: Components) -> tuple[Components, SweepInfo]:
        count, dim = state.means.shape
        bits = noise.words(materialised(seed), 0, (4 + count,))
        order = jnp.argsort(bits[4:])  # Labels are permuted at every sweep.
        state = jax.tree.map(lambda a: materialised(a[order]), state)

        member = self._labels(seed, state)
        counts = member @ jnp.ones(len(self.data), member.dtype)
        offsets = (self.data[None] - state.means[:, None]) * member[..., None]
        scatter = jnp.einsum("kni,knj->kij", offsets, offsets)

        # One batch of gamma draws serves both the weights and the precisions.
        freedoms = (self.freedom + counts)[:, None] - jnp.arange(dim, dtype=counts.dtype)[None]
        shapes = jnp.concatenate([(self.concentration + counts)[:, None], freedoms / 2], axis=1)
        gammas = streams.log_gammas(bits[2:4], shapes)
        normals = noise.normals(seed, 2, scatter.shape)
        roots, log_dets = jax.vmap(self._wishart_root)(scatter, gammas[:, 1:], normals)

        precisions = materialised(jax.vmap(lambda root: times(root, root.T))(roots))
        shifts = jnp.einsum("kij,kj->ki", precisions, member @ self.data)
        means = self._means(bits[:2], state.means, counts[:, None, None] * precisions, shifts)
        new = Components(jax.nn.log_softmax(gammas[:, 0]), means, roots, log_dets)
        return new, SweepInfo(jnp.round(counts).astype(jnp.int32))

    def parts(self, draws: Components) -> tuple[Components, tuple[Any, Any]]:
        """Split NumPy ``draws`` into the components and the pair (repulsions, variance scales)."""
        ones = np.ones(draws.log_dets.shape[:2])
        eye = np.eye(len(self.loc))
        scales = np.multiply.outer(ones, float(self.spread) / 2 * eye)
        return draws, (float(self.repulsion) * ones, scales)

    def _labels(self, seed: Array, state: Components) -> Array:
        """Draw each row's component by the inverse CDF, and return them one-hot, as ``(K, n)``."""
        most_unrolled = 16  # Up to this many components, a running sum is faster written out.
        log_joint = state.log_joint(self.data)
        odds = jnp.exp(log_joint - functools.reduce(jnp.maximum, log_joint)[None])
        is_short = self.size <= most_unrolled
        running = jnp.stack([*itertools.accumulate(odds)]) if is_short else odds.cumsum(0)
        running = materialised(running)
        level = noise.uniforms(seed, 1, (1, len(self.data))) * running[-1:]
        labels = jnp.ones(self.size - 1, odds.dtype) @ (running[:-1] < level).astype(odds.dtype)
        return (jnp.arange(self.size, dtype=odds.dtype)[:, None] == labels[None]).astype(odds.dtype)

    def _wishart_root(
        self, scatter: Array, log_gammas: Array, normals: Array
    ) -> tuple[Array, Array]:
        """A root of a Wishart precision by Bartlett's decomposition, and the root's log det."""
        logs = (log_gammas + math.log(2)) / 2
        root = inverse_root(scatter + self.spread * jnp.eye(len(scatter), dtype=scatter.dtype))
        lower = jnp.tril(normals, -1) + jnp.diag(jnp.exp(logs))
        return times(root.T, lower), logs.sum() + log_diagonal(root)

    def _means(
        self, seed: Array, means: Array, precisions: Array, shifts: Array, is_first: bool = False
    ) -> Array:
        """Update the ``(K, d)`` means one by one, each given the others.

        A mean's likelihood is exp(shift · μ - μᵀ precision μ / 2). Several proposals come from its
        posterior without repulsion. One is picked in proportion to its residual, and tested as in
        the multiple-try Metropolis of Liu, Liang and Wong (2000). If ``is_first``, there are no old
        means, and the pick is always accepted.

        The result is NaN if more than half of the residuals are lost in rounding.
        """
        count, dim = means.shape
        kind = similarity_of(self.repulsion)
        eye = jnp.eye(dim, dtype=means.dtype)
        num_tries = _MOST_TRIES if is_first else min(max(count, _LEAST_TRIES), _MOST_TRIES)

        def proposed(precision: Array, shift: Array, normals: Array) -> Array:
            root = materialised(inverse_root(precision + eye / self.variance))
            white = times(root, (shift + self.loc / self.variance)[:, None]) + normals
            return times(root.T, white).T

        def update(held: Means, item: tuple[Array, ...]) -> tuple[Means, Array]:
            slot, points, (pick, test) = item  # The old mean is points[0], and the rest are tries.
            trial = held.tried(points, slot)
            residuals = materialised(trial.residual)
            new = 1 + choose(pick, residuals[1:])
            total = residuals[1:].sum()
            is_accepted = is_first | (test * (total - residuals[new] + residuals[0]) < total)
            mean = jax.tree.map(materialised, trial.pick(jnp.where(is_accepted, new, 0)))
            return held.replaced(slot, mean), mean.residual

        normals = noise.normals(seed, 1, (count, dim, num_tries))
        tries = jax.vmap(proposed)(precisions, shifts, normals)
        points = jnp.concatenate([means[:, None], tries], axis=1)
        items = jnp.arange(count, dtype=jnp.int32), points, noise.uniforms(seed, 2, (count, 2))
        factor = Factor.of(kind, means, jnp.full(count, not is_first))
        held = Means(kind, factor, JITTER * epsilon())
        held, residuals = lax.scan(update, held, items)
        is_accurate = 2 * is_resolved(residuals).sum() >= count
        return jnp.where(is_accurate, held.factor.embedded.points, jnp.nan)
