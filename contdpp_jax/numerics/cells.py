"""Piecewise-constant densities that dominate smooth ones, for rejection sampling."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.roots import first_true
from contdpp_jax.numerics.streams import to_index, to_uniform

_SAMPLES = 6  # Chebyshev nodes on a cell, which is far narrower than a wavelength.
_TICKETS = 2**30  # For each function. With those added by rounding up, they fit in int32.
_CELLS_AT_ONCE = 256  # Bounds the memory of tabulating.


class Cells(Module):
    """Step functions above f², for r functions f on each of A axes that share C cells.

    Each cell holds a whole number of tickets, and its height follows from that number,
    so the density of a draw is known exactly, however small the cell's share.
    """

    edges: Array  # (A, C + 1)
    tickets: Array  # (A, r, C), cumulative
    heights: Array  # (A, C, r)
    masses: Array  # (A, r)

    @staticmethod
    def above(functions: Callable[[Array], Array], edges: Array, floor: float = 0) -> "Cells":
        """Dominate the squares of ``functions``, which maps ``(n, A)`` to ``(n, A, r)``.

        On each cell |f| is bounded by the absolute sum of its Chebyshev coefficients,
        the last two counted twice to cover those left out. A share ``floor`` of the mass
        is added evenly.
        """
        nodes = np.polynomial.chebyshev.chebpts1(_SAMPLES)
        fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _SAMPLES - 1))
        fit[-2:] *= 2
        fractions = ((1 + nodes) / 2).astype(edges.dtype)
        widths = jnp.diff(edges)

        def bound(cell: tuple[Array, Array]) -> Array:
            values = functions(cell[0][None] + fractions[:, None] * cell[1][None])
            return jnp.abs(jnp.tensordot(fit.astype(edges.dtype), values, 1)).sum(0) ** 2

        peaks = lax.map(
            bound, (edges[:, :-1].T, widths.T), batch_size=math.gcd(widths.shape[1], _CELLS_AT_ONCE)
        )
        return Cells.of(peaks, edges, floor)

    @staticmethod
    def of(peaks: Array, edges: Array, floor: float) -> "Cells":
        """From bounds ``(C, A, r)`` on each cell."""
        widths, count = jnp.diff(edges), len(peaks)
        shares = jnp.transpose(peaks, (1, 2, 0)) * widths[:, None]
        total = shares.sum(-1, keepdims=True)
        unit = jnp.where(total == 0, 1, total) / _TICKETS
        tickets = (shares / unit + floor * _TICKETS / count).astype(jnp.int32) + 1
        held = tickets.astype(edges.dtype) * unit
        heights = jnp.swapaxes(held / widths[:, None], 1, 2)
        return Cells(edges, jnp.cumsum(tickets, -1, dtype=jnp.int32), heights, held.sum(-1))

    def axes(self, dim: int) -> np.ndarray:
        """The table that serves each of ``dim`` axes. One table serves them all."""
        return np.arange(dim, dtype=np.int32) % len(self.edges)

    def draw(self, bits: Array, which: Array) -> tuple[Array, Array]:
        """Points and their cells from functions ``which`` (n, d), given bits (2, n, d)."""
        axis = self.axes(which.shape[-1])[None]
        count = self.tickets.shape[-1]
        flat = self.tickets.reshape(-1)
        row = (axis * self.tickets.shape[1] + which) * count
        ticket = to_index(bits[0], _take(flat, row + count - 1))
        cell = first_true(lambda c: _take(flat, row + c) > ticket, count, which.shape)
        at = axis * (count + 1) + cell
        low, high = (_take(self.edges.reshape(-1), at + side) for side in (0, 1))
        return low + (high - low) * to_uniform(bits[1]), cell


def _take(flat: Array, index: Array) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
