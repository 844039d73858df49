"""Finite DPPs from a matrix: the three samplers of Affandi, Fox and Taskar's supplement.

Kernels may be real or complex Hermitian. Phase 1 is that of the continuous processes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import (
    as_count,
    as_finite,
    as_key,
    as_numpy,
    as_shape,
    epsilon,
    float_type,
    is_traced,
    refuse_masked,
    refuse_nan,
    warn,
    with_check,
)
from contdpp_jax.numerics.devices import device_of, has_float64, reshaped
from contdpp_jax.numerics.linalg import deflate, safe_eigh, safe_log, thin_svd
from contdpp_jax.numerics.loops import repeat_while
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenvalues.base import Table
from contdpp_jax.spectra.eigenvalues.listed import Listed

_MOST_MISSED = 0.01  # The items in a draw that eigenvalues lost in rounding may have been due.
_ASYMMETRY = 1e-6  # Input made in float32 and then widened is Hermitian only to this.
_STRIDE = 32  # The items that an accelerator places between two looks at whether any is left.


def sample_dpp(
    key: Array, matrix: Any, shape: int | Sequence[int] = (), *, batch_size: int | None = None
) -> Array:
    """Subsets Y with P(Y) ∝ det L_Y, as boolean masks ``(*shape, N)``.

    An invalid ``matrix`` raises. A mask cannot be NaN, so under a trace it gives masks that are
    all true, and in ``sample_kdpp`` indices of -1. ``batch_size`` is as in ``KDPP.sample``.

    >>> cd.finite.sample_dpp(jax.random.key(0), jnp.eye(6), (10,)).shape
    (10, 6)
    """
    return _sample(key, _decompose(_eigen, matrix, "matrix"), None, shape, batch_size)


def sample_kdpp(
    key: Array,
    matrix: Any,
    k: int,
    shape: int | Sequence[int] = (),
    *,
    batch_size: int | None = None,
) -> Array:
    """Subsets of size ``k`` with P(Y) ∝ det L_Y, as indices ``(*shape, k)`` in random order.

    >>> cd.finite.sample_kdpp(jax.random.key(0), jnp.eye(3), 3).sort()
    Array([0, 1, 2], dtype=int32)
    """
    return _sample(key, _decompose(_eigen, matrix, "matrix"), k, shape, batch_size)


def sample_dual(
    key: Array,
    features: Any,
    k: int | None = None,
    shape: int | Sequence[int] = (),
    *,
    batch_size: int | None = None,
) -> Array:
    """The same for L = BᴴB, given ``features`` B of shape ``(D, N)``, in time linear in N.

    Each item is a column. It gives masks like ``sample_dpp`` if ``k`` is None, and else indices
    like ``sample_kdpp``. For one item in each row, and for any similarity, use ``sample``.

    >>> features = jax.random.normal(jax.random.key(0), (5, 1000))
    >>> cd.finite.sample_dual(jax.random.key(1), features, k=4).shape
    (4,)
    """
    eigen = _decompose(_singular, features, "features")
    count, items = np.shape(features)
    if count > items:
        warn(
            f"sample_dual reads features of shape ({count}, {items}) as {items} items, one in each "
            "column. If the items are the rows, use cd.finite.sample, or pass the transpose."
        )
    return _sample(key, eigen, k, shape, batch_size)


class _Eigen(NamedTuple):
    logs: Array
    vectors: Array
    log_lost: Array  # The sum of the eigenvalues that were lost in rounding.


def _decompose(method: Callable[[Array], _Eigen], value: Any, name: str) -> _Eigen:
    """In the precision of concrete input, where that is more than the default."""
    refuse_masked(value, name)
    home, value = (
        device_of(value),
        jnp.asarray(value) if is_traced(value) else _on_host(value, name),
    )
    if value.ndim != 2 or not value.size:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {value.shape}.")
    single = value.dtype in (np.float16, np.float32, np.complex64)
    wider = not (is_traced(value) or single or not has_float64())
    with jax.enable_x64(wider or float_type() == np.float64):
        matrix = as_finite(value.real, name)
        if np.iscomplexobj(value):
            matrix = eagerly(lax.complex, matrix, as_finite(value.imag, name))
        result = eagerly(method, eagerly(jax.device_put, matrix, device=home) if home else matrix)
    message = (
        "matrix must be Hermitian and positive semidefinite. Build it as BᴴB, or pass B to "
        "sample_dual."
    )
    result = result._replace(logs=refuse_nan(result.logs, message))
    return jax.tree.map(np.asarray, result) if wider else result


def _on_host(value: Any, name: str) -> np.ndarray:
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else as_numpy(value, name)


@compiled()
def _eigen(matrix: Array) -> _Eigen:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"matrix must be square, got {matrix.shape}. For rows of data use cd.finite.sample. "
            "For features use sample_dual."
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


def _sample(key: Array, eigen: _Eigen, k: int | None, shape: Any, batch_size: Any) -> Array:
    options = Options.of(None, None, batch_size)
    logs, vectors, log_lost = eigen
    if k is not None:
        k, rank = as_count(k, "k"), Listed(logs).capacity()
        if k > rank:
            raise ValueError(f"k={k} is above the kernel's numerical rank of {rank}. Lower k.")
        if k == 0:
            return jnp.zeros((*as_shape(shape), 0), jnp.int32)
    values, table, missed = eagerly(_prepare, logs, log_lost, k=k)
    values = with_check(values, lambda: missed > _MOST_MISSED, _check_missed, missed)
    shape = as_shape(shape)
    draw = _Subset(values, table, eagerly(jnp.asarray, vectors))
    draws = run_draws(draw, as_key(key), math.prod(shape), options)
    return reshaped(draws, (*shape, draws.shape[-1]))


def _check_missed(missed: np.ndarray) -> None:
    if missed > _MOST_MISSED:
        raise ValueError(
            f"Eigenvalues that are lost in rounding would give about {float(missed):.2g} items of "
            "each draw. Pass a float64 NumPy matrix, or its features to sample_dual, or add a "
            "small multiple of the identity."
        )


@compiled("k")
def _prepare(logs: Array, log_lost: Array, k: int | None) -> tuple[Listed, Table | None, Array]:
    """The eigenvalues or NaN, a k-DPP's table, and how many items the lost ones would give."""
    table, log_z = None, jnp.zeros_like(log_lost)
    if k is not None:
        table = Listed(logs).table(k)
        log_z = table.log_z()
    missed = jnp.exp(log_lost + log_z)
    return Listed(jnp.where(missed > _MOST_MISSED, jnp.nan, logs)), table, missed


class _State(NamedTuple):
    chosen: Array  # Indices of the eigenvectors, and once they are placed, of the items.
    number: Array
    is_placed: Array


class _Subset(Draw):
    """A mask of the items, or k indices if there is a table. One step places them all."""

    values: Listed
    table: Table | None
    vectors: Array  # (items, rank)

    @property
    def _size(self) -> int:
        return self.vectors.shape[1] if self.table is None else len(self.table.growth)

    def elements(self) -> int:
        return len(self.vectors) * self._size

    def updates(self) -> int:
        return self._size

    def start(self, seed: Array) -> _State:
        labels = jnp.arange(self.vectors.shape[1], dtype=jnp.int32)
        if self.table is None:
            index, count, _ = self.values.choose_any(seed, self._size, labels)
        else:
            index, count, _ = self.values.choose_k(seed, self.table, labels)
        return _State(index, count, jnp.bool_(False))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        size, uniforms = self._size, streams.uniforms(seed, 0, (self._size,))
        active = jnp.arange(size, dtype=jnp.int32) < state.number
        rows = jnp.where(active[None], self.vectors[:, state.chosen], 0)

        def place(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Pick an item by its residual, and project its row out of the others'."""
            i, chosen, projector, residual = carry
            item = choose(uniforms[i], residual)
            projector, direction = deflate(projector, rows[item], i < state.number)
            residual = jnp.maximum(residual - jnp.abs(rows @ direction.conj()) ** 2, 0)
            return i + 1, chosen.at[i].set(item), projector, residual.at[item].set(0)

        start: tuple[Array, ...] = (
            jnp.int32(0),
            state.chosen,
            jnp.eye(size, dtype=rows.dtype),
            (jnp.abs(rows) ** 2).sum(1),
        )
        chosen = repeat_while(lambda carry: carry[0] < state.number, place, start, _STRIDE, size)[1]
        return _State(jnp.where(active, chosen, len(rows)), state.number, jnp.bool_(True))

    def is_done(self, state: _State) -> Array:
        return state.is_placed

    def usual_steps(self) -> int:
        return 1

    def result(self, seed: Array, state: _State) -> tuple[Array, Array]:
        least = 0 if self.table is None else self._size
        is_valid = ~jnp.isnan(self.values.logs[0]) & (self.values.count() >= least)
        status = worst((~is_valid, Status.NAN_DRAW))
        if self.table is None:
            return jnp.zeros(len(self.vectors), bool).at[state.chosen].set(
                True, mode="drop"
            ), status
        return state.chosen, status
