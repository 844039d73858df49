"""Piecewise-constant densities that dominate smooth ones, for rejection sampling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.module import Module

_SAMPLES = 6
_TICKETS = 2**30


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

        count = widths.shape[1]
        peaks = lax.map(bound, (edges[:, :-1].T, widths.T), batch_size=min(count, 256))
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
        ticket = _scale_bits(bits[0], _take(flat, row + count - 1))
        cell = jnp.zeros_like(which)
        for power in reversed(range((count - 1).bit_length())):
            probe = jnp.minimum(cell + 2**power, count)
            cell = jnp.where(_take(flat, row + probe - 1) <= ticket, probe, cell)
        at = axis * (count + 1) + cell
        low, high = (_take(self.edges.reshape(-1), at + side) for side in (0, 1))
        return low + (high - low) * to_uniform(bits[1], low.dtype), cell


def random_bits(key: Array, shape: tuple[int, ...]) -> Array:
    """Random 32-bit words, two from each 64 bits that the generator makes."""
    size = int(np.prod(shape))
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return jax.random.bits(key, shape, jnp.uint32)
    words = jax.random.bits(key, ((size + 1) // 2,), jnp.uint64)
    return lax.bitcast_convert_type(words, jnp.uint32).reshape(-1)[:size].reshape(shape)


def to_uniform(bits: Array, dtype: np.dtype) -> Array:
    """A number strictly between 0 and 1 from each word."""
    spare = max(32 - np.finfo(dtype).nmant, 0)
    return ((bits >> spare).astype(dtype) + 0.5) * 2.0 ** (spare - 32)


def _scale_bits(bits: Array, total: Array) -> Array:
    """floor(bits · total / 2³²), with no 64-bit integer."""
    count = total.astype(jnp.uint32)
    b1, b0, c1, c0 = bits >> 16, bits & 0xFFFF, count >> 16, count & 0xFFFF
    middle = b1 * c0 + (b0 * c0 >> 16)
    carry = (b0 * c1 + (middle & 0xFFFF)) >> 16
    return (b1 * c1 + (middle >> 16) + carry).astype(jnp.int32)


def _take(flat: Array, index: Array) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
