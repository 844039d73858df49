"""The paper's Gibbs sampler, for a mixture whose size, scale and repulsion are all given."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.applications.mixtures.components import Components, SweepInfo
from contdpp_jax.mcmc.conditional import CANDIDATES
from contdpp_jax.mcmc.sampler import ChainState
from contdpp_jax.mcmc.stepper import Stepper
from contdpp_jax.mcmc.sweep import Sweep
from contdpp_jax.mcmc.tilts import GaussianTilt
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_lower
from contdpp_jax.numerics.module import replace

_START_PRECISION = 4  # A first mean is within about half a standard deviation of its row.
_UNROLLED = 16  # Up to this many components, a running sum is faster written out.


class MixtureChain(Stepper):
    """Weights are Dirichlet, and covariances are inverse Wishart(freedom, spread · I)."""

    means: Sweep
    concentration: Array
    freedom: Array
    spread: Array
    data: Array

    def elements(self) -> int:
        return self.means.k * (self.data.size + 2 * CANDIDATES)

    def updates(self) -> int:
        return self.means.k

    def is_lapack_free(self) -> bool:
        return self.means.is_lapack_free() and self.data.shape[1] == 1

    def _tilted(self, precision: Array, shift: Array) -> Sweep:
        return replace(self.means, tilt=GaussianTilt(precision, shift))

    def start(self, seed: Array) -> Components:
        """Equal, broad components, each drawn toward a random row."""
        count, (rows, dim) = self.means.k, self.data.shape
        bits = streams.words(seed, 0, (count + 2,))
        eye = jnp.broadcast_to(jnp.eye(dim, dtype=self.data.dtype), (count, dim, dim))
        means = (
            self._tilted(_START_PRECISION * eye, _START_PRECISION * self.data[bits[2:] % rows])
            .start(bits[:2])
            .position
        )
        zeros = jnp.zeros_like(means[:, 0])
        return Components(zeros - math.log(count), means, eye, zeros)

    def step(self, seed: Array, state: Components) -> tuple[Components, SweepInfo]:
        count, (rows, dim) = self.means.k, self.data.shape
        bits = streams.words(seed, 0, (4 + count + count * dim**2,))
        order = jnp.argsort(bits[4 : 4 + count])
        normals = streams.to_normal(streams.to_uniform(bits[4 + count :])).reshape(count, dim, dim)
        state = jax.tree.map(lambda a: a[order], state)  # Labels are permuted at every sweep.

        # Each row's component, by the inverse CDF of its odds.
        log_joint = state.log_joint(self.data)
        odds = jnp.exp(log_joint - functools.reduce(jnp.maximum, log_joint)[None])
        running = (
            jnp.stack(list(itertools.accumulate(odds)))
            if count <= _UNROLLED
            else jnp.cumsum(odds, 0)
        )
        level = streams.uniforms(seed, 1, (1, rows)) * running[-1:]
        passed = jnp.pad(running[:-1] < level, ((1, 1), (0, 0)), constant_values=(True, False))
        member = (passed[:-1] & ~passed[1:]).astype(log_joint.dtype)
        counts = member @ jnp.ones(rows, member.dtype)
        offsets = (self.data[None] - state.means[:, None]) * member[..., None]
        scatter = jnp.einsum("kni,knj->kij", offsets, offsets)

        # The weights and the precisions, from gamma draws.
        freedoms = (self.freedom + counts)[:, None] - jnp.arange(dim, dtype=counts.dtype)[None]
        shapes = jnp.concatenate([(self.concentration + counts)[:, None], freedoms / 2], axis=1)
        gammas = streams.log_gammas(bits[2:4], shapes)
        roots, log_dets = jax.vmap(self._wishart_root)(scatter, gammas[:, 1:], normals)

        # The means, by one sweep of their k-DPP tilted by the rows that each holds.
        precisions = roots @ jnp.swapaxes(roots, 1, 2)
        shift = jnp.einsum("kij,kj->ki", precisions, member @ self.data)
        tilted = self._tilted(counts[:, None, None] * precisions, shift)
        means = tilted.step(bits[:2], ChainState(state.means, jnp.ones(count, bool)))[0].position
        new = Components(jax.nn.log_softmax(gammas[:, 0]), means, roots, log_dets)
        return new, SweepInfo(jnp.round(counts).astype(jnp.int32))

    def _wishart_root(
        self, scatter: Array, log_gammas: Array, normals: Array
    ) -> tuple[Array, Array]:
        """Bartlett's root of a Wishart precision, and the root's log determinant."""
        log_diagonal = (log_gammas + math.log(2)) / 2
        if len(scatter) == 1:
            log_root = log_diagonal[0] - jnp.log(self.spread + scatter[0, 0]) / 2
            return jnp.exp(log_root)[None, None], log_root
        factor = jnp.linalg.cholesky(
            scatter + self.spread * jnp.eye(len(scatter), dtype=scatter.dtype)
        )
        root = inverse_lower(factor).T @ (jnp.tril(normals, -1) + jnp.diag(jnp.exp(log_diagonal)))
        return root, (log_diagonal - jnp.log(jnp.diag(factor))).sum()
