"""Step functions above the eigenfunctions of a Nyström or Fourier spectrum.

A multiple of q² is always a majorant, but its mass is tr L / λ times what is needed, and that
factor can be millions. In one or two dimensions, ``GridSteps`` and ``KinkedSteps`` bound each
eigenfunction on the cells of a grid instead.

``ProductSteps`` serves in a few more dimensions. Let ψ_m be orthonormal functions on each axis that
span the features' factors, and let w_m > 0. By Cauchy-Schwarz, f(u)² ≤ ‖f‖²_w Π_a Σ_m w_m
ψ_m(u_a)², where ‖f‖²_w weights f's squared coefficients by 1 / Π w. Taking w as a small power of
the factors' singular values makes this bound tight to a factor of ten or so.

A proposal at which the functions exceed their majorant fails the draw, so the safety margins here
cannot bias the law.
"""

import abc
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.arrays import masked
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.linalg import norm_bound
from contdpp_jax.numerics.quadrature import even_edges
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.streams import to_uniform
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.spectra.eigenfunctions.bases.axes import PiecewiseAxes, split_edges
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis
from contdpp_jax.spectra.eigenfunctions.bases.landmarks import LandmarkBasis

MAX_PRODUCT_DIM = 6
"""In more dimensions than this, ``ProductSteps`` is no tighter than a multiple of q²."""


# Bounds are raised by this factor, for a peak that falls between the samples of a cell.
_SAMPLING_MARGIN = 1.03

# This share of the mass is spread evenly, to cover rounding in the tails.
_FLOOR = 2e-3

# The cells along one quadrature panel, by dimension.
_CELLS_PER_PANEL = {1: 16, 2: 2}

# The fewest cells along a grid's side, and also the most panels along a side in two dimensions.
_SQUARE_SIDE = 64


class Steps(Module):
    """Step functions above mixtures of a basis, for ``StepMajorant``."""

    @abc.abstractmethod
    def over(self, index: Array, active: Array) -> tuple[Array, Any]:
        """Return the mass of a majorant above Σφ² for these labels, and a state for ``draw``."""

    @abc.abstractmethod
    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        """Return ``(n, d)`` points and their log heights, from ``(2, n, d + 1)`` random words."""

    @abc.abstractmethod
    def mixed(self, basis: Basis, mixing: Array, change: Array) -> "Steps":
        """The steps above new eigenfunctions, which are both mixingᵀ B and changeᵀ φ."""


class GridSteps(Steps):
    """Cells above each eigenfunction, on a square grid that is flattened into one axis."""

    cells: Cells
    half_width: Array  # (d,)
    penalty: Array  # A factor on the mass: 1, or infinite if the grid cannot resolve the functions.
    side: int = static()  # The number of cells along each axis.

    @staticmethod
    def suits(dim: int, panels: int) -> bool:
        """Whether a grid is small enough to tabulate."""
        return dim == 1 or (dim == 2 and panels <= _SQUARE_SIDE)

    @staticmethod
    def above(
        basis: Basis, mixing: Array, half_width: Array, panels: int, resolved: Any = True
    ) -> "GridSteps":
        """Bound each cell by its samples, plus half their largest second difference.

        If ``resolved`` is false the mass is infinite, so that ``StepMajorant`` uses q² instead.
        """
        basis, mixing = lax.stop_gradient((basis, mixing))
        dim = len(half_width)
        side = max(_CELLS_PER_PANEL[dim] * panels, _SQUARE_SIDE)
        # The samples cut each side of a cell into this many intervals.
        intervals = 4
        ticks = np.linspace(-1, 1, intervals * side + 1).astype(mixing.dtype)
        strips = np.lib.stride_tricks.sliding_window_view(ticks, intervals + 1)[::intervals]

        def strip(first: Array) -> Array:
            """Bounds on each φ² in the row of cells that is sampled at ``first``."""
            coordinates = [first, jnp.asarray(ticks)][-dim:]
            grid = jnp.stack(jnp.meshgrid(*coordinates, indexing="ij"), axis=-1)
            values, log_scale = basis.evaluate(grid.reshape(-1, dim) * half_width[None])
            f = (values * jnp.exp(log_scale)[None]).T @ mixing
            f = f.reshape(-1, len(ticks), mixing.shape[1])
            f = jnp.stack([f[:, i::intervals][:, :side] for i in range(intervals + 1)], axis=1)
            bends = [jnp.abs(jnp.diff(f, 2, axis)).max((0, 1)) for axis in range(2 - dim, 2)]
            return (jnp.abs(f).max((0, 1)) + sum(bends) / 2) ** 2

        peaks = lax.map(strip, strips[: 1 if dim == 1 else side]).reshape(side**dim, 1, -1)
        edges = jnp.arange(side**dim + 1, dtype=mixing.dtype)[None]
        cells = Cells.of(_SAMPLING_MARGIN * peaks, edges, floor=_FLOOR)
        return GridSteps(cells, half_width, jnp.where(resolved, 1.0, jnp.inf), side)

    def over(self, index: Array, active: Array) -> tuple[Array, Any]:
        shares = masked(self.cells.masses[0, index], active)
        volume = (2 * self.half_width / self.side).prod()
        return shares.sum() * volume * self.penalty, (index, shares)

    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        index, shares = state
        which = index[choose(to_uniform(bits[0, :, 0]), shares)]
        cell = self.cells.draw(bits[:, :, 1:2], which[:, None])[1][:, 0]
        corner = jnp.stack([cell // self.side, cell % self.side][-len(self.half_width) :], axis=1)
        position = corner.astype(shares.dtype) + to_uniform(bits[1, :, : corner.shape[1]])
        heights = self.cells.heights[0][cell[:, None], index[None]]
        height = heights @ (shares > 0).astype(shares.dtype)
        return (position * (2 / self.side) - 1) * self.half_width[None], jnp.log(height)

    def mixed(self, basis: Basis, mixing: Array, change: Array) -> Steps:
        panels = self.side // _CELLS_PER_PANEL[len(self.half_width)]
        return self.above(basis, mixing, self.half_width, panels, self.penalty == 1)


class KinkedSteps(GridSteps):
    """Grid cells for landmarks under the similarity exp(-Σ|r|), whose kinks samples would miss.

    Between the landmarks' coordinates φ / q is a sum of exp(±u / scale) on each axis, so its
    largest size is at a corner. The corners are few enough to visit, in one or two dimensions.
    """

    @staticmethod
    def suits_rank(dim: int, rank: int) -> bool:
        """Whether ``rank`` landmarks have few enough corners to visit."""
        # In the plane, visiting the corners costs the fourth power of the rank.
        most_in_plane = 512
        return dim == 1 or (dim == 2 and rank <= most_in_plane)

    @staticmethod
    def over_corners(basis: LandmarkBasis, mixing: Array) -> "KinkedSteps":
        """Bound each cell by the values at the corners that its edges and the kinks make."""
        basis, mixing = lax.stop_gradient((basis, mixing))
        half_width = basis.reach()
        _, dim = basis.landmarks.shape
        # The number of cells along an axis, by dimension.
        sides = {1: 1024, 2: 96}
        side = sides[dim]

        def intervals(a: int) -> tuple[Array, Array, Array]:
            """Return axis a's corners, and the cell and largest q of each interval between them."""
            kinks = jnp.clip(basis.landmarks[:, a], -half_width[a], half_width[a])
            t = jnp.sort(jnp.concatenate([even_edges(half_width[a], side), kinks]))
            position = ((t[1:] + t[:-1]) / (2 * half_width[a]) + 1) * (side / 2)
            q = jnp.exp(basis.density.log_root(t))
            return t, jnp.minimum(position.astype(jnp.int32), side - 1), jnp.maximum(q[1:], q[:-1])

        def profiles(a: int, t: Array) -> Array:
            r = (t[:, None] - basis.landmarks[None, :, a]) / basis.scales[a]
            return basis.correlation.profile(r) / basis.norms[a][None]

        t, cell, q = intervals(dim - 1)
        along = profiles(dim - 1, t)

        def line(weights: Array) -> Array:
            """Bounds in each cell of the last axis, for these ``weights`` on its factors."""
            f = jnp.abs(along @ weights)
            largest = jnp.maximum(f[1:], f[:-1]) * q[:, None]
            return jnp.zeros((side, f.shape[1]), f.dtype).at[cell].max(largest)

        def strip(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[Any, None]:
            """Raise one row of cells to cover the strip between two corners of the first axis."""
            peaks, before = state
            factors, row, q = item
            after = line(factors[:, None] * mixing)
            largest = jnp.maximum(peaks[row], jnp.maximum(before, after) * q)
            return (lax.dynamic_update_index_in_dim(peaks, largest, row, 0), after), None

        if dim == 1:
            peaks = line(mixing)
        else:
            first, rows, qs = intervals(0)
            across = profiles(0, first)
            edge = line(across[0][:, None] * mixing)
            start = jnp.zeros((side, *edge.shape), edge.dtype), edge
            peaks = lax.scan(strip, start, (across[1:], rows, qs))[0][0]
        edges = jnp.arange(side**dim + 1, dtype=mixing.dtype)[None]
        cells = Cells.of(_SAMPLING_MARGIN * peaks.reshape(side**dim, 1, -1) ** 2, edges, _FLOOR)
        return KinkedSteps(cells, half_width, jnp.ones((), mixing.dtype), side)

    def mixed(self, basis: Basis, mixing: Array, change: Array) -> Steps:
        return self.over_corners(cast(LandmarkBasis, basis), mixing)


class ProductSteps(Steps):
    """Cells above Σ w ψ² on each axis, and the eigenfunctions' Gram matrix in ‖·‖_w."""

    cells: Cells
    gram: Array

    @staticmethod
    def axes(left: Array, singular: Array, half_width: Array, power: float) -> tuple[Cells, Array]:
        """Return the cells and 1 / √w, from the SVD of each axis's factors.

        ``left`` holds the ``(d, nodes, m)`` left singular vectors, and ``singular`` the ``(d, m)``
        values. An eigenvalue of the kernel goes as a singular value to the given ``power``.
        """
        left, singular = lax.stop_gradient((left, singular))
        relative = singular / singular[:, :1]
        kept = relative > 4 * epsilon()
        # w is λ to this power. Any w > 0 is valid, and this choice is tight.
        exponent = 0.08 + 0.07 * len(left)
        roots = jnp.where(kept, relative, 1) ** (power * exponent / 2)
        axes = PiecewiseAxes.through(left * masked(roots, kept)[:, None], half_width)

        def height(u: Array) -> Array:
            return _SAMPLING_MARGIN * jnp.linalg.norm(axes.values(u.T), axis=0).T[..., None]

        # Each quadrature panel is cut into this many cells.
        splits = 8
        cells = Cells.above(height, split_edges(axes.edges(), splits), floor=_FLOOR)
        return cells, masked(1 / roots, kept)

    def over(self, index: Array, active: Array) -> tuple[Array, Any]:
        gram = jnp.where(active[:, None] & active[None], self.gram[index][:, index], 0)
        # This factor covers rounding in the Gram matrix.
        margin = 1.05
        height = margin * norm_bound(gram)
        return height * self.cells.masses.prod(), height

    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        u, cell = self.cells.draw(bits[..., 1:], jnp.zeros(bits[0, :, 1:].shape, jnp.int32))
        heights = self.cells.heights[self.cells.axes(u.shape[1])[None], cell, 0]
        return u, jnp.log(state) + jnp.log(heights).sum(1)

    def mixed(self, basis: Basis, mixing: Array, change: Array) -> Steps:
        change = lax.stop_gradient(change)
        return ProductSteps(self.cells, change.T @ self.gram[: len(change), : len(change)] @ change)
