"""DPPs on a finite ground set: the three samplers of Affandi, Fox and Taskar's supplement.

Kernels may be real or complex Hermitian. Phase 1 is that of the continuous processes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size, map_chunks
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_key,
    as_numpy,
    as_shape,
    concrete,
    epsilon,
    float_type,
    is_traced,
    refuse_masked,
)
from contdpp_jax.numerics.cores import with_progress
from contdpp_jax.numerics.devices import has_float64, home_of, reshaped
from contdpp_jax.numerics.linalg import deflate, safe_eigh, safe_log, thin_svd
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenvalues.base import Table
from contdpp_jax.spectra.eigenvalues.listed import Listed

__all__ = ["sample_dpp", "sample_dual", "sample_kdpp"]

_MOST_MISSED = 0.01  # The items in a draw that eigenvalues lost in rounding may have been due.
_ASYMMETRY = 1e-6  # Input made in float32 and then widened is Hermitian only to this.
_BLOCK_WORK = 2**30  # Between two reports of an eager call's progress.
_CPU_LANES = 256  # The most draws in step.


def sample_dpp(key: Array, matrix: Any, shape: int | Sequence[int] = ()) -> Array:
    """Subsets Y with P(Y) ∝ det L_Y, as boolean masks ``(*shape, N)``.

    An invalid ``matrix`` raises. A mask cannot be NaN, so under a trace it gives masks that are
    all true, and in ``sample_kdpp`` indices of -1.

    >>> cd.finite.sample_dpp(jax.random.key(0), jnp.eye(6), (10,)).shape
    (10, 6)
    """
    return _sample(key, _decompose(_eigen, matrix, "matrix"), None, shape)


def sample_kdpp(key: Array, matrix: Any, k: int, shape: int | Sequence[int] = ()) -> Array:
    """Subsets of size ``k`` with P(Y) ∝ det L_Y, as indices ``(*shape, k)`` in random order.

    >>> cd.finite.sample_kdpp(jax.random.key(0), jnp.eye(3), 3).sort()
    Array([0, 1, 2], dtype=int32)
    """
    return _sample(key, _decompose(_eigen, matrix, "matrix"), k, shape)


def sample_dual(
    key: Array, features: Any, k: int | None = None, shape: int | Sequence[int] = ()
) -> Array:
    """The same for L = BᴴB, given ``features`` B of shape ``(D, N)``, in time linear in N.

    It gives masks like ``sample_dpp`` if ``k`` is None, and else indices like ``sample_kdpp``.

    >>> features = jax.random.normal(jax.random.key(0), (5, 1000))
    >>> cd.finite.sample_dual(jax.random.key(1), features, k=4).shape
    (4,)
    """
    return _sample(key, _decompose(_singular, features, "features"), k, shape)


class _Eigen(NamedTuple):
    logs: Array
    vectors: Array
    log_lost: Array  # The sum of the eigenvalues that were lost in rounding.


def _decompose(method: Callable[[Array], _Eigen], value: Any, name: str) -> _Eigen:
    """In the precision of concrete input, where that is more than the default."""
    refuse_masked(value, name)
    home, value = home_of(value), jnp.asarray(value) if is_traced(value) else _on_host(value, name)
    if value.ndim != 2 or not value.size:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {value.shape}.")
    single = value.dtype in (np.float16, np.float32, np.complex64)
    wider = not (is_traced(value) or single or not has_float64())
    with jax.enable_x64(wider or float_type() == np.float64):
        matrix = as_finite(value.real, name)
        if np.iscomplexobj(value):
            matrix = eagerly(lax.complex, matrix, as_finite(value.imag, name))
        result = eagerly(method, eagerly(jax.device_put, matrix, device=home) if home else matrix)
    known = concrete(result.logs)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            "matrix must be Hermitian and positive semidefinite. Build it as BᴴB, or pass B to "
            "sample_dual."
        )
    return jax.tree.map(np.asarray, result) if wider else result


def _on_host(value: Any, name: str) -> np.ndarray:
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else as_numpy(value, name)


@compiled()
def _eigen(matrix: Array) -> _Eigen:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"matrix must be square, got {matrix.shape}. For features use sample_dual."
        )
    matrix = lax.stop_gradient(matrix)
    values, vectors = safe_eigh(matrix)
    tolerance = max(math.sqrt(epsilon()), _ASYMMETRY) * jnp.abs(values).max()
    valid = (values[0] >= -tolerance) & (jnp.abs(matrix - matrix.T.conj()).max() <= tolerance)
    clear = values > (4 + math.sqrt(len(matrix))) * epsilon() * values[-1]
    logs = safe_log(jnp.where(clear, values, 0)) + jnp.where(valid, 0, jnp.nan)
    return _Eigen(logs[::-1], vectors[:, ::-1], safe_log(jnp.where(clear, 0, values).sum()))


@compiled()
def _singular(features: Array) -> _Eigen:
    """The dual matrix BBᴴ is never formed, which would lose half the digits."""
    _, singular, right = thin_svd(lax.stop_gradient(features))
    noise = singular <= (4 + math.sqrt(max(features.shape))) * epsilon() * singular[0]
    lost = jnp.linalg.norm(jnp.where(noise, singular, 0))
    return _Eigen(2 * safe_log(jnp.where(noise, 0, singular)), right.T.conj(), 2 * safe_log(lost))


def _sample(key: Array, eigen: _Eigen, k: int | None, shape: Any) -> Array:
    logs, vectors, log_lost = eigen
    if k is not None:
        k, rank = as_count(k, "k"), Listed(logs).capacity()
        if k > rank:
            raise ValueError(f"k={k} is above the kernel's numerical rank of {rank}. Lower k.")
        if k == 0:
            return jnp.zeros((*as_shape(shape), 0), jnp.int32)
    values, table, missed = eagerly(_prepare, logs, log_lost, k=k)
    known = concrete(missed)
    if known is not None and known > _MOST_MISSED:
        raise ValueError(
            f"Eigenvalues that are lost in rounding would give about {float(known):.2g} items of "
            "each draw. Pass a float64 NumPy matrix, or its features to sample_dual, or add a "
            "small multiple of the identity."
        )
    shape = as_shape(shape)
    seeds, most = (
        streams.batch_seeds(as_key(key), math.prod(shape)),
        _BLOCK_WORK // (vectors.size * (k or 1)) + 1,
    )
    draws = with_progress(_draw, (values, table, vectors), seeds, most, "set")
    return reshaped(draws, (*shape, draws.shape[-1]))


@compiled("k")
def _prepare(logs: Array, log_lost: Array, k: int | None) -> tuple[Listed, Table | None, Array]:
    """The eigenvalues or NaN, a k-DPP's table, and how many items the lost ones would give."""
    table, log_z = None, jnp.zeros_like(log_lost)
    if k is not None:
        table = Listed(logs).table(k)
        log_z = table.log_z()
    missed = jnp.exp(log_lost + log_z)
    return Listed(jnp.where(missed > _MOST_MISSED, jnp.nan, logs)), table, missed


@compiled()
def _draw(kernel: tuple[Listed, Table | None, Array], seeds: Array) -> Array:
    """A mask for each seed, or k indices if there is a table."""
    values, table, vectors = kernel
    items, rank = vectors.shape
    k = None if table is None else len(table.growth)
    size = rank if k is None else k
    valid = ~jnp.isnan(values.logs[0]) & (values.count() >= (k or 0))
    labels = jnp.arange(rank, dtype=jnp.int32)

    def one(seed: Array) -> Array:
        if table is None:
            index, count, _ = values.choose_any(seed, size, labels)
        else:
            index, count, _ = values.choose_k(seed, table, labels)
        uniforms = streams.uniforms(seed, 0, (size,))
        active = jnp.arange(size, dtype=jnp.int32) < count
        rows = jnp.where(active[None], vectors[:, index], 0)

        def place(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Pick an item by its residual, and project its row out of the others'."""
            chosen, projector, residual = state
            item = choose(uniforms[i], residual)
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

    lanes = chunk_size(min(CACHE_ELEMENTS // (items * size), _CPU_LANES), items * size)
    return map_chunks(jax.vmap(one), seeds, lanes)
