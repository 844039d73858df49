"""A settled ``Points``: its rows, with the tables that find one and draw one in constant time.

The distinct rows are ranked by weight and cut into blocks, each about a fifth of the ranks so far.
A proposal picks a block, and then a row of it uniformly. The block's first weight bounds the
others, and because they are sorted those bounds exceed the whole weight by at most a quarter.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.lookup import RowIndex
from contdpp_jax.numerics.memo import cached_by_identity
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.roots import choose, first_true
from contdpp_jax.numerics.transforms import compiled, tangent_only


class Ranking(NamedTuple):
    """The distinct rows by weight. Equal rows count as the first of them."""

    log_masses: Array  # (N,): the log of that row's whole weight, and -inf at each repeat.
    order: Array  # The rows, heaviest first.
    blocks: Array  # The block that each row is in.
    log_heights: Array  # The largest of ``log_masses`` in each block.
    distinct: Array  # The number of distinct rows that have weight.


class Rows(ThinnedQuality):
    """q² is exp(``log_weights``) at each of the ``(N, d)`` ``points``."""

    points: Array
    log_weights: Array
    index: RowIndex
    ranking: Ranking
    reference_measure = "other"
    _is_discrete = True

    @staticmethod
    def of(points: Array, weights: Array, is_single: bool) -> "Rows":
        """From checked arrays. For concrete ones only the first call does any work."""
        index = cached_by_identity(_index, points, is_single=is_single)
        log_weights, ranking = cached_by_identity(_from_weights, index.first, weights)
        return Rows(points, log_weights, index, ranking)

    def reweighted(self, log_factors: Array) -> "Rows":
        """With each row's weight multiplied by exp(``log_factors``)."""
        log_weights = jnp.where(
            self.log_weights == -jnp.inf, -jnp.inf, self.log_weights + log_factors
        )
        return replace(self, log_weights=log_weights, ranking=_rank(self.index.first, log_weights))

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def log_value(self, x: Array) -> Array:
        row, is_found = self.index.find(self.points, self._rows(x))
        return jnp.where(is_found, self.ranking.log_masses[row] / 2, -jnp.inf)

    def log_mass(self) -> Array:
        return jax.nn.logsumexp(self.log_weights)

    def heaviest(self, count: int) -> tuple[Array, Array]:
        """The ``count`` heaviest distinct rows, and the logarithms of their weights."""
        rows = self.ranking.order[:count]
        return self.points[rows], self.ranking.log_masses[rows]

    def motion(self, x: Array) -> Array:
        """Zeros shaped like ``x``, with the derivative of the row that each point of it is."""
        rows = self.index.find(self.points, x)[0]
        return tangent_only(_mean_position, self.points, self._shares(), self.index.first, rows)

    def row_numbers(self, x: Array, bits: Array) -> Array:
        """The row that each of ``(..., d)`` points is, or -1 for none.

        Among equal rows, a random word of ``bits`` chooses in proportion to their weights.
        """
        index = self.index
        # A group of equal rows shares 2³⁰ tickets, so differences survive the sum's wrapping round.
        tickets = (self._shares()[index.order] * 2**30).astype(jnp.uint32)
        totals, groups = jnp.cumsum(tickets, dtype=jnp.uint32), index.first[index.order]
        start = index.place_of(x)
        before = totals[start] - tickets[start]
        own = jax.ops.segment_sum(tickets, groups, len(groups))[groups[start]]
        ticket = streams.to_index(bits, own).astype(jnp.uint32)

        def is_reached(place: Array) -> Array:
            is_past = (groups[place] != groups[start]) | (totals[place] - before > ticket)
            return (place >= start) & is_past

        rows = index.order[first_true(is_reached, len(groups), start.shape)]
        return jnp.where(index.find(self.points, x)[1], rows, -1)

    def _shares(self) -> Array:
        """Each row's share of the weight of all the rows that equal it."""
        shares = jnp.exp(self.log_weights - self.ranking.log_masses[self.index.first])
        return lax.stop_gradient(jnp.where(self.log_weights == -jnp.inf, 0, shares))

    def _proposer(self) -> "RankedProposer":
        return RankedProposer(self, self.ranking.log_heights)

    def _typical_point(self) -> Array:
        return self.points[self.ranking.order[0]]

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges(self.points, "the rows of Points")


class RankedProposer(Proposer):
    """M is exp(``log_heights``) at each row of a block."""

    rows: Rows
    log_heights: Array

    @property
    def words(self) -> int:
        return 2

    def draw(self, bits: Array) -> Array:
        return self.propose(bits)[0]

    def propose(self, bits: Array) -> tuple[Array, Array]:
        edges, logs = jnp.asarray(self.edges), self.log_block_masses()
        block = choose(streams.to_uniform(bits[0]), jnp.exp(logs - logs.max()))
        rank = edges[block] + streams.to_index(bits[1], edges[block + 1] - edges[block])
        row = self.rows.ranking.order[rank]
        return self.rows.points[row], self._log_ratio(row, block)

    def log_mass(self) -> Array:
        return jax.nn.logsumexp(self.log_block_masses())

    def log_thinning(self, x: Array) -> Array:
        row, is_found = self.rows.index.find(self.rows.points, x)
        return jnp.where(is_found, self._log_ratio(row, self.rows.ranking.blocks[row]), -jnp.inf)

    def flattened(self, size: int) -> Self:
        """The heavy rows are capped so that any ``size`` rows have at most half of M."""
        places = np.maximum(2 * size - self.edges[:-1], 0)
        logs = self.log_block_masses()
        is_later = np.triu(np.ones((len(logs), len(logs)), bool))[places > 0]
        rests = jax.nn.logsumexp(jnp.where(is_later, logs[None], -jnp.inf), axis=1)
        caps = rests - np.log(places[places > 0]).astype(logs.dtype)
        cap = jnp.where(rests == -jnp.inf, jnp.inf, caps).min()
        capped = jnp.minimum(self.log_heights, cap)
        return replace(self, log_heights=capped + (self.log_heights[0] - capped[0]))

    def without_heaviest(self, count: Array | int) -> Self:
        """One that never proposes from a block that starts within the first ``count`` ranks."""
        return replace(
            self, log_heights=jnp.where(self.edges[:-1] < count, -jnp.inf, self.log_heights)
        )

    @property
    def edges(self) -> np.ndarray:
        """The rank at which each block starts, and then the number of rows."""
        return _edges(len(self.rows.points))

    def log_block_masses(self) -> Array:
        """Log M of each whole block."""
        return self.log_heights + np.log(np.diff(self.edges)).astype(self.log_heights.dtype)

    def _log_ratio(self, row: Array, block: Array) -> Array:
        height = self.log_heights[block]
        return jnp.where(height == -jnp.inf, height, self.rows.ranking.log_masses[row] - height)


@functools.cache
def _edges(count: int) -> np.ndarray:
    edges = [0]
    while edges[-1] < count:
        edges.append(min(edges[-1] + max(edges[-1] // 4, 1), count))
    return np.array(edges, np.int32)


_index = compiled("is_single")(RowIndex.of)


@compiled()
def _from_weights(first: Array, weights: Array) -> tuple[Array, Ranking]:
    log_weights = _log(weights)
    return log_weights, _rank(first, log_weights)


@compiled()
def _rank(first: Array, log_weights: Array) -> Ranking:
    count, edges = len(first), _edges(len(first))
    peaks = jax.ops.segment_max(lax.stop_gradient(log_weights), first, count)
    peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
    log_masses = peaks + _log(
        jax.ops.segment_sum(jnp.exp(log_weights - peaks[first]), first, count)
    )
    fixed, ranks = lax.stop_gradient(log_masses), jnp.arange(count, dtype=jnp.int32)
    order = lax.sort((-fixed, ranks), num_keys=2)[1]
    by_rank = (ranks[:, None] >= edges[None, 1:]).sum(1, dtype=jnp.int32)
    blocks = ranks.at[order].set(by_rank, unique_indices=True)
    # One invalid weight spoils every proposal.
    log_heights = jnp.where((fixed < jnp.inf).all(), fixed[order[edges[:-1]]], jnp.nan)
    return Ranking(log_masses, order, blocks, log_heights, (fixed != -jnp.inf).sum(dtype=jnp.int32))


def _log(weights: Array) -> Array:
    """The logarithm, with a derivative of 0 at 0."""
    return jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))


def _mean_position(points: Array, shares: Array, first: Array, rows: Any) -> Array:
    """Equal rows that move apart act, to first order, as one row at their weighted mean."""
    return jax.ops.segment_sum(shares[:, None] * points, first, len(points))[rows]
