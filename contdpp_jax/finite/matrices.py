"""Finite DPPs from a matrix: the three samplers of Affandi, Fox and Taskar's supplement.

The kernel L may be real or complex Hermitian, and is first decomposed into eigenvectors. Phase 1
chooses some of those at random by their eigenvalues, with the same code as the continuous
processes. Phase 2 picks one item for each chosen eigenvector. An item's chance is proportional to
its residual: the squared length of its row of those eigenvectors, once the rows of the items
already picked are projected out.

An eigenvalue too small to be told from rounding error is *lost*, and is set to zero. A draw is
refused if the lost eigenvalues could have mattered.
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
from contdpp_jax.numerics.arrays import safe_log
from contdpp_jax.numerics.linalg import eigh_with_noise, svd_with_noise
from contdpp_jax.numerics.projectors import deflate
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.checks import (
    as_count,
    as_finite,
    as_key,
    as_numpy,
    as_shape,
    densified,
    epsilon,
    float_type,
    is_traced,
    refuse_masked,
    refuse_nan,
    warn,
    with_check,
)
from contdpp_jax.plumbing.devices import device_of, has_float64, reshaped
from contdpp_jax.plumbing.loops import repeat_while
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.spectra.eigenvalues.base import Table
from contdpp_jax.spectra.eigenvalues.listed import Listed

# A draw is refused if the lost eigenvalues would have given it more items than this, on average.
_MOST_MISSED = 0.01


def sample_dpp(
    key: Array, matrix: Any, shape: int | Sequence[int] = (), *, batch_size: int | None = None
) -> Array:
    """Draw subsets Y of N items from the DPP with P(Y) ∝ det L_Y.

    L_Y is the submatrix of L on the rows and columns in Y. One eigendecomposition, which costs N³,
    serves all the draws of a call.

    Args:
        key: A PRNG key.
        matrix: The ``(N, N)`` kernel L, real or complex. It must be Hermitian and positive
            semidefinite. A float64 NumPy matrix is decomposed in float64, where the device has
            that.
        shape: The shape of the batch of independent subsets. It is static under ``jit``.
        batch_size: The most draws to run at once. It changes speed and memory, and not the draws.

    Returns:
        Boolean masks ``(*shape, N)``, true for the items chosen. A mask cannot be NaN, so under a
            trace an invalid ``matrix`` gives masks that are all true.

    Raises:
        ValueError: If ``matrix`` is invalid, or if eigenvalues that are lost in rounding would give
            more than 0.01 items of a draw.

    Examples:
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
    """Draw subsets Y of exactly k of N items from the k-DPP with P(Y) ∝ det L_Y.

    Args:
        key: A PRNG key.
        matrix: The ``(N, N)`` kernel L, as in ``sample_dpp``.
        k: The number of items in each subset. It is static under ``jit``.
        shape: The shape of the batch of independent subsets. It is static under ``jit``.
        batch_size: The most draws to run at once. It changes speed and memory, and not the draws.

    Returns:
        Indices ``(*shape, k)``, in random order. Under a trace, a failure gives -1.

    Raises:
        ValueError: If ``k`` is above the matrix's numerical rank, or for the reasons in
            ``sample_dpp``.

    Examples:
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
    """Draw from the DPP or the k-DPP of L = BᴴB, given the features B, in time linear in N.

    Each item is a column of B. For one item in each row, and for any similarity, use ``sample``.
    More rows than columns give a warning, since B may then be transposed.

    Args:
        key: A PRNG key.
        features: The ``(D, N)`` matrix B, real or complex, with D features for each of N items.
        k: The number of items in each subset, or None for a random number. It is static under
            ``jit``.
        shape: The shape of the batch of independent subsets. It is static under ``jit``.
        batch_size: The most draws to run at once. It changes speed and memory, and not the draws.

    Returns:
        Masks ``(*shape, N)`` as from ``sample_dpp`` if ``k`` is None, and otherwise indices
            ``(*shape, k)`` as from ``sample_kdpp``.

    Raises:
        ValueError: If ``features`` is not a finite matrix, if ``k`` is above its numerical rank, or
            if eigenvalues that are lost in rounding would give more than 0.01 items of a draw.

    Examples:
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
    """The eigendecomposition of L, from the largest eigenvalue down."""

    logs: Array  # (rank,) log eigenvalues, which are NaN if the matrix is invalid.
    vectors: Array  # (N, rank)
    log_lost: Array  # The log of the sum of the eigenvalues that were lost in rounding.


def _decompose(method: Callable[[Array, float], _Eigen], value: Any, name: str) -> _Eigen:
    """Check a user's matrix, and decompose it by ``method``.

    Concrete float64 input is decomposed in float64, even if the default precision is lower.
    """
    refuse_masked(value, name)
    device = device_of(value)
    given_type = str(getattr(value, "dtype", "")).removeprefix("torch.")
    value = jnp.asarray(value) if is_traced(value) else _on_host(value, name)
    if value.ndim != 2 or not value.size:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {value.shape}.")
    single = value.dtype in (np.float16, np.float32, np.complex64)
    coarseness = float(jnp.finfo(given_type).eps) if given_type.endswith("float16") else 0.0
    if not (single or is_traced(value)) and _fits_float32(value):
        coarseness = max(coarseness, float(np.finfo(np.float32).eps))
    wider = not (is_traced(value) or single or not has_float64())
    with jax.enable_x64(wider or float_type() == np.float64):
        matrix = as_finite(value.real, name)
        if np.iscomplexobj(value):
            matrix = eagerly(lax.complex, matrix, as_finite(value.imag, name))
        if device:
            matrix = eagerly(jax.device_put, matrix, device=device)
        result = eagerly(method, matrix, coarseness)
    message = (
        "matrix must be Hermitian and positive semidefinite. Build it as BᴴB, or pass B to "
        "sample_dual."
    )
    result = result._replace(logs=refuse_nan(result.logs, message))
    return jax.tree.map(np.asarray, result) if wider else result


def _on_host(value: Any, name: str) -> np.ndarray:
    array = np.asarray(densified(value))
    return array if array.dtype.kind in "fc" else as_numpy(value, name)


def _fits_float32(value: np.ndarray) -> bool:
    """Whether float32 holds every entry, which shows that the matrix was widened from it."""
    with np.errstate(over="ignore"):
        return all((part.astype(np.float32) == part).all() for part in (value.real, value.imag))


@compiled()
def _eigen(matrix: Array, coarseness: Any) -> _Eigen:
    """Decompose the matrix L itself, and check that it is Hermitian and positive semidefinite.

    ``coarseness`` is the ε of a narrower type in which the entries were made, or else 0.
    """
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"matrix must be square, got {matrix.shape}. For rows of data use cd.finite.sample. "
            "For features use sample_dual."
        )
    matrix = lax.stop_gradient(matrix)
    values, vectors, noise = eigh_with_noise(matrix)
    asymmetry = 1e-6  # A matrix made in float32 and then widened is Hermitian only to this share.
    tolerance = (max(math.sqrt(epsilon()), asymmetry) + coarseness) * jnp.abs(values).max()
    valid = (values[-1] >= -tolerance) & (jnp.abs(matrix - matrix.T.conj()) <= tolerance).all()
    # Rounding in the entries moves zeros both ways, so a negative eigenvalue measures it too.
    lengths = jnp.linalg.norm(matrix / values[0].astype(matrix.dtype), axis=1) * values[0]
    inherited = jnp.fmax(2 * coarseness * lengths @ jnp.abs(vectors) ** 2, -4 * values[-1])
    clear = values > jnp.maximum(_rounding(noise, values[0], len(matrix)), inherited)
    clear = jnp.cumsum(~clear) == 0
    logs = safe_log(jnp.where(clear, values, 0)) + jnp.where(valid, 0, jnp.nan)
    return _Eigen(logs, vectors, safe_log(jnp.where(clear, 0, values).sum()))


@compiled()
def _singular(features: Array, coarseness: Any) -> _Eigen:
    """Decompose L = BᴴB by an SVD of B. Forming the dual matrix BBᴴ would lose half the digits."""
    _, singular, right, noise = svd_with_noise(lax.stop_gradient(features))
    inherited = (
        coarseness * jnp.abs(right) ** 2 @ jnp.abs(features).max(0) * max(features.shape) ** 0.5
    )
    floors = jnp.maximum(_rounding(noise, singular[0], max(features.shape)), inherited / 4)
    is_lost = jnp.cumsum(singular <= floors) > 0
    lost = jnp.linalg.norm(jnp.where(is_lost, singular, 0))
    return _Eigen(2 * safe_log(jnp.where(is_lost, 0, singular)), right.T.conj(), 2 * safe_log(lost))


def _rounding(noise: Array, largest: Array, size: int) -> Array:
    """The most that a zero can become, by the solver's noise and the rounding of the entries."""
    return 4 * noise + math.sqrt(size) * epsilon() * largest


def _sample(key: Array, eigen: _Eigen, k: int | None, shape: Any, batch_size: Any) -> Array:
    """Draw masks if ``k`` is None, and otherwise ``k`` indices, from a decomposed kernel."""
    options = Options.of(None, None, batch_size)
    logs, vectors, log_lost = eigen
    if k is not None:
        k = as_count(k, "k")
        rank = Listed(logs).capacity()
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
    """Set up phase 1.

    Returns:
        The eigenvalues, which are NaN if too much was lost; a k-DPP's table of symmetric
            polynomials, or None; and the number of items that the lost eigenvalues would give a
            draw.
    """
    table = None
    log_z = jnp.zeros_like(log_lost)
    if k is not None:
        table = Listed(logs).table(k)
        log_z = table.log_z()
    missed = jnp.exp(log_lost + log_z)
    return Listed(jnp.where(missed > _MOST_MISSED, jnp.nan, logs)), table, missed


class _State(NamedTuple):
    """The state of one draw."""

    chosen: Array  # The indices of the eigenvectors after phase 1, and of the items after phase 2.
    number: Array  # How many entries of ``chosen`` are in use.
    is_placed: Array  # Whether phase 2 is done.


class _Subset(Draw):
    """One draw, whose result is a mask of the items, or k indices if there is a ``table``.

    ``start`` is phase 1, and a single ``step`` is the whole of phase 2.
    """

    values: Listed
    table: Table | None
    vectors: Array  # (items, rank)

    @property
    def _size(self) -> int:
        """The most items that a draw can have."""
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
        stride = 32  # An accelerator picks this many items between tests of whether any are left.
        size = self._size
        uniforms = streams.uniforms(seed, 0, (size,))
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
        chosen = repeat_while(lambda carry: carry[0] < state.number, place, start, stride, size)[1]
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
            # Unused entries of ``chosen`` are out of range, and so are dropped.
            mask = jnp.zeros(len(self.vectors), bool).at[state.chosen].set(True, mode="drop")
            return mask, status
        return state.chosen, status
