"""The DPP prior on a mixture's means, jointly with their number and the repulsion γ².

L(x, y) = T q(x) exp(-|x - y|² / γ²) q(y), where q² is the means' normal density. A set of m means
then has the density T^m det K · Π q² / Σ_j T^j e_j(γ), with e_j the elementary symmetric
polynomials of the eigenvalues. The sum runs over the sizes that are allowed. All that does not
depend on where the means are is one table, over m and a fine grid of γ², with T summed out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from contdpp_jax.kernels import similarity
from contdpp_jax.kernels.matrices import embed
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.loops import shared_max
from contdpp_jax.numerics.module import replace
from contdpp_jax.routes.walk.factor import Factor
from contdpp_jax.spectra.hermite import log_geometry

INDEPENDENT = 2e-24
"""At this γ² no two means see each other."""

REPULSIONS = np.exp(np.arange(-54, 3.5, 0.125))
"""Where a learned γ² may lie. Its prior is exponential with mean 1, the paper's fixed value."""

_AMPLITUDES = np.geomspace(0.01, 100, 48)
_MEAN_AMPLITUDE = 5  # T is exponential too. Without repulsion the size is then about geometric.
_JITTER = 256  # In ε, on K's diagonal, so that a start with coinciding means can move apart.


def similarity_of(repulsion: Array) -> similarity.Gaussian:
    """exp(-r² / γ²). The scale is set after the checks, which would refuse one so narrow."""
    scale = jnp.sqrt(jnp.maximum(repulsion, INDEPENDENT) / 2)
    return replace(similarity.Gaussian(1.0), scale=scale)


class Repulsion(NamedTuple):
    values: Array  # Of γ².
    table: Array  # [g, m]: the log density of values[g] and m means, less log det K · Π q².

    @staticmethod
    def of(value: float | None, variances: np.ndarray, least: int, most: int) -> "Repulsion":
        """For ``least`` to ``most`` means, and γ² = ``value`` or, if that is None, learned."""
        values: Any = REPULSIONS if value is None else np.array([max(value, INDEPENDENT)])
        sizes = np.arange(most + 2)
        powers = np.where(
            (least <= sizes) & (sizes <= most), np.log(_AMPLITUDES)[:, None] * sizes, -np.inf
        )
        logs = log_symmetric(values, variances, most + 1)
        given = powers - logsumexp(powers + logs[:, None], axis=2, keepdims=True)
        chances = np.log(_AMPLITUDES) - _AMPLITUDES / _MEAN_AMPLITUDE
        table = logsumexp(given + chances[:, None], axis=1)
        return Repulsion(values, table + (np.log(values) - values)[:, None])

    def among(self, level: Array, means: Array, present: Array) -> tuple["Means", Array]:
        """The ``present`` means under ``values[level]``, and log det K plus the table's entry."""
        kind = similarity_of(self.values[level])

        def add(j: Array, state: tuple[Means, Array]) -> tuple[Means, Array]:
            held, residual = state[0].placed(means[j], j, present[j])
            return held, state[1] + jnp.where(present[j], jnp.log(residual), 0)

        start = Means(kind, Factor.empty(kind, *means.shape), _JITTER * epsilon())
        entry = self.table[level, present.sum(dtype=jnp.int32)]
        return lax.fori_loop(jnp.int32(0), slots_used(present), add, (start, entry))


class Means(NamedTuple):
    """Means in fixed slots, ready to say how much room they leave for another."""

    kind: similarity.Gaussian
    factor: Factor
    floor: float  # Added to every residual.

    def residual(self, x: Array) -> Array:
        """The factor by which a mean at ``x`` would multiply det K."""
        return self._explained(x)[2]

    def residuals(self, points: Array) -> Array:
        v = self.factor.explain(self.kind, embed(self.kind, points))
        return jnp.maximum(1 - jnp.ones(len(v), v.dtype) @ (v * v), 0) + self.floor

    def placed(self, x: Array, slot: Array, is_wanted: Array) -> tuple["Means", Array]:
        """With ``x`` in an empty ``slot``, if it ``is_wanted``; and its residual."""
        point, v, residual = self._explained(x)
        factor = self.factor.added(point, v, residual, self._marked(slot) & is_wanted)[0]
        return self._replace(factor=factor), residual

    def without(self, slot: Array) -> "Means":
        return self._replace(factor=self.factor.removed(slot))

    def _marked(self, slot: Array) -> Array:
        return jnp.arange(len(self.factor.mask), dtype=jnp.int32) == slot

    def _explained(self, x: Array) -> tuple[Any, Array, Array]:
        point = embed(self.kind, x[None])
        v = self.factor.explain(self.kind, point)[:, 0]
        residual = jnp.maximum(1 - v @ v, 0) + self.floor
        return jax.tree.map(lambda a: a[0], point), v, residual


def slots_used(present: Array) -> Array:
    """One past the last slot that any chain uses. Loops stop there, whatever the capacity."""
    return shared_max(jnp.where(present, jnp.arange(1, len(present) + 1, dtype=jnp.int32), 0).max())


def log_symmetric(repulsions: np.ndarray, variances: np.ndarray, most: int) -> np.ndarray:
    """Log e_m for each γ² and m = 0, ..., ``most``, exactly.

    An axis multiplies each eigenvalue by (1 - b) bⁿ for every n ≥ 0. So F(z) = Σ e_m z^m obeys
    F(z) = F_before(z) F(bz), up to the factor 1 - b in z, and no term of that is negative.
    """
    sizes = np.arange(most + 1)
    logs = np.tile(np.where(sizes < 2, 0, -np.inf), (len(repulsions), 1))
    for variance in variances:
        log_b = log_geometry(np.sqrt(repulsions / (4 * variance)), np)[1][:, None]
        before, logs = logs, np.zeros_like(logs)
        for m in sizes[1:]:
            total = np.logaddexp.reduce(before[:, m:0:-1] + log_b * sizes[:m] + logs[:, :m], 1)
            logs[:, m] = total - np.log(-np.expm1(m * log_b[:, 0]))
        logs += sizes * np.log(-np.expm1(log_b))
    return logs
