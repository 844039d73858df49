"""The cells of a grid that a polygon meets, and a rule of integration on each one that it cuts."""

import math

import numpy as np
from numpy.polynomial import legendre

from contdpp_jax.windows.geometry import shapely


def cells_of(
    geometry: shapely.Geometry, low: np.ndarray, cell: np.ndarray, counts: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute ``Region.cells`` for a grid that starts at ``low``, with cells of sides ``cell``.

    As in a quadtree, each square that the edge cuts is split into four, down to single cells. So
    empty ground costs nothing, and a long edge is clipped only against the squares that it meets.
    """
    whole_share = 1 - 1e-9  # A cell with this share of its area inside counts as wholly inside.
    firsts = np.zeros((1, 2), int)  # The index of the first cell of each square that is cut.
    pieces = np.array([geometry], object)  # The part of the geometry in each of those squares.
    whole = []  # Arrays of the indices of cells that are wholly inside.
    quarters = np.argwhere(np.ones((2, 2)))
    for size in 2 ** np.arange(math.ceil(math.log2(counts.max() + 1)))[::-1]:
        firsts = (firsts[:, None] + size * quarters).reshape(-1, 2)
        pieces = np.repeat(pieces, 4)
        squares = shapely.box(*(low + firsts * cell).T, *(low + (firsts + size) * cell).T)
        pieces = shapely.intersection(pieces, squares)
        is_mixed = shapely.get_type_id(pieces) == shapely.GeometryType.GEOMETRYCOLLECTION
        pieces[is_mixed] = shapely.buffer(pieces[is_mixed], 0)  # This drops stray lines.
        areas = shapely.area(pieces) / cell.prod()
        is_whole = areas > size**2 - (1 - whole_share)
        if is_whole.any():
            offsets = np.argwhere(np.ones((size, size)))
            whole.append((firsts[is_whole, None] + offsets).reshape(-1, 2))
        is_cut = ~is_whole & (areas > 0) & (firsts < counts).all(1)
        firsts = firsts[is_cut]
        pieces = pieces[is_cut]
    indices = np.vstack([firsts, *whole])
    ordered = np.lexsort(indices.T[::-1])
    is_cut = ordered < len(firsts)
    weights = _weights(pieces, low + (firsts + 0.5) * cell, cell, order)
    return indices[ordered], is_cut, weights[ordered[is_cut]]


def _weights(pieces: np.ndarray, centres: np.ndarray, cell: np.ndarray, order: int) -> np.ndarray:
    """The ``(pieces, order²)`` weights that integrate over each piece from its cell's nodes.

    A weight is the integral of a node's Lagrange polynomial over the piece. Green's theorem turns
    that into a sum of integrals along the piece's edges.
    """
    parts, owners = shapely.get_parts(shapely.orient_polygons(pieces), return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    vertices, ring_of = shapely.get_coordinates(rings, return_index=True)
    owners = owners[part_of[ring_of]]
    vertices = 2 * (vertices - centres[owners]) / cell
    is_edge = ring_of[1:] == ring_of[:-1]
    starts, ends = vertices[:-1][is_edge], vertices[1:][is_edge]
    owners = owners[1:][is_edge]

    nodes, weights = legendre.leggauss(order)
    lagrange = np.linalg.inv(legendre.legvander(nodes, order - 1))
    along = starts[:, None] + (ends - starts)[:, None] * (nodes[:, None] + 1) / 2
    integrals = legendre.legvander(along[..., 0], order) @ legendre.legint(lagrange)
    values = legendre.legvander(along[..., 1], order - 1) @ lagrange
    rises = (ends - starts)[:, 1, None, None] * weights[:, None] / 2
    totals = np.zeros((len(pieces), order, order))
    np.add.at(totals, owners, np.swapaxes(integrals * rises, 1, 2) @ values)
    return totals.reshape(len(pieces), order**2) * cell.prod() / 4
