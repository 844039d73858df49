"""Composite Gauss-Legendre rules, and the polynomials that go with them.

An interval is cut at its *edges* into *panels*, each of which has a Gauss-Legendre rule of its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre as _legendre

from contdpp_jax.plumbing.checks import float_type

ORDER = 16
"""The number of nodes in a panel, unless a caller asks for another."""


def reference_rule(order: int = ORDER) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of the Gauss-Legendre rule on [-1, 1]."""
    nodes, weights = _legendre.leggauss(order)
    return nodes.astype(float_type()), weights.astype(float_type())


def panel_rule(edges: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Nodes and weights, each ``(panels * order,)``, between increasing ``edges``."""
    nodes, weights = reference_rule(order)
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes[None])).ravel(), (half * weights[None]).ravel()


def even_edges(half_width: Array | float, panels: int) -> Array:
    """Edges of equal panels on [-half_width, half_width]."""
    return half_width * jnp.asarray(np.linspace(-1, 1, panels + 1), float_type())


def widening_edges(half_width: float, panels: int) -> np.ndarray:
    """Edges of panels on [-half_width, half_width] that widen geometrically away from zero."""
    edges = np.sinh(np.linspace(-1, 1, panels + 1) * np.arcsinh(half_width))
    return edges.astype(float_type())


def to_legendre(order: int = ORDER) -> np.ndarray:
    """The matrix that maps values at a panel's nodes to Legendre coefficients."""
    nodes, _ = _legendre.leggauss(order)
    return np.linalg.inv(_legendre.legvander(nodes, order - 1)).astype(float_type())


def piecewise(coefficients: Array, half_width: Array, x: Array) -> Array:
    """Evaluate r functions that are a Legendre series on each panel of ``even_edges``.

    ``coefficients`` has shape ``(panels, ORDER, r)``. The result has shape ``(*x.shape, r)``, and
    is zero outside [-half_width, half_width].
    """
    panels = len(coefficients)
    inside = jnp.abs(x) <= half_width
    position = (jnp.where(inside, x, 0) / half_width + 1) * (panels / 2)
    panel = jnp.clip(position.astype(jnp.int32), 0, panels - 1)
    t = 2 * (position - panel.astype(x.dtype)) - 1
    before = jnp.zeros_like(t)
    current = inside.astype(x.dtype)
    total = current[..., None] * coefficients[panel, 0]
    for n in range(1, ORDER):
        before, current = current, (2 * n - 1) / n * t * current - (n - 1) / n * before
        total += current[..., None] * coefficients[panel, n]
    return total
