"""The DPP prior on a mixture's means, jointly with their number and the repulsion γ².

The kernel is L(x, y) = T q(x) K(x, y) q(y), where T is an amplitude, q² is the means' normal
density, and K(x, y) = exp(-|x - y|² / γ²) is the similarity. A set of m means then has the density
T^m det K · Π q² / Σ_j T^j e_j(γ), with e_j the elementary symmetric polynomials of the eigenvalues.
The sum runs over the sizes that are allowed.

All that does not depend on where the means are is one table, over m and a fine grid of γ², with T
summed out. ``Repulsion`` holds that table, and a *level* is an index into the grid. ``Means`` keeps
track of det K as means come and go.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from contdpp_jax.kernels import similarity
from contdpp_jax.kernels.matrices import embed
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.loops import shared_max
from contdpp_jax.plumbing.module import replace
from contdpp_jax.routes.walk.factor import Factor, Trial
from contdpp_jax.spectra.hermite import log_geometry

INDEPENDENT = 2e-24
"""A γ² so small that the similarity of any two distinct means is 0. It stands in for γ² = 0."""

REPULSIONS = np.exp(np.arange(-54, 3.5, 0.125))
"""The grid of a learned γ². Its prior is exponential with mean 1, the paper's fixed value."""


def similarity_of(repulsion: Array) -> similarity.Gaussian:
    """The similarity exp(-r² / γ²), for γ² = ``repulsion``.

    The scale is set after the constructor's checks, which would refuse a very narrow one.
    """
    scale = jnp.sqrt(jnp.maximum(repulsion, INDEPENDENT) / 2)
    return replace(similarity.Gaussian(1.0), scale=scale)


class Repulsion(NamedTuple):
    """The part of the means' prior that does not depend on their positions.

    Attributes:
        values: The grid of γ², which has one entry if γ² is given.
        table: At ``[level, m]``, the log density of ``values[level]`` and m means, up to a
            constant and without the term log(det K · Π q²).
    """

    values: Array
    table: Array

    @staticmethod
    def of(value: float | None, variances: np.ndarray, least: int, most: int) -> "Repulsion":
        """Tabulate the prior for ``least`` to ``most`` means, whose q² has these ``variances``.

        ``value`` is γ², or None if it is learned.
        """
        # T is summed out over this grid. Its prior is exponential, so without repulsion the number
        # of means is about geometric.
        amplitudes = np.geomspace(0.01, 100, 48)
        mean_amplitude = 5

        values: Any = REPULSIONS if value is None else np.array([max(value, INDEPENDENT)])
        sizes = np.arange(most + 2)
        is_allowed = (least <= sizes) & (sizes <= most)
        powers = np.where(is_allowed, np.log(amplitudes)[:, None] * sizes, -np.inf)
        logs = log_symmetric(values, variances, most + 1)
        given = powers - logsumexp(powers + logs[:, None], axis=2, keepdims=True)
        chances = np.log(amplitudes) - amplitudes / mean_amplitude
        table = logsumexp(given + chances[:, None], axis=1)
        return Repulsion(values, table + (np.log(values) - values)[:, None])

    def among(self, level: Array, means: Array, present: Array) -> tuple["Means", Array]:
        """Factor and score the ``present`` ones of ``(K, d)`` means, at γ² = ``values[level]``.

        Returns:
            Their ``Means``, and log det K plus the table's entry for their number.
        """
        # This many machine epsilons are added to K's diagonal, so that a start with coinciding
        # means can move apart.
        jitter = 256
        kind = similarity_of(self.values[level])

        def add(j: Array, state: tuple[Means, Array]) -> tuple[Means, Array]:
            held, total = state
            new = held.tried(means[j][None], None).pick(0)
            here = present & (jnp.arange(len(means), dtype=jnp.int32) == j)
            held = held._replace(factor=held.factor.added(*new, here)[0])
            return held, total + jnp.where(present[j], jnp.log(new.residual), 0)

        start = Means(kind, Factor.empty(kind, *means.shape), jitter * epsilon())
        entry = self.table[level, present.sum(dtype=jnp.int32)]
        return lax.fori_loop(jnp.int32(0), slots_used(present), add, (start, entry))


class Means(NamedTuple):
    """Means in fixed slots, with a factor of their similarity matrix K.

    The *residual* of a point is the number by which a mean there would multiply det K. It is near 1
    far from all the means, and near 0 close to one of them.
    """

    kind: similarity.Gaussian
    factor: Factor
    floor: float  # Added to every residual.

    def tried(self, points: Array, slot: Array | None) -> Trial:
        """Return ``(n, d)`` points with their residuals, given all means but that in ``slot``."""
        embedded = embed(self.kind, points)
        v = self.factor.explain(self.kind, embedded)
        trial = self.factor.tried(embedded, jnp.ones_like(v[0]), v, slot)
        return trial._replace(residual=jnp.maximum(trial.residual, 0) + self.floor)

    def replaced(self, slot: Array, new: Trial, enters: Array | bool = True) -> "Means":
        """Empty ``slot``, and put there one point that was ``tried`` for it, if that ``enters``."""
        return self._replace(factor=self.factor.replaced(slot, new, True, enters)[0])


def slots_used(present: Array) -> Array:
    """One past the last slot that any chain uses. Loops stop there, whatever the capacity."""
    return shared_max(jnp.where(present, jnp.arange(1, len(present) + 1, dtype=jnp.int32), 0).max())


def log_symmetric(repulsions: np.ndarray, variances: np.ndarray, most: int) -> np.ndarray:
    """The exact log e_m for m = 0, ..., ``most``, with one row for each γ² in ``repulsions``.

    Each axis multiplies each eigenvalue by (1 - b) bⁿ for every n ≥ 0, where b depends on γ² and
    the axis's variance. So the generating function F(z) = Σ e_m z^m obeys F(z) = F_before(z) F(bz),
    up to the factor 1 - b in z. No term of that recursion is negative, so nothing cancels.
    """
    sizes = np.arange(most + 1)
    logs = np.tile(np.where(sizes < 2, 0, -np.inf), (len(repulsions), 1))
    for variance in variances:
        log_b = log_geometry(np.sqrt(repulsions / (4 * variance)), np)[1][:, None]
        before = logs
        logs = np.zeros_like(logs)
        for m in sizes[1:]:
            total = np.logaddexp.reduce(before[:, m:0:-1] + log_b * sizes[:m] + logs[:, :m], 1)
            logs[:, m] = total - np.log(-np.expm1(m * log_b[:, 0]))
        logs += sizes * np.log(-np.expm1(log_b))
    return logs
