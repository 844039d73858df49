"""Phase 1: choosing the eigenfunctions of one draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.symmetric import choose_subset
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis

OK, OVERFLOW, EXHAUSTED, DEGREE, INVALID, ENVELOPE = range(6)
"""Why a draw failed. ``sampling`` has the messages."""

MAX_RESTARTS = 1000


class Choice(NamedTuple):
    """The first ``count`` entries of ``index`` are chosen, and the rest are padding.

    With a tail, ``index`` holds multi-indices and not positions in the list.
    """

    index: Array
    count: Array
    status: Array


def _status(*failures: tuple[Array, int]) -> Array:
    status = jnp.int32(OK)
    for failed, code in failures:
        status = jnp.where(failed, code, status)
    return status


def flip_coins(key: Array, log_values: Array, size: int) -> tuple[Array, Array]:
    """Keep each index with probability λ / (1 + λ): the first ``size`` kept, and the count."""
    kept = jax.random.uniform(key, log_values.shape) < jax.nn.sigmoid(log_values)
    total = jnp.cumsum(kept, dtype=jnp.int32)
    index = jnp.searchsorted(total, jnp.arange(1, size + 1, dtype=jnp.int32))
    return jnp.minimum(index, len(total) - 1).astype(jnp.int32), total[-1]


def split_logs(log_e: Array, log_rest: Array) -> Array:
    """log e_(k-j)(listed) τ^j / j!, for j = 0, ..., k."""
    j = jnp.arange(len(log_e), dtype=log_e.dtype)
    return log_e[::-1] + j * log_rest - gammaln(j + 1)


def choose_k(key: Array, spectrum: Spectrum, growth: Array, log_e: Array) -> Choice:
    """k eigenfunctions, with probability proportional to the product of their eigenvalues."""
    k = len(growth)
    if spectrum._tail is None:
        return Choice(choose_subset(key, growth, k), jnp.int32(k), jnp.int32(OK))
    splits = split_logs(log_e, spectrum._tail.log_powers[0])
    weights = jnp.exp(splits - splits.max())

    def propose(key: Array) -> tuple[Array, Array, Array]:
        for_split, for_head = jax.random.split(key)
        listed = k - choose(jax.random.uniform(for_split), weights)
        return choose_subset(for_head, growth, listed), listed, jnp.int32(k)

    return _with_tail(key, spectrum, propose)


def choose_any(key: Array, spectrum: Spectrum, size: int) -> Choice:
    """Each eigenfunction independently, with probability λ / (1 + λ)."""
    tail = spectrum._tail
    if tail is None:
        index, count = flip_coins(key, spectrum.log_eigenvalues, size)
        return Choice(index, jnp.minimum(count, size), _status((count > size, OVERFLOW)))

    def propose(key: Array) -> tuple[Array, Array, Array]:
        for_head, for_tail = jax.random.split(key)
        index, listed = flip_coins(for_head, spectrum.log_eigenvalues, size)
        arrivals = jnp.cumsum(jax.random.exponential(for_tail, (size + 1,)))
        extra = jnp.sum(arrivals < jnp.exp(tail.log_powers[0]), dtype=jnp.int32)
        return index, listed, listed + extra

    return _with_tail(key, spectrum, propose)


def _with_tail(
    key: Array, spectrum: Spectrum, propose: Callable[[Array], tuple[Array, Array, Array]]
) -> Choice:
    """Fill the places beyond the listed ones from the tail, and start again on a repeat."""
    tail, basis = spectrum._tail, spectrum._basis
    assert tail is not None and isinstance(basis, TensorBasis)
    size = jax.eval_shape(propose, key)[0].shape[0]
    place = jnp.arange(size, dtype=jnp.int32)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        for_head, for_tail = jax.random.split(jax.random.fold_in(key, state[0]))
        index, listed, count = propose(for_head)
        extra = tail.draw(for_tail, basis.indices, size)
        index = jnp.where((place < listed)[:, None], basis.indices[index], extra)
        index = jnp.where((place < count)[:, None], index, 0)
        return state[0] + 1, has_repeat(index, (place >= listed) & (place < count)), index, count

    start = (
        jnp.int32(0),
        jnp.bool_(True),
        jnp.zeros((size, spectrum.dim), jnp.int32),
        jnp.int32(0),
    )
    _, repeat, index, count = lax.while_loop(lambda s: s[1] & (s[0] < MAX_RESTARTS), attempt, start)
    status = _status(
        (index.max() >= basis.count, DEGREE), (repeat, EXHAUSTED), (count > size, OVERFLOW)
    )
    return Choice(jnp.minimum(index, basis.count - 1), jnp.minimum(count, size), status)
