"""Step functions above the eigenfunctions of a Nyström or Fourier spectrum.

A bound by q² is always at hand, but it holds tr L / λ times the mass it needs, which can be
millions. In one or two dimensions each eigenfunction is bounded on a grid instead.

In a few more, let ψ_m be orthonormal functions on each axis that span the features'
factors, and w_m > 0. By Cauchy-Schwarz, f(u)² ≤ ‖f‖²_w Π_a Σ_m w_m ψ_m(u_a)², where ‖f‖²_w
weights f's squared coefficients by 1 / Π w. Taking w as a small power of the factors'
singular values makes this bound tight to a factor of ten or so.
"""

import abc
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import masked, norm_bound
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.quadrature import even_edges
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.streams import to_uniform
from contdpp_jax.spectra.eigenfunctions.bases.axes import PiecewiseAxes, split_edges
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis
from contdpp_jax.spectra.eigenfunctions.bases.landmarks import LandmarkBasis

MAX_PRODUCT_DIM = 6
"""Beyond this the product bound is no tighter than that by q²."""

# A proposal above its envelope fails the draw, so these margins cannot bias the law.
_SAMPLING_MARGIN = 1.03  # For a peak that falls between the samples of a cell.
_ROUNDING_MARGIN = 1.05  # For rounding in a Gram matrix.
_FLOOR = 2e-3  # This share of the mass is spread evenly, to cover rounding in the tails.
_SAMPLES = 4  # Intervals between the samples along a cell's side.
_CELLS_PER_PANEL = {1: 16, 2: 2}  # By dimension.
_SQUARE_SIDE = 64  # The fewest cells along a square grid, and the most panels that one may have.
_KINKED_SIDE = {1: 1024, 2: 96}  # Cells along an axis, by dimension.
_MOST_KINKS = 512  # In the plane, where visiting the corners costs the fourth power of the rank.
_PRODUCT_SPLITS = 8  # Cells in a panel, for the product bound.
# w is λ to the power of the first plus d times the second. Any w > 0 is valid; these are tight.
_POWER, _POWER_PER_DIM = 0.08, 0.07


class Steps(Module):
    """Step functions above mixtures of a basis, for ``StepEnvelope``."""

    @abc.abstractmethod
    def over(self, index: Array, active: Array) -> tuple[Array, Any]:
        """The mass of an envelope above these eigenfunctions' Σφ², and what ``draw`` needs."""

    @abc.abstractmethod
    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        """Points from it, and its logarithm there, given ``(2, n, d + 1)`` random words."""

    @abc.abstractmethod
    def mixed(self, basis: Basis, mixing: Array, change: Array) -> "Steps":
        """The envelope of new eigenfunctions: ``mixing`` of the basis, ``change`` of the old."""


class GridSteps(Steps):
    """Cells above each eigenfunction, on a square grid that is flattened into one axis."""

    cells: Cells
    half_width: Array
    penalty: Array  # 1, or infinite if the grid cannot resolve the functions
    side: int = static()

    @staticmethod
    def suits(dim: int, panels: int) -> bool:
        """Whether a grid is small enough to tabulate."""
        return dim == 1 or (dim == 2 and panels <= _SQUARE_SIDE)

    @staticmethod
    def above(
        basis: Basis, mixing: Array, half_width: Array, panels: int, resolved: Any = True
    ) -> "GridSteps":
        """Bound each cell by its samples, plus half their largest second difference."""
        basis, mixing = lax.stop_gradient((basis, mixing))
        dim = len(half_width)
        side = max(_CELLS_PER_PANEL[dim] * panels, _SQUARE_SIDE)
        ticks = np.linspace(-1, 1, _SAMPLES * side + 1).astype(mixing.dtype)
        strips = np.lib.stride_tricks.sliding_window_view(ticks, _SAMPLES + 1)[::_SAMPLES]

        def strip(first: Array) -> Array:
            """Bounds on each φ² in the row of cells that is sampled at ``first``."""
            grid = jnp.stack(
                jnp.meshgrid(*[first, jnp.asarray(ticks)][-dim:], indexing="ij"), axis=-1
            )
            values, log_scale = basis.evaluate(grid.reshape(-1, dim) * half_width[None])
            f = ((values * jnp.exp(log_scale)[None]).T @ mixing).reshape(
                -1, len(ticks), mixing.shape[1]
            )
            f = jnp.stack([f[:, i::_SAMPLES][:, :side] for i in range(_SAMPLES + 1)], axis=1)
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
        height = self.cells.heights[0][cell[:, None], index[None]] @ (shares > 0).astype(
            shares.dtype
        )
        return (position * (2 / self.side) - 1) * self.half_width[None], jnp.log(height)

    def mixed(self, basis: Basis, mixing: Array, change: Array) -> Steps:
        panels = self.side // _CELLS_PER_PANEL[len(self.half_width)]
        return self.above(basis, mixing, self.half_width, panels, self.penalty == 1)


class KinkedSteps(GridSteps):
    """The same cells, for landmarks under exp(-Σ|r|), whose kinks no sampling of a cell can see.

    Between the landmarks' coordinates φ / q is a sum of exp(±u / scale) on each axis, so its
    largest size is at a corner. The corners are few enough to visit, in one or two dimensions.
    """

    @staticmethod
    def suits_rank(dim: int, rank: int) -> bool:
        return dim == 1 or (dim == 2 and rank <= _MOST_KINKS)

    @staticmethod
    def over_corners(basis: LandmarkBasis, mixing: Array) -> "KinkedSteps":
        basis, mixing = lax.stop_gradient((basis, mixing))
        half_width, (_, dim) = basis.reach(), basis.landmarks.shape
        side = _KINKED_SIDE[dim]

        def intervals(a: int) -> tuple[Array, Array, Array]:
            """Axis a's corners; and of each interval between them, its cell and largest q."""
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
            (peaks, before), (factors, row, q) = state, item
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
        """The cells, and 1 / √w, from ``(d, nodes, m)`` singular vectors of the factors.

        ``power`` is how an eigenvalue of the kernel goes with a singular value.
        """
        left, singular = lax.stop_gradient((left, singular))
        relative = singular / singular[:, :1]
        kept = relative > 4 * epsilon()
        roots = jnp.where(kept, relative, 1) ** (power * (_POWER + _POWER_PER_DIM * len(left)) / 2)
        axes = PiecewiseAxes.through(left * masked(roots, kept)[:, None], half_width)

        def height(u: Array) -> Array:
            return _SAMPLING_MARGIN * jnp.linalg.norm(axes.values(u.T), axis=0).T[..., None]

        return Cells.above(
            height, split_edges(axes.edges(), _PRODUCT_SPLITS), floor=_FLOOR
        ), masked(1 / roots, kept)

    def over(self, index: Array, active: Array) -> tuple[Array, Any]:
        gram = jnp.where(active[:, None] & active[None], self.gram[index][:, index], 0)
        height = _ROUNDING_MARGIN * norm_bound(gram)
        return height * self.cells.masses.prod(), height

    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        u, cell = self.cells.draw(bits[..., 1:], jnp.zeros(bits[0, :, 1:].shape, jnp.int32))
        heights = self.cells.heights[self.cells.axes(u.shape[1])[None], cell, 0]
        return u, jnp.log(state) + jnp.log(heights).sum(1)

    def mixed(self, basis: Basis, mixing: Array, change: Array) -> Steps:
        change = lax.stop_gradient(change)
        return ProductSteps(self.cells, change.T @ self.gram[: len(change), : len(change)] @ change)
