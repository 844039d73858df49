"""Piecewise-constant densities that dominate smooth ones, for rejection sampling.

Each axis is cut into *cells*, and a step function is constant on each. Its mass is divided into
about 2³⁰ equal *tickets*. A draw picks a ticket uniformly, finds the cell that holds it by binary
search, and takes a uniform point in that cell.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.roots import first_true
from contdpp_jax.numerics.streams import to_index, to_uniform
from contdpp_jax.plumbing.module import Module


class Cells(Module):
    """Step functions above f², for r functions f on each of A axes, with C cells on an axis.

    Each cell holds a whole number of tickets, and its height follows from that number. So the
    density of a draw is known exactly, however small the cell's share.

    Attributes:
        edges: ``(A, C + 1)`` boundaries of the cells.
        tickets: ``(A, r, C)`` running totals of the cells' tickets.
        heights: ``(A, C, r)`` values of the step functions.
        masses: ``(A, r)`` integrals of the step functions.
    """

    edges: Array
    tickets: Array
    heights: Array
    masses: Array

    @staticmethod
    def above(functions: Callable[[Array], Array], edges: Array, floor: float = 0) -> "Cells":
        """Build steps above the squares of ``functions``, which maps ``(n, A)`` to ``(n, A, r)``.

        On each cell |f| is bounded by the absolute sum of its Chebyshev coefficients. The last two
        are counted twice, to cover those left out. A share ``floor`` of the mass is added evenly
        over the cells.
        """
        samples = 6  # This many nodes suffice, since a cell is far narrower than a wavelength.
        cells_at_once = 256  # The most cells evaluated together, which bounds the memory.
        nodes = np.polynomial.chebyshev.chebpts1(samples)
        fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, samples - 1))
        fit[-2:] *= 2
        fractions = ((1 + nodes) / 2).astype(edges.dtype)
        widths = jnp.diff(edges)

        def bound(cell: tuple[Array, Array]) -> Array:
            """Bound each f² on one cell of every axis, given as its left edges and its widths."""
            values = functions(cell[0][None] + fractions[:, None] * cell[1][None])
            return jnp.abs(jnp.tensordot(fit.astype(edges.dtype), values, 1)).sum(0) ** 2

        batch_size = math.gcd(widths.shape[1], cells_at_once)
        peaks = lax.map(bound, (edges[:, :-1].T, widths.T), batch_size=batch_size)
        return Cells.of(peaks, edges, floor)

    @staticmethod
    def of(peaks: Array, edges: Array, floor: float) -> "Cells":
        """Build steps from ``(C, A, r)`` bounds on the cells, with ``floor`` as in ``above``."""
        # The tickets of each function. With those that rounding up adds, they still fit in int32.
        total_tickets = 2**30
        widths = jnp.diff(edges)
        count = len(peaks)
        shares = jnp.transpose(peaks, (1, 2, 0)) * widths[:, None]
        total = shares.sum(-1, keepdims=True)
        unit = jnp.where(total == 0, 1, total) / total_tickets
        tickets = (shares / unit + floor * total_tickets / count).astype(jnp.int32) + 1
        cell_masses = tickets.astype(edges.dtype) * unit
        heights = jnp.swapaxes(cell_masses / widths[:, None], 1, 2)
        return Cells(edges, jnp.cumsum(tickets, -1, dtype=jnp.int32), heights, cell_masses.sum(-1))

    def axes(self, dim: int) -> np.ndarray:
        """Return the index of the table for each of ``dim`` axes. If A is 1, it serves them all."""
        return np.arange(dim, dtype=np.int32) % len(self.edges)

    def draw(self, bits: Array, which: Array) -> tuple[Array, Array]:
        """Draw n points, with each coordinate from one of its axis's step functions.

        Args:
            bits: ``(2, n, d)`` random words, which choose the cell and the position in it.
            which: ``(n, d)`` indices of the step functions.

        Returns:
            The ``(n, d)`` points, and the ``(n, d)`` indices of their cells.
        """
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
    """Return ``flat[index]``, without the cost of checking indices that are known to be valid."""
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
