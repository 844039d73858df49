"""A plane region with holes and parts, on Shapely."""

import functools
import math

import numpy as np
from scipy import ndimage, optimize, signal

from contdpp_jax.windows.cells import cells_of
from contdpp_jax.windows.geometry import mapped, shapely
from contdpp_jax.windows.region import GRAIN, Region, tensor_grid, unit_rule
from contdpp_jax.windows.shapes import Cover, EdgeOutline, TableOverlap

_ANGLES, _STEP = 48, 0.07  # Of the table of overlaps: over a half turn, and in log distance.
_DETAIL = 1 / 200  # Of area / perimeter. Finer wiggles of the edge do not change the overlap.
_WORTH_TURNING = 0.9  # A turned cover must have under this share of the upright one's area.
_MOST_INTERVALS = 16  # On an axis of a cover.
_NOTHING = 1e-9  # A share of the area.


class Plane(Region):
    def __init__(self, geometry: shapely.Geometry) -> None:
        self.geometry = shapely.normalize(
            shapely.set_precision(shapely.set_precision(geometry, GRAIN), 0)
        )
        self.sides = np.ptp(np.reshape(self.geometry.bounds, (2, 2)), axis=0)
        self.area, self.perimeter = self.geometry.area, self.geometry.length
        self.key, self._edge = self.geometry.wkb, self.geometry.boundary
        shapely.prepare([self.geometry, self._edge])

    def contains(self, x: np.ndarray, slack: float = 0.0) -> np.ndarray:
        inside = shapely.intersects_xy(self.geometry, x)
        if slack:
            doubtful = ~inside & np.isfinite(x).all(1)
            inside[doubtful] = shapely.dwithin(self._edge, shapely.points(x[doubtful]), slack)
        return inside

    def is_deep(self, x: np.ndarray, depth: float) -> np.ndarray:
        return self.contains(x) & ~shapely.dwithin(self._edge, shapely.points(x), depth)

    def depth(self, x: np.ndarray, most: float) -> np.ndarray:
        depths, edge = np.full(len(x), most), self.outline()
        segments = shapely.STRtree(shapely.linestrings(np.stack([edge.starts, edge.ends], 1)))
        # A buffer's round corners are chords, so it is taken a little deeper.
        shallow = np.flatnonzero(~shapely.intersects_xy(_core(self, 1.05 * most), x))
        (found, _), distances = segments.query_nearest(
            shapely.points(x[shallow]), return_distance=True, all_matches=False
        )
        depths[shallow[found]] = np.minimum(distances, most)
        return depths

    def nearest(self, x: np.ndarray) -> np.ndarray:
        is_outside, nearest = ~self.contains(x), np.array(x, float)
        lines = shapely.shortest_line(self.geometry, shapely.points(nearest[is_outside]))
        nearest[is_outside] = shapely.get_coordinates(lines)[::2]
        return nearest

    def shrunk(self, depth: float) -> Region:
        return _shrunk(self, depth)

    def closed(self, width: float) -> Region:
        return _closed(self, width)

    def bounds(self) -> np.ndarray:
        return np.reshape(self.geometry.bounds, (2, 2))

    def in_cells(self, borders: list[np.ndarray]) -> np.ndarray:
        centres, (xs, ys) = super().in_cells(borders), self._cropped(borders)
        is_inside = self.contains(centres)
        # A cell whose centre is outside may still be cut by the edge.
        step = min(np.diff(ticks).max() for ticks in (xs, ys))
        edge = np.clip(self.rim(math.ceil(2 * self.perimeter / step)), *self.bounds())
        is_near = ndimage.binary_dilation(np.histogramdd(edge, (xs, ys))[0], np.ones((3, 3)))
        i, j = np.nonzero(is_near & ~is_inside.reshape(is_near.shape))
        cells = shapely.box(xs[i], ys[j], xs[i + 1], ys[j + 1])
        pieces = shapely.intersection(
            self.geometry, cells[shapely.intersects(self.geometry, cells)]
        )
        in_pieces = shapely.point_on_surface(pieces[shapely.area(pieces) > 0])
        return np.vstack([centres[is_inside], shapely.get_coordinates(in_pieces)])

    def cells(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return cells_of(self.geometry, self.bounds()[0], self.sides / counts, counts, order)

    def rule(self, step: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        bounds = (shapely.bounds(shapely.get_parts(self.geometry)) + 0.5) / step
        ticks = ([np.arange(math.floor(b[a]), b[a + 2]) for a in (0, 1)] for b in bounds)
        corners = np.unique(np.concatenate([tensor_grid(t) for t in ticks]), axis=0) * step - 0.5
        cells = shapely.box(*corners.T, *(corners + step).T)
        whole = shapely.covers(self.geometry, cells)
        nodes, weights = unit_rule(order, 2)
        rules = [((corners[whole, None] + step * nodes), np.tile(step**2 * weights, whole.sum()))]
        cut = cells[~whole & shapely.intersects(self.geometry, cells)]
        for piece in shapely.intersection(self.geometry, cut):
            if piece.area > _NOTHING * step**2:
                rules.append(_compressed(*_by_triangles(piece, order), 2 * order - 1))
        return np.vstack([x.reshape(-1, 2) for x, _ in rules]), np.hstack([w for _, w in rules])

    def rim(self, count: int) -> np.ndarray:
        return shapely.get_coordinates(shapely.segmentize(self._edge, self.perimeter / count))

    def kept(self, moves: np.ndarray) -> np.ndarray:
        plain = shapely.simplify(self.geometry, _DETAIL * self.area / self.perimeter)
        moved = [mapped(plain, 1, move) for move in moves]
        return shapely.area(shapely.intersection(plain, moved)) / plain.area

    def span(self) -> float:
        shares, scale, step = self._table
        last = np.argmax((shares <= _NOTHING).any(1)) - 1
        # Along each ray that ends there, the last two shares are continued in a straight line.
        radii, (before, at) = (
            scale * np.sinh(step * np.arange(last - 1, last + 2)),
            shares[last - 1 : last + 1],
        )
        further = (radii[1] - radii[0]) * at / np.maximum(before - at, _NOTHING)
        return float(min(radii[1] + further[shares[last + 1] <= _NOTHING].min(), radii[2]))

    def cover(self) -> Cover:
        edge = np.diff(shapely.get_coordinates(shapely.oriented_envelope(self.geometry))[:2].T)
        (x,), (y,) = edge / np.linalg.norm(edge)
        upright, turned = self._cover(np.eye(2)), self._cover(np.array([[x, y], [-y, x]]))
        is_better = turned.sides(0, np).prod() < _WORTH_TURNING * upright.sides(0, np).prod()
        return turned if is_better else upright

    def outline(self) -> EdgeOutline:
        rings = self.rings()
        return EdgeOutline(np.vstack([r[:-1] for r in rings]), np.vstack([r[1:] for r in rings]))  # type: ignore[arg-type]

    def overlap(self) -> TableOverlap:
        return TableOverlap(*self._table)  # type: ignore[arg-type]

    def rings(self) -> list[np.ndarray]:
        parts = shapely.get_parts(shapely.orient_polygons(self.geometry))
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, float, float]:
        scale = 2 * self.area / self.perimeter
        count = math.ceil(math.asinh(np.linalg.norm(self.sides) / scale) / _STEP) + 1
        radii, angles = scale * np.sinh(_STEP * np.arange(count)), np.arange(_ANGLES) / _ANGLES
        rays = np.stack([np.cos(np.pi * angles), np.sin(np.pi * angles)], 1)
        shares = self.kept((radii[:, None, None] * rays).reshape(-1, 2)).reshape(count, _ANGLES)
        return np.hstack([shares, shares[:, :1]]), scale, _STEP

    def _cover(self, rotation: np.ndarray) -> Cover:
        parts = shapely.get_parts(shapely.transform(self.geometry, lambda x: x @ rotation.T))
        bounds, count = shapely.bounds(parts), min(len(parts), _MOST_INTERVALS)
        axes = [_intervals(bounds[:, a], bounds[:, a + 2], count) for a in (0, 1)]
        return Cover(rotation, *np.stack(axes, 1))


class Pixels(Plane):
    """The cells of a mask, each of sides ``cell``. Their overlap is the mask's autocorrelation."""

    def __init__(self, geometry: shapely.Geometry, mask: np.ndarray, cell: np.ndarray) -> None:
        super().__init__(geometry)
        self._mask, self._cell = mask.astype(float), cell

    def kept(self, moves: np.ndarray) -> np.ndarray:
        counts = np.round(signal.correlate(self._mask, self._mask, method="fft"))
        lags = moves / self._cell + np.array(self._mask.shape) - 1
        return ndimage.map_coordinates(counts, lags.T, order=1, mode="grid-constant") / counts.max()


@functools.lru_cache(8)
def _shrunk(plane: Plane, depth: float) -> Plane:
    core = shapely.buffer(plane.geometry, -depth, join_style="mitre")
    if core.area > plane.area / 2:
        return Plane(core)
    return _shrunk(plane, depth / 2) if depth > GRAIN else plane


@functools.lru_cache(2)
def _core(plane: Plane, depth: float) -> shapely.Geometry:
    core = shapely.buffer(plane.geometry, -depth)
    shapely.prepare(core)
    return core


@functools.lru_cache(8)
def _closed(plane: Plane, width: float) -> Plane:
    grown = shapely.buffer(plane.geometry, width / 2, join_style="mitre")
    closed = shapely.union(plane.geometry, shapely.buffer(grown, -width / 2, join_style="mitre"))
    return Plane(closed) if closed.length < plane.perimeter - 8 * width else plane


def _intervals(lows: np.ndarray, highs: np.ndarray, count: int) -> np.ndarray:
    """Starts, lengths and gaps of ``count`` intervals that hold the given ones. Some are empty."""
    order = np.argsort(lows)
    lows, highs = lows[order], np.maximum.accumulate(highs[order])
    gaps = np.append(lows[1:] - highs[:-1], np.inf)
    lasts = np.sort(np.argsort(-gaps)[: min(count, (gaps > 0).sum())])
    starts = lows[np.append(0, lasts[:-1] + 1)]
    return np.pad([starts, highs[lasts] - starts, gaps[lasts]], ((0, 0), (count - len(lasts), 0)))


def _by_triangles(piece: shapely.Geometry, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on each triangle, read as a square with one side collapsed."""
    triangles = shapely.constrained_delaunay_triangles(piece)
    a, b, c, _ = np.moveaxis(shapely.get_coordinates(triangles).reshape(-1, 4, 1, 2), 1, 0)
    nodes, weights = unit_rule(order + 1, 2)
    s, t = nodes[:, :1], nodes[:, 1:]
    areas = shapely.area(shapely.get_parts(triangles))[:, None]
    return (a + s * (b - a + t * (c - b))).reshape(-1, 2), (2 * areas * weights * s[:, 0]).ravel()


def _compressed(
    nodes: np.ndarray, weights: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """No more nodes than there are polynomials to integrate, as Tchakaloff's theorem allows."""
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    if len(nodes) <= (powers <= degree).sum():
        return nodes, weights
    x = 2 * (nodes - nodes.min(0)) / np.ptp(nodes, axis=0) - 1
    values = np.polynomial.chebyshev.chebvander2d(x[:, 0], x[:, 1], [degree] * 2)
    values = values[:, powers <= degree]
    basis = np.linalg.qr(values)[0].T
    few = optimize.nnls(basis, basis @ weights / weights.sum(), maxiter=50 * len(nodes))[0]
    return nodes[few > 0], few[few > 0] * weights.sum()
