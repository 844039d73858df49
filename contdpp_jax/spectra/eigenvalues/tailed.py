"""Listed eigenvalues, and the infinitely many geometric ones beyond them in closed form."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.module import replace, static
from contdpp_jax.numerics.roots import choose, running_sum, search
from contdpp_jax.numerics.symmetric import Contour, choose_subset, log_series, shift_powers
from contdpp_jax.spectra.eigenvalues.base import Choice, Eigenvalues, Table
from contdpp_jax.spectra.eigenvalues.listed import flip_coins
from contdpp_jax.spectra.eigenvalues.multi_indices import listed_logs, top_products

TERMS = 24
"""Series in zλ over the tail keep this many terms."""

_LARGEST_SHARE = 0.3  # With every zλ of the tail below this, the series are exact to 1e-13.
_UNTABULATED = 1e-6  # The most draws that may need a degree beyond the tables, and so fail.
_NEVER = 1e-9
_MOST_REPEATS = 2  # One attempt in seven then has none.
_MOST_RESTARTS = 1000  # After a repeated index. The list is long enough that few are needed.
_MOST_STEPS = 2**20  # Along one axis. It only keeps an index within int32.


class Tailed(Eigenvalues):
    """λ_n = exp(log_top) Π_a b_a^(n_a) for every multi-index n, which is its label.

    The unlisted n fall into the blocks of ``multi_indices``. Nothing is missing: L~ = L.
    """

    log_top: Array
    log_ratios: Array  # log b, (d,)
    opens: Array  # Where blocks start, (rank, d)
    shares: Array  # The running sum of the blocks' shares of the tail, (rank * d,)
    log_powers: Array  # log Σ λ^s over the tail, s = 1, ..., TERMS
    degrees: int = static()  # Eigenfunctions are tabulated for n_a below this.

    @staticmethod
    def geometric(
        log_top: Array, log_ratios: Array, rank: int, degrees: int
    ) -> tuple["Tailed", Array]:
        """With the ``rank`` largest listed; and their multi-indices."""
        by_axis = log_ratios[:, None] * jnp.arange(degrees, dtype=log_top.dtype)[None]
        indices, opens = top_products(by_axis, rank)
        earlier = jnp.cumsum(indices.astype(log_top.dtype) * log_ratios[None], axis=1)

        def blocks(s: Array) -> Array:
            """Log Σ λ^s over each block: a geometric series on each axis that is free in it."""
            totals = -jnp.log(-jnp.expm1(s * log_ratios))
            later = s * log_ratios + lax.cumsum(totals, reverse=True)
            return jnp.where(opens, s * (log_top + earlier) + later[None], -jnp.inf)

        powers = jnp.arange(1, TERMS + 1, dtype=log_top.dtype)
        log_powers = lax.map(lambda s: jax.nn.logsumexp(blocks(s)), powers)
        logs = log_top + listed_logs(indices, by_axis)
        shares = running_sum(jnp.exp(lax.stop_gradient(blocks(powers[0]) - log_powers[0])).ravel())
        values = Tailed(logs, log_top, log_ratios, opens, shares, log_powers, degrees)
        return values, indices

    def choose_k(self, seed: Array, table: Table, labels: Array) -> Choice:
        k, splits = len(table.growth), table.splits(self.log_unlisted())
        weights = jnp.exp(splits - splits.max())

        def from_list(uniforms: Array) -> tuple[Array, Array, Array]:
            listed = k - choose(uniforms[0], weights)
            return choose_subset(uniforms[1:], table.growth, listed), listed, jnp.int32(k)

        return self._choose(seed, labels, from_list, k + 1, k)

    def choose_any(self, seed: Array, size: int, labels: Array) -> Choice:
        def from_list(uniforms: Array) -> tuple[Array, Array, Array]:
            index, listed = flip_coins(uniforms[size + 1 :], self.logs, size)
            arrivals = jnp.cumsum(-jnp.log1p(-uniforms[: size + 1]))  # A Poisson count.
            extra = jnp.sum(arrivals < jnp.exp(self.log_unlisted()), dtype=jnp.int32)
            return index, listed, listed + extra

        return self._choose(seed, labels, from_list, size + 1 + self.rank, size)

    def log_normalizer(self, log_z: Array) -> Array:
        return jax.nn.softplus(self.logs + log_z).sum() + log_series(self.log_powers, log_z).sum()

    def contour(self, k: int) -> Contour:
        return Contour.around(self.logs, k, k, self.log_powers)

    def is_accurate(self, log_z: Array) -> Array:
        """Whether the tail's series converge, and its degrees stay within the tables."""
        return self.converges(log_z) & (self._log_untabulated(log_z) < math.log(_UNTABULATED))

    def converges(self, log_z: Array) -> Array:
        log_largest = self.log_powers[-1] / TERMS  # A close upper bound.
        return log_largest + log_z < math.log(_LARGEST_SHARE)

    def is_quick(self, log_z: Array) -> Array:
        repeats = jnp.exp(self.log_powers[1] + 2 * log_z) / 2  # Expected, in one attempt.
        is_tabulated = self._log_untabulated(log_z) < math.log(_NEVER)
        return self.converges(log_z) & is_tabulated & (repeats < _MOST_REPEATS)

    def distance(self, table: Table | None) -> Array:
        return jnp.zeros((), self.logs.dtype)

    def log_unlisted(self) -> Array:
        return self.log_powers[0]

    def log_lacking(self, rank: int) -> Array:
        return jax.nn.logsumexp(jnp.append(self.logs[rank:], self.log_unlisted()))

    def count(self) -> Array:
        return jnp.asarray(jnp.inf, self.logs.dtype)

    def capacity(self) -> float:
        return math.inf

    def shifted(self, change: Array) -> Self:
        return replace(
            self,
            logs=self.logs + change,
            log_top=self.log_top + change,
            log_powers=shift_powers(self.log_powers, change),
        )

    def _log_untabulated(self, log_z: Array) -> Array:
        """A bound on the chance that a draw needs a degree beyond the tables."""
        log_trace = jax.nn.logsumexp(jnp.append(self.logs, self.log_unlisted()))
        return log_z + log_trace + jax.nn.logsumexp(self.degrees * self.log_ratios)

    def _choose(
        self,
        seed: Array,
        labels: Array,
        from_list: Callable[[Array], tuple[Array, Array, Array]],
        needs: int,
        size: int,
    ) -> Choice:
        """Fill the places beyond the listed ones from the tail, and start again on a repeat.

        ``from_list`` turns ``needs`` uniforms into positions in the list, how many of those
        count, and the size of the whole set.
        """
        place, dim = jnp.arange(size, dtype=jnp.int32), labels.shape[1]

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            uniforms = streams.uniforms(seed, -1 - state[0], (needs + size * (dim + 1),))
            index, listed, count = from_list(uniforms[:needs])
            extra = self._from_tail(uniforms[needs:].reshape(size, -1), labels)
            index = jnp.where((place < listed)[:, None], labels[index], extra)
            index = jnp.where((place < count)[:, None], index, 0)
            repeat = has_repeat(index, (place >= listed) & (place < count))
            return state[0] + 1, repeat, index, count

        start: tuple[Array, ...] = (
            jnp.int32(0),
            jnp.bool_(True),
            jnp.zeros((size, dim), jnp.int32),
            jnp.int32(0),
        )
        _, repeat, index, count = lax.while_loop(
            lambda state: state[1] & (state[0] < _MOST_RESTARTS), attempt, start
        )
        status = worst(
            (index.max() >= self.degrees, Status.DEGREE),
            (repeat, Status.EXHAUSTED),
            (count > size, Status.OVERFLOW),
        )
        return Choice(jnp.minimum(index, self.degrees - 1), jnp.minimum(count, size), status)

    def _from_tail(self, uniforms: Array, labels: Array) -> Array:
        """A multi-index, in proportion to its eigenvalue, from each row of d + 1 uniforms."""
        dim = labels.shape[1]
        block = search(uniforms[:, 0], self.shares)
        side = np.arange(dim, dtype=np.int32)[None] - (block % dim)[:, None]
        steps = jnp.minimum(jnp.log1p(-uniforms[:, 1:]) / self.log_ratios[None], _MOST_STEPS)
        past = (side == 0).astype(jnp.int32) + jnp.where(side >= 0, steps.astype(jnp.int32), 0)
        return labels[block // dim] + past
