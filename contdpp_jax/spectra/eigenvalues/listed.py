"""Finitely many eigenvalues, all in a list."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.numerics.roots import bisect
from contdpp_jax.numerics.symmetric import Contour, choose_subset
from contdpp_jax.plumbing.checks import concrete
from contdpp_jax.spectra.eigenvalues.base import Choice, Eigenvalues, Table


class Listed(Eigenvalues):
    """A spectrum's eigenvalues when there is no tail.

    ``log_missing`` is log(tr L - tr L~). It is given only where L~ ≤ L, that is, where L - L~ is
    positive semi-definite. The certificate of ``distance`` rests on it.
    """

    log_missing: Array | None = None

    @staticmethod
    def first(values: Eigenvalues, rank: int) -> "Listed":
        """Keep the first ``rank`` of any ``values``, and count the rest as missing."""
        return Listed(values.logs[:rank], values.log_lacking(rank))

    def choose_k(self, seed: Array, table: Table, labels: Array) -> Choice:
        k = len(table.growth)
        index = choose_subset(streams.uniforms(seed, -1, (k,)), table.growth, k)
        return Choice(labels[index], jnp.int32(k), worst())

    def choose_any(self, seed: Array, size: int, labels: Array) -> Choice:
        index, count = flip_coins(streams.uniforms(seed, -1, (self.rank,)), self.logs, size)
        chosen = labels[index]
        number = jnp.minimum(count, size)
        return Choice(chosen, number, worst((count > size, Status.OVERFLOW)))

    def log_normalizer(self, log_z: Array) -> Array:
        return jax.nn.softplus(self.logs + log_z).sum()

    def contour(self, k: int) -> Contour:
        return Contour.around(self.logs, k, k)

    def is_accurate(self, log_z: Array) -> Array:
        return jnp.bool_(True)

    def distance(self, table: Table | None) -> Array | None:
        """Bound the total variation by the missing trace τ.

        The bound is 1 - exp(-τ) for a DPP, and 1 - e_k / Σ_j e_(k-j) τ^j / j! for a k-DPP.
        """
        if self.log_missing is None:
            return None
        log_missing = lax.stop_gradient(self.log_missing)
        if table is None:
            return -jnp.expm1(-jnp.exp(log_missing))
        splits = table.splits(log_missing)
        return jax.nn.sigmoid(jax.nn.logsumexp(jnp.append(splits[1:], -jnp.inf)) - splits[0])

    def log_unlisted(self) -> Array:
        return jnp.asarray(LOG_ZERO, self.logs.dtype)

    def log_lacking(self, rank: int) -> Array | None:
        if self.log_missing is None or rank >= self.rank:
            return self.log_missing
        return jax.nn.logsumexp(jnp.append(self.logs[rank:], self.log_missing))

    def count(self) -> Array:
        return is_log_of_nonzero(self.logs).sum(dtype=self.logs.dtype)

    def capacity(self) -> float:
        known = concrete(self.logs)
        return self.rank if known is None else int(is_log_of_nonzero(known).sum())

    def shifted(self, change: Array) -> Self:
        return jax.tree.map(lambda log_value: log_value + change, self)


def flip_coins(uniforms: Array, log_values: Array, size: int) -> tuple[Array, Array]:
    """Keep each index with probability λ / (1 + λ), using one uniform for each.

    Returns:
        The first ``size`` indices that were kept, padded with the last index of the list, and the
        number kept, which may exceed ``size``.
    """
    kept = uniforms < jax.nn.sigmoid(log_values)
    total = jnp.cumsum(kept, dtype=jnp.int32)
    index = bisect(total, jnp.arange(1, size + 1, dtype=jnp.int32))
    return jnp.minimum(index, len(total) - 1), total[-1]
