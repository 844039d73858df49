"""Proposing points for the multivariate Jacobi ensemble, for any a and b.

On each axis, take the sum of the squares of the polynomials that the ensemble uses, times the
weight. The product of these over the axes lies above the ensemble's intensity. In the coordinate
y = logit x, each factor is smooth and has exponential tails, so a step function bounds it closely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.ensembles.polynomials import degrees, unit_values
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.roots import bisect
from contdpp_jax.plumbing.checks import float_type
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.transforms import compiled, materialised
from contdpp_jax.spectra.eigenfunctions.base import Majorised
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals


class _Axis(NamedTuple):
    """The bound on one axis. Its pieces are the left tail, the cells, and the right tail."""

    a: Array
    b: Array
    centre: Array  # The y from which the edges are measured.
    edges: Array
    log_heights: Array  # Of the bound on each piece. That of a tail is at its inner end.
    cumulative: Array  # The share of the bound's mass that lies in each piece and those before.

    def evaluate(self, offsets: Array, count: int) -> tuple[Array, Array]:
        """At y = centre + offsets: the polynomials' direction, and the log of what is bounded."""
        x = jax.nn.sigmoid(self.centre + offsets)
        values, log_norms = unit_values(self.a, self.b, x, count)
        log_weight = self.a * _log_sigmoid_change(self.centre, offsets)
        log_weight += self.b * _log_sigmoid_change(-self.centre, -offsets)
        return values, 2 * log_norms + log_weight

    def propose(self, uniforms: Array, count: int) -> tuple[Array, Array, Array]:
        """From ``(2, m)`` uniforms: y, the polynomials' direction, and log(bound / bounded)."""
        piece = bisect(self.cumulative, uniforms[0])
        left = self.edges.at[jnp.maximum(piece - 1, 0)].get(mode="clip")
        right = self.edges.at[piece].get(mode="clip")
        is_first, is_last = piece == 0, piece == len(self.edges)
        fall = jnp.where(is_first | is_last, jnp.log(uniforms[1]), 0)
        offsets = left + (right - left) * uniforms[1]
        offsets = materialised(offsets + fall / jnp.where(is_first, self.a, -self.b))
        values, log_density = self.evaluate(offsets, count)
        return self.centre + offsets, values, self.log_heights[piece] + fall - log_density


def _axis(a: Array, b: Array, count: int) -> tuple[_Axis, Array]:
    """The bound for ``count`` polynomials, and about how many times too large its mass is.

    The cells reach 45 times the width of the bulk. Beyond them the polynomials are constant within
    rounding, or else the weight has underflowed.
    """
    cells = 1024
    width = jnp.sqrt(count / (a + count) + count / (b + count))
    places = width * np.sinh(np.linspace(-4.5, 4.5, 2 * cells + 1)).astype(float_type())
    edges = places[::2]
    axis = _Axis(a, b, jnp.log((a + count) / (b + count)), edges, edges, edges)
    logs = axis.evaluate(places, count)[1]
    at_edges, at_middles = logs[::2], logs[1::2]
    highest = jnp.maximum(at_middles, jnp.maximum(at_edges[:-1], at_edges[1:]))
    # The margin covers a peak that lies between the three values of a cell, and rounding.
    log_heights = jnp.concatenate([logs[:1], highest, logs[-1:]]) + 0.02
    lengths = jnp.concatenate([1 / a[None], jnp.diff(edges), 1 / b[None]])
    cumulative = jnp.cumsum(lengths * jnp.exp(log_heights - logs.max()))
    true_mass = lengths @ jnp.exp(jnp.concatenate([logs[:1], at_middles, logs[-1:]]) - logs.max())
    axis = axis._replace(log_heights=log_heights, cumulative=cumulative / cumulative[-1])
    return axis, cumulative[-1] / true_mass


def _log_sigmoid_change(centre: Array, offsets: Array) -> Array:
    """Return log σ(centre + offsets) - log σ(centre), accurate even for tiny offsets."""
    is_near = jnp.abs(offsets) < 1
    near = -jnp.log1p(jax.nn.sigmoid(-centre) * jnp.expm1(-jnp.where(is_near, offsets, 0)))
    far = jax.nn.log_sigmoid(centre + offsets) - jax.nn.log_sigmoid(centre)
    return jnp.where(is_near, near, far)


class Products(Majorised):
    """The ensemble's polynomials, whose points are proposed as logits.

    Floating-point numbers are dense near 0 and not near 1. So an axis whose weight leans towards
    1 is reflected while it is worked on.
    """

    axes: tuple[
        _Axis, ...
    ]  # The last axes, which are those with a polynomial that is not constant.
    signs: Array  # For each of them, -1 if it is reflected and 1 if not.
    plain_shapes: Array  # (2, others): a and b of the first axes, whose coordinates are Beta draws.
    dim: int = static()

    def propose(self, functions: None, seed: Array, counter: Array, count: int) -> Proposals:
        words = materialised(streams.words(seed, counter, ((2 * len(self.axes) + 1) * count + 2,)))
        uniforms = streams.to_uniform(words[2:]).reshape(-1, count)
        others = self.plain_shapes.shape[1]
        logits = []
        if others:
            shapes = jnp.broadcast_to(self.plain_shapes[..., None], (2, others, count))
            log_gammas = streams.log_gammas(words[:2], shapes)
            logits += list(log_gammas[0] - log_gammas[1])
        values = jnp.ones((len(self.active), count), uniforms.dtype)
        log_excess = jnp.zeros(count, uniforms.dtype)
        columns = degrees(len(self.active), self.dim).T[others:]
        for i, (axis, column) in enumerate(zip(self.axes, columns, strict=True)):
            y, factors, excess = axis.propose(uniforms[2 * i : 2 * i + 2], int(column.max()) + 1)
            logits.append(y * self.signs[i])
            values *= materialised(factors)[column]
            log_excess += excess
        return Proposals(jnp.stack(logits, 1), values, jnp.exp(log_excess), uniforms[-1])


@compiled("n")
def products(a: Array, b: Array, n: int) -> Products:
    """The first n polynomials for the ``(d,)`` parameters a and b, with their majorant."""
    counts = degrees(n, len(a)).max(0) + 1
    others = int((counts == 1).sum())
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    mass = jnp.where(jnp.isnan(low).any(), jnp.nan, jnp.ones((), a.dtype))
    axes = []
    for i in range(others, len(a)):
        axis, excess = _axis(low[i], high[i], int(counts[i]))
        axes.append(axis)
        mass *= excess * int(counts[i])
    signs = jnp.where(a > b, -1, jnp.ones_like(a))[others:]
    plain_shapes = jnp.stack([a[:others], b[:others]])
    return Products(jnp.ones(n, bool), mass, tuple(axes), signs, plain_shapes, len(a))
