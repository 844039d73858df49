"""The general normaliser, for any quality and similarity in up to three dimensions.

The quality needs many cheap nodes, and the similarity a few costly ones. So there are three sets of
points, all placed by the quality alone:

- The *nodes* are a fine quadrature rule for q².
- The *landmarks* give Nyström's features φ, with k(x, y) = φ(x)·φ(y) + R(x, y). The nodes integrate
  C = ∫ φφᵀ q², whose eigenvalues are nearly the largest of L.
- The *probes* are a coarse rule. With the nodes they give the double integrals of the residual R.

The identity behind it is exact. With Π the marginal kernel of the features' own DPP,

    log det(I + zL) = log det(I + zC) + log det(I + zR(I - Π)).

The last operator has only small eigenvalues, so its first two traces give its determinant. For a
wide similarity the first term is all, and for a narrow one the second is nearly Poisson's.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import (
    Embedded,
    among,
    between,
    embed,
    rounding_scale,
    self_similarity,
)
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import guard_for_nodes, nodes_of
from contdpp_jax.normalizers.matrix import OnMatrix
from contdpp_jax.numerics.arrays import safe_log
from contdpp_jax.numerics.lattices import lattice, sequences
from contdpp_jax.numerics.linalg import cholesky_pair, dot_products, sequential_on_cpu
from contdpp_jax.plumbing.checks import float_type
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spectra.expansion import map_points


class _Seen(NamedTuple):
    """The features and the residual at n points y. Each integral is over the nodes x."""

    features: Array  # (n, N): φ(y)
    residual: Array  # (n,): R(y, y)
    images: Array  # (n, N): ∫ R(y, x) φ(x)
    squares: Array  # (n,): ∫ R(y, x)²


class _Split(NamedTuple):
    """The split k = φ·φ + R, and the nodes that integrate it. Their masses sum to 1."""

    similarity: Similarity
    landmarks: Embedded
    root: Array  # φ(x) is this matrix times the similarities of x to the landmarks.
    nodes: Embedded
    roots: Array  # The square roots of the nodes' masses.
    features: Array  # φ at the nodes, times those.

    def at(self, y: Array) -> _Seen:
        there = embed(self.similarity, y)
        features = between(self.similarity, there, self.landmarks) @ self.root.T
        cross = between(self.similarity, there, self.nodes) * self.roots[None]
        cross -= features @ self.features.T
        residual = self_similarity(self.similarity, there) - (features**2).sum(1)
        return _Seen(features, residual, cross @ self.features, (cross**2).sum(1))


class OnLandmarks(OnMatrix):
    """The normalisers of ``kernel``. Its integrals are in units of the amplitude times ∫ q².

    Attributes:
        kernel: The kernel's snapshot.
        split: The features and the nodes.
        probes: What is seen at the probes.
        shares: The probes' masses.
        trace: ∫ R(x, x).
        coupling: ∫∫ φ(y) R(y, x) φ(x)ᵀ.
        gaps: Half the difference between the two halves of the nodes, in C and in ``trace``.
        noise: About how far rounding may have moved ``trace``.
    """

    kernel: Kernel
    split: _Split
    probes: _Seen
    shares: Array
    trace: Array
    coupling: Array
    gaps: tuple[Array, Array]
    noise: Array

    def log_trace(self) -> Array:
        return self.log_weights[0] + jnp.log(jnp.trace(self.matrix) + self.trace)

    def remainder(self, log_z: Array, inverse: Array) -> Array:
        first, second = self._traces(log_z, inverse)
        return first - _damping(first, second) * second / 2

    def log_powers(self, log_z: Array, inverse: Array) -> Array:
        """Fit a t - b t² / 2 to the remainder of tzL, with its value and slope at t = 1."""

        def at(change: Array) -> Array:
            moved = inverse + change * (inverse @ inverse - inverse)
            return self.remainder(log_z + change, moved)

        value, slope = jax.jvp(at, (jnp.zeros_like(log_z),), (jnp.ones_like(log_z),))
        value = jnp.maximum(value, 0)
        squares = jnp.clip(2 * (value - slope), 0, value / 2)
        return safe_log(jnp.stack([value + squares / 2, squares]))

    def errors(self, log_z: Array, inverse: Array) -> tuple[Array, Array]:
        z, probes = self._unit(log_z), self.probes
        first, second = self._traces(log_z, inverse)
        through = z * probes.images @ inverse
        terms = (through * (probes.images - probes.features / z)).sum(1) - probes.squares / 2
        from_probes = z**2 * jnp.std(self.shares * terms) * math.sqrt(len(terms)) / 2
        gap = z * inverse @ self.gaps[0]
        from_nodes = jnp.abs(jnp.trace(gap) + z * self.gaps[1]) + (gap * gap.T).sum() / 4
        from_series = (1 - _damping(first, second)) * second / 4
        return from_probes + from_nodes + from_series, z * self.noise

    def intensity(self, x: Array, k: int | None) -> Array:
        log_z, found, mixing, small = self.for_size(k)
        z, inverse = self._unit(log_z), found.inverse
        damping = _damping(*self._traces(log_z, inverse))

        def at(x: Array) -> Array:
            log_weight = 2 * self.kernel.quality.log_value(x)
            is_outside = log_weight == -jnp.inf
            x = jnp.where(is_outside[:, None], self.split.landmarks.points[:1], x)
            features, residual, images, squares = self.split.at(x)
            solved = features @ inverse
            rest = residual + z * (solved * (z * solved @ self.coupling - 2 * images)).sum(1)
            rest -= z * damping * (squares - z * (images @ inverse * images).sum(1))
            value = (solved * (features @ mixing)).sum(1) + small * rest
            return jnp.maximum(value, 0) * jnp.exp(log_weight + self.kernel.log_amplitude + log_z)

        return map_points(at, x, len(self.split.roots))

    def _unit(self, log_z: Array) -> Array:
        return jnp.exp(log_z + self.log_weights[0])

    def _traces(self, log_z: Array, inverse: Array) -> tuple[Array, Array]:
        """Return the traces of zR(I - Π) and of its square."""
        z, images = self._unit(log_z), self.probes.images
        shared = z * inverse @ self.coupling
        squares = self.probes.squares - 2 * z * (images @ inverse * images).sum(1)
        second = z**2 * (self.shares @ squares + (shared * shared.T).sum())
        return z * (self.trace - jnp.trace(shared)), jnp.maximum(second, 0)


def _damping(first: Array, second: Array) -> Array:
    """Return the factor by which the higher traces lessen the second's effect.

    It supposes that the eigenvalues fall off as those of a rough kernel do.
    """
    total = jnp.abs(first) + second
    return 1 - second / jnp.where(total > 0, total, 1)


def on_landmarks(kernel: Kernel, count: int) -> OnLandmarks:
    """Build the normaliser of a kernel's snapshot, with ``count`` landmarks and as many probes."""
    found = _build(kernel, count)
    guard = guard_for_nodes(kernel, found.split.landmarks.points)
    return replace(found, log_weights=found.log_weights + guard)


@compiled("count")
def _build(kernel: Kernel, count: int) -> OnLandmarks:
    similarity, dim = kernel.similarity, kernel.dim
    half = count * min(max(count // 32, 4), 8) * (2 if dim == 3 else 1)  # Half of the nodes.
    u = np.concatenate([lattice(2 * half, dim), sequences(half, dim)]).astype(float_type())
    x, log_masses = nodes_of(kernel.quality, jnp.asarray(u))
    log_mass = lax.stop_gradient(jax.nn.logsumexp(log_masses[:2]) - math.log(2))
    log_shares = log_masses - log_mass
    picks, chances = _picks(*lax.stop_gradient((kernel.quality, x[2:], log_masses[2:])), count)

    landmarks = embed(similarity, x[2][picks[0]])
    root = _inverse_root(among(similarity, landmarks), rounding_scale(similarity, landmarks))
    nodes = embed(similarity, x[:2].reshape(-1, dim))
    roots = jnp.exp((log_shares[:2].ravel() - math.log(2)) / 2)
    features = (roots[:, None] * between(similarity, nodes, landmarks)) @ root.T
    split = _Split(similarity, landmarks, root, nodes, roots, features)
    residuals = roots**2 * self_similarity(similarity, nodes) - (features**2).sum(1)
    traces = residuals.reshape(2, half).sum(1)
    duals = jax.vmap(lambda part: dot_products(part.T))(features.reshape(2, half, count))

    probes, shares = split.at(x[3][picks[1]]), jnp.exp(log_shares[3][picks[1]]) / chances[1]
    coupling = probes.features.T @ (shares[:, None] * probes.images)
    log_unit = kernel.log_amplitude + log_mass
    is_nan = jnp.isnan(log_masses).any() | jnp.isnan(log_unit + traces.sum() + coupling.sum())
    is_empty = log_mass == -jnp.inf
    return OnLandmarks(
        worst((is_nan & ~is_empty, Status.NAN_KERNEL), (is_empty, Status.PEAKED)),
        duals.sum(0),
        jnp.full(count, log_unit),
        kernel,
        split,
        probes,
        shares,
        traces.sum(),
        coupling,
        (duals[0] - duals[1], traces[0] - traces[1]),
        roots**2 @ rounding_scale(similarity, nodes),
    )


def _picks(quality: Quality, x: Array, log_masses: Array, count: int) -> tuple[Array, Array]:
    """Pick ``count`` points from each of two sequences. Return their indices and their chances.

    This is priority sampling, with a point's place in its sequence as its random number, so that
    those picked are well spread. Their density is a low power of q², as that of repelled points is.
    """
    powers = np.array([[0.45], [0.6]], x.dtype)  # For the landmarks, and for the probes.
    logs = log_masses + 2 * (powers - 1) * quality.log_value(x)
    logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
    odds = jnp.exp(logs - logs.max(1, keepdims=True))
    levels = ((np.arange(x.shape[1]) + 0.5) / x.shape[1]).astype(x.dtype)
    top, picks = lax.top_k(odds / levels[None], count + 1)
    chances = jnp.take_along_axis(odds, picks[:, :-1], 1) / top[:, -2:].mean(1, keepdims=True)
    return picks[:, :-1], jnp.where(chances < 1, jnp.maximum(chances, 1e-30), 1)


def _inverse_root(matrix: Array, noise: Array) -> Array:
    """Invert the Cholesky factor of ``matrix`` plus a ridge that outweighs its rounding ``noise``.

    Any ridge is valid, since what it takes from the features stays in the residual. The rows are
    reversed, so that a sum over the features adds the small ones first and does not lose them.
    """
    fixed, noise = lax.stop_gradient((matrix, noise))
    ridge = jnp.diag(4 * math.sqrt(len(matrix)) * jnp.where(noise > 0, noise, 1))

    def enough(pair: tuple[Array, Array]) -> Array:
        """A user's own function may round more coarsely than ours."""

        def fails(factor: Array) -> Array:
            root = lax.linalg.cholesky(pair[0] + factor * pair[1] / 2, symmetrize_input=False)
            return jnp.isnan(root[-1, -1]) & (factor < 1e9)

        return lax.while_loop(fails, lambda factor: 8 * factor, jnp.ones((), matrix.dtype))

    return cholesky_pair(matrix + sequential_on_cpu(enough)((fixed, ridge)) * ridge)[1][::-1]
