"""The snapshot of a ``Points``: its rows, with tables to find one and to draw one quickly.

The distinct rows are ranked by weight and cut into bands, each about a fifth of the ranks so far.
A proposal picks a band, and then one of its rows uniformly, which takes constant time. A band's
*height* is its first weight, which bounds the others. Because the weights are sorted, those bounds
add up to at most a quarter more than the total weight.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.lookup import RowIndex
from contdpp_jax.numerics.roots import choose, first_true
from contdpp_jax.plumbing.batching import padded_to
from contdpp_jax.plumbing.memo import cached_by_identity
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled, tangent_only


class Ranking(NamedTuple):
    """The rows in order of weight. The first of several equal rows stands for them all.

    Attributes:
        log_masses: For each of the N rows, the log of the total weight of the rows that equal it.
            It is -inf at each repeat of an earlier row.
        order: The ``(N,)`` row numbers, heaviest first.
        bands: The ``(N,)`` band that each row is in.
        log_heights: The largest of ``log_masses`` in each band.
        distinct: The number of distinct rows that have weight.
    """

    log_masses: Array
    order: Array
    bands: Array
    log_heights: Array
    distinct: Array


class Rows(ThinnedQuality):
    """The quality whose q² is a mass exp(``log_weights``) at each of the ``(N, d)`` ``points``."""

    points: Array
    log_weights: Array
    index: RowIndex
    ranking: Ranking
    reference_measure = "other"
    _is_discrete = True

    @staticmethod
    def of(points: Array, weights: Array, is_log: bool, is_single: bool) -> "Rows":
        """Build the tables from checked arrays. For concrete arrays they are cached."""
        index = cached_by_identity(_index, points, is_single=is_single)
        log_weights, ranking = cached_by_identity(_ranked, index.first, weights, is_log=is_log)
        return Rows(points, log_weights, index, ranking)

    def reweighted(self, log_factors: Array) -> "Rows":
        """Return a copy with each row's weight multiplied by exp(``log_factors``)."""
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
        """Return zeros shaped like ``x``, with the derivative of the row that each point equals."""
        rows = self.index.find(self.points, x)[0]
        return tangent_only(_mean_position, self.points, self._shares(), self.index.first, rows)

    def row_numbers(self, x: Array, bits: Array) -> Array:
        """Return the row number of each of ``(..., d)`` points, or -1 if it equals no row.

        Among equal rows, one random word of ``bits`` chooses in proportion to their weights.
        """
        index = self.index
        # Each group of equal rows shares out 2³⁰ tickets by weight, and one ticket is drawn. The
        # running total may overflow uint32, but differences within a group are still exact.
        tickets = (self._shares()[index.order] * 2**30).astype(jnp.uint32)
        totals = jnp.cumsum(tickets, dtype=jnp.uint32)
        groups = index.first[index.order]
        start = index.place_of(x)
        before = totals[start] - tickets[start]
        group_tickets = jax.ops.segment_sum(tickets, groups, len(groups))[groups[start]]
        ticket = streams.to_index(bits, group_tickets).astype(jnp.uint32)

        def is_reached(position: Array) -> Array:
            is_past = (groups[position] != groups[start]) | (totals[position] - before > ticket)
            return (position >= start) & is_past

        rows = index.order[first_true(is_reached, len(groups), start.shape)]
        return jnp.where(index.find(self.points, x)[1], rows, -1)

    def _shares(self) -> Array:
        """Each row's share of the weight of all the rows that equal it."""
        shares = jnp.exp(self.log_weights - self.ranking.log_masses[self.index.first])
        return lax.stop_gradient(jnp.where(self.log_weights == -jnp.inf, 0, shares))

    def _proposer(self) -> "RankedProposer":
        return RankedProposer(self, self.ranking.log_heights)

    def _nodes(self, cube: Nodes) -> Nodes:
        """The first coordinate of the cube picks a row. A light row gets more than its share."""
        log_chances = jax.nn.log_softmax(lax.stop_gradient(self.log_weights) / 2)
        ends = jnp.cumsum(jnp.exp(log_chances))
        rows = jnp.searchsorted(ends, cube.points[..., 0] * ends[-1])
        log_masses = cube.log_masses + self.log_weights[rows] - log_chances[rows]
        return Nodes(self.points[rows], log_masses).scaled_to(self.log_mass())

    def _covering(self, u: Array) -> Array | None:
        count = len(self.points)
        rows = jnp.minimum((u[:, 0] * count).astype(jnp.int32), count - 1)
        return self.points[rows] if 32 * count <= len(u) else None

    def _atoms(self) -> tuple[Array, Array]:
        return with_filler(self.points, self.log_weights), self.ranking.log_masses

    def _first_points(self, key: Array, count: int) -> Array:
        """Independent draws would repeat rows. Too few distinct ones give NaN."""
        points = padded_to(self.heaviest(count)[0], count)
        return jnp.where(self.ranking.distinct >= count, points, jnp.nan)

    def _typical_point(self) -> Array:
        return self.points[self.ranking.order[0]]

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges(self.points, "the rows of Points")


class RankedProposer(Proposer):
    """The proposer for ``Rows``, whose M at each row is the height of that row's band."""

    rows: Rows
    log_heights: Array

    @property
    def words(self) -> int:
        return 2

    def draw(self, bits: Array) -> Array:
        return self.propose(bits)[0]

    def propose(self, bits: Array) -> tuple[Array, Array]:
        edges = jnp.asarray(self.edges)
        logs = self.log_band_masses()
        band = choose(streams.to_uniform(bits[0]), jnp.exp(logs - logs.max()))
        rank = edges[band] + streams.to_index(bits[1], edges[band + 1] - edges[band])
        row = self.rows.ranking.order[rank]
        return self.rows.points[row], self._log_ratio(row, band)

    def log_mass(self) -> Array:
        return jax.nn.logsumexp(self.log_band_masses())

    def log_thinning(self, x: Array) -> Array:
        row, is_found = self.rows.index.find(self.rows.points, x)
        return jnp.where(is_found, self._log_ratio(row, self.rows.ranking.bands[row]), -jnp.inf)

    def flattened(self, size: int) -> Self:
        """Cap the heavy rows, so that any ``size`` rows have at most half of M."""
        # No row may have over 1 / (2 size) of the mass. If the rows before a band are capped, they
        # fill that many of 2 size equal slots, and the mass from that band on must fill the rest.
        # Each band so gives a cap, and the lowest is used.
        slots = np.maximum(2 * size - self.edges[:-1], 0)
        logs = self.log_band_masses()
        is_later = np.triu(np.ones((len(logs), len(logs)), bool))[slots > 0]
        rests = jax.nn.logsumexp(jnp.where(is_later, logs[None], -jnp.inf), axis=1)
        caps = rests - np.log(slots[slots > 0]).astype(logs.dtype)
        cap = jnp.where(rests == -jnp.inf, jnp.inf, caps).min()
        capped = jnp.minimum(self.log_heights, cap)
        return replace(self, log_heights=capped + (self.log_heights[0] - capped[0]))

    def without_heaviest(self, count: Array | int) -> Self:
        """Return a proposer that skips each band that starts within the first ``count`` ranks."""
        is_skipped = self.edges[:-1] < count
        return replace(self, log_heights=jnp.where(is_skipped, -jnp.inf, self.log_heights))

    @property
    def edges(self) -> np.ndarray:
        """The rank at which each band starts, and then the number of rows."""
        return _edges(len(self.rows.points))

    def log_band_masses(self) -> Array:
        """Return log M of each whole band."""
        return self.log_heights + np.log(np.diff(self.edges)).astype(self.log_heights.dtype)

    def _log_ratio(self, row: Array, band: Array) -> Array:
        """Return log(q² / M) at the given rows, each of which is in the given band."""
        height = self.log_heights[band]
        return jnp.where(height == -jnp.inf, height, self.rows.ranking.log_masses[row] - height)


@functools.cache
def _edges(count: int) -> np.ndarray:
    edges = [0]
    while edges[-1] < count:
        edges.append(min(edges[-1] + max(edges[-1] // 4, 1), count))
    return np.array(edges, np.int32)


_index = compiled("is_single")(RowIndex.of)


@compiled("is_log")
def _ranked(first: Array, weights: Array, is_log: bool) -> tuple[Array, Ranking]:
    """Return the logarithms of the weights, and their ranking."""
    log_weights = jnp.copy(weights) if is_log else log_of_weights(weights)
    return log_weights, _rank(first, log_weights)


@compiled()
def _rank(first: Array, log_weights: Array) -> Ranking:
    """Rank the rows by weight. ``first`` gives, for each row, the first row that equals it."""
    count = len(first)
    edges = _edges(len(first))
    peaks = jax.ops.segment_max(lax.stop_gradient(log_weights), first, count)
    peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
    sums = jax.ops.segment_sum(jnp.exp(log_weights - peaks[first]), first, count)
    log_masses = peaks + log_of_weights(sums)
    fixed = lax.stop_gradient(log_masses)
    ranks = jnp.arange(count, dtype=jnp.int32)
    order = lax.sort((-fixed, ranks), num_keys=2)[1]
    by_rank = (ranks[:, None] >= edges[None, 1:]).sum(1, dtype=jnp.int32)
    bands = ranks.at[order].set(by_rank, unique_indices=True)
    # One NaN or infinite weight makes every height NaN, so that no proposal can hide it.
    log_heights = jnp.where((fixed < jnp.inf).all(), fixed[order[edges[:-1]]], jnp.nan)
    distinct = (fixed != -jnp.inf).sum(dtype=jnp.int32)
    return Ranking(log_masses, order, bands, log_heights, distinct)


def log_of_weights(weights: Array) -> Array:
    """The logarithm, with a derivative of 0 at 0."""
    return jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))


def with_filler(x: Array, log_weights: Array) -> Array:
    """Replace each of ``(N, d)`` rows that has no weight by the heaviest, with no derivative.

    The similarity is defined there, whatever such a row held.
    """
    filler = jnp.nan_to_num(lax.stop_gradient(x[jnp.argmax(log_weights)]))
    return jnp.where((log_weights == -jnp.inf)[:, None], filler[None], x)


def _mean_position(points: Array, shares: Array, first: Array, rows: Any) -> Array:
    """Return, for each of ``rows``, the weighted mean of the rows that equal it.

    Equal rows that move apart act, to first order, as one row at that mean.
    """
    return jax.ops.segment_sum(shares[:, None] * points, first, len(points))[rows]
