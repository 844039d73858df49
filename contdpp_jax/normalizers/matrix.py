"""The normalisers of a finite matrix C, with any *remainder* of small eigenvalues beside it.

Everything follows from A = (I + zC)⁻¹. Its Cholesky factorisation stays accurate however uneven the
rows' weights are, where the eigenvalues of C would not. A DPP needs no more than that.

A k-DPP takes a z at which the DPP has about k points. Then e_k z^k is det(I + zL) times the chance
of exactly k points, and that chance follows from the eigenvalues of A, which lie between 0 and 1.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import among, embed, rounding_scale
from contdpp_jax.kernels.qualities.rows import with_filler
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import indexed
from contdpp_jax.normalizers.base import Computed, Found
from contdpp_jax.numerics.arrays import LOG_ZERO, are_equal, safe_log
from contdpp_jax.numerics.determinants import log_det_and_inverse
from contdpp_jax.numerics.linalg import cholesky_pair, safe_eigh, sequential_decompositions
from contdpp_jax.numerics.symmetric import Contour, solve_for_size
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import (
    compiled,
    once_differentiable,
    stop_first_gradient,
    tangent_of,
)

SLOPES = "slopes"
"""The name under which ``jax.checkpoint`` can save all that a gradient of e_k on rows needs."""


class Shifted(NamedTuple):
    """log det(I + zC), the inverse A, and the diagonal of I - A with all its digits."""

    log_det: Array
    inverse: Array
    chances: Array


class OnMatrix(Computed):
    """The normalisers of C = W^½ ``matrix`` W^½, where W is exp(``log_weights``), a diagonal."""

    matrix: Array
    log_weights: Array

    @abc.abstractmethod
    def remainder(self, log_z: Array, inverse: Array) -> Array:
        """Return log det(I + zL) - log det(I + zC), given A."""

    @abc.abstractmethod
    def errors(self, log_z: Array, inverse: Array) -> tuple[Array, Array]:
        """Return the two errors of a ``Found``, given A."""

    def shifted(self, log_z: Array) -> Shifted:
        """Factorise I + zC, with its rows and columns scaled so that no weight can overflow."""
        logs = self.log_weights + log_z
        inner, outer = _scalings(logs)
        scaled = inner[:, None] * self.matrix * inner[None]
        found, inverse = log_det_and_inverse(jnp.diag(outer**2) + scaled)
        log_det = found + jax.nn.softplus(logs).sum()
        return Shifted(log_det, outer[:, None] * inverse * outer[None], (inverse * scaled).sum(1))

    def log_total(self, log_z: Array) -> Found:
        found = self.shifted(log_z)
        return self._found(self.remainder(log_z, found.inverse), log_z, found)

    def log_z_near(self, size: Array) -> Array:
        fixed = lax.stop_gradient(self)

        def moments(log_z: Array) -> tuple[Array, Array]:
            log_det, inverse, chances = fixed.shifted(log_z)
            rest = jnp.where(jnp.isfinite(log_det), fixed.remainder(log_z, inverse), jnp.nan)
            variance = jnp.trace(inverse) - (inverse**2).sum()
            return chances.sum() + rest, variance + rest

        size = lax.stop_gradient(size)
        return solve_for_size(moments, jnp.log(size) - fixed.log_trace(), size, 0.02)

    def log_trace(self) -> Array:
        """Return log tr L."""
        return jax.nn.logsumexp(self.log_weights + safe_log(jnp.diag(self.matrix)))

    def log_e(self, k: Array, most: int) -> Found:
        log_z = self.log_z_near(k.astype(self.matrix.dtype) - 0.25)
        found = self.shifted(log_z)
        contour, log_listed, *_ = self._contour(found.inverse, log_z, k, most)
        # Rounding can make a remainder negative, and the contour cannot hold that.
        rest = jnp.minimum(self.remainder(log_z, found.inverse), 0) - k.astype(log_z.dtype) * log_z
        return self._found(contour.log_value - log_listed + rest, log_z, found)

    def for_size(self, k: int | None) -> tuple[Array, Shifted, Array, Array]:
        """Return log z, the factorisation there, a matrix J and a number j.

        The marginal kernel of the process is zC A J. An eigenvalue λ too small to repel has the
        chance zλ j. For a DPP, z, J and j are all 1.
        """
        zero = jnp.zeros((), self.matrix.dtype)
        if k is None:
            return zero, self.shifted(zero), jnp.eye(len(self.matrix)), zero + 1
        log_z = self.log_z_near(zero + k - 0.25)
        found = self.shifted(log_z)
        contour, _, values, vectors = self._contour(found.inverse, log_z, k, k)
        # J is the contour's mean of a function of A. Its derivative needs no eigenvector's.
        t, terms = _resolvents(contour, values)
        slopes = ((contour.weights[:, None] * t * (t - 1) * terms).T @ terms).real
        change = vectors.T @ tangent_of(found.inverse) @ vectors
        middle = jnp.diag(contour.average(t * terms)) + slopes * change
        return log_z, found, vectors @ middle @ vectors.T, contour.average(t[:, 0])

    def _found(self, rest: Array, log_z: Array, found: Shifted) -> Found:
        """Return log det(I + zC) plus ``rest``. A factorisation fails only through rounding."""
        coarseness, rounding = type(self).errors(*lax.stop_gradient((self, log_z, found.inverse)))
        rounding = jnp.where(jnp.isfinite(found.log_det), rounding, jnp.inf)
        return Found(found.log_det + rest, coarseness, rounding)

    def _contour(
        self, inverse: Array, log_z: Array, k: Array | int, most: int
    ) -> tuple[Contour, Array, Array, Array]:
        """Return the contour for e_k of zL, its own log det(I + zC), and the eigensystem of A."""
        with sequential_decompositions():
            vectors = safe_eigh(stop_first_gradient(inverse))[1]
        values = (vectors * (inverse @ vectors)).sum(0) / (vectors**2).sum(0)
        values = jnp.clip(values, epsilon(), 1 - epsilon())
        logs = jnp.log1p(-values) - jnp.log(values)
        contour = Contour.around(logs, k, most, self.log_powers(log_z, inverse))
        return contour, jax.nn.softplus(logs).sum(), lax.stop_gradient(values), vectors

    def log_powers(self, log_z: Array, inverse: Array) -> Array | None:
        """Return log Σ(zλ)^s over the remainder's eigenvalues, for s = 1, 2, ..., if it has any."""
        return None


class OnRows(OnMatrix):
    """The normalisers of a kernel on a few ``rows`` of data. They are exact but for rounding.

    ``noise`` is about how far rounding may have moved each diagonal entry of the matrix.
    """

    rows: Any  # The ``Rows``, which only ``intensity`` needs.
    noise: Array

    def remainder(self, log_z: Array, inverse: Array) -> Array:
        return jnp.zeros_like(log_z)

    def errors(self, log_z: Array, inverse: Array) -> tuple[Array, Array]:
        log_effects = safe_log(self.noise * jnp.diag(inverse)) + self.log_weights + log_z
        return jnp.zeros_like(log_z), jnp.exp(log_effects).sum()

    def log_e(self, k: Array, most: int) -> Found:
        """With no remainder, one factorisation and one eigensystem give the gradient too."""
        matrix, log_weights = stop_first_gradient(self.matrix), lax.stop_gradient(self.log_weights)
        log_z = _log_z_by_pivots(matrix, log_weights, k, most)
        logs = log_weights + log_z
        inner, outer = _scalings(logs)
        root = cholesky_pair(jnp.diag(outer**2) + inner[:, None] * matrix * inner[None])[1]
        half = root * outer[None]  # A is its square.
        with sequential_decompositions():
            vectors = safe_eigh(half @ half.T)[1]
        turned = vectors.T @ root
        values = ((turned * outer[None]) ** 2).sum(1) / (vectors**2).sum(0)
        values = jnp.clip(values, epsilon(), 1 - epsilon())
        contour = Contour.around(jnp.log1p(-values) - jnp.log(values), k, most)
        log_det = (jax.nn.softplus(logs) - 2 * jnp.log(jnp.diag(root))).sum()
        value = contour.log_value + jnp.log(values).sum() + log_det - k.astype(log_z.dtype) * log_z

        shares = contour.average(jnp.multiply(*_resolvents(contour, values)))
        turned *= inner[None]
        slopes = turned.T @ (shares[:, None] * turned)  # The gradient in ``matrix``.
        slopes, chances = (checkpoint_name(a, SLOPES) for a in (slopes, (slopes * matrix).sum(1)))
        change = (slopes * tangent_of(self.matrix)).sum()
        change += chances @ tangent_of(once_differentiable(self.log_weights))
        rounding = lax.stop_gradient(self.noise) @ ((root * inner[None]) ** 2).sum(0)
        rounding = (rounding + len(values) * epsilon()) * jnp.exp(jax.nn.relu(contour.log_radius))
        return Found(value + change, jnp.zeros_like(value), rounding)

    def intensity(self, x: Array, k: int | None) -> Array:
        _, found, mixing, _ = self.for_size(k)
        marginal = jnp.fill_diagonal(-found.inverse, found.chances, inplace=False)
        row, is_row = self.rows.index.find(self.rows.points, x)
        return jnp.where(is_row, jnp.clip((marginal * mixing).sum(1), 0, 1)[row], 0)


def _scalings(logs: Array) -> tuple[Array, Array]:
    """Return the roots of w / (1 + w) and of 1 / (1 + w), for the weights w = exp(``logs``)."""
    return jnp.exp(-jax.nn.softplus(-logs) / 2), jnp.exp(-jax.nn.softplus(logs) / 2)


def _resolvents(contour: Contour, values: Array) -> tuple[Array, Array]:
    """Return a column of the contour's nodes t, and 1 / (t + (1 - t) a) for A's eigenvalues a."""
    t = (contour.phases * jnp.exp(contour.log_radius).astype(contour.phases.dtype))[:, None]
    return t, 1 / (t + (1 - t) * values.astype(t.dtype)[None])


def _log_z_by_pivots(matrix: Array, log_weights: Array, k: Array, most: int) -> Array:
    """Return a log z at which the DPP has nearly k points.

    Beside j greedy pivots, it has at most z times the trace that they leave.
    """

    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rows, residuals = state
        scores = log_weights + safe_log(residuals)
        pick = jnp.argmax(scores)
        row = (matrix[pick] - rows[:, pick] @ rows) * lax.rsqrt(residuals[pick])
        log_z = jnp.log((k - j).astype(row.dtype)) - jax.nn.logsumexp(scores)
        state = rows.at[j].set(row), (residuals - row * row).at[pick].set(0)
        return state, jnp.where(j < k, log_z, -jnp.inf)

    start = jnp.zeros((most, len(matrix)), matrix.dtype), jnp.diag(matrix)
    return lax.scan(step, start, jnp.arange(most, dtype=k.dtype))[1].max()


@compiled("count")
def on_rows(kernel: Kernel, count: int) -> OnRows:
    """Build the normaliser of a kernel on rows. The first of equal rows has all their weight."""
    rows = indexed(kernel.quality)
    x = rows.points + rows.motion(rows.points) - tangent_of(rows.points)
    log_weights = rows.ranking.log_masses + kernel.log_amplitude
    return replace(
        on_matrix(kernel.similarity, with_filler(x, log_weights), log_weights), rows=rows
    )


@compiled()
def without_rows(kernel: Kernel, given: Array) -> Kernel:
    """Take their weight from the rows that are ``given``. It would magnify their rounding."""
    rows = indexed(kernel.quality)
    is_given = are_equal(rows.points, given).any(1)
    return replace(kernel, quality=rows.reweighted(jnp.where(is_given, -jnp.inf, 0)))


def on_matrix(similarity: Similarity, x: Array, log_weights: Array) -> OnRows:
    """Build the normaliser of ``(N, d)`` rows, whose ``log_weights`` may be -inf."""
    embedded = embed(similarity, x)
    has_weight = log_weights != -jnp.inf
    matrix = jnp.where(has_weight[:, None] & has_weight[None], among(similarity, embedded), 0)
    noise = jnp.where(has_weight, rounding_scale(similarity, embedded), 0)
    status = worst((jnp.isnan(matrix) | jnp.isnan(log_weights)[None], Status.NAN_KERNEL))
    return OnRows(status, matrix, jnp.maximum(log_weights, LOG_ZERO), None, noise)
