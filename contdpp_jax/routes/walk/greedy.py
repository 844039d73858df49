"""The greedy set of a pool of points, by a pivoted Cholesky factorisation.

Each *pivot* is the point with the largest weight times residual, given the earlier pivots. So it is
the point that most raises det L. A short pool is brought up to date after each pivot.

A pass over a long pool is bound by memory, so there pivots are first found among a *shortlist* of
the best. Residuals only fall, so that is exact for as long as the best on the shortlist beats the
best that was left off it. One pass then brings all the points up to date with those pivots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.matrices import (
    Embedded,
    between,
    embed,
    is_a_product,
    is_trusted,
    rank_of,
    self_similarity,
)
from contdpp_jax.kernels.pools import against_many
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.plumbing.checks import epsilon

_PIVOTS = 16  # The most pivots that one pass takes.


class _State(NamedTuple):
    factor: Array  # The Cholesky factor: a row for each point, a column for each pivot, then zeros.
    residuals: Array  # Each point's residual, given the pivots so far.
    pivots: Array  # Their indices in the pool.
    taken: Array  # How many pivots there are so far.
    wanted: Array  # How many more of the pool's own points to choose.
    is_stuck: Array  # Whether none can be found.


def greedy(
    similarity: Similarity, x: Array, log_weights: Array, given: Array, k: int, least: float = 32
) -> tuple[Array, Array]:
    """Choose ``k`` of the ``(N, d)`` points ``x`` greedily, given their ``(N,)`` log weights.

    The ``(m, d)`` ``given`` points become pivots first, except for any that the others explain. A
    relative residual under ``least`` times ε counts as rounding, and cannot be a pivot.

    Returns:
        The ``(k,)`` row numbers in the order chosen, which end in -1 if the pool runs out of rows
        or of rank. Also a status, for the faults of the similarity alone.
    """
    slack = 1e-2  # A relative residual below minus this shows an indefinite similarity.
    pool = embed(similarity, jnp.concatenate([x, given]) if len(given) else x)
    diagonal = self_similarity(similarity, pool)
    is_short = len(diagonal) <= 4096 and k + len(given) <= 512
    search = _one_by_one if is_short else _in_passes
    floor, log_weights = least * epsilon(), jnp.pad(log_weights, (0, len(given)))
    chosen, residuals = search(similarity, pool, diagonal, floor, log_weights, k, len(given))
    is_negative = residuals < -slack * jnp.abs(diagonal)
    status = worst(
        (is_negative & (not is_trusted(similarity)), Status.INDEFINITE),
        (jnp.isnan(residuals), Status.NAN_KERNEL),
    )
    return jnp.where(np.arange(k) < rank_of(similarity, x.shape[1]), chosen, -1), status


def _one_by_one(
    similarity: Similarity,
    pool: Embedded,
    diagonal: Array,
    floor: float,
    log_weights: Array,
    k: int,
    extra: int,
) -> tuple[Array, Array]:
    """Return the choices and the last residuals. The last ``extra`` points are given."""
    count = len(diagonal) - extra
    indices = jnp.arange(len(diagonal), dtype=jnp.int32)
    # One product gives every row of the matrix in about the time of an eighth of them.
    is_whole = is_a_product(similarity) and len(diagonal) <= 8 * (k + extra)
    matrix = between(similarity, pool, pool) if is_whole else None

    def step(state: tuple[Array, ...], slot: Array) -> tuple[tuple[Array, ...], Array]:
        rows, residuals, floors = state
        weights = jnp.where((indices >= count) == (slot < extra), log_weights, -jnp.inf)
        scores = _scores(weights, residuals, floors)
        pick = lax.argmax(scores, 0, jnp.int32)
        is_taken = scores[pick] > -jnp.inf
        pivot = jax.tree.map(lambda a: a[pick][None], pool)
        cross = between(similarity, pool, pivot)[:, 0] if matrix is None else matrix[pick]
        inverse = jnp.where(is_taken, 1 / residuals[pick], 0)
        row = (cross - rows[:, pick] @ rows) * jnp.sqrt(inverse)
        # A small pivot passes its own rounding on, magnified.
        floors += epsilon() * row * row * diagonal[pick] * inverse
        residuals = jnp.where(is_taken & (indices == pick), 0, residuals - row * row)
        return (rows.at[slot].set(row), residuals, floors), jnp.where(is_taken, pick, -1)

    start: tuple[Array, ...] = jnp.zeros((k + extra, len(diagonal))), diagonal, floor * diagonal
    end, picks = lax.scan(step, start, jnp.arange(k + extra, dtype=jnp.int32))
    return picks[extra:], end[1]


def _in_passes(
    similarity: Similarity,
    pool: Embedded,
    diagonal: Array,
    floor: float,
    log_weights: Array,
    k: int,
    extra: int,
) -> tuple[Array, Array]:
    """Do what ``_one_by_one`` does, for a long pool."""
    count = len(diagonal) - extra
    size = k + extra
    against_pool, roundings = against_many(similarity, pool)
    floors = floor * roundings * diagonal
    is_given = jnp.arange(len(diagonal)) >= count

    def one_pass(state: _State) -> _State:
        """Take some pivots, all given or all from ``x``, and update every point's residual."""
        is_clear = state.residuals > floors
        takes_given = (is_given & is_clear).any()
        weights = jnp.where(is_given == takes_given, log_weights, -jnp.inf)
        scores = _scores(weights, state.residuals, floors)
        short = _shortlist(scores)
        some = jax.tree.map(lambda a: a[short], pool)
        most = jnp.minimum(jnp.where(takes_given, _PIVOTS, state.wanted), _PIVOTS)
        parts = state.factor[short].T, state.residuals[short], weights[short], floors[short]
        to_beat = scores.at[short].set(-jnp.inf).max()
        picks, taken, root = _pivots(similarity, some, _Shortlist(*parts), to_beat, most)

        pivots = short[picks]
        cross = against_pool(jax.tree.map(lambda a: a[picks], some), taken)
        columns = (cross - state.factor @ state.factor[pivots].T) @ root.T
        is_taken = jnp.arange(_PIVOTS, dtype=jnp.int32) < taken
        spent = jnp.where(is_taken, pivots, len(diagonal))
        residuals = state.residuals - fold_last(jnp.add, columns * columns)
        return _State(
            lax.dynamic_update_slice_in_dim(state.factor, columns, state.taken, 1),
            residuals.at[spent].set(0, mode="drop"),
            lax.dynamic_update_slice_in_dim(state.pivots, pivots, state.taken, 0),
            state.taken + taken,
            state.wanted - jnp.where(takes_given, 0, taken),
            taken == 0,
        )

    start = _State(
        jnp.zeros((len(diagonal), size + _PIVOTS), diagonal.dtype),
        diagonal,
        jnp.zeros(size + _PIVOTS, jnp.int32),
        jnp.int32(0),
        jnp.int32(k),
        jnp.bool_(False),
    )
    end = lax.while_loop(lambda state: (state.wanted > 0) & ~state.is_stuck, one_pass, start)
    found = k - end.wanted
    chosen = lax.dynamic_slice_in_dim(end.pivots, end.taken - found, k)
    return jnp.where(jnp.arange(k, dtype=jnp.int32) < found, chosen, -1), end.residuals


def _scores(log_weights: Array, residuals: Array, floors: Array) -> Array:
    """Return log(weight × residual), or -inf where the residual is only rounding."""
    return jnp.where(residuals > floors, log_weights + jnp.log(residuals), -jnp.inf)


def _shortlist(scores: Array) -> Array:
    """Return the indices of the best scores, in ascending order so that ties go to the first."""
    length = 1024
    best = lax.top_k(scores.astype(jnp.float32), min(length, len(scores)))[1]
    first = jnp.argmax(scores).astype(best.dtype)  # Float32 may have rounded its lead away.
    return jnp.sort(jnp.append(best, first))


class _Shortlist(NamedTuple):
    """The pool's arrays at the shortlisted points. ``factor`` has a column for each point."""

    factor: Array
    residuals: Array
    log_weights: Array
    floors: Array


def _pivots(
    similarity: Similarity, points: Embedded, short: _Shortlist, to_beat: Array, most: Array
) -> tuple[Array, Array, Array]:
    """Take up to ``most`` pivots from the shortlist, while their scores are at least ``to_beat``.

    Returns:
        ``(_PIVOTS,)`` indices into the shortlist; how many of them, from the first, were taken; and
        the inverse Cholesky factor of their residual matrix, padded with zeros.
    """
    slots = jnp.arange(_PIVOTS, dtype=jnp.int32)

    def step(state: tuple[Array, ...], slot: Array) -> tuple[tuple[Array, ...], Array]:
        rows, root, residuals, taken = state
        scores = _scores(short.log_weights, residuals, short.floors)
        pick = jnp.argmax(scores)
        is_taken = (taken == slot) & (slot < most) & (scores[pick] >= to_beat)
        is_taken &= scores[pick] > -jnp.inf
        pivot = jax.tree.map(lambda a: a[pick][None], points)
        row = between(similarity, pivot, points)[0] - short.factor[:, pick] @ short.factor
        scale = lax.rsqrt(residuals[pick])
        row = jnp.where(is_taken, (row - rows[:, pick] @ rows) * scale, 0)
        inverse = ((slots == slot).astype(row.dtype) - rows[:, pick] @ root) * scale
        root = root.at[slot].set(jnp.where(is_taken, inverse, 0))
        residuals = (residuals - row * row).at[pick].set(0)
        return (rows.at[slot].set(row), root, residuals, taken + is_taken.astype(taken.dtype)), pick

    zeros = jnp.zeros((_PIVOTS, len(short.residuals)), short.residuals.dtype)
    empty_root = jnp.zeros((_PIVOTS, _PIVOTS), zeros.dtype)
    start: tuple[Array, ...] = zeros, empty_root, short.residuals, jnp.int32(0)
    (_, root, _, taken), picks = lax.scan(step, start, slots)
    return picks, taken, root
