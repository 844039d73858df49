"""Phase 2: placing the points of a projection DPP, one after another.

Given orthonormal φ, the next point has density |P φ(x)|² over the rank of P, where P
projects out φ at the points already placed. The order is exchangeable.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import deflate
from contdpp_jax.numerics.module import replace
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Enveloped, Span
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.spectra.failures import ENVELOPE, EXHAUSTED, OK

_PATIENCE = 40  # A draw gives up after this many times the proposals that its last point expects.
_ROUNDING = 1.001  # A density may pass its envelope by this factor before the draw fails.


def by_cheapest(
    seeds: Array, spans: Span, functions: Eigenfunctions, pool: int
) -> tuple[Array, Array]:
    """Rejection, but inversion for any draw whose envelope is too loose to be worth it.

    The method depends on the chosen eigenfunctions alone, so the law is the same.
    """
    cost, dim = functions.inversion_cost(), len(functions.frame.loc)
    if math.isinf(cost):
        return by_rejection(seeds, spans, jnp.ones(len(seeds), bool), functions, dim, pool)
    counts = spans.active.sum(1).astype(spans.mass.dtype)
    proposals = spans.mass * (jnp.log1p(counts) + 0.5)  # mass × (1 + 1/2 + ... + 1/count)
    dear = proposals > counts * cost
    u, status = by_rejection(seeds, spans, ~dear, functions, dim, pool)
    return _invert_pending(seeds, spans, functions, u, dear), status


@jax.custom_batching.sequential_vmap
def _invert_pending(
    seeds: Array, spans: Span, functions: Eigenfunctions, u: Array, pending: Array
) -> Array:
    """``u``, with the ``pending`` draws made one at a time. In step, all would pay for each."""

    def invert(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, pending = state
        lane = jnp.argmax(pending)
        span = jax.tree.map(lambda leaf: leaf[lane], spans)
        # The barrier keeps XLA from hoisting the preparation out of a loop that seldom runs.
        # It must hold something that changes: with one lane, ``lane`` is a constant.
        own = replace(functions, basis=lax.optimization_barrier((functions.basis, u))[0])
        points = by_inverse_cdf(seeds[lane], span, own, own.prepare())
        return u.at[lane].set(points), pending.at[lane].set(False)

    return lax.while_loop(lambda state: state[1].any(), invert, (u, pending))[0]


def by_inverse_cdf(seed: Array, span: Span, functions: Eigenfunctions, prepared: Any) -> Array:
    """The method of Affandi, Fox and Taskar, for one draw.

    The density is an even mixture of f² over any orthonormal basis f of what is left. A
    random direction picks one f, and each coordinate of the point inverts its CDF.
    """
    size, dim, dtype = len(span.active), len(functions.frame.loc), span.mass.dtype

    def place(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, projector = state
        uniforms = streams.uniforms(seed, i, (size + 2 * dim,))
        direction = deflate(projector, streams.to_normal(uniforms[:size]))[1]
        u = span.draw(functions, prepared, uniforms[size:].reshape(dim, 2), direction)
        features = span.evaluate(functions, u[None])[:, 0]
        return points.at[i].set(u), deflate(projector, features / jnp.abs(features).max())[0]

    start = (jnp.zeros((size, dim), dtype), jnp.diag(span.active.astype(dtype)))
    return lax.fori_loop(jnp.int32(0), span.active.sum(dtype=jnp.int32), place, start)[0]


class _Lanes(NamedTuple):
    points: Array  # (lanes, size, d)
    projector: Array  # (lanes, size, size)
    left: Array  # points still to place
    status: Array


def by_rejection(
    seeds: Array, spans: Enveloped, wanted: Array, functions: Any, dim: int, pool: int
) -> tuple[Array, Array]:
    """Rejection from each span's envelope, for several draws in step: points and status.

    Proposals come in pools. A proposal's margin is |Pφ|² less its uniform share of the
    envelope. Margins only fall as points are placed, so the first positive one is always
    the next point, and one pool serves many points.
    """
    lanes, size = spans.active.shape
    dtype = spans.mass.dtype
    counts = jnp.where(wanted, spans.active.sum(1, dtype=jnp.int32), 0)
    budget = _PATIENCE * spans.mass / pool + 2 * size
    ones = spans.active.astype(dtype)  # A product with these is faster on CPU than a sum.
    slots, places = jnp.arange(pool, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)

    def refill(carry: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        """Make a pool for each lane, and place all the points that it can give."""
        turn, state = carry

        def propose(seed: Array, span: Enveloped) -> Proposals:
            return span.propose(functions, seed, turn, pool)

        u, features, envelope, uniforms = jax.vmap(propose)(seeds, spans)
        residual = jnp.einsum(
            "lk,lkn->ln", ones, (features.conj() * (state.projector @ features)).real
        )
        sound = jnp.all(residual <= envelope * _ROUNDING, axis=1)
        margin = residual - uniforms * envelope

        def first(margin: Array, left: Array) -> Array:
            """Each lane's first slot with a positive margin, or ``pool`` if it has none."""
            slot = jnp.where(margin > 0, slots[None], pool).min(1)
            return jnp.where(left > 0, slot, pool)

        def accept(inner: tuple[Array, ...]) -> tuple[Array, ...]:
            """Place the proposal in ``slot``, and note that slot in ``taken``."""
            slot, margin, projector, left, taken = inner
            found = slot < pool
            chosen = jax.vmap(lambda f, j: lax.dynamic_index_in_dim(f, j, 1, False))(features, slot)
            projector, direction = jax.vmap(deflate)(projector, chosen, found)
            along = jnp.einsum("lk,lkn->ln", direction.conj(), features)
            margin -= (along * along.conj()).real
            margin = jnp.where(slots[None] > slot[:, None], margin, -1)
            here = found[:, None] & (places[None] == (counts - left)[:, None])
            left -= found.astype(left.dtype)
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

    projector = jax.vmap(jnp.diag)(lax.complex(ones, 0 * ones) if spans.is_complex else ones)
    start = _Lanes(
        jnp.zeros((lanes, size, dim), dtype), projector, counts, jnp.full(lanes, OK, jnp.int32)
    )
    state = lax.while_loop(lambda c: c[1].left.max() > 0, refill, (jnp.int32(0), start))[1]
    return state.points, state.status
