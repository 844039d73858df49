"""The density of a large pattern, in time and memory that are linear in its size.

Given what lies in the overlap of two blocks, the rest of one is nearly independent of the rest of
the other. So the log density is the sum of the blocks', less that of the strips where two overlap,
plus that of the corners where four do. Each of those is the density of the process on that piece
of the window alone, with the resolved part K₀ of a ``Split`` in the basis of a ``Patch``.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.numerics.alarms import is_staging
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.checks import is_traced, round_up
from contdpp_jax.numerics.devices import on_cpu
from contdpp_jax.numerics.linalg import has_repeat, log_det
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spatial.likelihood import Trend
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.split import Shares, Split
from contdpp_jax.spatial.tiling import Binned, Pieces, Tiles, Tiling

_WORK_IN_CALL = 2**33  # Multiplications in one compiled call, after which the bar moves.


class _Shared(NamedTuple):
    """What all pieces need."""

    split: Split
    offsets: Array
    starts: Array
    at_points: Array | None  # The trend, in the order of ``offsets``.
    at_cells: Array | None  # (cells, nodes)
    rules: Array
    kinds: Array


def log_densities(
    model: Model,
    tiling: Tiling,
    binned: Binned,
    capacities: Sequence[int],
    trend: Trend | None,
    progress: bool | None = None,
) -> Array:
    """Of ``(m, n, d)`` sets, for a local model whose intensity is the largest one.

    This calls several compiled functions, so that an eager call has a bar and hears Ctrl-C.
    """
    tiles = tiling.tiles()
    shared, total = _prepared(
        model, tiles._replace(pieces=()), binned, trend, dim=tiling.region.dim
    )
    faults = np.zeros(len(total), np.int32)
    with progress_bar(sum(map(len, tiling.members)), progress, "block") as bar:
        for pieces, members, capacity in zip(tiles.pieces, tiling.members, capacities, strict=True):
            common = _common(shared.split, pieces)
            for cells, count in _calls(members, pieces, capacity * len(total), len(tiling.numbers)):
                total, faults = _added(
                    total, faults, shared, pieces, common, cells, capacity=capacity
                )
                if not is_traced(total):
                    total.block_until_ready()
                    bar.add(count)
    return _finished(total, faults)


def _calls(members: np.ndarray, pieces: Pieces, points: int, none: int) -> Iterator[Any]:
    """Equal batches of the pieces' cells, padded with empty pieces; and the count of real ones."""
    size = len(pieces.patch.entries)
    work = size**2 * (points + 2 * size * (pieces.products is not None)) + 256 * points**2
    most = (
        len(members) if is_staging() else 2 ** math.floor(math.log2(max(_WORK_IN_CALL / work, 1)))
    )
    most = min(most, round_up(len(members), 16))
    for start in range(0, len(members), most):
        some = members[start : start + most]
        yield np.pad(some, ((0, most - len(some)), (0, 0)), constant_values=none), len(some)


@compiled("dim")
def _prepared(
    model: Model, tiles: Tiles, binned: Binned, trend: Trend | None, dim: int
) -> tuple[_Shared, Array]:
    """What the pieces share, and the terms of each set's log density that need no piece."""
    # In a caller's jit these may be constants, whose products XLA would take minutes to fold.
    model, tiles, binned = lax.optimization_barrier((model, tiles, binned))
    counts, shares, at_points, at_cells = binned.starts[:, -1], None, None, None
    is_point = jnp.arange(binned.order.shape[1], dtype=counts.dtype)[None] < counts[:, None]
    logs = 0 * jnp.where(is_point, binned.offsets.sum(-1), 0)
    if trend is not None:
        shares = Shares(trend.places, tiles.rules[tiles.kinds[:-1]].ravel() / tiles.area)
        at_cells = trend.places.reshape(len(tiles.kinds) - 1, -1)
        at_points = jnp.where(is_point, jnp.take_along_axis(trend.points, binned.order, 1), 1)
        logs += jnp.where(
            at_points == 0, -jnp.inf, jnp.log(jnp.where(at_points == 0, 1, at_points))
        )
    split = Split.of(model, tiles.transform, shares, dim)
    plain = split.plain_terms(counts.astype(logs.dtype), tiles.area, tiles.lost) + logs.sum(1)
    fields = binned.offsets, binned.starts, at_points, at_cells, tiles.rules, tiles.kinds
    return _Shared(split, *fields), plain


@compiled()
def _common(split: Split, pieces: Pieces) -> tuple[Array, Array | None]:
    """The matrix of K₀; or, for pieces that all have a weight of 1, L₀ - K₀ and the void's term."""
    kernel = lax.optimization_barrier(pieces.patch).kernel(split)
    if pieces.products is not None:
        return kernel, None
    root = jnp.linalg.cholesky(jnp.eye(len(kernel), dtype=kernel.dtype) - kernel)
    half = jax.scipy.linalg.solve_triangular(root, kernel, lower=True)
    return half.T @ half, (2 * jnp.log(jnp.diag(root)) + jnp.diag(kernel)).sum()


@compiled("capacity")
def _added(
    total: Array,
    faults: Array,
    shared: _Shared,
    pieces: Pieces,
    common: tuple[Array, Array | None],
    cells: Array,
    capacity: int,
) -> tuple[Array, Array]:
    """With the terms of some more pieces. ``faults`` counts those that are singular."""
    # The gathers come before the loop, where each one's transpose would touch the whole pattern.
    points = jax.vmap(lambda some: _points_in(shared, pieces, some, capacity))(cells)
    weights = None
    if pieces.products is not None:
        weights = shared.rules[shared.kinds[cells]]
        if shared.at_cells is not None:
            weights *= shared.at_cells.at[cells].get(mode="clip")
    is_real = (cells < len(shared.kinds) - 1).any(1)
    score = jax.checkpoint(functools.partial(_score, shared.split, pieces, common))
    values = _each(
        score, (points, weights), is_real, 8 * common[0].size + 16 * len(total) * capacity**2
    )
    is_singular = values == -jnp.inf
    total += pieces.sign * jnp.where(is_singular, 0, values).sum(0)
    return total, faults + is_singular.sum(0, dtype=faults.dtype)


def _each(score: Callable[..., Array], items: Any, is_real: Array, elements: int) -> Array:
    """``score`` of each real item, and else zero. A CPU takes them one at a time."""
    if on_cpu():
        zeros = jnp.zeros(items[0].mask.shape[1], items[0].x.dtype)
        return lax.map(lambda a: lax.cond(a[1], score, lambda *_: zeros, *a[0]), (items, is_real))
    values = map_chunks(lambda some: jax.vmap(score)(*some), items, chunk_size(1, elements))
    return jnp.where(is_real[:, None], values, 0)


class _Points(NamedTuple):
    """Each set's points in one piece, from its corner. They are NaN if they do not all fit."""

    x: Array  # (m, capacity, d)
    mask: Array
    trend: Array


def _points_in(shared: _Shared, pieces: Pieces, cells: Array, capacity: int) -> _Points:
    def one(offsets: Array, starts: Array, trend: Array | None) -> _Points:
        sizes = starts[cells + 1] - starts[cells]
        ends, slots = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(capacity, dtype=jnp.int32)
        cell = (slots[:, None] >= ends[None, :-1]).sum(1)
        mask = slots < ends[-1]
        rows = jnp.where(mask, (starts[cells] - ends + sizes)[cell] + slots, 0)
        x = jnp.where(mask[:, None], offsets[rows] + pieces.corners[cell], 0)
        t = jnp.ones(capacity, x.dtype) if trend is None else jnp.where(mask, trend[rows], 1)
        return _Points(jnp.where(ends[-1] > capacity, jnp.nan, x), mask, t)

    return jax.vmap(one)(shared.offsets, shared.starts, shared.at_points)


def _score(
    split: Split, pieces: Pieces, common: Any, points: _Points, weights: Array | None
) -> Array:
    """One piece's terms for each set: log det(I - K₀) + tr K₀ + log det(L_X / intensity)."""
    functions, (matrix, void) = jax.vmap(pieces.patch)(points.x), common
    mapped = functions @ matrix
    if weights is not None:
        dim = len(pieces.shape)
        order = len(pieces.products[0]) // pieces.shape[0]
        by_axis = weights.reshape(*pieces.shape, *[order] * dim)
        by_axis = by_axis.transpose([a + half for a in range(dim) for half in (0, dim)])
        grid = by_axis.reshape([order * count for count in pieces.shape])
        # The weights may be singular, or a little negative, so they are not factored.
        product = pieces.patch.matrix(grid, pieces.products) @ matrix
        rest = jnp.eye(len(matrix), dtype=matrix.dtype) - product
        sign, void = jnp.linalg.slogdet(rest)
        void = jnp.where(sign > 0, void, jnp.nan) + jnp.trace(product)
        flat = mapped.reshape(-1, len(matrix))
        mapped = (jnp.linalg.solve(rest.T, flat.T).T @ product).reshape(mapped.shape)

    def one(item: tuple[_Points, Array, Array]) -> Array:
        (x, mask, trend), left, right = item
        whole = jnp.add(*split.among(x, trend)) + left @ right.T / split.intensity
        return log_det((whole + whole.T) / 2, mask).unless(has_repeat(x, mask)).value

    items = points, mapped, functions
    return void + (lax.map(one, items) if on_cpu() and len(mapped) > 1 else jax.vmap(one)(items))


@compiled()
def _finished(total: Array, faults: Array) -> Array:
    return jnp.where((faults > 0) & ~jnp.isnan(total), -jnp.inf, total)
