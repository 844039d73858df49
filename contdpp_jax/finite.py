"""DPPs on a finite ground set: the three samplers of Affandi, Fox and Taskar's supplement.

Kernels may be real or complex Hermitian. Phase 1 is that of the continuous processes.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import chunk_size, map_chunks
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_key,
    as_shape,
    concrete,
    epsilon,
    is_traced,
)
from contdpp_jax.numerics.linalg import deflate, is_live, safe_log
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.symmetric import choose_subset, symmetric_table
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.processes.choosing import flip_coins

__all__ = ["sample_dpp", "sample_dual", "sample_kdpp"]


def sample_dpp(key: Array, matrix: Any, shape: int | Sequence[int] = ()) -> Array:
    """Subsets Y with P(Y) ∝ det L_Y, as boolean masks ``(*shape, N)``.

    An invalid ``matrix`` raises. A mask cannot be NaN, so under a trace it gives masks that are
    all true, and in ``sample_kdpp`` indices of -1.

    >>> cd.finite.sample_dpp(jax.random.key(0), jnp.eye(6), (10,)).shape
    (10, 6)
    """
    return _sample(key, *_from_kernel(matrix), None, shape)


def sample_kdpp(key: Array, matrix: Any, k: int, shape: int | Sequence[int] = ()) -> Array:
    """Subsets of size ``k`` with P(Y) ∝ det L_Y, as indices ``(*shape, k)`` in random order.

    >>> cd.finite.sample_kdpp(jax.random.key(0), jnp.eye(3), 3).sort()
    Array([0, 1, 2], dtype=int32)
    """
    return _sample(key, *_from_kernel(matrix), k, shape)


def sample_dual(
    key: Array, features: Any, k: int | None = None, shape: int | Sequence[int] = ()
) -> Array:
    """The same for L = BᴴB, given ``features`` B of shape ``(D, N)``, in time linear in N.

    It gives masks like ``sample_dpp`` if ``k`` is None, and else indices like ``sample_kdpp``.

    >>> features = jax.random.normal(jax.random.key(0), (5, 1000))
    >>> cd.finite.sample_dual(jax.random.key(1), features, k=4).shape
    (4,)
    """
    return _sample(key, *eagerly(_singular, _as_matrix(features, "features")), k, shape)


def _as_matrix(value: Any, name: str) -> Array:
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.ndim != 2 or not value.size:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {value.shape}.")
    if not np.iscomplexobj(value):
        return as_finite(value, name)
    return eagerly(lax.complex, as_finite(value.real, name), as_finite(value.imag, name))


def _from_kernel(value: Any) -> tuple[Array, Array]:
    matrix = _as_matrix(value, "matrix")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"matrix must be square, got {matrix.shape}. For features use sample_dual."
        )
    logs, vectors = eagerly(_eigen, matrix)
    known = concrete(logs)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            "matrix must be Hermitian and positive semidefinite. Build it as BᴴB, or pass B to "
            "sample_dual."
        )
    return logs, vectors


@compiled()
def _eigen(matrix: Array) -> tuple[Array, Array]:
    matrix = lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(matrix)
    tolerance = max(math.sqrt(epsilon()), 1e-6) * jnp.abs(values).max()
    valid = (values[0] >= -tolerance) & (jnp.abs(matrix - matrix.T.conj()).max() <= tolerance)
    clear = values > (4 + math.sqrt(len(matrix))) * epsilon() * values[-1]
    logs = safe_log(jnp.where(clear, values, 0)) + jnp.where(valid, 0, jnp.nan)
    return logs[::-1], vectors[:, ::-1]


@compiled()
def _singular(features: Array) -> tuple[Array, Array]:
    """The dual matrix BBᴴ is never formed, which would lose half the digits."""
    _, singular, right = jnp.linalg.svd(lax.stop_gradient(features), full_matrices=False)
    noise = singular <= (4 + math.sqrt(max(features.shape))) * epsilon() * singular[0]
    return 2 * safe_log(jnp.where(noise, 0, singular)), right.T.conj()


def _sample(key: Array, logs: Array, vectors: Array, k: int | None, shape: Any) -> Array:
    if k is not None:
        k, known = as_count(k, "k"), concrete(logs)
        rank = len(logs) if known is None else int(is_live(known).sum())
        if k > rank:
            raise ValueError(f"k={k} is above the kernel's numerical rank of {rank}. Lower k.")
        if k == 0:
            return jnp.zeros((*as_shape(shape), 0), jnp.int32)
    return _draw(as_key(key), logs, vectors, k, as_shape(shape))


@compiled("k", "shape")
def _draw(key: Array, logs: Array, vectors: Array, k: int | None, shape: tuple[int, ...]) -> Array:
    items, rank = vectors.shape
    size = rank if k is None else k
    valid = ~jnp.isnan(logs[0]) & (is_live(logs).sum() >= (k or 0))
    growth = None if k is None else symmetric_table(logs, k)[0]

    def one(seed: Array) -> Array:
        first, second = streams.uniforms(seed, 0, (2, size))
        if growth is None:
            index, count = flip_coins(first, logs, size)
        else:
            index, count = choose_subset(first, growth, size), jnp.int32(size)
        active = jnp.arange(size, dtype=jnp.int32) < count
        rows = vectors[:, index] * active[None]

        def place(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            chosen, projector, residual = state
            item = choose(second[i], residual)
            projector, direction = deflate(projector, rows[item])
            residual = jnp.maximum(residual - jnp.abs(rows @ direction.conj()) ** 2, 0)
            return chosen.at[i].set(item), projector, residual.at[item].set(0)

        start = (
            jnp.full(size, items, jnp.int32),
            jnp.eye(size, dtype=rows.dtype),
            (jnp.abs(rows) ** 2).sum(1),
        )
        chosen = lax.fori_loop(jnp.int32(0), count, place, start)[0]
        if k is None:
            return jnp.zeros(items, bool).at[chosen].set(True, mode="drop") | ~valid
        return jnp.where(valid, chosen, -1)

    lanes = chunk_size(min(2**18 // (items * size), 256), items * size)
    draws = map_chunks(jax.vmap(one), streams.seeds(key, (math.prod(shape),)), lanes)
    return draws.reshape(*shape, draws.shape[-1])
