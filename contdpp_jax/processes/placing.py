"""Phase 2: placing the points of a projection DPP, one after another.

Given orthonormal φ, the next point has density |P φ(x)|² over the rank of P, where P
projects out φ at the points already placed. The order is exchangeable.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import deflate
from contdpp_jax.processes.choosing import ENVELOPE, EXHAUSTED, OK
from contdpp_jax.processes.spans import Span
from contdpp_jax.spectra.basis import Basis
from contdpp_jax.spectra.spectrum import Spectrum

PATIENCE = 40
"""A draw gives up after this many times the proposals that its last point expects."""


def by_inverse_cdf(seed: Array, span: Span, basis: Basis, prepared: Any, dim: int) -> Array:
    """The route of Affandi, Fox and Taskar, for one draw.

    The density is an even mixture of f² over any orthonormal basis f of what is left. A
    random direction picks one f, and each coordinate of the point inverts its CDF.
    """
    size, dtype = len(span.active), span.mass.dtype

    def place(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, projector = state
        uniforms = streams.uniforms(seed, i, (size + 2 * dim,))
        direction = deflate(projector, streams.to_normal(uniforms[:size]))[1]
        u = span.draw(basis, prepared, uniforms[size:].reshape(dim, 2), direction)
        features = span.features(basis, u[None])[:, 0]
        return points.at[i].set(u), deflate(projector, features / jnp.abs(features).max())[0]

    start = (jnp.zeros((size, dim), dtype), jnp.diag(span.active.astype(dtype)))
    return lax.fori_loop(jnp.int32(0), span.active.sum(dtype=jnp.int32), place, start)[0]


class _Lanes(NamedTuple):
    points: Array  # (lanes, size, d)
    projector: Array  # (lanes, size, size)
    left: Array  # points still to place
    status: Array


def by_rejection(
    seeds: Array, spans: Span, wanted: Array, spectrum: Spectrum, pool: int
) -> tuple[Array, Array]:
    """Rejection from each span's envelope, for several draws in step: points and status.

    Proposals come in pools. A proposal's margin is |Pφ|² less its uniform share of the
    envelope. Margins only fall as points are placed, so the first positive one is always
    the next point, and one pool serves many points.
    """
    lanes, size = spans.active.shape
    dim, dtype = spectrum.dim, spans.mass.dtype
    counts = jnp.where(wanted, spans.active.sum(1, dtype=jnp.int32), 0)
    budget = PATIENCE * spans.mass / pool + 2 * size
    ones = spans.active.astype(dtype)  # A product with these is faster on CPU than a sum.
    slots = jnp.arange(pool, dtype=jnp.int32)

    def refill(carry: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        turn, state = carry

        def propose(seed: Array, span: Span) -> tuple[Array, ...]:
            return span.propose(spectrum, seed, turn, pool)

        u, features, envelope, uniforms = jax.vmap(propose)(seeds, spans)
        residual = jnp.einsum("lk,lkn->ln", ones, features * (state.projector @ features))
        sound = jnp.all(residual <= envelope * 1.001, axis=1)
        margin = residual - uniforms * envelope

        def first(margin: Array, left: Array) -> Array:
            slot = jnp.where(margin > 0, slots[None], pool).min(1)
            return jnp.where(left > 0, slot, pool)

        def accept(inner: tuple[Array, ...]) -> tuple[Array, ...]:
            slot, margin, projector, left, taken = inner
            found = slot < pool
            chosen = jax.vmap(lambda f, j: lax.dynamic_index_in_dim(f, j, 1, False))(features, slot)
            projector, direction = jax.vmap(deflate)(projector, chosen, found)
            margin -= jnp.einsum("lk,lkn->ln", direction, features) ** 2
            margin = jnp.where(slots[None] > slot[:, None], margin, -1)
            here = found[:, None] & (
                jnp.arange(size, dtype=jnp.int32)[None] == (counts - left)[:, None]
            )
            left -= found
            return (
                first(margin, left),
                margin,
                projector,
                left,
                jnp.where(here, slot[:, None], taken),
            )

        none = jnp.full((lanes, size), pool, jnp.int32)
        entry: tuple[Array, ...] = (
            first(margin, state.left),
            margin,
            state.projector,
            state.left,
            none,
        )
        _, _, projector, left, taken = lax.while_loop(lambda s: s[0].min() < pool, accept, entry)
        new = jnp.take_along_axis(u, taken[..., None], axis=1, mode="clip")
        points = jnp.where((taken < pool)[..., None], new, state.points)
        status = jnp.where((left > 0) & ~(turn.astype(dtype) < budget), EXHAUSTED, state.status)
        status = jnp.where((state.left > 0) & ~sound, ENVELOPE, status)
        return turn + 1, _Lanes(points, projector, jnp.where(status == OK, left, 0), status)

    projector = jax.vmap(jnp.diag)(ones)
    start = _Lanes(
        jnp.zeros((lanes, size, dim), dtype), projector, counts, jnp.full(lanes, OK, jnp.int32)
    )
    state = lax.while_loop(lambda c: c[1].left.max() > 0, refill, (jnp.int32(0), start))[1]
    return state.points, state.status
