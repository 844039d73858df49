"""A grid for a trend with a high, narrow peak, whose nodes lie on the peak alone.

Thinning by a trend t multiplies the spectral density φ by t. So where t is a small share of its
peak the whole process is weak, and is treated as the weak rest is in ``split.py``. That ground is
called *faint*. Only the other ground needs nodes, so the work follows the number of points.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from contdpp_jax.plumbing.checks import round_up
from contdpp_jax.plumbing.module import replace
from contdpp_jax.spatial.fields.places import Borders, Places, Probes, lines_of
from contdpp_jax.spatial.scores.grid import Grid, band_for, grid_on
from contdpp_jax.spatial.scores.methods import MOST_ON_ONE_GRID
from contdpp_jax.spatial.scores.nodes import Nodes
from contdpp_jax.spatial.stationary.split import FAINT, lost_areas
from contdpp_jax.windows.region import on_device, tensor_grid

# A focus has about this many nodes at most, and serves patterns of at most this many points.
_LARGEST = 2048
# The spacing of its quadrature points, in halves of the band's shortest wavelength.
_STEP = 0.35
# The trend's overlap with a shifted copy of itself is a mean over this many points.
_STARTS = 256


class Focus(NamedTuple):
    """A ``grid``, the ``places`` where it needs the trend, and the largest ``faint`` value."""

    grid: Grid
    places: Places
    faint: float


def focus_of(
    trend: Callable[[Places], Any],
    probes: Probes,
    grids: tuple[Borders | None, ...],
    resolution: float,
    count: float,
) -> Focus | None:
    """Return the focus for a concrete ``trend`` and ``count`` points, or None if it saves little.

    ``grids`` are those of the trend's rasters, and ``resolution`` is as for a whole window.
    """
    worthwhile = 1 / 3  # The largest share of the window that a focus may cover.
    site = probes.places.site
    region = site.region
    if resolution <= MOST_ON_ONE_GRID or count > _LARGEST:
        return None

    def at(u: np.ndarray) -> np.ndarray:
        inside = region.contains(u)
        values = np.zeros(len(u))
        if inside.any():
            values[inside] = trend(Places(site, site.units.restored(u[inside])))
        return values

    values = np.asarray(trend(probes.places), float)[: len(probes.weights)]
    u = site.units.standard(probes.places.x[: len(values)])
    faint = FAINT * values.max() * 0.9973  # A round share could tie with a raster's cells.
    is_high = values > faint
    band = band_for(region, resolution)
    half = 0.5 / band
    if not 0 < probes.weights @ is_high < min(worthwhile, _LARGEST * half**site.dim / region.area):
        return None
    # A function's cells are so large that each holds a few of its probes.
    lines = lines_of(region, grids, round(len(values) ** (1 / site.dim) / 2))
    fine, weights = _midpoints(_cells_of(u[is_high], lines), _STEP * half)
    is_kept = at(fine) > faint
    if not 0 < len(np.unique(np.round(fine[is_kept] / half), axis=0)) <= _LARGEST:
        return None
    chosen, centroids, weights = _merged(fine[is_kept], weights[is_kept], _STEP * half)

    def lost(radii: np.ndarray, is_faint: bool) -> np.ndarray:
        """Return the weights of Kac's formula, for the edges of the faint or the other ground."""

        def part(t: np.ndarray) -> np.ndarray:
            return np.where((t <= faint) == is_faint, t, 0)

        rng = np.random.default_rng(0)
        totals = np.cumsum(probes.weights * part(values) ** 2)
        starts = u[np.searchsorted(totals, rng.uniform(size=_STARTS) * totals[-1])]
        if None not in grids:  # A raster's probe stands for its whole cell.
            starts = rng.uniform(*_cells_of(starts, lines).swapaxes(0, 1))
        kept = functools.partial(_kept, lambda u: part(at(u)), starts)
        return lost_areas(region, radii, thinned=(kept, half / 8))

    grid = grid_on(region, Nodes.among(centroids, weights, band), band, True)
    radii = np.asarray(grid.transform.radii)
    spare = (0, round_up(len(chosen)) - len(chosen)), (0, 0)
    cardinal = np.pad(np.asarray(grid.cardinal), spare)
    grid = replace(grid, cardinal=cardinal, lost=np.stack([lost(radii, False), lost(radii, True)]))
    places = Places(site, site.units.restored(np.pad(chosen, spare, "edge")))
    return Focus(on_device(grid), places, faint)


def _cells_of(u: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """Return ``(n, 2, d)``: the lower and the upper corner of the cell that holds each point."""
    ends = []
    for ticks, x in zip(lines, u.T, strict=True):
        after = np.clip(np.searchsorted(ticks, x, "right"), 1, len(ticks) - 1)
        ends.append(ticks[after[:, None] + [-1, 0]])
    return np.stack(ends, -1)


def _midpoints(cells: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a midpoint rule on the distinct ``cells``, whose spacing is at most ``step``."""
    low, high = np.unique(cells, axis=0).swapaxes(0, 1)
    counts = np.ceil((high - low).max(0) / step)
    shares = tensor_grid([(np.arange(n) + 0.5) / n for n in counts])
    points = (low[:, None] + (high - low)[:, None] * shares).reshape(-1, len(counts))
    return points, np.repeat((high - low).prod(1) / len(shares), len(shares))


def _merged(u: np.ndarray, weights: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Pool a rule in cells of side ``step``. Return a point of each, its centroid and weight."""
    _, first, cell = np.unique(np.floor(u / step), True, True, axis=0)
    total = functools.partial(np.bincount, cell.ravel())
    pooled = total(weights)
    return u[first], np.stack([total(x * weights) / pooled for x in u.T], 1), pooled


def _kept(t: Callable[[np.ndarray], np.ndarray], u: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return ∫ t(x) t(x + v) dx / ∫ t² for each move v, from points ``u`` that are spread as t² is.

    It is to a trend what ``Region.kept`` is to a window.
    """
    here = t(u)
    u, here = u[here > 0], here[here > 0]
    signs = (-1) ** np.arange(len(u))[:, None]
    there = t((u + signs * moves[:, None]).reshape(-1, u.shape[1])).reshape(len(moves), -1)
    return (2 * here * there / (here**2 + there**2)).sum(1) / max(len(u), 1)
